//! The JSON that the HTTP API, its store and the CLI share. Nothing here does I/O.
//!
//! Doc comments on these types are what the OpenAPI document shows.

#[cfg(feature = "operator")]
mod audit;
mod bounded;
mod encoding;
mod keys;
mod summary;
mod telemetry;

#[cfg(feature = "operator")]
pub use audit::{AuditEntry, AuditEvent, AuditRow, HostnameChange};
pub use bounded::{Count, EpochMillis, Method, Millis, Path, Region, StatusCode};
pub use encoding::text;
pub use keys::{KeyLocation, Scope};
pub use summary::{Status, Summary};
pub use telemetry::{Activity, Batch, LoggedRequest, Metrics, Point, Protocol, Recent, Request, Snapshot};

/// Carries a credential through the API server's Service proxy, which drops `Authorization`.
pub const TOKEN_HEADER: &str = "x-tunnel-token";
