//! A tunnel's traffic metrics and request log, as clients upload them and read them back.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::{Count, EpochMillis, Method, Millis, Path, Region, StatusCode, Summary};

/// One upload.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Batch {
    pub region: Option<Region>,
    pub metrics: Metrics,
    #[cfg_attr(feature = "operator", schema(max_items = 200))]
    pub requests: Vec<Request>,
}

impl Batch {
    pub const MAX_REQUESTS: usize = 200;
}

// `deserialize_with` makes a field required even though it may be null.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Metrics {
    /// Connections so far. Null for a service tunnel, and never in an upload.
    #[serde(deserialize_with = "Option::deserialize")]
    #[cfg_attr(feature = "operator", schema(required))]
    pub ttl: Option<Count>,
    /// Connections open now. For a service tunnel, requests in flight.
    pub opn: Count,
    /// The mean duration over a minute.
    #[serde(deserialize_with = "Option::deserialize")]
    #[cfg_attr(feature = "operator", schema(required))]
    pub rt1_ms: Option<Millis>,
    /// The mean duration over five minutes.
    #[serde(deserialize_with = "Option::deserialize")]
    #[cfg_attr(feature = "operator", schema(required))]
    pub rt5_ms: Option<Millis>,
    #[serde(deserialize_with = "Option::deserialize")]
    #[cfg_attr(feature = "operator", schema(required))]
    pub p50_ms: Option<Millis>,
    #[serde(deserialize_with = "Option::deserialize")]
    #[cfg_attr(feature = "operator", schema(required))]
    pub p90_ms: Option<Millis>,
    /// Since the last upload, as are `errors` and `bytes`.
    pub requests: Count,
    pub errors: Count,
    /// Null for a service tunnel, and never in an upload.
    #[serde(deserialize_with = "Option::deserialize")]
    #[cfg_attr(feature = "operator", schema(required))]
    pub bytes: Option<Count>,
}

/// A request, as it is uploaded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Request {
    pub started_at_epoch_ms: EpochMillis,
    pub method: Method,
    pub path: Path,
    pub status_code: StatusCode,
    pub duration_ms: Millis,
    #[serde(deserialize_with = "Option::deserialize")]
    #[cfg_attr(feature = "operator", schema(required))]
    pub response_bytes: Option<Count>,
    pub error: bool,
    pub protocol: Protocol,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Http,
    Ws,
}

/// A request, as it is read back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct LoggedRequest {
    /// In microseconds, and unique within the tunnel: pass it as `after` for the next page.
    pub ingested_at: DateTime<Utc>,
    pub started_at: DateTime<Utc>,
    pub method: String,
    pub path: String,
    pub status_code: i64,
    pub duration_ms: i64,
    pub response_bytes: Option<i64>,
    pub error: bool,
    pub protocol: Protocol,
}

impl LoggedRequest {
    pub const MAX_PAGE: usize = 500;
}

/// Ten seconds of history, from `capturedAt`. Counters are sums, and the rest is as last reported.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct Point {
    pub captured_at: DateTime<Utc>,
    pub ttl: Option<i64>,
    pub opn: i64,
    pub rt1_ms: Option<i64>,
    pub p90_ms: Option<i64>,
    pub requests: i64,
    pub errors: i64,
    pub bytes: Option<i64>,
}

impl Point {
    pub const SECONDS: i64 = 10;
    pub const MAX_PAGE: usize = 5000;
}

/// A tunnel's last report.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct Snapshot {
    #[cfg_attr(feature = "operator", schema(format = Uuid))]
    pub tunnel_id: String,
    pub received_at: DateTime<Utc>,
    pub region: Option<String>,
    pub metrics: Metrics,
}

/// What a live tunnel is doing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub struct Activity {
    pub tunnel: Summary,
    /// Its last report, but with `requests`, `errors` and `bytes` summed over the last minute.
    pub last_minute: Option<Snapshot>,
}
