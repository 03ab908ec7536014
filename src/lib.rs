//! The code behind the `tunnel-operator` and `kubectl-tunnel` binaries.
//!
//! The binaries, the Tunnel resource and the HTTP API are the interface; this library is not one.

// The plugin uses only a part of the modules that it shares with the operator.
#![cfg_attr(not(feature = "operator"), allow(dead_code, unused_imports))]

mod annotations;
mod backoff;
mod cli;
mod cloudflare;
mod cluster;
mod controller;
mod forward;
mod matching;
mod net;
mod resource;
mod routing;
mod table;
mod tls;
mod wire;

#[cfg(feature = "operator")]
mod api;
#[cfg(feature = "operator")]
mod operator;
#[cfg(feature = "operator")]
mod router;
#[cfg(feature = "operator")]
mod scraper;
#[cfg(feature = "operator")]
mod store;

// Tests use the binaries' allocator, because the simulation spends much of its time allocating.
#[cfg(test)]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pub use cli::main as plugin;
#[cfg(feature = "operator")]
pub use operator::main as operator;
