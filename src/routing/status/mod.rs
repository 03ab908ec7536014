//! Turns the translator's reports into the status of each kind. No I/O.

mod condition;
mod gateway_api;
mod ingress;
mod merge;
mod queue;
mod schema;

pub use ingress::IngressStatus;
pub use merge::Merger;
pub use queue::Queue;
