//! A typed client for the parts of Cloudflare's API that tunnels need. It knows no Kubernetes.
//!
//! Every call is made on behalf of a [`Caller`], waits its turn in one [`budget`], and is tried
//! once: an [`Error`] says what to do next, and the controller does it.

mod access;
mod api_token;
mod batch;
mod budget;
mod client;
mod dns;
mod error;
mod id;
mod metrics;
mod paging;
mod record;
mod rules;
mod tunnels;
mod zones;

pub use access::{App, AppSpec, Policies};
pub use api_token::ApiToken;
pub use budget::{Caller, Priority};
pub use client::Session;
pub use client::{Cloudflare, Config};
pub use error::{Error, Recovery};
pub use id::{Id, TunnelId};
pub use metrics::Metrics;
pub use paging::Listing;
pub use record::{Cname, Record};
pub use rules::{AccessCheck, OriginRequest, Rule, Rules};
pub use tunnels::{ConnectorToken, TunnelSummary};
pub use zones::Zone;

pub type Result<T> = std::result::Result<T, Error>;
