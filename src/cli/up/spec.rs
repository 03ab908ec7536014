//! Builds the spec of the Tunnel that `up` creates.

use super::{
    options::{Options, VirtualHost},
    values::{AllowedVisitor, HostHeader},
};
use crate::{
    cli::{forwarding::Name, target::Target},
    resource::{
        Access, Exemption, Hostname, Lease, LocalHostname, LocalTarget, Origin, Protection, Scheme, Slug, TunnelSpec,
    },
};

/// What the spec needs besides the options: facts about the user, the cluster and this machine.
pub struct Environment<'a> {
    pub owner: &'a str,
    pub namespace: &'a str,
    pub class: &'a str,
    /// Fetched only if a Tunnel with several hostnames has exempt paths, each of which must name its full hostname.
    pub base_domain: Option<&'a Hostname>,
    /// The local proxy's port for each hostname.
    pub proxy_ports: &'a [u16],
    /// Whether any app runs on another machine.
    pub is_remote: bool,
}

impl Options {
    pub fn needs_base_domain(&self) -> bool {
        self.hosts.len() > 1 && self.tunnel.has_login() && self.hosts.iter().any(|host| !host.exempt.is_empty())
    }

    pub fn spec(&self, environment: &Environment) -> TunnelSpec {
        // A random slug is chosen here, not by the operator, so that a later Tunnel can reuse the slug.
        let (slug, hostname) = self.hosts.first().map(|host| slug_or_hostname(&host.name)).unwrap_or_default();
        let host_header = self.service.as_ref().and_then(|service| match service.host_header.as_ref()? {
            HostHeader::Preserve => None,
            HostHeader::Rewrite => Some(format!("{}.{}.svc", service.target.name, environment.namespace)),
            HostHeader::Fixed(host) => Some(host.clone()),
        });
        TunnelSpec {
            slug,
            hostname,
            local: self.local(environment),
            service: self.service.as_ref().map(|service| service.target.clone()),
            origin: host_header.map(|host| Origin { host_header: Some(host), ..Origin::default() }),
            owner: Some(environment.owner.into()),
            lease: Some(Lease { timeout_seconds: self.tunnel.lease }),
            ttl: self.tunnel.ttl.clone(),
            access: self.tunnel.has_login().then(|| self.access(environment.base_domain)),
            class_name: environment.class.into(),
            ..TunnelSpec::default()
        }
    }

    fn local(&self, environment: &Environment) -> Option<LocalTarget> {
        let mut hosts = self.hosts.iter().zip(environment.proxy_ports);
        let (first, &proxy_port) = hosts.next()?;
        let target = &first.apps.last()?.target;
        let other_apps = self.hosts.iter().flat_map(|host| &host.apps).count() - 1;
        let port = target.port_number().unwrap_or(proxy_port);
        let shown = match target {
            _ if other_apps == 0 && *target == Target::port(port) => None,
            // Other users of the namespace can read the spec, and a path on this machine is not their business.
            Target::Folder(_) => Some("a folder".to_owned()),
            Target::Socket(_) => Some("a socket".into()),
            Target::Address { .. } => Some(target.to_string().trim_start_matches("http://").into()),
        };
        let more = |(host, &proxy_port): (&VirtualHost, &u16)| {
            let (slug, hostname) = slug_or_hostname(&host.name);
            LocalHostname { slug, hostname, proxy_port, scheme: scheme(host) }
        };
        Some(LocalTarget {
            port,
            proxy_port: Some(proxy_port),
            scheme: scheme(first),
            target: shown.map(|shown| if other_apps > 0 { format!("{shown} +{other_apps}") } else { shown }),
            protection: self.protection(),
            remote: environment.is_remote,
            own_rules: !self.tunnel.has_login(),
            more: hosts.map(more).collect(),
        })
    }

    /// `Partial` if some app has a guard, but not every app is fully protected.
    fn protection(&self) -> Option<Protection> {
        let guards = || self.hosts.iter().flat_map(|host| &host.apps).map(|app| app.guard.as_ref());
        match guards().map(|guard| guard?.protection()).collect::<Option<Vec<Protection>>>() {
            Some(protections) => protections.first().copied(),
            None => guards().any(|guard| guard.is_some()).then_some(Protection::Partial),
        }
    }

    fn access(&self, base_domain: Option<&Hostname>) -> Access {
        let service_tokens = self.tunnel.service_token.iter().map(|id| id.trim().to_lowercase()).collect();
        let mut access = Access {
            groups: self.tunnel.allow_group.clone(),
            identity_provider_groups: self.tunnel.allow_idp_group.clone(),
            service_tokens,
            // With one login for all hostnames, a page on one hostname can call another.
            shared: self.hosts.len() > 1,
            ..Access::default()
        };
        for visitor in &self.tunnel.allow {
            match visitor {
                AllowedVisitor::Person(email) => access.emails.push(email.clone()),
                AllowedVisitor::Domain(domain) => access.email_domains.push(domain.to_string()),
            }
        }
        for VirtualHost { name, exempt, .. } in &self.hosts {
            for path in exempt {
                let exemption =
                    Exemption { path: path.clone(), hostname: base_domain.map(|base_domain| name.under(base_domain)) };
                if !access.exempt.contains(&exemption) {
                    access.exempt.push(exemption);
                }
            }
        }
        access
    }
}

fn slug_or_hostname(name: &Name) -> (Option<Slug>, Option<Hostname>) {
    match name.clone() {
        Name::Slug(slug) => (Some(slug), None),
        Name::Hostname(hostname) => (None, Some(hostname)),
    }
}

/// The scheme of the proxy's listener. None means plain HTTP, which is also used in front of an HTTPS app.
fn scheme(host: &VirtualHost) -> Option<Scheme> {
    host.apps.first().filter(|app| app.target.is_stream()).map(|app| app.target.scheme())
}

#[cfg(test)]
mod tests {
    use clap::{Args as _, Command, FromArgMatches};
    use serde_json::{Value, json};

    use super::*;
    use crate::cli::up::Args;

    fn spec(flags: &str) -> Value {
        let matches =
            Args::augment_args(Command::new("up").no_binary_name(true)).try_get_matches_from(flags.split(' '));
        let options = Options::new(&Args::from_arg_matches(&matches.unwrap()).unwrap(), None).unwrap();
        let proxy_ports = &[41000][..usize::from(options.service.is_none())];
        json!(options.spec(&Environment {
            owner: "ada",
            namespace: "dev",
            class: "default",
            base_domain: None,
            proxy_ports,
            is_remote: false
        }))
    }

    #[test]
    fn a_local_tunnel_points_at_the_proxy_and_keeps_its_random_slug() {
        for target in ["--port 3000", "3000", "http 3000"] {
            let spec = spec(&format!("{target} --host-header rewrite --lease 2m"));
            assert_eq!(spec["local"], json!({"port": 3000, "proxyPort": 41000, "ownRules": true}));
            assert_eq!(spec["slug"].as_str().unwrap().len(), 8);
            assert_eq!((&spec["origin"], &spec["lease"]), (&Value::Null, &json!({"timeoutSeconds": 120})));
        }
    }

    #[test]
    fn guests_are_sorted_into_people_and_domains() {
        let access = spec("--port 3000 --allow dev@Example.com --allow @example.org,*@example.net")["access"].take();
        assert_eq!(access, json!({"emails": ["dev@example.com"], "emailDomains": ["example.org", "example.net"]}));
        let access = spec("--port 3000 --allow-group Staff --allow-idp-group saml/CN=Ops,O=Acme")["access"].take();
        assert_eq!(access, json!({"groups": ["Staff"], "identityProviderGroups": ["saml/CN=Ops,O=Acme"]}));
    }

    #[test]
    fn a_service_tunnel_is_leased_and_leaves_the_host_header_to_cloudflared() {
        let expected = json!({
            "hostname": "shop.example.com",
            "service": {"name": "web", "port": "http"},
            "origin": {"hostHeader": "web.dev.svc"},
            "owner": "ada",
            "lease": {},
            "className": "default",
        });
        assert_eq!(spec("--service svc/web:http --url https://Shop.example.com/ --host-header rewrite"), expected);
        assert_eq!(spec("--service web --host-header Preserve")["origin"], Value::Null);
    }
}
