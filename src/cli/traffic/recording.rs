//! Records one request as it passes through the plugin's proxy, for the statistics and its capture.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use chrono::Utc;
use http::{Method, Response, StatusCode, header::CONTENT_LENGTH, header::UPGRADE, request::Parts};
use hyper::body::Body;

use super::{Capture, CaptureId, FinishedRequest, Message, Traffic};

const MAX_PATH_BYTES: usize = 256;
const LOST_UPLOAD: &str = "The visitor left before the upload was complete.";

/// A request in progress. It is reported on drop, so that it counts however it ends.
pub struct Recording {
    traffic: Arc<Traffic>,
    id: Option<CaptureId>,
    started: Instant,
    request: FinishedRequest,
    is_replay: bool,
    has_response: bool,
    /// The response's Content-Length. hyper stops reading a body at this length, so its end may never be seen.
    content_length: Option<u64>,
    ended: bool,
    /// Whether the request's body broke off. Allocated only for a request that has a body.
    is_upload_lost: OnceLock<Arc<AtomicBool>>,
}

impl Recording {
    pub fn start(
        traffic: &Arc<Traffic>,
        head: &Parts,
        body: &impl Body,
        app: Option<usize>,
        replay_of: Option<CaptureId>,
    ) -> Self {
        let (started, started_at) = (Instant::now(), Utc::now());
        let (method, uri, headers) = (&head.method, &head.uri, &head.headers);
        let websocket = headers.get(UPGRADE).is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"));
        let id = traffic.captures().insert(|| Capture {
            started_at,
            method: method.clone(),
            target: uri.path_and_query().map_or("/", |target| target.as_str()).into(),
            websocket,
            app,
            replay_of,
            request: Message::new(headers, body.is_end_stream()),
            ..Capture::default()
        });
        let request = FinishedRequest {
            started_at,
            method: method.clone(),
            path: uri.path()[..uri.path().floor_char_boundary(MAX_PATH_BYTES)].into(),
            // nginx's code for a visitor who left first. Any answer replaces it.
            status: StatusCode::from_u16(499).unwrap_or(StatusCode::BAD_REQUEST),
            duration: Default::default(),
            response_bytes: Some(0),
            error: false,
            is_cut_off: false,
            app,
            websocket,
        };
        Self {
            traffic: traffic.clone(),
            id,
            started,
            request,
            is_replay: replay_of.is_some(),
            has_response: false,
            content_length: None,
            ended: false,
            is_upload_lost: OnceLock::new(),
        }
    }

    pub fn id(&self) -> Option<CaptureId> {
        self.id
    }

    /// The request's body travels apart from the response, and may outlast it.
    pub fn request_tap(&self) -> RequestTap {
        let is_lost = self.is_upload_lost.get_or_init(Arc::default).clone();
        RequestTap { traffic: self.traffic.clone(), id: self.id, is_lost }
    }

    pub fn has_lost_upload(&self) -> bool {
        self.is_upload_lost.get().is_some_and(|is_lost| is_lost.load(Relaxed))
    }

    pub fn response(&mut self, response: &Response<impl Body>) {
        let status = response.status();
        self.request.status = status;
        self.request.response_bytes = (status != StatusCode::SWITCHING_PROTOCOLS).then_some(0);
        self.has_response = true;
        self.content_length =
            response.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        // hyper drops such a body unread, so its end is never seen.
        let has_no_body = self.request.method == Method::HEAD || self.content_length == Some(0);
        self.ended = has_no_body || response.body().is_end_stream();
        self.update_capture(|capture| {
            capture.status = Some(status);
            capture.waited = Some(self.started.elapsed());
            capture.response = Message::new(response.headers(), false);
        });
    }

    pub fn data(&mut self, data: &[u8]) {
        self.request.response_bytes = self.request.response_bytes.map(|bytes| bytes + data.len() as u64);
        self.ended |= self.content_length.is_some() && self.request.response_bytes == self.content_length;
        self.update_capture(|capture| capture.response.append(data));
    }

    /// The response is complete.
    pub fn end(&mut self) {
        self.ended = true;
    }

    /// Records why the exchange failed. The first cause is kept, since any later one follows from it.
    pub fn fail(&self, why: String) {
        self.update_capture(|capture| {
            capture.failure.get_or_insert(why);
        });
    }

    fn update_capture(&self, change: impl FnOnce(&mut Capture)) {
        if let Some(id) = self.id {
            self.traffic.captures().update(id, change);
        }
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        let duration = self.started.elapsed();
        self.update_capture(|capture| {
            capture.duration = Some(duration);
            capture.response.ended = self.ended;
            if !self.ended {
                let is_uploading = !capture.request.ended && capture.status.is_none();
                let why = if is_uploading { LOST_UPLOAD } else { "The visitor left before the response was complete." };
                capture.failure.get_or_insert_with(|| why.into());
            }
        });
        // A replay never went through the tunnel.
        if !self.is_replay {
            let error = !self.ended || self.request.status.is_server_error();
            let is_cut_off = self.has_response && !self.ended;
            self.traffic.finish(FinishedRequest { duration, error, is_cut_off, ..self.request.clone() }, self.started);
        }
    }
}

/// Records a request's body.
pub struct RequestTap {
    traffic: Arc<Traffic>,
    id: Option<CaptureId>,
    is_lost: Arc<AtomicBool>,
}

impl RequestTap {
    pub fn data(&self, data: &[u8], ended: bool) {
        self.update_capture(|capture| {
            capture.request.append(data);
            capture.request.ended = ended;
        });
    }

    /// The visitor has left before the body's end.
    pub fn mark_lost(&self) {
        self.is_lost.store(true, Relaxed);
        self.update_capture(|capture| {
            capture.failure.get_or_insert_with(|| LOST_UPLOAD.into());
        });
    }

    fn update_capture(&self, change: impl FnOnce(&mut Capture)) {
        if let Some(id) = self.id {
            self.traffic.captures().update(id, change);
        }
    }
}
