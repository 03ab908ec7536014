//! What a user asks for.
//!
//! Doc comments on these types are what `kubectl explain` shows.

use std::{collections::BTreeMap, str::FromStr, time::Duration};

use kube::{CustomResource, KubeSchema};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    Access, Hostname, Origin, Route, ServiceTarget, Slug, TunnelStatus,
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
    "has(self.service) || has(self.local) || (has(self.routes) && size(self.routes) > 0)",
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
#[x_kube(validation = (
    "has(self.owner) == has(oldSelf.owner) && (!has(self.owner) || self.owner == oldSelf.owner)",
    "owner cannot be added, changed or removed: create a new Tunnel",
))]
#[x_kube(validation = (
    "has(self.local) == has(oldSelf.local)",
    "a Tunnel cannot change between local and service: create a new Tunnel",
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
    /// The Service to expose, in the Tunnel's own namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<ServiceTarget>,
    /// A port on the owner's machine, in place of service. The owner runs cloudflared, usually
    /// through `kubectl tunnel up`. A local tunnel always has a lease.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<LocalTarget>,
    /// How cloudflared talks to the Service or the local port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    /// More hostnames and paths, served by the same connector. The most specific match wins,
    /// whatever the order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = TunnelSpec::MAX_ROUTES))]
    pub routes: Vec<Route>,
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

    pub fn is_leased(&self) -> bool {
        self.lease.is_some() || self.local.is_some()
    }

    /// How long the lease lasts without a heartbeat, if there is one.
    pub fn lease_timeout(&self, default: Duration) -> Option<Duration> {
        let own = self.lease.as_ref().and_then(|lease| lease.timeout_seconds);
        self.is_leased().then(|| own.map_or(default, |seconds| Duration::from_secs(seconds.into())))
    }

    /// Where a Tunnel's requests end up, in a few characters.
    pub fn target(&self) -> String {
        let mut services = self.service_routes().map(|route| route.service);
        match (&self.local, services.next()) {
            (Some(local), _) => format!("localhost:{}", local.port),
            (None, Some(service)) => {
                let port = service.port.map(|port| format!(":{port}")).unwrap_or_default();
                let more = Some(services.count()).filter(|&more| more > 0).map(|more| format!(" +{more}"));
                format!("svc/{}{port}{}", service.name, more.unwrap_or_default())
            }
            (None, None) => "-".into(),
        }
    }

    /// Every route to a Service, the default one first.
    pub fn service_routes(&self) -> impl Iterator<Item = Route> {
        let default =
            self.service.clone().map(|service| Route { service, origin: self.origin.clone(), ..Route::default() });
        default.into_iter().chain(self.routes.iter().cloned())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LocalTarget {
    /// The port that the app listens on.
    #[schemars(range(min = 1, max = 65535))]
    pub port: u16,
    /// A proxy on 127.0.0.1 that stands in front of the app. `kubectl tunnel up` sets it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535))]
    pub proxy_port: Option<u16>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Lease {
    /// Seconds without a heartbeat before the Tunnel is deleted, from 3 to 86400.
    /// Default: the operator's, usually 60.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 3, max = 86400))]
    pub timeout_seconds: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Connector {
    /// How many cloudflared pods to run, from 1 to 20. Default: 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 20))]
    pub replicas: Option<u8>,
    /// How cloudflared reaches Cloudflare: auto (the default), quic, or http2 where UDP is blocked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
    /// Replaces the default requests and limits of the cloudflared container.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Auto,
    Quic,
    Http2,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resources {
    /// What the pod is sure to get, such as {cpu: 100m, memory: 64Mi}.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "quantities")]
    pub requests: BTreeMap<String, Value>,
    /// The most that it may use.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "quantities")]
    pub limits: BTreeMap<String, Value>,
}

fn quantities(_: &mut SchemaGenerator) -> Schema {
    let quantity = |description: &str| {
        json!({
            "description": description,
            "x-kubernetes-int-or-string": true,
            "maxLength": 32,
            "x-kubernetes-validations": [{
                "rule": "type(self) == int ? self >= 0 : isQuantity(self) && !self.startsWith('-')",
                "message": "give a quantity such as 100m or 64Mi",
            }],
        })
    };
    json_schema!({
        "type": "object",
        "properties": {
            "cpu": quantity("Cores, such as 100m."),
            "memory": quantity("Bytes, such as 64Mi."),
            "ephemeral-storage": quantity("Bytes of local disk, such as 10Mi."),
        },
    })
}

/// An age, as it was written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("maxLength" = 32, "x-kubernetes-validations" = [{
    "rule": "self.matches('^([0-9]{1,6}[dhms])+$') && self.matches('[1-9]')",
    "message": "ttl is a time above zero in whole d, h, m or s, such as 2h or 1h30m",
}]))]
pub struct Ttl(String);

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a time above zero in whole d, h, m or s, such as 2h or 1h30m")]
pub struct InvalidTtl(String);

impl Ttl {
    /// A century. Much more would give a date that a status cannot hold.
    const MAX_SECONDS: u64 = 36_525 * 86_400;

    /// None for text that the schema would have refused.
    pub fn duration(&self) -> Option<Duration> {
        let seconds = |part: &str| {
            let (number, unit) = part.split_at_checked(part.len() - 1)?;
            let unit: u64 = match unit {
                "d" => 86_400,
                "h" => 3600,
                "m" => 60,
                "s" => 1,
                _ => return None,
            };
            Some(number.parse::<u64>().ok().filter(|_| number.len() <= 6)? * unit)
        };
        let total: Option<u64> = self.0.split_inclusive(|c: char| !c.is_ascii_digit()).map(seconds).sum();
        total
            .filter(|&total| total > 0 && self.0.len() <= 32)
            .map(|total| Duration::from_secs(total.min(Self::MAX_SECONDS)))
    }
}

impl FromStr for Ttl {
    type Err = InvalidTtl;

    fn from_str(text: &str) -> Result<Self, InvalidTtl> {
        let ttl = Self(text.split_whitespace().collect::<String>().to_ascii_lowercase());
        if ttl.duration().is_some() { Ok(ttl) } else { Err(InvalidTtl(text.into())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ttl_adds_its_parts() {
        for (text, seconds) in
            [("45s", 45), ("1h30m", 5400), (" 1H 30m", 5400), ("7d", 604_800), ("999999d999999d", 3_155_760_000)]
        {
            assert_eq!(text.parse::<Ttl>().unwrap().duration(), Some(Duration::from_secs(seconds)));
        }
        for bad in ["", "90", "0s", "1.5h", "-1h", "h", "2w", "1234567s", "2é"] {
            assert!(bad.parse::<Ttl>().is_err(), "{bad:?}");
        }
    }

    #[test]
    fn a_local_tunnel_is_leased_without_saying_so() {
        let timeout = |spec| Tunnel::fixture("dev", "app", spec).spec.lease_timeout(Duration::from_secs(60));
        assert_eq!(timeout(json!({"local": {"port": 3000}})), Some(Duration::from_secs(60)));
        assert_eq!(timeout(json!({"lease": {"timeoutSeconds": 5}})), Some(Duration::from_secs(5)));
        assert_eq!(timeout(json!({"service": {"name": "web"}})), None);
    }
}
