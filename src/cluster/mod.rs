//! Access to Kubernetes: clients with deadlines, the cache of Tunnels, the objects that Tunnels own, Events and
//! leader election.

mod children;
mod client;
mod election;
mod events;
mod lean;
mod packed;
pub mod routers;
mod tunnels;

pub use children::{Applied, CHILD_LABELS, ChildError, Children, Kind};
pub use client::{Clients, FIELD_MANAGER, describe, ignore_codes, patch_params, revision, small_pages, watch_config};
pub use election::{Election, Leadership};
pub use events::publish_event;
pub use lean::{GATEWAY_API_CHANNEL, LeanMetadata, LeanTunnel, trimmed};
pub use packed::PackedStore;
pub use tunnels::{Change, Tunnels};
