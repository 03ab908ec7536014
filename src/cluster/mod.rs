//! What every replica shares of Kubernetes: clients with limits, the cache of Tunnels, and the
//! election of the one replica that acts.

mod client;
mod election;
mod tunnels;

pub use client::{Connector, describe, revision};
pub use election::{Election, Leadership};
pub use tunnels::{Change, Tunnels};
