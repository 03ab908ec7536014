//! The audit trail.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
pub struct AuditRow {
    /// Grows with each row, but not by one.
    pub id: i64,
    #[serde(flatten)]
    pub entry: AuditEntry,
}

// The store keeps this as JSON, so a new field must be optional.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditEntry {
    pub at: DateTime<Utc>,
    #[serde(flatten)]
    pub event: AuditEvent,
    /// The Tunnel's UID.
    #[schema(format = Uuid)]
    pub tunnel_id: String,
    pub cloudflare_tunnel_id: Option<String>,
    pub namespace: String,
    pub name: String,
    pub owner: Option<String>,
    pub slug: Option<String>,
    pub hostname: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "event")]
pub enum AuditEvent {
    #[serde(rename = "tunnel.created")]
    Created,
    #[serde(rename = "tunnel.stopped", rename_all = "camelCase")]
    Stopped { reason: String, duration_seconds: i64 },
    #[serde(rename = "tunnel.cleanup_failed", rename_all = "camelCase")]
    CleanupFailed { reason: String, attempts: u32, message: String, next_attempt_at: DateTime<Utc> },
}
