//! The routing table: a router's listeners, the holder of each hostname, and the routes. No I/O.
//!
//! The operator compiles a table and stores it in a Secret, which the router watches. A router refuses a table with any
//! field that it does not know, since that field may be a restriction.

mod balancing;
mod codec;
mod depth;
mod filter;
mod forward_auth;
mod guard;
mod header_edit;
mod password;
mod rate_limit;
mod response;
mod rule;
mod template;
mod text;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

pub use crate::net::path;
pub use balancing::{Balancing, Carrier, KeyPart, Repeatable, Retry, Session};
pub use codec::{Codec, Stored};
pub use filter::{Cors, Filter, HeaderChanges, MirroredRequest, PathChange, Redirect};
pub use forward_auth::{AuthProtocol, ForwardAuth};
pub use guard::{Guard, Passwords};
pub use header_edit::{EditAction, HeaderEdit};
pub use password::PasswordHash;
pub use rate_limit::RateLimit;
pub use response::{ErrorPages, Relocation, Replacement};
pub use rule::{Backend, Canary, Limits, Match, PathMatch, Rank, Rule};
use serde::{Deserialize, Serialize};
pub use template::{Piece, Template};
pub use text::{Name, Pattern, Text, Value};

use crate::resource::{Hostname, PathLogin};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Table {
    pub listeners: Vec<Listener>,
    /// A request uses the most specific entry. Any route may answer for a hostname that has no entry.
    pub hosts: BTreeMap<Hostname, Host>,
    /// The first of two equal matches wins. One table shares most of its routes with the next.
    pub routes: Vec<Arc<Route>>,
    /// CA certificates in PEM, by the key in [`Tls::authority`].
    pub authorities: BTreeMap<String, Arc<str>>,
    /// Whether the listeners also take callers from inside the cluster.
    pub has_cluster_address: bool,
    /// Whether a host that has no login is closed.
    pub requires_login: bool,
    /// The id of the login that cloudflared alone checks, at the hosts with no login in this table. When the id
    /// changes, the open streams of those hosts end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outer_login: Option<Arc<str>>,
    /// For the next leader: the hostnames that Cloudflare's cache must drop, each with the revision that made it stale.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub unpurged: BTreeMap<Hostname, u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Listener {
    pub port: u16,
    pub is_https: bool,
    pub hostname: Option<Hostname>,
    pub certificates: Vec<Certificate>,
    /// Set for a listener that another namespace has added to the Gateway: the namespaces whose routes ask for it. Such
    /// a listener takes no request for any other namespace's hostname.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespaces: Option<BTreeSet<Arc<str>>>,
}

impl Table {
    /// A hostname's own entry, or else that of the nearest wildcard.
    pub fn host(&self, name: &Hostname) -> Option<&Host> {
        self.hosts.get(name).or_else(|| name.wildcards_above().find_map(|wildcard| self.hosts.get(&wildcard)))
    }

    /// The namespaces whose endpoints the router needs.
    pub fn followed_namespaces(&self) -> BTreeSet<&str> {
        let destinations = self.routes.iter().flat_map(|route| route.destinations.iter().flatten());
        destinations.filter_map(Destination::followed_service).map(|(namespace, _)| namespace).collect()
    }
}

impl Listener {
    /// Stands for every port that Cloudflare listens on.
    pub const ANY_PORT: u16 = 0;

    /// Whether the listener takes requests for the hostnames that this namespace holds.
    pub fn is_for(&self, namespace: &str) -> bool {
        self.namespaces.as_ref().is_none_or(|namespaces| namespaces.contains(namespace))
    }
}

/// A certificate chain and its private key, in PEM.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    pub chain: Arc<str>,
    pub key: Arc<str>,
}

impl std::fmt::Debug for Certificate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Certificate").finish_non_exhaustive()
    }
}

/// Which namespaces may serve a hostname, and which login it needs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Host {
    /// The namespaces whose routes answer for the hostname. The first namespace holds the hostname.
    pub namespaces: Vec<Arc<str>>,
    /// Whether the hostname is served to visitors from Cloudflare.
    pub is_public: bool,
    /// The id of the hostname's login.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub login: Option<Arc<str>>,
    /// The audience of the login's Access tokens. Until it is known, no visitor passes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audience: Option<String>,
    /// The paths that need no login, or at which another application's tokens pass too.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub path_logins: Vec<PathLogin>,
    /// Whether the hostname is served with no login, though the table requires one elsewhere.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub needs_no_login: bool,
    /// For the next leader: the revision that last restricted the hostname, if some pod had yet to confirm it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restricted_at: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub namespace: Arc<str>,
    pub name: Arc<str>,
    /// Each is a listener's index, and the hostname that the listener and the route have in common.
    pub attachments: Vec<(usize, Option<Hostname>)>,
    /// The route answers only at a host that has this login.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub login: Option<Arc<str>>,
    /// Whether the route's wildcards also answer at other namespaces' hosts. Only the Gateway's namespace has such
    /// routes.
    #[serde(default, rename = "isFallback", skip_serializing_if = "std::ops::Not::not")]
    pub is_fallback: bool,
    /// Whether hostnames match as in an Ingress: a wildcard covers one label, and a route with no hostname answers only
    /// at the hostnames of its namespace.
    #[serde(default, rename = "isNarrow", skip_serializing_if = "std::ops::Not::not")]
    pub is_narrow: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guard: Option<Arc<Guard>>,
    pub rules: Arc<[Rule]>,
    /// Rules name these by index. None for a backend that did not resolve.
    pub destinations: Vec<Option<Destination>>,
}

impl Route {
    /// A copy without the spare capacity of its lists, which adds up over thousands of routes.
    pub fn compact(&self) -> Self {
        Self { rules: self.rules.iter().cloned().collect(), ..self.clone() }
    }

    /// Each forward authentication of a rule, with the service that it asks, in a form that compares across tables.
    pub fn forward_auths<'a>(&'a self, rule: &'a Rule) -> impl Iterator<Item = (ForwardAuth, Option<&'a Destination>)> {
        rule.forward_auths().map(|auth| {
            // The index is cleared, since it changes when the route's other backends do.
            let comparable = ForwardAuth { destination: 0, ..auth.clone() };
            (comparable, self.destinations.get(auth.destination).and_then(Option::as_ref))
        })
    }

    /// Whether some attachment has exactly this hostname.
    pub fn is_attached_at(&self, name: &Hostname) -> bool {
        self.attachments.iter().any(|(_, attached)| attached.as_ref() == Some(name))
    }

    pub fn matches(&self) -> impl Iterator<Item = &Match> + Clone {
        self.rules.iter().flat_map(|rule| &rule.matches)
    }
}

/// A backend's address, and how the router connects to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Destination {
    /// `SERVICE.NAMESPACE.svc`, unless the destination is external.
    pub host: Arc<str>,
    pub port: u16,
    /// Whether the host is on the internet. It is then dialled only at public addresses.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_external: bool,
    /// The port's name in the EndpointSlices. Set if the router sends straight to the Service's pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port_name: Option<Arc<str>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_http2: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Arc<Tls>>,
    /// Includes the TLS handshake.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connect_timeout_ms: Option<u32>,
    /// How long an idle connection is kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub idle_seconds: Option<u32>,
    /// How many idle connections are kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub idle_connections: Option<u32>,
}

impl Destination {
    /// The namespace and the name of the Service, if the router needs its endpoints.
    pub fn followed_service(&self) -> Option<(&str, &str)> {
        let (name, namespace) = self.host.strip_suffix(".svc")?.split_once('.')?;
        self.port_name.is_some().then_some((namespace, name))
    }
}

/// How the router makes a TLS connection to a backend.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Tls {
    pub server_name: String,
    /// A key of the table's authorities. None for the system's root certificates.
    pub authority: Option<String>,
    /// If there are any, the certificate must have one of these, and need not have the server name.
    pub alt_names: Vec<AltName>,
    /// Whether the backend's certificate goes unverified.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub trusts_anyone: bool,
    /// The router's client certificate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<Certificate>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum AltName {
    Hostname(String),
    Uri(String),
}
