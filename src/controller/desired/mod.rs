//! What a Tunnel asks for, in Cloudflare's terms.

mod endpoints;
pub mod memos;
pub mod rules;

pub use endpoints::{Endpoint, LOOPBACK, endpoints, url};
