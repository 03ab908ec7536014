//! A line of JSON for each request. A line has no query, cookie or credential.
//!
//! Another thread writes the lines. If its output does not keep up, lines are dropped and counted.

use std::{
    io::{BufWriter, Write},
    net::{IpAddr, SocketAddr},
};

use chrono::{DateTime, Utc};
use http::{HeaderMap, HeaderValue};
use serde::Serialize;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};

use super::visit::Visit;

const MAX_WAITING_LINES: usize = 4096;
const USUAL_LINE_BYTES: usize = 512;
/// The limit on each text that a visitor chooses.
const MAX_FIELD_BYTES: usize = 128;

pub struct AccessLog(NonBlocking);

/// Who sent a request.
#[derive(Default)]
pub struct Sender {
    address: Option<IpAddr>,
    ray: Option<HeaderValue>,
    trace: Option<HeaderValue>,
    pub request_id: Option<HeaderValue>,
    /// Set only once a login, a password or an authentication service has vouched for the name.
    pub user: Option<String>,
}

#[derive(Serialize)]
pub struct Line<'a> {
    pub time: DateTime<Utc>,
    pub method: &'a str,
    pub host: &'a str,
    pub path: &'a str,
    pub status: u16,
    pub duration_ms: f64,
    pub bytes: u64,
    #[serde(skip_serializing_if = "str::is_empty")]
    pub namespace: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    pub route: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backend: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<SocketAddr>,
    /// Why the router answered itself, or cut the response off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<&'a str>,
    #[serde(flatten)]
    pub sender: SenderFields<'a>,
}

#[derive(Serialize)]
pub struct SenderFields<'a> {
    visitor: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ray_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    request_id: Option<&'a str>,
}

impl AccessLog {
    pub fn new(output: impl Write + Send + 'static) -> (Self, WorkerGuard) {
        let builder = NonBlockingBuilder::default().buffered_lines_limit(MAX_WAITING_LINES).thread_name("access-log");
        let (writer, guard) = builder.finish(BufWriter::new(output));
        (Self(writer), guard)
    }

    pub fn write(&self, line: &Line) {
        let mut text = Vec::with_capacity(USUAL_LINE_BYTES);
        if serde_json::to_writer(&mut text, line).is_ok() {
            text.push(b'\n');
            self.0.clone().write_all(&text).ok();
        }
    }

    pub fn dropped_lines(&self) -> u64 {
        self.0.error_counter().dropped_lines() as u64
    }
}

impl Sender {
    pub fn of(visit: &Visit, headers: &HeaderMap) -> Self {
        Self {
            address: visit.address,
            ray: headers.get("cf-ray").cloned(),
            trace: headers.get("traceparent").or_else(|| headers.get("x-b3-traceid")).cloned(),
            request_id: headers.get("x-request-id").cloned(),
            user: visit.logged_in_user(headers),
        }
    }

    pub fn fields(&self) -> SenderFields<'_> {
        SenderFields {
            visitor: self.address,
            user: self.user.as_deref().map(shortened),
            ray_id: text_of(&self.ray),
            // A traceparent is VERSION-TRACE-PARENT-FLAGS.
            trace_id: text_of(&self.trace).map(|text| text.split('-').nth(1).unwrap_or(text)),
            request_id: text_of(&self.request_id),
        }
    }
}

fn text_of(header: &Option<HeaderValue>) -> Option<&str> {
    header.as_ref()?.to_str().ok().map(shortened)
}

pub fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_FIELD_BYTES)]
}

#[cfg(test)]
mod tests {
    use std::{io, sync::mpsc};

    use super::*;

    /// An output that takes nothing until the test has ended.
    struct Stuck(mpsc::Receiver<()>);

    impl Write for Stuck {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.recv().ok();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn an_output_that_is_stuck_costs_lines_and_no_wait() {
        let (release, stuck) = mpsc::channel();
        let ((log, _guard), sender) = (AccessLog::new(Stuck(stuck)), Sender::default());
        let (backend, pod, error) = Default::default();
        let line = Line {
            time: Utc::now(),
            method: "GET",
            host: "a.test",
            path: "/",
            status: 200,
            duration_ms: 1.0,
            bytes: 0,
            namespace: "",
            route: "",
            backend,
            pod,
            error,
            sender: sender.fields(),
        };
        (0..3 * MAX_WAITING_LINES).for_each(|_| log.write(&line));
        assert!(log.dropped_lines() as usize >= MAX_WAITING_LINES);
        drop(release);
    }
}
