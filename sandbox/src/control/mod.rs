//! The controls of a running sandbox: what was called, what exists, and what to break.

mod client;
mod fault;
mod model;
mod settings;
mod snapshot;

pub use client::Control;
pub use fault::{Effect, Fault, FaultId};
pub use model::{Call, Phantom, Signal, Target};
pub use settings::{RateLimit, Settings, ZoneState};
pub use snapshot::{App, Criterion, Decision, Policy, Record, Snapshot, Tunnel};
