//! A session as lines of text or JSON.

use std::io::{self, BufWriter, Write};

use chrono::{Local, Timelike, Utc};
use crossterm::style::Color;
use serde_json::{Value, json};

use super::{Item, Output, guests};
use crate::{
    cli::{
        session::{Event, Farewell, Session},
        text::{self, printable},
        traffic::Finished,
    },
    resource::Tunnel,
};

/// Write errors are ignored: a script that has read the URL and closed the pipe still wants its tunnel.
pub struct Lines<'a> {
    session: &'a Session,
    output: Output,
    /// For the URL and the requests. Remarks go to stderr.
    stream: BufWriter<Box<dyn Write>>,
    has_printed_url: bool,
}

impl<'a> Lines<'a> {
    pub fn new(session: &'a Session, output: Output, stream: Box<dyn Write>) -> Self {
        Self { session, output, stream: BufWriter::new(stream), has_printed_url: false }
    }

    pub fn write(&mut self, item: &Item) {
        match item {
            _ if self.output == Output::Json => self.print(&text::escape_controls(&self.json(item).to_string())),
            Item::Event(event) => self.event(event),
            // The first line is the URL's, even if an eager visitor got in before it.
            Item::Request(request) if self.has_printed_url => self.print(&printable(&request_line(request))),
            Item::Request(request) => text::note(&request_line(request)),
            Item::Skipped(count) => self.remark("!", Color::Yellow, &format!("{count} requests came too fast to list")),
        }
    }

    pub fn flush(&mut self) {
        let _ = self.stream.flush();
    }

    fn event(&mut self, event: &Event) {
        match event {
            Event::Progress(message) => self.remark("·", Color::DarkGrey, message),
            Event::Warning(message) => self.remark("!", Color::Yellow, message),
            Event::Log(line) => self.remark("cloudflared", Color::DarkGrey, line),
            Event::App { is_up: false, message } => self.remark("!", Color::Yellow, message),
            Event::App { is_up: true, message } => self.remark("✓", Color::Green, message),
            Event::Online(tunnel) => self.online(tunnel),
            Event::Stopped(farewell) => {
                let message = match farewell {
                    Farewell::Interrupted => "Stopped",
                    Farewell::Deleted => "The tunnel was stopped from elsewhere",
                    Farewell::TtlExpired => "The tunnel reached its time limit",
                };
                self.remark("✓", Color::Green, message);
            }
        }
    }

    fn online(&mut self, tunnel: &Tunnel) {
        let session = self.session;
        let urls: Vec<String> = session.shown().map(|forward| forward.url(tunnel).unwrap_or_default()).collect();
        let is_news = !std::mem::replace(&mut self.has_printed_url, true) && self.output != Output::Dashboard;
        for (forward, url) in session.shown().zip(&urls) {
            self.remark("✓", Color::Green, &format!("Forwarding {url} -> {}", forward.target));
            let command = forward.command(tunnel).map(|command| format!("Visitors connect with: {command}"));
            let needs = forward.protection.as_ref().map(|protection| format!("It needs: {protection}"));
            command.iter().chain(&needs).filter(|_| is_news).for_each(|it| self.remark("✓", Color::Green, it));
        }
        if !is_news {
            return;
        }
        if let Some(guests) = guests(tunnel) {
            self.remark("✓", Color::Green, &format!("Visitors must log in: {guests}"));
        }
        if let Some(inspector) = &session.inspector_url {
            self.remark("✓", Color::Green, &format!("Inspect requests at {inspector}"));
        }
        urls.iter().for_each(|url| self.print(&printable(url)));
    }

    fn print(&mut self, line: &str) {
        let _ = writeln!(self.stream, "{line}");
    }

    fn remark(&mut self, mark: &str, color: Color, message: &str) {
        self.flush();
        let _ = writeln!(io::stderr(), "{} {}", text::paint(mark, color, &io::stderr()), printable(message));
    }

    fn json(&self, item: &Item) -> Value {
        let mut line = match item {
            Item::Event(Event::Progress(message) | Event::App { is_up: true, message }) => {
                json!({"event": "progress", "message": message})
            }
            Item::Event(Event::Warning(message) | Event::App { is_up: false, message }) => {
                json!({"event": "warning", "message": message})
            }
            Item::Event(Event::Log(message)) => json!({"event": "cloudflared", "message": message}),
            Item::Event(Event::Stopped(reason)) => json!({"event": "stopped", "reason": reason}),
            Item::Event(Event::Online(tunnel)) => json!({
                "event": "online",
                "url": tunnel.state().url,
                "target": self.session.target(),
                "tunnels": self.session.shown().map(|it| {
                    json!({"name": *it.name, "url": it.url(tunnel), "target": it.target, "command": it.command(tunnel)})
                }).collect::<Value>(),
                "namespace": tunnel.metadata.namespace,
                "name": tunnel.metadata.name,
                "id": tunnel.metadata.uid,
                "protected": tunnel.state().protected,
                "region": *self.session.region.borrow(),
                "inspector": self.session.inspector_url,
                "expiresAt": tunnel.state().expires_at,
            }),
            Item::Request(request) => json!({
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
            Item::Skipped(count) => json!({"event": "skipped", "requests": count}),
        };
        line["time"] = json!(Utc::now());
        line
    }
}

/// Written for every request, so by parts: strftime would parse its pattern each time.
fn request_line(request: &Finished) -> String {
    let time = request.started_at.with_timezone(&Local).time();
    let (hour, minute, second, milli) = (time.hour(), time.minute(), time.second(), time.nanosecond() / 1_000_000);
    let (verb, path, status) = (request.verb(), &request.path, request.status.as_str());
    let (took, end) = (text::latency(request.duration), if request.is_cut_off { " cut off" } else { "" });
    format!("{hour:02}:{minute:02}:{second:02}.{milli:03} {verb} {path} {status} {took}{end}")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_request_has_its_local_time_to_the_millisecond() {
        let started_at =
            "2026-01-02T03:04:05.006789".parse::<chrono::NaiveDateTime>().unwrap().and_local_timezone(Local);
        let request =
            Finished { started_at: started_at.unwrap().to_utc(), ..Finished::fixture(Duration::from_micros(1500)) };
        assert_eq!(request_line(&request), "03:04:05.006 GET / 200 1.5ms");
    }
}
