//! The Tunnel resource and the words used about it. Nothing here does I/O.

mod access;
mod conditions;
mod connector;
mod definition;
mod digest;
mod domains;
mod install;
mod metadata;
mod names;
mod route;
mod spec;
mod status;
mod ttl;

pub use access::Access;
pub use conditions::{ConditionType, Problem, Reason};
pub use definition::definition;
pub use digest::digest;
pub use domains::{Domain, Domains};
pub use install::{InstallId, InstallReport};
pub use metadata::{FINALIZER, GROUP, Uid, annotation, label, secret_key};
pub use names::{Hostname, Slug, is_label};
pub use route::{CaSecret, Origin, PathType, Route, Scheme, ServicePort, ServiceTarget};
pub use spec::{Lease, LocalTarget, Tunnel, TunnelSpec};
pub use status::{AccessStatus, HostnameStatus, LeaseStatus, Phase, StopReason, StopStatus, TunnelStatus};
pub use ttl::Ttl;
