//! The Tunnel that `up` asks for.

use super::{
    values::{Guest, HostHeader},
    wish::{Site, Wish},
};
use crate::{
    cli::{forwarding::Name, target::Target},
    resource::{
        Access, Exemption, Hostname, Lease, LocalHostname, LocalTarget, Origin, Protection, Scheme, Slug, TunnelSpec,
    },
};

/// Of the machine that `up` runs on.
pub struct Whereabouts<'a> {
    pub owner: &'a str,
    pub namespace: &'a str,
    pub class: &'a str,
    /// Known only if it is needed: an exempt path of one hostname among several names that in full.
    pub base: Option<&'a Hostname>,
    /// The proxy's, for each site.
    pub ports: &'a [u16],
    pub is_remote: bool,
}

impl Wish {
    pub fn needs_base_domain(&self) -> bool {
        self.sites.len() > 1 && self.tunnel.has_login() && self.sites.iter().any(|site| !site.exempt.is_empty())
    }

    pub fn spec(&self, at: &Whereabouts) -> TunnelSpec {
        // A random slug is chosen here, not by the operator, so that a later Tunnel can have it again.
        let (slug, hostname) = self.sites.first().map(|site| fields(&site.name)).unwrap_or_default();
        let host_header = self.service.as_ref().and_then(|(service, host)| match host.as_ref()? {
            HostHeader::Preserve => None,
            HostHeader::Rewrite => Some(format!("{}.{}.svc", service.name, at.namespace)),
            HostHeader::Fixed(host) => Some(host.clone()),
        });
        TunnelSpec {
            slug,
            hostname,
            local: self.local(at),
            service: self.service.as_ref().map(|(service, _)| service.clone()),
            origin: host_header.map(|host| Origin { host_header: Some(host), ..Origin::default() }),
            owner: Some(at.owner.into()),
            lease: Some(Lease { timeout_seconds: self.tunnel.lease }),
            ttl: self.tunnel.ttl.clone(),
            access: self.tunnel.has_login().then(|| self.access(at.base)),
            class_name: at.class.into(),
            ..TunnelSpec::default()
        }
    }

    fn local(&self, at: &Whereabouts) -> Option<LocalTarget> {
        let mut sites = self.sites.iter().zip(at.ports);
        let (first, &proxy_port) = sites.next()?;
        let (target, others) = (&first.apps.last()?.target, self.sites.iter().flat_map(|it| &it.apps).count() - 1);
        let port = target.port_number().unwrap_or(proxy_port);
        let shown = match target {
            _ if others == 0 && *target == Target::port(port) => None,
            // Others in the namespace see this, and a path on this machine is not their business.
            Target::Folder(_) => Some("a folder".to_owned()),
            Target::Socket(_) => Some("a socket".into()),
            Target::Address { .. } => Some(target.to_string().trim_start_matches("http://").into()),
        };
        let more = |(site, &proxy_port): (&Site, &u16)| {
            let (slug, hostname) = fields(&site.name);
            LocalHostname { slug, hostname, proxy_port, scheme: scheme(site) }
        };
        Some(LocalTarget {
            port,
            proxy_port: Some(proxy_port),
            scheme: scheme(first),
            target: shown.map(|shown| if others > 0 { format!("{shown} +{others}") } else { shown }),
            protection: self.protection(),
            remote: at.is_remote,
            own_rules: !self.tunnel.has_login(),
            more: sites.map(more).collect(),
        })
    }

    fn protection(&self) -> Option<Protection> {
        let guards = || self.sites.iter().flat_map(|site| &site.apps).map(|app| app.guard.as_ref());
        match guards().map(|guard| guard?.protection()).collect::<Option<Vec<Protection>>>() {
            Some(of_each) => of_each.first().copied(),
            None => guards().any(|guard| guard.is_some()).then_some(Protection::Partial),
        }
    }

    fn access(&self, base: Option<&Hostname>) -> Access {
        let service_tokens = self.tunnel.service_token.iter().map(|id| id.trim().to_lowercase()).collect();
        // With one login for all, a page on one hostname can call another.
        let (groups, identity_provider_groups) = (self.tunnel.allow_group.clone(), self.tunnel.allow_idp_group.clone());
        let mut access = Access {
            groups,
            identity_provider_groups,
            service_tokens,
            shared: self.sites.len() > 1,
            ..Access::default()
        };
        for guest in &self.tunnel.allow {
            match guest {
                Guest::Person(email) => access.emails.push(email.clone()),
                Guest::Domain(domain) => access.email_domains.push(domain.to_string()),
            }
        }
        for Site { name, exempt, .. } in &self.sites {
            for path in exempt {
                let exemption = Exemption { path: path.clone(), hostname: base.map(|base| name.under(base)) };
                access.exempt.extend(Some(exemption).filter(|it| !access.exempt.contains(it)));
            }
        }
        access
    }
}

fn fields(name: &Name) -> (Option<Slug>, Option<Hostname>) {
    match name.clone() {
        Name::Slug(slug) => (Some(slug), None),
        Name::Hostname(hostname) => (None, Some(hostname)),
    }
}

/// Of the proxy, which speaks plain HTTP to cloudflared whatever its app does.
fn scheme(site: &Site) -> Option<Scheme> {
    site.apps.first().filter(|app| app.target.is_stream()).map(|app| app.target.scheme())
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
        let wish = Wish::new(&Args::from_arg_matches(&matches.unwrap()).unwrap(), None).unwrap();
        let ports = &[41000][..usize::from(wish.service.is_none())];
        json!(wish.spec(&Whereabouts {
            owner: "ada",
            namespace: "dev",
            class: "default",
            base: None,
            ports,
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
