//! The Tunnel resource: its spec, status and conditions, and the names derived from it. Nothing here does I/O.

mod access;
mod conditions;
mod connector;
mod definition;
mod digest;
mod domains;
mod install;
mod local;
mod metadata;
mod names;
mod path_match;
mod route;
mod router;
mod spec;
mod status;
mod ttl;
mod withheld;

pub use access::{Access, DomainLogin, Exemption, PathLogin};
pub use conditions::{ConditionType, Problem, Reason};
pub use connector::{Connector, Protocol, Resources};
pub use definition::definition;
pub use digest::digest;
pub use domains::{Domain, Domains, LoginHostname};
pub use install::{InstallId, InstallReport};
pub use local::{LocalHostname, LocalTarget, Protection};
pub use metadata::{FINALIZER, GROUP, Uid, annotation, label, secret_key};
pub use names::{Hostname, Slug, is_label};
pub use path_match::PathMatch;
pub use route::{CaSecret, Dns, Origin, PathType, Route, Scheme, ServicePort, ServiceTarget};
pub use router::{RouterHostname, RouterSpec};
pub use spec::{Lease, Tunnel, TunnelSpec};
pub use status::{
    AccessStatus, HostnameStatus, LeaseStatus, Phase, ReliedOn, ReplacedRecord, StopReason, StopStatus, TokenRotation,
    TunnelStatus,
};
pub use ttl::Ttl;
pub use withheld::{Withheld, WithheldType};
