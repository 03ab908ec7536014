//! Captured requests as the JSON that the inspector's page reads. page/api.js has the same types.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Utc};
use http::HeaderMap;
use serde::Serialize;

use super::{content::Content, curl, replay};
use crate::{
    cli::{
        target::Target,
        traffic::{Capture, CaptureId, Message, form},
    },
    forward::query,
};

/// The list shows no more of a target than this.
const MAX_TARGET_BYTES: usize = 512;

/// One row of the page's list.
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
    /// The exchange is over, and the request's body did not arrive whole.
    upload_cut_off: bool,
}

/// The path and query as the visitor sent them.
pub fn shown_target(capture: &Capture) -> String {
    String::from_utf8_lossy(&query::restore(&capture.target)).into()
}

impl Summary {
    pub fn new(id: CaptureId, capture: &Capture) -> Self {
        let ms = |time: Duration| time.as_micros() as f64 / 1000.0;
        let target = shown_target(capture);
        Self {
            id,
            started_at: capture.started_at,
            method: capture.method.to_string(),
            target: target[..target.floor_char_boundary(MAX_TARGET_BYTES)].into(),
            websocket: capture.websocket,
            replay_of: capture.replay_of,
            status: capture.status.map(|status| status.as_u16()),
            waited_ms: capture.waited.map(ms),
            duration_ms: capture.duration.map(ms),
            request_bytes: capture.request.size,
            response_bytes: capture.response.size,
            failure: capture.failure.clone(),
            cut_off: capture.status.is_some() && capture.duration.is_some() && !capture.response.ended,
            upload_cut_off: capture.duration.is_some() && !capture.request.ended,
        }
    }
}

/// Everything that the page shows of one capture.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Detail {
    #[serde(flatten)]
    summary: Summary,
    reason: Option<&'static str>,
    request: MessageView,
    response: MessageView,
    /// Why the request cannot be sent again as it was, by replay or by curl.
    unrepeatable: Option<String>,
    curl: Option<String>,
}

impl Detail {
    pub fn new(id: CaptureId, capture: &Capture, target: Option<&Target>) -> Self {
        let replayed = replay::request(capture.clone(), replay::Edits::default());
        Self {
            summary: Summary { target: shown_target(capture), ..Summary::new(id, capture) },
            reason: capture.status.and_then(|status| status.canonical_reason()),
            request: MessageView::new(&capture.request),
            response: MessageView::new(&capture.response),
            curl: replayed.as_ref().ok().and_then(|(_, request)| curl::command(request, target?)),
            unrepeatable: replayed.err().map(|why| why.to_string()),
        }
    }
}

/// A request or a response.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct MessageView {
    headers: Vec<(String, String)>,
    #[serde(flatten)]
    body: Body,
    /// The Content-Encoding that was undone.
    decoded_from: Option<String>,
    /// The charset that the text was read in, unless that is UTF-8.
    charset: Option<&'static str>,
    /// Whether `body` is only the start of the body.
    truncated: bool,
    /// What is wrong with the body.
    fault: Option<String>,
    /// The fields, if the body is a multipart form.
    fields: Vec<FormField>,
    has_more_fields: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
enum Body {
    Text(String),
    Base64(String),
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct FormField {
    name: String,
    file_name: Option<String>,
    /// None for a file.
    text: Option<String>,
    bytes: u64,
    truncated: bool,
    ended: bool,
}

impl MessageView {
    fn new(message: &Message) -> Self {
        let content = Content::of(message);
        let (body, charset) = match content.text() {
            Some(text) => (Body::Text(text.text), text.charset),
            None => (Body::Base64(BASE64_STANDARD.encode(&content.bytes)), None),
        };
        Self {
            headers: header_pairs(&message.headers()),
            body,
            charset,
            decoded_from: content.decoded_from,
            truncated: content.is_truncated,
            fault: content.fault,
            fields: message.form.iter().flat_map(|form| form.fields()).map(FormField::from).collect(),
            has_more_fields: message.form.as_ref().is_some_and(|form| form.is_full()),
        }
    }
}

impl From<form::Field> for FormField {
    fn from(form::Field { name, file_name, text, size, is_whole, has_ended }: form::Field) -> Self {
        let text = file_name.is_none().then_some(text);
        Self { name, file_name, text, bytes: size, truncated: !is_whole, ended: has_ended }
    }
}

fn header_pairs(headers: &HeaderMap) -> Vec<(String, String)> {
    headers.iter().map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into())).collect()
}
