//! The Tunnel custom resource and its spec.
//!
//! Doc comments on these types are what `kubectl explain` shows.

use std::time::Duration;

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Access, Dns, Hostname, LocalTarget, Origin, Route, RouterHostname, RouterSpec, ServiceTarget, Slug, Ttl,
    TunnelStatus, Withheld,
    connector::Connector,
    route::{HOSTNAME_RULE, ONE_NAME_RULE},
};

/// What to expose, under which name, and for how long.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[kube(
    group = "tunnel-operator.dev",
    version = "v1alpha1",
    kind = "Tunnel",
    namespaced,
    shortname = "tun",
    status = "TunnelStatus",
    derive = "PartialEq",
    doc = "A Tunnel gives a Service, or a port on a developer's machine, a public URL through Cloudflare.",
    validation = ("size(self.metadata.name) <= 63", "a Tunnel's name has at most 63 characters"),
    printcolumn(name = "URL", type_ = "string", json_path = ".status.url"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Owner", type_ = "string", json_path = ".spec.owner"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = ONE_NAME_RULE)]
#[x_kube(validation = (
    "has(self.service) || has(self.local) || has(self.router) || (has(self.routes) && size(self.routes) > 0)",
    "say what to expose: set service (a Service in this namespace), routes, or local (a port on your machine)",
))]
#[x_kube(validation = ("!(has(self.service) && has(self.local))", "set service or local, not both"))]
#[x_kube(validation = ("!has(self.local) || has(self.owner)", "a local tunnel needs an owner: set owner to your Kubernetes username"))]
#[x_kube(validation = (
    "!has(self.local) || !has(self.connector)",
    "remove connector: a local tunnel's cloudflared runs on its owner's machine",
))]
#[x_kube(validation = ("!has(self.local) || !has(self.routes)", "remove routes: a local tunnel serves one port"))]
#[x_kube(validation = (
    "!has(self.origin) || has(self.service) || has(self.local)",
    "origin belongs with service or local: each route takes an origin of its own",
))]
#[x_kube(validation = (
    "!has(self.local) || !has(self.origin) || !has(self.origin.caSecret)",
    "remove origin.caSecret: a local tunnel speaks plain HTTP to its port",
))]
#[x_kube(validation = ("!has(self.dns) || has(self.service)", "dns belongs with service: each route takes a dns of its own"))]
#[x_kube(validation = (
    "!has(self.owner) || (!has(self.dns) && (!has(self.routes) || self.routes.all(route, !has(route.dns))))",
    "remove dns: the operator manages the records of a Tunnel that has an owner",
))]
#[x_kube(validation = (
    "has(self.owner) == has(oldSelf.owner) && (!has(self.owner) || self.owner == oldSelf.owner)",
    "owner cannot be added, changed or removed: create a new Tunnel",
))]
#[x_kube(validation = (
    "has(self.local) == has(oldSelf.local)",
    "a Tunnel cannot change between local and service: create a new Tunnel",
))]
#[x_kube(validation = (
    "!has(self.router) || !(has(self.service) || has(self.local) || has(self.slug) || has(self.hostname) || has(self.owner))",
    "a Tunnel with a router serves what its Gateway or its Ingresses say: change those",
))]
#[x_kube(validation = (
    "!has(self.router) || self.router.?forIngresses.orValue(false) \
     || !(has(self.routes) || has(self.withheld) || has(self.access) || has(self.lease) || has(self.ttl))",
    "a Gateway's Tunnel takes only connector: change the Gateway or its HTTPRoutes",
))]
#[x_kube(validation = (
    "(has(self.router) && !self.router.?forIngresses.orValue(false)) \
     == (has(oldSelf.router) && !oldSelf.router.?forIngresses.orValue(false))",
    "router cannot be added or removed: the operator writes it for a Gateway",
))]
pub struct TunnelSpec {
    /// Serves SLUG.BASE_DOMAIN: 1 to 32 lower-case letters, digits and inner hyphens.
    /// With neither slug nor hostname, a slug is generated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slug: Option<Slug>,
    /// A full hostname, in place of slug. It must be in a domain that the admin allows.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = HOSTNAME_RULE)]
    pub hostname: Option<Hostname>,
    /// Manual leaves the DNS record of that hostname to you: point a proxied CNAME at
    /// TUNNEL_ID.cfargotunnel.com, with the id from status.tunnelId. Default: Managed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dns: Option<Dns>,
    /// The Service to expose, in the Tunnel's own namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    // The port's schema refuses these too, but says less. One port can afford the rule; a hundred cannot.
    #[x_kube(validation = (
        "!has(self.port) || (type(self.port) == int ? self.port >= 1 && self.port <= 65535 : self.port.matches('[a-z]'))",
        "a port is a number from 1 to 65535, without quotes, or the name of one of the Service's ports",
    ))]
    pub service: Option<ServiceTarget>,
    /// A port on the owner's machine, in place of service. The owner runs cloudflared, usually
    /// through `kubectl tunnel up`. A local tunnel always has a lease.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<LocalTarget>,
    /// How the Service or the local port is called.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    /// More hostnames and paths, served by the same connector. The most specific match wins,
    /// whatever the order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = TunnelSpec::MAX_ROUTES))]
    pub routes: Vec<Route>,
    /// The operator writes this for a Gateway, or for Ingresses. Do not set it yourself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub router: Option<RouterSpec>,
    /// Paths that no route may serve.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = TunnelSpec::MAX_WITHHELD))]
    pub withheld: Vec<Withheld>,
    /// Puts a Cloudflare Access login in front of every hostname. Without it, the Tunnel is public
    /// unless the admin has set a default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access: Option<Access>,
    /// The cloudflared Deployment. Not for local tunnels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connector: Option<Connector>,
    /// The Kubernetes username whose quota this Tunnel counts against, and who may read its
    /// token. Required with local. It cannot change.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub owner: Option<String>,
    /// Deletes the Tunnel when its tunnel-operator.dev/heartbeat annotation stops changing.
    /// `lease: {}` takes the default timeout. Without a lease, a service tunnel is permanent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease: Option<Lease>,
    /// Deletes the Tunnel at this age, heartbeats or not: 90m, 2h, 7d or 1h30m, for example.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Ttl>,
    /// Which install of the operator serves this Tunnel. It cannot change.
    #[serde(default = "default_class")]
    #[schemars(length(max = 40))]
    #[x_kube(validation = (
        "self.matches('^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')",
        "className is lower-case letters, digits and inner hyphens",
    ))]
    #[x_kube(validation = ("self == oldSelf", "className cannot change: create a new Tunnel"))]
    pub class_name: String,
}

fn default_class() -> String {
    "default".into()
}

impl TunnelSpec {
    pub const MAX_ROUTES: usize = 100;
    pub const MAX_WITHHELD: usize = 200;
    pub const GATEWAY_TARGET: &str = "gateway";

    /// Whether the operator wrote this spec for a Gateway.
    pub fn belongs_to_gateway(&self) -> bool {
        self.router.as_ref().is_some_and(|router| !router.for_ingresses)
    }

    /// The router's entry for a hostname, if the router serves it.
    pub fn routed(&self, name: &Hostname) -> Option<&RouterHostname> {
        self.router.as_ref()?.serving(name)
    }

    pub fn router_hostnames(&self) -> impl Iterator<Item = &RouterHostname> + Clone {
        self.router.iter().flat_map(|router| &router.hostnames)
    }

    pub fn is_leased(&self) -> bool {
        self.lease.is_some() || self.local.is_some()
    }

    /// How long the lease lasts without a heartbeat, if there is one.
    pub fn lease_timeout(&self, default: Duration) -> Option<Duration> {
        if !self.is_leased() {
            return None;
        }
        match self.lease.as_ref().and_then(|lease| lease.timeout_seconds) {
            Some(seconds) => Some(Duration::from_secs(seconds.into())),
            None => Some(default),
        }
    }

    /// The hostnames of a local Tunnel, beyond its first.
    pub fn more_hostnames(&self, base: &Hostname) -> impl Iterator<Item = Hostname> {
        self.local.iter().flat_map(|local| &local.more).filter_map(move |more| more.name(base))
    }

    /// Where a Tunnel's requests end up, in a few characters.
    pub fn target(&self) -> String {
        if let Some(local) = &self.local {
            return local.target.clone().unwrap_or_else(|| format!("localhost:{}", local.port));
        }
        let mut routes = self.service_routes();
        let first = match routes.next() {
            Some(Route { service: Some(service), .. }) => match service.port {
                Some(port) => format!("svc/{}:{port}", service.name),
                None => format!("svc/{}", service.name),
            },
            Some(Route { status: Some(status), .. }) => format!("status {status}"),
            _ if self.belongs_to_gateway() => return Self::GATEWAY_TARGET.into(),
            _ if self.router.is_some() => return "ingresses".into(),
            _ => return "-".into(),
        };
        match routes.count() {
            0 => first,
            more => format!("{first} +{more}"),
        }
    }

    /// The default route that `service` stands for, if it is set, and then `routes`.
    pub fn service_routes(&self) -> impl Iterator<Item = Route> {
        let default = self.service.is_some().then(|| Route {
            service: self.service.clone(),
            origin: self.origin.clone(),
            dns: self.dns,
            ..Route::default()
        });
        default.into_iter().chain(self.routes.iter().cloned())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Lease {
    /// Seconds without a heartbeat before the Tunnel is deleted, from 3 to 2592000, which is 30 days.
    /// Default: the operator's, usually 60.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = Lease::MIN_SECONDS, max = Lease::MAX_SECONDS))]
    pub timeout_seconds: Option<u32>,
}

impl Lease {
    pub const MIN_SECONDS: u32 = 3;
    pub const MAX_SECONDS: u32 = 30 * 86_400;
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_local_tunnel_is_leased_without_saying_so() {
        let timeout = |spec| Tunnel::fixture("dev", "app", spec).spec.lease_timeout(Duration::from_secs(60));
        assert_eq!(timeout(json!({"local": {"port": 3000}})), Some(Duration::from_secs(60)));
        assert_eq!(timeout(json!({"lease": {"timeoutSeconds": 5}})), Some(Duration::from_secs(5)));
        assert_eq!(timeout(json!({"service": {"name": "web"}})), None);
    }
}
