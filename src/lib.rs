//! The code behind the `tunnel-operator` and `kubectl-tunnel` binaries.
//!
//! The binaries, the Tunnel resource and the HTTP API are the interface; this library is not one.
#![allow(dead_code, unused_imports)]

mod cli;
mod resource;

pub use cli::main as plugin;

pub fn crd() -> String {
    serde_saphyr::to_string(&resource::definition()).unwrap_or_default()
}
