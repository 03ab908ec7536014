//! The admin's choices about Tunnels. Doc comments here are the flags' help.

use std::{collections::BTreeMap, time::Duration};

use clap::{ArgAction, Args, ValueEnum, builder::BoolishValueParser, value_parser};
use k8s_openapi::api::core::v1::{Affinity, EnvVar, LocalObjectReference, Toleration};
use serde::{Deserialize, de::DeserializeOwned};

use super::hand_over::HandOvers;
use crate::resource::{Access, Domain, Hostname, InstallId, LeaseStatus, Protocol, Resources, Ttl, Tunnel, is_label};

#[derive(Args, Clone, Debug)]
#[group(id = "controller")]
pub struct Settings {
    /// The spec.className that this install serves
    #[arg(long, env, default_value = "default", value_parser = class_name)]
    pub class_name: String,
    /// Where else hostnames may be, as names with commas between, or a JSON or YAML list of {name, namespaces, gateways}
    #[arg(long, env, default_value = "[]", value_parser = domains)]
    pub domains: DomainList,
    /// The class of the Ingresses to serve. Without it, none is served
    #[arg(long, env)]
    pub ingress_class: Option<String>,
    /// Serve every Ingress through the router, also those that were served before there was one
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub ingress_route_all: bool,
    /// The Gateway that serves the Ingresses, as NAMESPACE/NAME [default: a Tunnel for each namespace]
    #[arg(long, env, value_parser = namespaced_name)]
    pub ingress_gateway: Option<(String, String)>,
    /// Annotations that keep no visitor out of an Ingress, as a JSON or YAML list of keys or DOMAIN/*
    #[arg(long, env, default_value = "[]", value_parser = structured::<Vec<String>>)]
    pub ingress_harmless_annotations: KeyList,
    /// The GatewayClass to make if the Gateway API's CRDs arrive without it. Without it, no Gateway is served
    #[arg(long, env)]
    pub gateway_class: Option<String>,
    /// The Gateways that also get an address inside the cluster, as a JSON or YAML list of NAMESPACE/NAME, NAMESPACE/* or *
    #[arg(long, env, default_value = "[]", value_parser = gateway_list)]
    pub gateway_cluster_addresses: GatewayList,
    /// The image of the router, which is the operator's own
    #[arg(long, env, default_value = concat!("tunnel-operator:", env!("CARGO_PKG_VERSION")))]
    pub router_image: String,
    /// How many Tunnels one owner may have
    #[arg(long, env, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    pub max_active_tunnels: u32,
    /// How many Tunnels this install may have
    #[arg(long, env, default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    pub max_tunnels: u32,
    /// How many Tunnels one namespace may have [default: no limit]
    #[arg(long, env, value_parser = value_parser!(u32).range(1..))]
    pub max_tunnels_per_namespace: Option<u32>,
    /// How many hostnames one namespace may have [default: no limit]
    #[arg(long, env, value_parser = value_parser!(u32).range(1..))]
    pub max_hostnames_per_namespace: Option<u32>,
    /// The word from the operator's message that lets a change of the settings take URLs down
    #[arg(long, env)]
    pub confirm_change: Option<String>,
    /// What this install is called whatever its class, so that a change of class is noticed
    #[arg(long, env)]
    pub release_name: Option<String>,
    /// How often clients should renew a lease. It is cut to a third of the lease's timeout
    #[arg(long, env, default_value_t = 20, value_parser = value_parser!(u32).range(1..))]
    pub heartbeat_interval_sec: u32,
    /// The timeout of a lease that names none
    #[arg(long, env, default_value_t = 60, value_parser = value_parser!(u32).range(3..=86_400))]
    pub lease_timeout_sec: u32,
    /// The greatest age of a local tunnel, such as 8h
    #[arg(long, env)]
    pub max_local_ttl: Option<Ttl>,
    /// The spec.access of a Tunnel that has none, as JSON or YAML
    #[arg(long, env, default_value = "{}", value_parser = access)]
    pub default_access: Access,
    /// Refuse to publish a Tunnel that Cloudflare Access does not protect
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub require_access: bool,
    /// Let a Tunnel's login replace that of someone else's Access application which covers its hostname
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub allow_login_override: bool,
    /// The DNS records that Tunnels may take over, as a JSON or YAML list of {hostname or pointingAt, namespaces}
    #[arg(long, env, default_value = "[]", value_parser = structured::<HandOvers>)]
    pub hand_over: HandOvers,
    /// What to do with a chosen name that someone else's wildcard record serves [default: refuse, or warn on an
    /// install that the first release made]
    #[arg(long, env, ignore_case = true)]
    pub foreign_wildcards: Option<ForeignWildcards>,
    /// Keep a record for *.BASE_DOMAIN, so that a name resolves before its Tunnel exists
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub standing_wildcard: bool,
    /// Serve ExternalName Services, which can lead anywhere
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub allow_external_name_services: bool,
    /// Serve Services with no selector, whose endpoints can be any address
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub allow_selectorless_services: bool,
    /// Refuse a local tunnel that says that it leads to another machine
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub forbid_remote_targets: bool,
    /// How often Cloudflare is compared with the Tunnels
    #[arg(long, env, default_value_t = 60, value_parser = value_parser!(u32).range(1..=86_400))]
    pub drift_interval_sec: u32,
    /// What to do with this install's Cloudflare resources whose Tunnel is gone
    #[arg(long, env, default_value = "delete", ignore_case = true)]
    pub sweep_mode: SweepMode,
    /// How long such a resource is left alone first
    #[arg(long, env, default_value_t = 600, value_parser = value_parser!(u32).range(1..))]
    pub sweep_grace_sec: u32,
    /// The cloudflared image
    #[arg(long, env, default_value = "cloudflare/cloudflared:2026.10.2")]
    pub connector_image: String,
    /// How long a stopping cloudflared may finish its requests
    #[arg(long, env, default_value_t = 30, value_parser = value_parser!(u32).range(1..=180))]
    pub connector_drain_sec: u32,
    /// The defaults of cloudflared pods, as JSON or YAML: the chart's connector values but for image and drainSec
    #[arg(long, env, default_value = "{}", value_parser = connector_defaults)]
    pub connector_placement: ConnectorDefaults,
}

#[derive(Clone, Debug)]
pub struct DomainList(pub Vec<Domain>);

/// Under another name, so that clap takes it for one value.
type KeyList = Vec<String>;

#[derive(Clone, Debug)]
pub struct GatewayList(Vec<String>);

impl GatewayList {
    pub fn has(&self, namespace: &str, name: &str) -> bool {
        let fits = |(of, named): (&str, &str)| of == namespace && (named == name || named == "*");
        self.0.iter().any(|entry| entry.split_once('/').is_none_or(fits))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum ForeignWildcards {
    Refuse,
    Warn,
    Allow,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum SweepMode {
    Delete,
    Report,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct ConnectorDefaults {
    pub replicas: Option<u8>,
    pub protocol: Option<Protocol>,
    pub resources: Resources,
    pub labels: BTreeMap<String, String>,
    pub annotations: BTreeMap<String, String>,
    pub env: Vec<EnvVar>,
    pub affinity: Affinity,
    pub image_pull_secrets: Vec<LocalObjectReference>,
    pub node_selector: BTreeMap<String, String>,
    pub tolerations: Vec<Toleration>,
    pub priority_class_name: String,
}

impl Settings {
    pub fn lease_timeout(&self, tunnel: &Tunnel) -> Option<Duration> {
        tunnel.spec.lease_timeout(Duration::from_secs(self.lease_timeout_sec.into()))
    }

    pub fn lease_terms(&self, tunnel: &Tunnel) -> Option<LeaseStatus> {
        let timeout_seconds = self.lease_timeout(tunnel)?.as_secs() as u32;
        let heartbeat_interval_seconds = self.heartbeat_interval_sec.min(timeout_seconds / 3).max(1);
        Some(LeaseStatus { timeout_seconds, heartbeat_interval_seconds })
    }

    pub fn expiry(&self, tunnel: &Tunnel) -> Option<chrono::DateTime<chrono::Utc>> {
        let cap = self.max_local_ttl.as_ref().filter(|_| tunnel.spec.local.is_some());
        let ttl = tunnel.spec.ttl.iter().chain(cap).filter_map(Ttl::duration).min()?;
        Some(tunnel.created_at() + ttl)
    }

    pub fn access<'a>(&'a self, tunnel: &'a Tunnel) -> Option<&'a Access> {
        tunnel.spec.access.as_ref().or(self.default_access())
    }

    /// Whether its owner's cloudflared serves before Cloudflare has the rules. Only those check a login.
    pub fn starts_with_own_rules(&self, tunnel: &Tunnel) -> bool {
        tunnel.spec.local.as_ref().is_some_and(|local| local.own_rules) && self.access(tunnel).is_none()
    }

    /// A router's hostnames may each have their own.
    pub fn access_at<'a>(&'a self, tunnel: &'a Tunnel, name: &Hostname) -> Option<&'a Access> {
        tunnel.spec.routed(name).and_then(|entry| entry.access.as_ref()).or(self.access(tunnel))
    }

    pub fn serves_ingresses(&self, gateway: (&str, &str)) -> bool {
        self.ingress_gateway.as_ref().is_some_and(|(namespace, name)| (&**namespace, &**name) == gateway)
    }

    pub fn lacks_login(&self, tunnel: &Tunnel, name: &Hostname) -> bool {
        self.require_access && self.access_at(tunnel, name).is_none()
    }

    pub fn default_access(&self) -> Option<&Access> {
        Some(&self.default_access).filter(|access| **access != Access::default())
    }

    #[cfg(test)]
    pub fn fixture(flags: &[&str]) -> Self {
        use clap::FromArgMatches;
        let command = Self::augment_args(clap::Command::new("test").no_binary_name(true)).mut_args(|arg| arg.env(None));
        Self::from_arg_matches(&command.get_matches_from(flags)).unwrap()
    }
}

fn class_name(text: &str) -> Result<String, &'static str> {
    // A class has the same form as an install id.
    let class: InstallId = text.parse().map_err(|_| "use 1 to 40 letters, digits and inner hyphens")?;
    Ok(class.to_string())
}

fn namespaced_name(text: &str) -> Result<(String, String), &'static str> {
    let text = text.trim().to_lowercase();
    let parts = text.split_once('/').filter(|(namespace, name)| is_label(namespace) && name.split('.').all(is_label));
    parts.map(|(namespace, name)| (namespace.into(), name.into())).ok_or("write it as NAMESPACE/NAME")
}

fn gateway_list(text: &str) -> Result<GatewayList, String> {
    let entries: Vec<String> = structured::<Vec<String>>(text)?.iter().map(|it| it.trim().to_lowercase()).collect();
    let is_sound =
        |entry: &str| entry.split_once('/').map_or(entry == "*", |(of, name)| is_label(of) && !name.is_empty());
    match entries.iter().find(|entry| !is_sound(entry)) {
        Some(entry) => Err(format!("{entry:?} is not NAMESPACE/NAME, NAMESPACE/* or *")),
        None => Ok(GatewayList(entries)),
    }
}

fn structured<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    let value: serde_json::Value = serde_saphyr::from_str(text).map_err(|error| error.to_string())?;
    serde_json::from_value(value).map_err(|error| error.to_string())
}

fn connector_defaults(text: &str) -> Result<ConnectorDefaults, String> {
    let defaults: ConnectorDefaults = structured(text)?;
    if defaults.replicas.is_some_and(|replicas| !(1..=20).contains(&replicas)) {
        return Err("replicas is from 1 to 20".into());
    }
    // One token for every pod would send each Tunnel's visitors to another's Services.
    match defaults.env.iter().find(|variable| variable.name.starts_with("TUNNEL_TOKEN")) {
        Some(variable) => Err(format!("env cannot set {}: each connector has a token of its own", variable.name)),
        None => Ok(defaults),
    }
}

fn access(text: &str) -> Result<Access, String> {
    // A misspelt key must not leave every Tunnel open.
    let keys: BTreeMap<String, Vec<String>> = structured(text)?;
    match keys.keys().find(|key| !["emails", "emailDomains", "serviceTokens"].contains(&key.as_str())) {
        Some(key) => Err(format!("unknown key {key:?}: expected emails, emailDomains or serviceTokens")),
        None => structured(text),
    }
}

fn domains(text: &str) -> Result<DomainList, String> {
    #[derive(Deserialize)]
    #[serde(untagged, deny_unknown_fields, expecting = "each entry must be a domain or {name, namespaces, gateways}")]
    enum Entry {
        Open(String),
        Full {
            name: String,
            namespaces: Option<Vec<String>>,
            #[serde(default)]
            gateways: Vec<String>,
        },
    }
    let entries: Vec<Entry> = if text.starts_with(['[', '-', '{']) {
        structured(text)?
    } else {
        text.split([',', ';', ' ', '\r', '\n'])
            .filter(|name| !name.is_empty())
            .map(|name| Entry::Open(name.into()))
            .collect()
    };
    let mut domains: Vec<Domain> = Vec::new();
    for entry in entries {
        let (name, namespaces, gateways) = match entry {
            Entry::Open(name) => (name, None, Vec::new()),
            Entry::Full { name, namespaces, gateways } => (name, namespaces, gateways),
        };
        let name = Hostname::parse_domain(&name).map_err(|error| error.to_string())?;
        if domains.iter().any(|domain| domain.name == name) {
            return Err(format!("{name} is listed twice"));
        }
        let tidy = |names: Vec<String>| names.iter().map(|name| name.trim().to_lowercase()).collect();
        domains.push(Domain { name, namespaces: namespaces.map(tidy), gateways: tidy(gateways) });
    }
    Ok(DomainList(domains))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn domains_mean_the_same_in_every_form() {
        let clean = domains(r#"[{"name":"a.com"},{"name":"b.org"}]"#).unwrap().0;
        for typed in ["a.com,b.org", "A.com., *.b.org,", "[a.com, b.org]", "- name: a.com\r\n- name: b.org\r\n"] {
            assert_eq!(domains(typed).unwrap().0, clean, "{typed:?}");
        }
    }

    #[test]
    fn a_slip_does_not_open_what_was_meant_to_be_closed() {
        assert!(domains("[{name: a.com, namespace: [shop]}]").is_err());
        assert_eq!(domains("[a.com, {name: A.com, namespaces: []}]").unwrap_err(), "a.com is listed twice");
        assert!(access("{email: [dev@example.com]}").unwrap_err().contains("unknown key"));
    }

    #[test]
    fn the_interval_is_at_most_a_third_of_the_timeout() {
        let interval = |lease| {
            let tunnel = Tunnel::fixture("dev", "app", json!({"lease": lease}));
            Settings::fixture(&[]).lease_terms(&tunnel).unwrap().heartbeat_interval_seconds
        };
        assert_eq!(interval(json!({})), 20);
        assert_eq!(interval(json!({"timeoutSeconds": 10})), 3);
        assert_eq!(interval(json!({"timeoutSeconds": 3600})), 20);
    }

    #[test]
    fn the_cap_on_age_binds_only_local_tunnels() {
        let age = |spec| {
            let tunnel = Tunnel::fixture("dev", "app", spec);
            Settings::fixture(&["--max-local-ttl=1h"])
                .expiry(&tunnel)
                .map(|at| (at - tunnel.created_at()).num_minutes())
        };
        assert_eq!(age(json!({"local": {"port": 1}, "ttl": "2h"})), Some(60));
        assert_eq!(age(json!({"local": {"port": 1}, "ttl": "5m"})), Some(5));
        assert_eq!(age(json!({"ttl": "2h"})), Some(120));
        assert_eq!(age(json!({})), None);
    }
}
