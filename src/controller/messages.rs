//! What the controller and the translator tell each other about one Tunnel. No I/O.
//!
//! The controller says which hostnames a Tunnel has. The translator says what is served at each, and how far the
//! pods have got with the table. Each message replaces the last of its kind.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::{
    cloudflare::OriginRequest,
    resource::{Hostname, Problem, Scheme},
};

#[derive(Clone, Debug)]
pub enum FromTranslator {
    Claims(Arc<ClaimRequests>),
    Routes(Arc<RouteSummary>),
}

/// The hostnames that a Gateway's Tunnel claims for the namespaces of its routes.
///
/// No Tunnel object lists these hostnames. They may number thousands, and whoever can edit the Tunnel must not be able
/// to claim in another namespace's name.
pub type ClaimRequests = BTreeMap<Hostname, ClaimRequest>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClaimRequest {
    /// The translator has checked that this namespace may have the hostname.
    pub namespace: Arc<str>,
    /// Whether the last leader left the hostname public. Only a new leader is told.
    pub was_served: bool,
    /// False for a listener's wildcard at which no route leads to a backend.
    pub has_backend: bool,
    /// Whether another of the Gateway's namespaces has been refused the hostname.
    pub is_contested: bool,
}

/// What the ledger has decided.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ClaimResults {
    /// None while the Tunnel is not admitted.
    pub names: Option<Names>,
    /// The requests that the other fields answer.
    pub requests: Arc<ClaimRequests>,
    /// Why the Tunnel does not hold each of these requested hostnames.
    pub problems: BTreeMap<Hostname, Problem>,
    /// The hostnames that the Tunnel's wildcards would not serve, since someone else's record is at or above them.
    pub shadowed: BTreeSet<Hostname>,
    /// The hostnames that the Tunnel holds while another Tunnel waits for them.
    pub contested: BTreeSet<Hostname>,
    /// After a restore, the digest of the namespace for which each of these hostnames is kept.
    pub former_holders: BTreeMap<Hostname, String>,
}

/// The names that the routes of one generation of a Tunnel's spec get their hostnames from.
#[derive(Clone, Debug, PartialEq)]
pub struct Names {
    pub generation: Option<i64>,
    /// The domain that slugs are under.
    pub base: Hostname,
    /// The hostname of the routes that name none.
    pub default: Hostname,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RouteSummary {
    /// What a Tunnel's own routes were translated with. None for a Gateway, and for Ingresses.
    pub names: Option<Names>,
    /// The hostnames that have a rule of their own in Cloudflare.
    pub hostnames: BTreeMap<Hostname, HostnameSummary>,
    /// None until a table has been made.
    pub table: Option<TableSummary>,
    /// Set while some Ingress or HTTPRoute is closed.
    pub degraded: Option<Problem>,
    pub ignored_annotations: Option<Problem>,
}

/// Each as `SERVICE.NAMESPACE.svc`.
pub type Services = BTreeSet<Arc<str>>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HostnameSummary {
    /// Set if cloudflared passes the hostname's bytes straight to a Service.
    pub stream: Option<Stream>,
    /// Whether any route of the hostname works.
    pub is_served: bool,
    /// Whether a Service of the hostname's routes cannot be used. The hostname is then not taken from whoever serves it
    /// now.
    pub lacks_backend: bool,
    /// Set only for a Tunnel's own routes, and for tcp and ssh.
    pub problem: Option<Problem>,
    /// Whether some pod has yet to confirm the hostname's routes as they are now.
    pub is_pending: bool,
    /// Those that get a share of the hostname's requests.
    pub services: Services,
    /// Whether some URL of the hostname does not give everyone the same answer.
    pub has_uncached_paths: bool,
    /// Whether some of the hostname's routes are Ingresses of another controller's class.
    pub is_borrowed: bool,
    /// The oldest Ingress that asks for the hostname, or the one that gives it its login.
    pub asked_by: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Stream {
    pub scheme: Scheme,
    /// Such as `db.shop.svc`.
    pub host: String,
    /// None if the Service cannot be used, as the hostname's problem says.
    pub port: Option<u16>,
    /// Whether a rule that leads to the Service must go. If the Service is only missing, that rule stays.
    pub is_forbidden: bool,
    pub options: OriginRequest,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableSummary {
    /// The revision in the Secret. None until a router has all that it needs to start.
    pub written: Option<u64>,
    /// The revision that every pod has.
    pub confirmed: u64,
    /// Why the table cannot be written.
    pub trouble: Option<Problem>,
    /// The hostnames with a restriction that some pod may lack, each with the revision that brought it.
    pub unenforced: BTreeMap<Hostname, u64>,
    /// The hostnames whose cached files a table has made stale, each with that table's revision.
    pub unpurged: BTreeMap<Hostname, u64>,
}
