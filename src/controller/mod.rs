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
#[cfg(feature = "operator")]
mod driver;
mod engine;
mod hand_over;
mod login_policy;
mod messages;
mod metrics;
mod observed;
mod plan;
mod retry;
mod settings;
#[cfg(test)]
mod simulation;
mod step;
mod time;
mod workload;

pub use config::Config;
#[cfg(feature = "operator")]
pub use driver::{Operator, TranslatorLink, lead, record_hostname};
pub use messages::{
    ClaimRequest, ClaimRequests, ClaimResults, FromTranslator, HostnameSummary, Names, RouteSummary, Stream,
    TableSummary,
};
pub use metrics::Metrics;
pub use settings::{LoginSettings, Settings};
