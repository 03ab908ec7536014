//! The audit trail.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
pub struct AuditRow {
    /// Grows with each row, but not by one.
    pub id: i64,
    #[serde(flatten)]
    pub entry: AuditEntry,
}

// The store keeps this as JSON, so a new field must be optional.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct AuditEntry {
    pub at: DateTime<Utc>,
    #[serde(flatten)]
    pub event: AuditEvent,
    /// The Tunnel's UID.
    #[cfg_attr(feature = "operator", schema(format = Uuid))]
    pub tunnel_id: String,
    pub cloudflare_tunnel_id: Option<String>,
    pub namespace: String,
    pub name: String,
    pub owner: Option<String>,
    pub slug: Option<String>,
    pub hostname: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(tag = "event")]
pub enum AuditEvent {
    #[serde(rename = "tunnel.created")]
    Created,
    #[serde(rename = "tunnel.stopped", rename_all = "camelCase")]
    Stopped { reason: String, duration_seconds: i64 },
    #[serde(rename = "tunnel.cleanup_failed", rename_all = "camelCase")]
    CleanupFailed { reason: String, attempts: u32, message: String, next_attempt_at: DateTime<Utc> },
    /// `request` is the value of the annotation that asked.
    #[serde(rename = "token.rotated")]
    TokenRotated { request: String, revision: String },
    #[serde(rename = "hostname.published")]
    HostnamePublished(HostnameChange),
    #[serde(rename = "hostname.withdrawn")]
    HostnameWithdrawn(HostnameChange),
    #[serde(rename = "login.changed")]
    LoginChanged(HostnameChange),
    #[serde(rename = "login.removed")]
    LoginRemoved(HostnameChange),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct HostnameChange {
    /// The object that asked, as `KIND NAMESPACE/NAME`.
    pub asked_by: String,
    /// Tells this change from others of the same hostname.
    pub revision: String,
    /// Who may pass the hostname's login now. Empty if it has none.
    pub allowed: Vec<String>,
    /// The paths that need no login.
    pub exempt: Vec<String>,
}

impl AuditEvent {
    /// The name and the details of an event about one hostname.
    pub fn hostname_change(&self) -> Option<(&'static str, &HostnameChange)> {
        match self {
            Self::HostnamePublished(change) => Some(("hostname.published", change)),
            Self::HostnameWithdrawn(change) => Some(("hostname.withdrawn", change)),
            Self::LoginChanged(change) => Some(("login.changed", change)),
            Self::LoginRemoved(change) => Some(("login.removed", change)),
            _ => None,
        }
    }
}
