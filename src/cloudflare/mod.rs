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
mod metrics;
mod paging;
mod tunnels;
mod zones;

pub use access::{App, Policies};
pub use api_token::ApiToken;
pub use budget::{Caller, Priority};
pub use client::{Cloudflare, Config, Session};
pub use dns::{Cname, Record};
pub use error::{Error, Recovery};
pub use metrics::Metrics;
pub use paging::Listing;
pub use tunnels::{AccessCheck, ConnectorToken, OriginRequest, Rule, Rules, TunnelId};
pub use zones::Id;

pub type Result<T> = std::result::Result<T, Error>;
