//! A typed client for the parts of Cloudflare's API that tunnels need. It does not depend on Kubernetes.
//!
//! Every call is made on behalf of a [`Caller`], waits for the shared rate-limit [`budget`], and is tried once. An
//! [`Error`] says how to recover, and the controller does any retrying.

mod access;
mod api_token;
mod app;
mod batch;
mod budget;
mod cache;
mod client;
mod dns;
mod envelope;
mod error;
mod groups;
mod id;
mod lenient;
mod metrics;
mod name_servers;
mod paging;
mod policies;
mod record;
mod rules;
mod tunnels;
mod zones;

pub use access::Organization;
pub use api_token::ApiToken;
pub use app::App;
pub use budget::{Caller, Priority};
pub use client::{Cloudflare, Config, Session};
pub use error::{Error, Recovery};
pub use groups::Groups;
pub use id::{Id, TunnelId};
pub use metrics::Metrics;
pub use name_servers::Resolution;
pub use paging::Listing;
pub use policies::Policies;
pub use record::Record;
pub use rules::{AccessCheck, OriginRequest, Rule, Rules};
pub use tunnels::{ConnectorToken, TunnelSummary};
pub use zones::{Dormancy, Zone};

pub type Result<T> = std::result::Result<T, Error>;
