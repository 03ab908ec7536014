//! `spec.local`: a Tunnel's target on a developer's machine.
//!
//! Doc comments on these types are what `kubectl explain` shows.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Hostname, Scheme, Slug, route::HOSTNAME_RULE};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub struct LocalTarget {
    /// The port that the app listens on.
    #[schemars(range(min = 1, max = 65535))]
    pub port: u16,
    /// A proxy on 127.0.0.1 that stands in front of the app. `kubectl tunnel up` sets it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535))]
    pub proxy_port: Option<u16>,
    /// What cloudflared speaks to that port. Default: http.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheme: Option<Scheme>,
    /// What the proxy leads to, for lists. It decides nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300))]
    pub target: Option<String>,
    /// What the proxy asks of visitors, for lists: Password, Addresses, or Partial if only some paths or hostnames
    /// have either. It decides nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protection: Option<Protection>,
    /// Whether the proxy leads to another machine, which the admin may forbid.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub remote: bool,
    /// Whether the owner's cloudflared brings rules of its own, to serve by until Cloudflare has the
    /// operator's. `kubectl tunnel up` sets it. It has no effect on a Tunnel with a login.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub own_rules: bool,
    /// Further hostnames, each with a port of its own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 9))]
    pub more: Vec<LocalHostname>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Protection {
    Password,
    Addresses,
    Partial,
}

impl LocalTarget {
    /// The most entries that `more` may have.
    pub const MAX_MORE_HOSTNAMES: usize = 9;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = ("has(self.slug) != has(self.hostname)", "set one of slug and hostname"))]
pub struct LocalHostname {
    /// A name under the base domain.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slug: Option<Slug>,
    /// A full hostname.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = HOSTNAME_RULE)]
    pub hostname: Option<Hostname>,
    /// A port on 127.0.0.1.
    #[schemars(range(min = 1, max = 65535))]
    pub proxy_port: u16,
    /// What cloudflared speaks to that port. Default: http.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheme: Option<Scheme>,
}

impl LocalHostname {
    /// The full hostname: `hostname`, or else `slug` under the base domain.
    pub fn name(&self, base: &Hostname) -> Option<Hostname> {
        self.hostname.clone().or_else(|| Some(self.slug.as_ref()?.under(base)))
    }
}
