//! Random operations on a small cluster, and an oracle that judges what comes of them.
//!
//! The controller's simulation and the chaos run both take [`Action`]s from a [`Story`], carry them
//! out in their own world, and show the [`Oracle`] a [`Picture`] of that world. Nothing here shares
//! any code with the controller.

mod action;
mod cast;
mod generate;
mod manifests;
mod oracle;
mod picture;
mod story;

pub use action::{Action, CallFault, Meddling, Misconfiguration, Outage, ServiceState};
pub use cast::{
    Backend, DOMAINS, FOREIGN_APP, HAND_OVER, HOSTS, LEASE_SECONDS, Login, NAMESPACES, Name, OLD_ADDRESS, ONE, Probe,
    QUOTA, SERVICES, Site, Spec, TWO, home, other_namespace, probes,
};
pub use generate::{Operation, Round};
pub use manifests::{PARENT_LABEL, grant};
pub use oracle::Oracle;
pub use picture::{HostState, Picture, RecordState, TunnelState};
pub use story::Story;

/// A run's length or seed, from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}
