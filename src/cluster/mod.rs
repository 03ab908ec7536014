//! What every replica shares of Kubernetes: clients with limits, the cache of Tunnels, and the
//! election of the one replica that acts.

mod client;
mod election;
mod lean;
mod tunnels;

pub use client::{Connector, describe, revision, watch_config};
pub use election::{Election, Leadership};
pub use lean::LeanMetadata;
pub use tunnels::{Change, Tunnels};
