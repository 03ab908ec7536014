//! The code behind the `tunnel-operator` and `kubectl-tunnel` binaries.
//!
//! The binaries, the Tunnel resource and the HTTP API are the interface; this library is not one.

mod api;
mod cli;
mod cloudflare;
mod cluster;
mod controller;
mod net;
mod operator;
mod resource;
mod scraper;
mod store;
mod wire;

pub use cli::main as plugin;
pub use operator::main as operator;
