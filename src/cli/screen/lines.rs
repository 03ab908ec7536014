//! Prints the events and requests of `kubectl tunnel up` as lines of text or JSON.

use std::io::{self, BufWriter, Write};

use chrono::{Local, Timelike, Utc};
use crossterm::style::Color;
use serde_json::{Value, json};

use super::{FeedItem, Output, login_summary};
use crate::{
    cli::{
        session::{Event, ExitReason, Session},
        text::{self, printable},
        traffic::FinishedRequest,
    },
    resource::Tunnel,
};

/// Write errors are ignored: a script that has read the URL and closed the pipe still wants its tunnel.
pub struct Lines<'a> {
    session: &'a Session,
    output: Output,
    /// For the URL and the requests. Status lines go to stderr.
    stream: BufWriter<Box<dyn Write>>,
    has_printed_url: bool,
}

impl<'a> Lines<'a> {
    pub fn new(session: &'a Session, output: Output, stream: Box<dyn Write>) -> Self {
        Self { session, output, stream: BufWriter::new(stream), has_printed_url: false }
    }

    pub fn write(&mut self, item: &FeedItem) {
        match item {
            _ if self.output == Output::Json => self.print(&text::escape_controls(&self.json(item).to_string())),
            FeedItem::Event(event) => self.event(event),
            // Scripts take the first line for the URL, so a request that comes before it goes to stderr.
            FeedItem::Request(request) if self.has_printed_url => self.print(&printable(&request_line(request))),
            FeedItem::Request(request) => text::note(&request_line(request)),
            FeedItem::Skipped(count) => {
                self.status_line("!", Color::Yellow, &format!("{count} requests came too fast to list"))
            }
        }
    }

    pub fn flush(&mut self) {
        let _ = self.stream.flush();
    }

    fn event(&mut self, event: &Event) {
        match event {
            Event::Progress(message) => self.status_line("·", Color::DarkGrey, message),
            Event::Warning(message) => self.status_line("!", Color::Yellow, message),
            Event::Log(line) => self.status_line("cloudflared", Color::DarkGrey, line),
            Event::App { is_up: false, message } => self.status_line("!", Color::Yellow, message),
            Event::App { is_up: true, message } => self.status_line("✓", Color::Green, message),
            Event::Online(tunnel) => self.online(tunnel),
            Event::Stopped(exit_reason) => {
                let message = match exit_reason {
                    ExitReason::Interrupted => "Stopped",
                    ExitReason::Deleted => "The tunnel was stopped from elsewhere",
                    ExitReason::TtlExpired => "The tunnel reached its time limit",
                };
                self.status_line("✓", Color::Green, message);
            }
        }
    }

    fn online(&mut self, tunnel: &Tunnel) {
        let session = self.session;
        let urls: Vec<String> = session.shown().map(|forward| forward.url(tunnel).unwrap_or_default()).collect();
        // The details are printed once, and not at all if the dashboard will show them.
        let prints_details = !self.has_printed_url && self.output != Output::Dashboard;
        self.has_printed_url = true;
        for (forward, url) in session.shown().zip(&urls) {
            self.status_line("✓", Color::Green, &format!("Forwarding {url} -> {}", forward.target));
            if prints_details && let Some(command) = forward.command(tunnel) {
                self.status_line("✓", Color::Green, &format!("Visitors connect with: {command}"));
            }
            if prints_details && let Some(protection) = &forward.protection {
                self.status_line("✓", Color::Green, &format!("It needs: {protection}"));
            }
        }
        if !prints_details {
            return;
        }
        if let Some(login) = login_summary(tunnel) {
            self.status_line("✓", Color::Green, &format!("Visitors must log in: {login}"));
        }
        if let Some(inspector) = &session.inspector_url {
            self.status_line("✓", Color::Green, &format!("Inspect requests at {inspector}"));
        }
        for url in &urls {
            self.print(&printable(url));
        }
    }

    fn print(&mut self, line: &str) {
        let _ = writeln!(self.stream, "{line}");
    }

    fn status_line(&mut self, mark: &str, color: Color, message: &str) {
        self.flush();
        let _ = writeln!(io::stderr(), "{} {}", text::paint(mark, color, &io::stderr()), printable(message));
    }

    fn json(&self, item: &FeedItem) -> Value {
        let mut line = match item {
            FeedItem::Event(Event::Progress(message) | Event::App { is_up: true, message }) => {
                json!({"event": "progress", "message": message})
            }
            FeedItem::Event(Event::Warning(message) | Event::App { is_up: false, message }) => {
                json!({"event": "warning", "message": message})
            }
            FeedItem::Event(Event::Log(message)) => json!({"event": "cloudflared", "message": message}),
            FeedItem::Event(Event::Stopped(reason)) => json!({"event": "stopped", "reason": reason}),
            FeedItem::Event(Event::Online(tunnel)) => json!({
                "event": "online",
                "url": tunnel.status_or_empty().url,
                "target": self.session.target(),
                "tunnels": self.session.shown().map(|forward| {
                    json!({
                        "name": *forward.name,
                        "url": forward.url(tunnel),
                        "target": forward.target,
                        "command": forward.command(tunnel),
                    })
                }).collect::<Value>(),
                "namespace": tunnel.metadata.namespace,
                "name": tunnel.metadata.name,
                "id": tunnel.metadata.uid,
                "protected": tunnel.status_or_empty().protected,
                "region": *self.session.region.borrow(),
                "inspector": self.session.inspector_url,
                "expiresAt": tunnel.status_or_empty().expires_at,
            }),
            FeedItem::Request(request) => json!({
                "event": "request",
                "startedAt": request.started_at,
                "method": request.method.as_str(),
                "path": *request.path,
                "status": request.status.as_u16(),
                "durationMs": request.duration.as_micros() as f64 / 1000.0,
                "responseBytes": request.response_bytes,
                "error": request.error,
                "app": request.app.map(|index| &*self.session.forwards[index].name),
                "protocol": if request.websocket { "ws" } else { "http" },
            }),
            FeedItem::Skipped(count) => json!({"event": "skipped", "requests": count}),
        };
        line["time"] = json!(Utc::now());
        line
    }
}

/// The time is formatted by hand, because strftime would parse its pattern again for every request.
fn request_line(request: &FinishedRequest) -> String {
    let time = request.started_at.with_timezone(&Local).time();
    let (hour, minute, second, milli) = (time.hour(), time.minute(), time.second(), time.nanosecond() / 1_000_000);
    let (verb, path, status) = (request.verb(), &request.path, request.status.as_str());
    let duration = text::latency(request.duration);
    let end = if request.is_cut_off { " cut off" } else { "" };
    format!("{hour:02}:{minute:02}:{second:02}.{milli:03} {verb} {path} {status} {duration}{end}")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_request_has_its_local_time_to_the_millisecond() {
        let started_at =
            "2026-01-02T03:04:05.006789".parse::<chrono::NaiveDateTime>().unwrap().and_local_timezone(Local);
        let request = FinishedRequest {
            started_at: started_at.unwrap().to_utc(),
            ..FinishedRequest::fixture(Duration::from_micros(1500))
        };
        assert_eq!(request_line(&request), "03:04:05.006 GET / 200 1.5ms");
    }
}
