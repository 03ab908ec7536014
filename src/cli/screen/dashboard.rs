//! What the dashboard looks like. It uses the terminal's own palette, so it suits any theme.

use std::{collections::VecDeque, time::Duration};

use chrono::{DateTime, Local, Utc};
use ratatui::{
    buffer::Buffer,
    layout::{
        Constraint::{Fill, Length},
        Layout, Margin, Rect,
    },
    style::{Color, Stylize},
    text::{Line, Span, Text},
    widgets::{Block, Borders, Row, Sparkline, Table, Widget},
};

use super::{Item, guests};
use crate::cli::{
    session::{Event, Link, Session},
    text::{self, printable},
    traffic::{Finished, Snapshot, Traffic},
};

const MAX_REQUESTS: usize = 120;
const LABEL_WIDTH: u16 = 13;
/// Below this many rows, the requests get the sparkline's room.
const TALL: u16 = 22;

pub struct Dashboard<'a> {
    session: &'a Session,
    /// Newest first.
    requests: VecDeque<Finished>,
    /// Oldest first.
    notices: VecDeque<Notice>,
    max_notices: usize,
    has_been_online: bool,
}

struct Notice {
    at: DateTime<Local>,
    message: String,
    color: Color,
}

impl<'a> Dashboard<'a> {
    pub fn new(session: &'a Session, verbose: bool) -> Self {
        let max_notices = if verbose { 8 } else { 3 };
        Self { session, requests: VecDeque::new(), notices: VecDeque::new(), max_notices, has_been_online: false }
    }

    pub(super) fn take(&mut self, item: Item) {
        match item {
            Item::Request(request) => {
                self.requests.truncate(MAX_REQUESTS - 1);
                self.requests.push_front(request);
            }
            Item::Event(Event::Warning(message)) => self.notice(message, Color::Yellow),
            Item::Event(Event::Log(line)) => self.notice(line, Color::Reset),
            Item::Event(Event::Progress(message)) if self.has_been_online => self.notice(message, Color::Reset),
            Item::Event(Event::Online(_)) if self.has_been_online => self.notice("Online again".into(), Color::Green),
            Item::Event(Event::Online(_)) => self.has_been_online = true,
            Item::Event(Event::Progress(_) | Event::Stopped(_)) | Item::Skipped(_) => {}
        }
    }

    fn notice(&mut self, message: String, color: Color) {
        let message = printable(&message);
        self.notices.retain(|notice| notice.message != message);
        if self.notices.len() == self.max_notices {
            self.notices.pop_front();
        }
        self.notices.push_back(Notice { at: Local::now(), message, color });
    }

    fn title(&self) -> Line<'static> {
        let status = match *self.session.link.borrow() {
            Link::Online => "● online".green(),
            Link::Connecting => "○ connecting".yellow(),
            Link::Reconnecting => "○ reconnecting".yellow(),
            Link::Closing => "○ stopping".dim(),
        };
        Line::from(vec!["kubectl tunnel".bold(), "  ".into(), status])
    }

    fn facts(&self, stats: Option<Snapshot>) -> Vec<Line<'static>> {
        let session = self.session;
        let tunnel = session.tunnel.borrow().clone();
        let url = tunnel.as_ref().and_then(|tunnel| tunnel.state().url.as_deref()).unwrap_or("…");
        let place = tunnel.as_ref().map(|tunnel| format!("  {}", tunnel.full_name())).unwrap_or_default();

        let mut facts = vec![
            fact("Account", [printable(&session.account.borrow()).into(), place.dim()]),
            fact("Version", [env!("CARGO_PKG_VERSION").into()]),
        ];
        if let Some(stats) = stats {
            facts.push(fact("Region", [session.region.borrow().clone().unwrap_or_else(|| "n/a".into()).into()]));
            facts.push(fact("Latency", [or_na(stats.rt1).into()]));
        }
        facts.push(fact("Forwarding", [printable(url).cyan().bold(), " -> ".dim(), session.target.clone().into()]));
        facts.extend(tunnel.as_deref().and_then(guests).map(|guests| fact("Login", [printable(&guests).into()])));
        facts.extend(session.inspector_url.clone().map(|url| fact("Inspector", [url.into()])));
        if let Some(expiry) = tunnel.and_then(|tunnel| tunnel.state().expires_at) {
            let left = (expiry - Utc::now()).to_std().unwrap_or_default();
            facts.push(fact("Ends in", [text::span(left).into()]));
        }
        facts
    }

    fn notices(&self) -> Text<'_> {
        let line = |notice: &'_ Notice| {
            fact(&notice.at.format("%H:%M:%S").to_string(), [notice.message.clone().fg(notice.color)])
        };
        self.notices.iter().map(line).collect()
    }

    fn render_traffic(&self, traffic: &Traffic, stats: Snapshot, tall: bool, area: Rect, buffer: &mut Buffer) {
        let heights = [Length(3), Length(if tall { 3 } else { 0 }), Fill(1)];
        let [figures, chart, list] = Layout::vertical(heights).areas(area);
        connections(stats).render(figures, buffer);
        render_sparkline(traffic, chart, buffer);

        let totals = format!(" {} total · {} failed · {}", stats.requests, stats.errors, text::size(stats.bytes));
        let frame = Block::new().borders(Borders::TOP).border_style(Color::DarkGray);
        let frame =
            frame.title("HTTP Requests ".reset().bold()).title(Line::from(totals.reset().dim()).right_aligned());
        let rows = frame.inner(list);
        frame.render(list, buffer);
        if self.requests.is_empty() {
            "None yet. Open the URL, and requests appear here.".dim().render(rows, buffer);
        } else {
            let widths =
                [Length(12), Length(7), Fill(1), Length(if rows.width < 90 { 3 } else { 25 }), Length(7), Length(9)];
            Table::new(self.requests.iter().take(rows.height.into()).map(request), widths).render(rows, buffer);
        }
    }
}

impl Widget for &Dashboard<'_> {
    fn render(self, screen: Rect, buffer: &mut Buffer) {
        let traffic = self.session.traffic.as_deref().map(|traffic| (traffic, traffic.snapshot()));
        let (facts, notices) = (Text::from(self.facts(traffic.map(|(_, stats)| stats))), self.notices());
        let with_gap = |text: &Text| Length(if text.lines.is_empty() { 0 } else { text.height() as u16 + 1 });
        let heights = [Length(2), with_gap(&facts), with_gap(&notices), Fill(1)];
        let [top, facts_area, notices_area, rest] = Layout::vertical(heights).areas(screen.inner(Margin::new(1, 0)));

        Line::from("Ctrl-C to stop".dim()).right_aligned().render(top, buffer);
        self.title().render(top, buffer);
        facts.render(facts_area, buffer);
        notices.render(notices_area, buffer);
        match traffic {
            Some((traffic, stats)) => self.render_traffic(traffic, stats, screen.height >= TALL, rest, buffer),
            None => "Requests go straight to the Service, so they are not listed here.".dim().render(rest, buffer),
        }
    }
}

fn fact(label: &str, value: impl IntoIterator<Item = Span<'static>>) -> Line<'static> {
    [format!("{label:width$}", width = LABEL_WIDTH.into()).dim()].into_iter().chain(value).collect()
}

fn or_na(duration: Option<Duration>) -> String {
    duration.map_or("n/a".into(), text::latency)
}

fn connections(stats: Snapshot) -> Text<'static> {
    let column = |cell: &str| Span::from(format!("{cell:9}"));
    let counts = [stats.ttl, stats.opn].map(|count| count.to_string());
    let times = [stats.rt1, stats.rt5, stats.p50, stats.p90].map(or_na);
    Text::from(vec![
        fact("Connections", ["ttl", "opn", "rt1", "rt5", "p50", "p90"].map(|name| column(name).dim())),
        fact("", counts.iter().chain(&times).map(|figure| column(figure))),
    ])
}

/// A bar for each second, with the newest on the right.
fn render_sparkline(traffic: &Traffic, area: Rect, buffer: &mut Buffer) {
    let area = Rect { height: area.height.saturating_sub(1), ..area };
    let [label, chart] = Layout::horizontal([Length(LABEL_WIDTH), Fill(1)]).areas(area);
    let latencies = traffic.latencies(chart.width.into());
    let peak = latencies.iter().flatten().max().copied();
    Text::from(format!("Last {}s\nmax {}", chart.width, or_na(peak))).dim().render(label, buffer);

    // Any request at all gets the lowest bar, so that fast seconds differ from idle ones.
    let steps = u64::from(chart.height) * 8;
    let height = |latency: Duration| (latency.div_duration_f64(peak.unwrap_or(latency)) * steps as f64).ceil() as u64;
    let bars = latencies.iter().map(|latency| latency.map_or(0, |latency| height(latency).max(1)));
    Sparkline::default().data(bars).max(steps).cyan().render(chart, buffer);
}

fn request(request: &Finished) -> Row<'static> {
    let color = match request.status.as_u16() {
        500.. => Color::Red,
        400.. => Color::Yellow,
        200..300 => Color::Green,
        _ => Color::Cyan,
    };
    let status = format!("{} {}", request.status.as_u16(), request.status.canonical_reason().unwrap_or_default());
    Row::new([
        Line::from(request.started_at.with_timezone(&Local).format("%H:%M:%S%.3f").to_string().dim()),
        Line::from(request.verb().to_owned().bold()),
        Line::from(printable(&request.path)),
        Line::from(status.fg(color)),
        Line::from(text::latency(request.duration)).right_aligned(),
        Line::from(request.response_bytes.map(text::size).unwrap_or_default().dim()).right_aligned(),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::traffic::Captures;

    fn draw(path: &str, width: u16, height: u16) -> String {
        let traffic = Some(Traffic::new(Captures::default()));
        let session = Session::new("ada".into(), "http://localhost:3000".into(), traffic, None);
        let mut dashboard = Dashboard::new(&session, false);
        dashboard.take(Item::Event(Event::Warning(path.into())));
        dashboard.take(Item::Request(Finished { path: path.into(), ..Finished::fixture(Duration::from_millis(12)) }));

        let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
        dashboard.render(buffer.area, &mut buffer);
        buffer.content.iter().map(|cell| cell.symbol()).collect()
    }

    #[test]
    fn control_characters_reach_the_screen_as_text() {
        let screen = draw("/\x1b[2J\u{9b}", 100, 30);
        assert_eq!(screen.matches(r"/\u{1b}[2J\u{9b}").count(), 2);
        assert!(!screen.contains(char::is_control));
    }

    #[test]
    fn any_size_can_be_drawn_and_a_usual_one_shows_requests() {
        for (width, height) in [0, 1, 2, 14, 40, 400].into_iter().flat_map(|w| [0, 1, 5, 13, 22, 150].map(|h| (w, h))) {
            assert_eq!(draw("/", width, height).chars().count(), usize::from(width) * usize::from(height));
        }
        assert!(draw("/orders", 80, 24).contains("200  12.0ms"));
    }
}
