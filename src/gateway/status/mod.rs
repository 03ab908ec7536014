//! What each object is told, and the writing of it.

mod condition;
mod merge;
mod queue;
mod verdicts;

pub use condition::{
    ACCEPTED, CONFLICTED, CONNECTOR_ACCEPTED, Condition, OVERLAPPING_TLS, PARTIALLY_INVALID, PROGRAMMED, PUBLIC,
    RESOLVED_REFS,
};
pub use merge::{Kind, Statuses};
pub use queue::{Queue, write};
pub use verdicts::{GatewayVerdict, ListenerVerdict, Verdict, Verdicts};
