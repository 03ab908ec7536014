//! The admin's choices about Tunnels. Doc comments here are the flags' help.

mod login;
mod values;

use std::time::Duration;

use clap::{ArgAction, Args, FromArgMatches, ValueEnum, builder::BoolishValueParser, value_parser};

pub use self::{
    login::LoginSettings,
    values::{ConnectorDefaults, DomainList, GatewayList},
};
use super::hand_over::HandOvers;
use crate::resource::{Access, Lease, LeaseStatus, Resources, Ttl, Tunnel};

#[derive(Args, Clone, Debug)]
#[group(id = "controller")]
pub struct Settings {
    /// The spec.className that this install serves
    #[arg(long, env, default_value = "default", value_parser = values::class_name)]
    pub class_name: String,
    /// Where else hostnames may be, as names with commas between, or a JSON or YAML list of {name, namespaces,
    /// gateways, login}
    #[arg(long, env, default_value = "[]", value_parser = values::domains)]
    pub domains: DomainList,
    /// The class of the Ingresses to serve. Without it, none is served
    #[arg(long, env)]
    pub ingress_class: Option<String>,
    /// The Gateway that serves the Ingresses, as NAMESPACE/NAME [default: a Tunnel for each namespace]
    #[arg(long, env, value_parser = values::namespaced_name)]
    pub ingress_gateway: Option<(String, String)>,
    /// Annotations that keep no visitor out of an Ingress, as a JSON or YAML list of keys or DOMAIN/*
    #[arg(long, env, default_value = "[]", value_parser = values::structured::<Vec<String>>)]
    pub ingress_harmless_annotations: KeyList,
    /// The GatewayClass to make if the Gateway API's CRDs arrive without it. Without it, no Gateway is served
    #[arg(long, env)]
    pub gateway_class: Option<String>,
    /// The Gateways that also get an address inside the cluster, as a JSON or YAML list of NAMESPACE/NAME, NAMESPACE/*
    /// or *
    #[arg(long, env, default_value = "[]", value_parser = values::gateway_list)]
    pub gateway_cluster_addresses: GatewayList,
    /// The router's image: the operator's own, or a copy of it
    #[arg(long, env, default_value = concat!("tunnel-operator:", env!("CARGO_PKG_VERSION")))]
    pub router_image: String,
    /// The router's {requests, limits}, as JSON or YAML [default: those of cloudflared in the same pod]
    #[arg(long, env, default_value = "{}", hide_default_value = true, value_parser = values::resources)]
    pub router_resources: Resources,
    /// Have routers send to each Service's own address, as a mesh may need, and not straight to its pods
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub service_upstream: bool,
    /// Have routers write a line of JSON for each request
    #[arg(long, env, default_value = "true", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub router_access_log: bool,
    /// How many Tunnels one owner may have
    #[arg(long, env, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    pub max_active_tunnels: u32,
    /// How many Tunnels this install may have
    #[arg(long, env, default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    pub max_tunnels: u32,
    /// How many Tunnels one namespace may have [default: no limit]
    #[arg(long, env, value_parser = value_parser!(u32).range(1..))]
    pub max_tunnels_per_namespace: Option<u32>,
    /// How many hostnames one namespace may have [default: three quarters of the room in a zone]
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
    #[arg(long, env, default_value_t = 60, value_parser = value_parser!(u32).range(i64::from(Lease::MIN_SECONDS)..=i64::from(Lease::MAX_SECONDS)))]
    pub lease_timeout_sec: u32,
    /// The greatest age of a local tunnel, such as 8h
    #[arg(long, env)]
    pub max_local_ttl: Option<Ttl>,
    /// The spec.access of a Tunnel that has none, as JSON or YAML
    #[arg(long, env, default_value = "{}", value_parser = values::access)]
    pub default_access: Access,
    /// Refuse to publish a Tunnel that Cloudflare Access does not protect
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub require_access: bool,
    /// Let a Tunnel's login replace that of someone else's Access application which covers its hostname
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub allow_login_override: bool,
    /// The DNS records that Tunnels may take over, as a JSON or YAML list of {hostname or pointingAt, namespaces,
    /// ingressClass}
    #[arg(long, env, default_value = "[]", value_parser = values::structured::<HandOvers>)]
    pub hand_over: HandOvers,
    /// What to do with a chosen name that someone else's wildcard record serves
    #[arg(long, env, default_value = "refuse", ignore_case = true)]
    pub foreign_wildcards: ForeignWildcards,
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
    /// Label the metric of active Tunnels with their owners' names, which anyone who reaches the port can read
    #[arg(long, env, default_value = "false", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub metrics_name_owners: bool,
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
    #[arg(long, env, default_value = "{}", value_parser = values::connector_defaults)]
    pub connector_placement: ConnectorDefaults,
    #[command(flatten, next_help_heading = "Logging in")]
    pub login: LoginSettings,
}

/// An alias, because clap would treat a plain `Vec` as a repeated flag.
type KeyList = Vec<String>;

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

impl Settings {
    /// The name of the chart's ClusterRole, and the prefix of its other cluster-wide objects' names.
    pub fn cluster_wide_name(&self) -> String {
        match self.class_name.as_str() {
            "default" => "tunnel-operator".into(),
            class => format!("tunnel-operator-{class}"),
        }
    }

    pub fn lease_timeout(&self, tunnel: &Tunnel) -> Option<Duration> {
        tunnel.spec.lease_timeout(Duration::from_secs(self.lease_timeout_sec.into()))
    }

    pub fn lease_terms(&self, tunnel: &Tunnel) -> Option<LeaseStatus> {
        let timeout_seconds = self.lease_timeout(tunnel)?.as_secs() as u32;
        let heartbeat_interval_seconds = self.heartbeat_interval_sec.min(timeout_seconds / 3).max(1);
        Some(LeaseStatus { timeout_seconds, heartbeat_interval_seconds })
    }

    /// When the Tunnel's time limit ends: its own, or the admin's cap on local tunnels, whichever is shorter.
    pub fn expiry(&self, tunnel: &Tunnel) -> Option<chrono::DateTime<chrono::Utc>> {
        let cap = self.max_local_ttl.as_ref().filter(|_| tunnel.spec.local.is_some());
        let ttl = tunnel.spec.ttl.iter().chain(cap).filter_map(Ttl::duration).min()?;
        Some(tunnel.created_at() + ttl)
    }

    pub fn default_access(&self) -> Option<&Access> {
        Some(&self.default_access).filter(|access| **access != Access::default())
    }

    /// The settings that these flags give, whatever the environment says.
    pub fn from_flags(flags: &[impl AsRef<str>]) -> Result<Self, clap::Error> {
        let command = Self::augment_args(clap::Command::new("").no_binary_name(true).args_override_self(true));
        let matches = command.mut_args(|arg| arg.env(None)).try_get_matches_from(flags.iter().map(AsRef::as_ref))?;
        Self::from_arg_matches(&matches)
    }

    /// The flags that `kubectl tunnel check` needs, and that every user may see.
    pub fn public_flags(&self) -> Vec<String> {
        let gateway =
            self.ingress_gateway.as_ref().map(|(namespace, name)| format!("--ingress-gateway={namespace}/{name}"));
        let flags = [
            self.ingress_class.as_ref().map(|class| format!("--ingress-class={class}")),
            gateway,
            Some(format!("--ingress-harmless-annotations={}", serde_json::json!(self.ingress_harmless_annotations))),
            Some(format!("--allow-external-name-services={}", self.allow_external_name_services)),
            Some(format!("--allow-selectorless-services={}", self.allow_selectorless_services)),
        ];
        flags.into_iter().flatten().collect()
    }

    #[cfg(test)]
    pub fn fixture(flags: &[&str]) -> Self {
        Self::from_flags(flags).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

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
