//! Parses request bodies, query strings and path parameters. Bad input is rejected with the API's JSON error body.

use std::time::Duration;

use axum::{
    body::Body,
    extract::{self, FromRequestParts},
    http::request::Parts,
};
use chrono::{DateTime, NaiveDate, NaiveDateTime, Utc};
use http_body_util::{BodyExt, Limited};
use hyper::body::Body as _;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout, timeout_at};

use super::error::{Code, Error, Result};
use crate::wire;

/// Room for the largest batch of telemetry, with every character escaped.
pub const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_DISCARDED_BYTES: usize = 64 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// Reads a JSON object. This is not an extractor, so that a handler can check its caller's rights and rate first.
pub async fn json<T: DeserializeOwned>(body: Body) -> Result<T> {
    json_within(MAX_BODY_BYTES, body).await
}

pub async fn json_within<T: DeserializeOwned>(max_bytes: usize, body: Body) -> Result<T> {
    let text = wire::text(&read_body(max_bytes, body).await?);
    let text = text.map_err(|why| Error::invalid("", &format!("the body is not JSON: {why}")))?;
    // serde would also take an array for a struct.
    if !text.trim_ascii_start().starts_with('{') {
        return Err(Error::invalid("", "the body must be a JSON object"));
    }
    let malformed = |error: &serde_json::Error| Error::invalid("", &format!("the body is not JSON: {error}"));
    let mut parser = serde_json::Deserializer::from_str(&text);
    let value = serde_path_to_error::deserialize(&mut parser).map_err(|error| match error.inner() {
        cause if cause.is_data() => Error::invalid(error.path().to_string().trim_matches('.'), &cause.to_string()),
        cause => malformed(cause),
    })?;
    parser.end().map_err(|error| malformed(&error))?;
    Ok(value)
}

async fn read_body(max_bytes: usize, mut body: Body) -> Result<Vec<u8>> {
    // The frames are copied, because each frame may keep a much larger buffer alive.
    let mut bytes = Vec::new();
    let deadline = Instant::now() + BODY_TIMEOUT;
    while body.size_hint().lower().saturating_add(bytes.len() as u64) <= max_bytes as u64 {
        match timeout_at(deadline, body.frame()).await {
            Ok(Some(Ok(frame))) => bytes.extend_from_slice(&frame.into_data().unwrap_or_default()),
            Ok(None) => return Ok(bytes),
            Ok(Some(Err(_))) => return Err(Error::invalid("", "the body was cut off, or its framing is malformed")),
            Err(_) => {
                return Err(Error::invalid("", &format!("the whole body did not arrive within {BODY_TIMEOUT:?}")));
            }
        }
    }
    discard(body);
    Err(Code::PayloadTooLarge.because(format!("the body is over {max_bytes} bytes")))
}

/// Drains a body in the background. Closing while the caller is still sending would reset the connection, and the
/// caller would lose the response.
pub fn discard(body: Body) {
    let mut rest = Limited::new(body, MAX_DISCARDED_BYTES);
    tokio::spawn(timeout(BODY_TIMEOUT, async move { while let Some(Ok(_)) = rest.frame().await {} }));
}

/// axum's `Query`, but it rejects with the API's JSON error body.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let query = extract::Query::try_from_uri(&parts.uri).map_err(|error| Error::invalid("", &error.body_text()))?;
        Ok(Self(query.0))
    }
}

/// The `{id}` of a route: a UID, hostname or slug, in lower case.
pub struct TunnelId(pub String);

impl<S: Send + Sync> FromRequestParts<S> for TunnelId {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        match extract::Path::<String>::from_request_parts(parts, state).await {
            Ok(id) if !id.trim().is_empty() => Ok(Self(id.trim().to_lowercase())),
            _ => Err(Code::InvalidTunnelId.because("give the tunnel's id, hostname or slug")),
        }
    }
}

/// Whether a boolean query parameter is set.
pub fn is_on(flag: Option<&str>) -> bool {
    matches!(flag, Some("true" | "1"))
}

/// Parses a `limit` parameter. An unreadable limit gives the default, and any other is clamped to `1..=max`.
pub fn page_size(limit: Option<&str>, default: usize, max: usize) -> usize {
    let limit = limit.and_then(|limit| limit.trim().parse::<f64>().ok()).filter(|limit| !limit.is_nan());
    limit.map_or(default, |limit| (limit as usize).clamp(1, max))
}

/// Parses an ISO 8601 time or date, in UTC unless it has an offset. `name` is the parameter's name, for the error.
pub fn time(name: &str, text: Option<&str>) -> Result<DateTime<Utc>> {
    // The `+` of an offset that was not percent-encoded arrives as a space.
    let text = text.unwrap_or_default().trim().replace(' ', "+");
    let naive = || text.parse::<NaiveDateTime>().or_else(|_| text.parse::<NaiveDate>().map(Into::into));
    let time = text.parse().or_else(|_| naive().map(|time| time.and_utc()));
    time.map_err(|_| Error::invalid(name, "expected a time such as 2026-01-31T12:00:00Z"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_means_the_same_however_it_is_written() {
        for text in ["2026-01-31T00:00:00.000Z", "2026-01-31T02:00:00 02:00", "2026-01-31T00:00:00", "2026-01-31"] {
            assert_eq!(time("from", Some(text)).unwrap().to_rfc3339(), "2026-01-31T00:00:00+00:00", "{text}");
        }
        assert!(time("from", Some("yesterday")).is_err());
    }

    #[tokio::test]
    async fn a_body_that_breaks_off_is_not_called_slow() {
        let pieces = [Ok("{"), Err(std::io::Error::from(std::io::ErrorKind::ConnectionReset))];
        let error = read_body(100, Body::from_stream(futures::stream::iter(pieces))).await.unwrap_err();
        assert!(serde_json::to_string(&error).unwrap().contains("the body was cut off"));
    }

    #[test]
    fn a_limit_is_clamped_and_never_refused() {
        let limits = [None, Some("x"), Some("NaN"), Some("-3"), Some("7"), Some("1e30")];
        assert_eq!(limits.map(|limit| page_size(limit, 200, 500)), [200, 200, 200, 1, 7, 500]);
    }
}
