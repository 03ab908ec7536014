//! What a Tunnel asks for, in Cloudflare's terms.

pub mod backups;
mod endpoints;
pub mod rules;

pub use endpoints::{Endpoint, LOOPBACK, endpoints, url};
