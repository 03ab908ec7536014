//! The leader's cache of Cloudflare and the cluster, with how certain each value is.
//!
//! All of it can be rebuilt from the Tunnels' statuses and the ownership marks on resources in Cloudflare.

mod account;
mod known;
mod table;
mod tunnel;
mod world;

pub use account::{RecordBackups, ZoneLookup};
pub use known::{Known, Observed, WriteOutcome};
pub use table::{Marked, Table};
pub use tunnel::{ConnectorFacts, KnownRules, Naming, Token, TunnelFacts, Unanswered, WorkloadFacts};
pub use world::World;
