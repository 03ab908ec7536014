//! The JSON that the HTTP API, its store and the CLI share. Nothing here does I/O.
//!
//! Doc comments on these types are what the OpenAPI document shows.

mod audit;
mod bounded;
mod encoding;
mod finding;
mod keys;
pub mod login;
mod router;
mod summary;
mod telemetry;

pub use audit::{AuditEntry, AuditEvent, AuditRow, HostnameChange};
pub use bounded::{Count, EpochMillis, Method, Millis, Path, Region, StatusCode};
pub use encoding::text;
pub use finding::{Check, Finding};
pub use keys::{KeyLocation, Scope};
pub use router::{FailingRoute, FailingRoutes, Question, Recent};
pub use summary::{Status, Summary};
pub use telemetry::{Activity, Batch, LoggedRequest, Metrics, Point, Protocol, Request, Snapshot};

/// Carries a credential through the API server's Service proxy, which drops `Authorization`.
pub const TOKEN_HEADER: &str = "x-tunnel-token";
