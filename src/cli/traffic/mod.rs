//! Records what passes through the plugin's proxy: statistics, a feed of finished requests, and captures.
//!
//! All three have a fixed size, and no reader can hold a request up.

mod captures;
pub mod form;
mod recording;
mod stats;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use chrono::{DateTime, Utc};
use http::{Method, StatusCode};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::broadcast;

use self::stats::Stats;
pub use self::{
    captures::{Capture, CaptureId, Captures, Message},
    recording::Recording,
    stats::Snapshot,
};

/// How far a subscriber may fall behind before it loses the oldest requests.
const FEED_LENGTH: usize = 2048;

/// A request whose response has ended. A WebSocket is finished once its handshake is.
#[derive(Clone, Debug)]
pub struct FinishedRequest {
    pub started_at: DateTime<Utc>,
    pub method: Method,
    /// At most 256 bytes, and without the query, where secrets travel.
    pub path: Arc<str>,
    /// 499 if the visitor left before there was an answer.
    pub status: StatusCode,
    pub duration: Duration,
    /// None for an upgraded connection.
    pub response_bytes: Option<u64>,
    /// Whether the status was a 5xx, or the response was cut short.
    pub error: bool,
    /// The response began, and did not end.
    pub is_cut_off: bool,
    pub websocket: bool,
    /// The index of the app in the session's forwards, if the request matched one.
    pub app: Option<usize>,
}

impl FinishedRequest {
    /// The method, as lists show it.
    pub fn verb(&self) -> &str {
        if self.websocket { "WS" } else { self.method.as_str() }
    }

    #[cfg(test)]
    pub fn fixture(duration: Duration) -> Self {
        Self {
            started_at: Utc::now(),
            method: Method::GET,
            path: "/".into(),
            status: StatusCode::OK,
            duration,
            response_bytes: Some(10),
            error: false,
            is_cut_off: false,
            websocket: false,
            app: None,
        }
    }
}

pub struct Traffic {
    stats: Mutex<Stats>,
    captures: Mutex<Captures>,
    feed: broadcast::Sender<FinishedRequest>,
}

impl Traffic {
    pub fn new(captures: Captures) -> Arc<Self> {
        let stats = Mutex::new(Stats::new(Instant::now()));
        Arc::new(Self { stats, captures: Mutex::new(captures), feed: broadcast::Sender::new(FEED_LENGTH) })
    }

    /// Every request that finishes from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<FinishedRequest> {
        self.feed.subscribe()
    }

    pub fn snapshot(&self) -> Snapshot {
        self.stats.lock().snapshot(Instant::now())
    }

    /// The mean duration in each of the last `seconds`, oldest first.
    pub fn latencies(&self, seconds: usize) -> Vec<Option<Duration>> {
        self.stats.lock().latencies(seconds, Instant::now())
    }

    /// The proxy blocks while this lock is held, so copy what is needed and release it.
    pub fn captures(&self) -> MutexGuard<'_, Captures> {
        self.captures.lock()
    }

    /// Counts a connection as open until the result is dropped.
    pub fn connection(self: &Arc<Self>) -> OpenConnection {
        self.stats.lock().opened();
        OpenConnection(self.clone())
    }

    fn finish(&self, request: FinishedRequest, started: Instant) {
        self.stats.lock().record(&request, started);
        // An error only means that no one is listening.
        let _ = self.feed.send(request);
    }
}

pub struct OpenConnection(Arc<Traffic>);

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.stats.lock().closed();
    }
}
