//! Captures as JSON. page/api.js has the same types.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Utc};
use http::{HeaderMap, header::CONTENT_ENCODING};
use serde::Serialize;

use super::{curl, decode::decode, replay};
use crate::cli::{
    target::Target,
    traffic::{Capture, CaptureId, Message},
};

/// The list shows no more of a target than this.
const MAX_TARGET_BYTES: usize = 512;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    id: CaptureId,
    started_at: DateTime<Utc>,
    method: String,
    target: String,
    websocket: bool,
    replay_of: Option<CaptureId>,
    status: Option<u16>,
    waited_ms: Option<f64>,
    duration_ms: Option<f64>,
    request_bytes: u64,
    response_bytes: u64,
    failure: Option<String>,
    /// The response began, and did not end.
    cut_off: bool,
}

impl Summary {
    pub fn new(id: CaptureId, capture: &Capture) -> Self {
        let ms = |time: Duration| time.as_micros() as f64 / 1000.0;
        Self {
            id,
            started_at: capture.started_at,
            method: capture.method.to_string(),
            target: capture.target[..capture.target.floor_char_boundary(MAX_TARGET_BYTES)].into(),
            websocket: capture.websocket,
            replay_of: capture.replay_of,
            status: capture.status.map(|status| status.as_u16()),
            waited_ms: capture.waited.map(ms),
            duration_ms: capture.duration.map(ms),
            request_bytes: capture.request.size,
            response_bytes: capture.response.size,
            failure: capture.failure.clone(),
            cut_off: capture.status.is_some() && capture.duration.is_some() && !capture.response.ended,
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Detail {
    #[serde(flatten)]
    summary: Summary,
    reason: Option<&'static str>,
    request: Part,
    response: Part,
    /// Why the request cannot be sent again as it was, by replay or by curl.
    unrepeatable: Option<String>,
    curl: Option<String>,
}

impl Detail {
    pub fn new(id: CaptureId, capture: &Capture, target: Option<&Target>) -> Self {
        let repeat = replay::request(capture.clone(), replay::Edits::default());
        Self {
            summary: Summary { target: capture.target.clone(), ..Summary::new(id, capture) },
            reason: capture.status.and_then(|status| status.canonical_reason()),
            request: Part::new(&capture.request),
            response: Part::new(&capture.response),
            curl: repeat.as_ref().ok().and_then(|(_, request)| curl::command(request, target?)),
            unrepeatable: repeat.err().map(|why| why.to_string()),
        }
    }
}

/// A request or a response.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Part {
    headers: Vec<(String, String)>,
    #[serde(flatten)]
    body: Body,
    /// The Content-Encoding that was undone.
    decoded_from: Option<String>,
    /// Whether there was more than is given.
    truncated: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
enum Body {
    Text(String),
    Base64(String),
}

impl Part {
    fn new(message: &Message) -> Self {
        let headers = message.headers();
        let encoding = headers.get(CONTENT_ENCODING).and_then(|encoding| encoding.to_str().ok());
        let decoded = encoding.and_then(|encoding| decode(encoding, &message.body));
        let truncated = message.size > message.body.len() as u64 || decoded.as_ref().is_some_and(|body| body.truncated);
        Self {
            headers: pairs(&headers),
            body: Body::new(decoded.as_ref().map_or(&message.body, |body| &body.bytes), truncated || !message.ended),
            decoded_from: decoded.and(encoding).map(String::from),
            truncated,
        }
    }
}

impl Body {
    fn new(bytes: &[u8], is_cut: bool) -> Self {
        let is_text = match str::from_utf8(bytes) {
            Ok(_) => true,
            // The cut may have fallen inside a character.
            Err(error) => is_cut && error.error_len().is_none(),
        };
        if is_text && !bytes.contains(&0) {
            Self::Text(String::from_utf8_lossy(bytes).into())
        } else {
            Self::Base64(BASE64_STANDARD.encode(bytes))
        }
    }
}

fn pairs(headers: &HeaderMap) -> Vec<(String, String)> {
    headers.iter().map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into())).collect()
}
