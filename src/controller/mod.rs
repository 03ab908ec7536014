//! Makes Cloudflare and the cluster match the Tunnels. Only the leader runs it.
//!
//! ```text
//!  watches, results ─► observed ─► claims ─► plan ─► steps ─► driver ─► results
//!                      └──────────── engine: no I/O ───────┘
//! ```
//!
//! Read `plan` to learn what happens to a Tunnel, and `driver` to learn how it is done.

mod claims;
mod config;
mod desired;
mod driver;
mod engine;
mod hand_over;
mod metrics;
mod observed;
mod plan;
mod retry;
mod settings;
#[cfg(test)]
mod simulation;
mod step;
mod time;

pub use claims::{Standings, Tenants};
pub use config::Config;
pub use desired::{Pem, ServiceFacts, service_port};
pub use driver::{Operator, Tenancy, lead};
pub use metrics::Metrics;
pub use observed::Tenant;
pub use settings::Settings;
