//! A route: which requests go to which Service, and how.
//!
//! Doc comments on these types are what `kubectl explain` shows.

use std::fmt;

use kube::KubeSchema;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::{Hostname, Slug};

pub(super) const HOSTNAME_RULE: (&str, &str) = (
    r"self.matches('^([*][.])?([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?[.])+[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$')",
    "a hostname is a lower-case DNS name such as app.example.com, with no scheme, port, path or final dot",
);
pub(super) const ONE_NAME_RULE: (&str, &str) =
    ("!(has(self.slug) && has(self.hostname))", "set slug or hostname, not both");

/// Sends the requests for one hostname and path to a Service, or answers them with a status.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = ONE_NAME_RULE)]
#[x_kube(validation = ("has(self.path) || !has(self.pathType)", "pathType needs a path"))]
#[x_kube(validation = ("has(self.service) != has(self.status)", "set service or status, and not both"))]
#[x_kube(validation = ("has(self.service) || !has(self.origin)", "remove origin: a route with a status has none"))]
#[x_kube(validation = (
    "!has(self.path) || !has(self.service) || !has(self.service.scheme) || self.service.scheme in ['http', 'https']",
    "tcp and ssh have no paths: give the route a hostname of its own",
))]
pub struct Route {
    /// Serves SLUG.BASE_DOMAIN. With neither slug nor hostname, the route uses the Tunnel's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slug: Option<Slug>,
    /// A full hostname, or a wildcard such as *.preview.example.com, in place of slug.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = HOSTNAME_RULE)]
    pub hostname: Option<Hostname>,
    /// Matches only this path and what is below it: /api matches /api and /api/v1, not /apis.
    /// The Service sees the whole path.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = Route::MAX_PATH_LENGTH))]
    #[x_kube(validation = (
        r"self.matches('^/[^?#\\s]*$')",
        "a path starts with / and has no query, fragment or white space, such as /api",
    ))]
    pub path: Option<String>,
    /// Prefix (the default) or Exact, as in an Ingress.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path_type: Option<PathType>,
    /// The Service that answers, in the Tunnel's own namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<ServiceTarget>,
    /// An HTTP status from 200 to 599 that answers every request, with no body, in place of service.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 200, max = 599))]
    pub status: Option<u16>,
    /// Manual leaves the DNS record of this route's hostname to you. Default: Managed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dns: Option<Dns>,
    /// How this route's Service is called. Nothing is inherited from spec.origin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
}

impl Route {
    pub const MAX_PATH_LENGTH: usize = 512;

    pub fn scheme(&self) -> Scheme {
        self.service.as_ref().and_then(|service| service.scheme).unwrap_or_default()
    }

    /// The hostname that the route's own `hostname` or `slug` gives, if either is set.
    pub fn own_hostname(&self, base: &Hostname) -> Option<Hostname> {
        self.hostname.clone().or_else(|| self.slug.as_ref().map(|slug| slug.under(base)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Dns {
    Managed,
    Manual,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PathType {
    #[default]
    Prefix,
    Exact,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
pub struct ServiceTarget {
    /// The Service's name.
    #[schemars(length(max = 63))]
    #[x_kube(validation = (
        "self.matches('^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')",
        "give the bare name of a Service in the Tunnel's own namespace, such as web",
    ))]
    pub name: String,
    /// One of the Service's ports, by number (without quotes) or name. Optional if it has only one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<ServicePort>,
    /// What the port speaks: http (the default), https, tcp or ssh. Clients reach tcp and ssh
    /// through `cloudflared access`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheme: Option<Scheme>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum ServicePort {
    Number(u16),
    Name(String),
}

impl JsonSchema for ServicePort {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "ServicePort".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "maxLength": 63,
            // Not in CEL: before Kubernetes 1.34, maxLength does not bound the cost of a rule on this type.
            "pattern": "^[a-z0-9-]*[a-z][a-z0-9-]*$",
            "minimum": 1,
            "maximum": 65535,
        })
    }
}

impl fmt::Display for ServicePort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    #[default]
    Http,
    Https,
    Tcp,
    Ssh,
}

impl Scheme {
    /// Whether visitors connect with `cloudflared access`, and not with a browser.
    pub fn is_stream(self) -> bool {
        matches!(self, Self::Tcp | Self::Ssh)
    }

    /// The public URL of a backend with this scheme.
    pub fn url(self, hostname: &Hostname, path: &str) -> String {
        if self.is_stream() { format!("{}://{hostname}", self.as_str()) } else { format!("https://{hostname}{path}") }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
            Self::Tcp => "tcp",
            Self::Ssh => "ssh",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = (
    "!(has(self.caSecret) && has(self.noTLSVerify) && self.noTLSVerify)",
    "noTLSVerify would ignore caSecret: set one of them",
))]
pub struct Origin {
    /// The Host header that the origin sees. Default: the public hostname.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 259))]
    #[x_kube(validation = (
        r"self.matches('^[A-Za-z0-9._:\\[\\]-]+$')",
        "hostHeader is a host with an optional port, such as web.internal or localhost:3000",
    ))]
    pub host_header: Option<String>,
    /// Seconds to wait for a connection to the origin. Default: 30.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 3600))]
    pub connect_timeout_seconds: Option<u32>,
    /// Seconds to wait for the TLS handshake with an https origin. Default: 10.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 3600))]
    pub tls_timeout_seconds: Option<u32>,
    /// Seconds that an idle connection to the origin is kept. Default: 4, or 90 for a local tunnel.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 3600))]
    pub keep_alive_timeout_seconds: Option<u32>,
    /// How many idle connections to the origin are kept. Default: 128, or 100 for a local tunnel.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10000))]
    pub keep_alive_connections: Option<u32>,
    /// The name expected in an https origin's certificate. Default: SERVICE.NAMESPACE.svc.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    #[x_kube(validation = ("self.matches('^[A-Za-z0-9._-]+$')", "serverName is a DNS name, such as web.internal"))]
    pub server_name: Option<String>,
    /// A private certificate authority that signed the https origin's certificate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_secret: Option<CaSecret>,
    /// Accept any certificate from an https origin.
    #[serde(rename = "noTLSVerify", skip_serializing_if = "Option::is_none")]
    pub no_tls_verify: Option<bool>,
    /// Speak HTTP/2 to an https origin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http2: Option<bool>,
    /// Send request bodies with a length, for origins that cannot read chunks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disable_chunked_encoding: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct CaSecret {
    /// A Secret in the Tunnel's own namespace.
    #[schemars(length(max = 253), regex(pattern = "^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$"))]
    pub name: String,
    /// The key that holds the PEM certificates. Default: ca.crt.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub key: Option<String>,
}
