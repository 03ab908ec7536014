//! What the tests share. They know the product only as its users do: as JSON, HTTP and commands.

mod cloudflare;
mod cluster;
mod tunnel;
mod visitor;

pub use cloudflare::Dashboard;
pub use cluster::Cluster;
pub use reqwest::Method;
pub use sandbox::{
    Effect, Fault, World, fixed,
    test::{eventually, eventually_within, isolated, shared},
};
pub use serde_json::{Value, json};
pub use tunnel::{Tunnel, condition, local_spec};
pub use visitor::Visitor;

pub fn seconds(count: u64) -> std::time::Duration {
    std::time::Duration::from_secs(count)
}
