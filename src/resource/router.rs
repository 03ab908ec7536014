//! `spec.router`: the part of a Tunnel that the operator writes for a Gateway, or for Ingresses.
//!
//! Doc comments on these types are what `kubectl explain` shows.

use std::{collections::BTreeMap, ops::RangeInclusive};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Access, Dns, Exemption, Hostname};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RouterSpec {
    /// Those that need a DNS record. The ones that a wildcard among them serves are not listed.
    #[serde(default)]
    #[schemars(length(max = RouterSpec::MAX_HOSTNAMES))]
    pub hostnames: Vec<RouterHostname>,
    /// For the pods, from the Gateway's infrastructure.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// For the pods, from the Gateway's infrastructure.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// Whether the router also listens for callers inside the cluster.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cluster_address: bool,
    /// Whether the Gateway admits the routes of other namespaces. It then gets two pods by default.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shared: bool,
    /// Whether it serves the Ingresses of its own namespace.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub for_ingresses: bool,
    /// Whether it serves gRPC for one namespace alone. Its pods then use the protocol http2, unless another is named.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub grpc: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RouterHostname {
    /// A full hostname or a wildcard.
    pub name: Hostname,
    /// Who may pass its login.
    #[serde(skip_serializing_if = "Option::is_none")]
    // The API server allows the rules of spec.access once, and not for a thousand hostnames.
    #[schemars(with = "Option<BTreeMap<String, Vec<String>>>")]
    pub access: Option<Access>,
    /// The paths that its routes exempt from its login.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = Exemption::MAX_PER_LOGIN), inner(length(max = Exemption::MAX_PATH_BYTES), regex(pattern = r"^(/[.]?[A-Za-z0-9_~-][A-Za-z0-9._~-]*)+$")))]
    pub exempt: Vec<String>,
    /// Manual leaves its record to you. Default: Managed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dns: Option<Dns>,
}

impl RouterSpec {
    pub const MAX_HOSTNAMES: usize = 1000;
    /// cloudflared's metrics port. On the pod's address, the router answers here and proxies to cloudflared.
    pub const METRICS_PORT: u16 = 2000;
    /// The router's own readiness and metrics.
    pub const ADMIN_PORT: u16 = 2001;
    /// On loopback, for cloudflared's rules that ask for no login.
    pub const OPEN_PORT: u16 = 2002;
    /// On loopback, for cloudflared's rules that ask for a login.
    pub const GUARDED_PORT: u16 = 2003;
    pub const RESERVED_PORTS: RangeInclusive<u16> = Self::METRICS_PORT..=Self::GUARDED_PORT;

    /// The hostname's own entry, or else that of a Gateway's nearest wildcard above it.
    pub fn serving(&self, name: &Hostname) -> Option<&RouterHostname> {
        let serves = |listed: &Hostname| if self.for_ingresses { listed == name } else { listed.covers(name) };
        let covering = self.hostnames.iter().filter(|entry| serves(&entry.name));
        covering.max_by_key(|entry| (entry.name == *name, entry.name.as_str().len()))
    }
}
