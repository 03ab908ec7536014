//! The controls of a running sandbox: what was called, what exists, and what to break.

mod client;
mod fault;
mod model;
pub(crate) mod server;

pub use client::Control;
pub use fault::{Effect, Fault, FaultId};
pub use model::{Call, Phantom, RateLimit, Record, Settings, Signal, Snapshot, Target, Tunnel};
