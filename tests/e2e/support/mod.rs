//! What the tests share. They know the product only as its users do: as JSON, HTTP and commands.

mod certificates;
pub mod chart;
mod cloudflare;
mod cluster;
mod ingress;
mod objects;
mod operator;
mod stub;
mod tunnel;
mod visitor;

pub use certificates::{Authority, tls_config};
pub use cloudflare::Dashboard;
pub use cluster::Cluster;
pub use ingress::{ingress, restricted_ingress};
pub use operator::Operator;
pub use reqwest::Method;
pub use sandbox::{
    Effect, Fault, GatewayApi, Install, Setup, Versions, World, fixed,
    test::{
        Traffic, eventually, eventually_within, isolated, isolated_with, isolated_with_within, isolated_within, shared,
    },
};
pub use serde_json::{Value, json};
pub use stub::{Stub, expose};
pub use tunnel::{Tunnel, condition, local_spec};
pub use visitor::{OFFICE, Visitor, answers, connect_to_edge, get_over_tcp, once, raw, visit_from};

pub fn seconds(count: u64) -> std::time::Duration {
    std::time::Duration::from_secs(count)
}
