//! Lays out and renders the full-screen dashboard of `kubectl tunnel up`.
//!
//! It uses the terminal's own palette, so it suits any theme.

use std::{collections::VecDeque, time::Duration};

use chrono::{DateTime, Local};
use ratatui::{
    buffer::Buffer,
    layout::{
        Constraint::{Fill, Length},
        Layout, Margin, Rect,
    },
    style::{Color, Stylize},
    text::{Line, Text},
    widgets::{Block, Borders, Row, Sparkline, Table, Widget},
};

use super::{
    FeedItem,
    facts::{self, Fact, LABEL_WIDTH, Priority, or_na},
};
use crate::cli::{
    session::{ConnectionState, Event, Session},
    text::{self, printable},
    traffic::{FinishedRequest, Snapshot, Traffic},
};

const MAX_REQUESTS: usize = 120;
/// Below this many columns, there is no margin, chart or time of day.
const NARROW_WIDTH: u16 = 60;
/// From this many columns, a status is shown with its reason phrase.
const WIDE_WIDTH: u16 = 90;
/// Below this many rows, there are no blank lines.
const TALL_HEIGHT: u16 = 22;

pub struct Dashboard<'a> {
    session: &'a Session,
    /// Newest first.
    requests: VecDeque<FinishedRequest>,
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

    pub(super) fn update(&mut self, item: FeedItem) {
        match item {
            FeedItem::Request(request) => {
                self.requests.truncate(MAX_REQUESTS - 1);
                self.requests.push_front(request);
            }
            FeedItem::Event(Event::Warning(message)) => self.add_notice(message, Color::Yellow),
            FeedItem::Event(Event::Log(line)) => self.add_notice(line, Color::Reset),
            FeedItem::Event(Event::Progress(message)) if self.has_been_online => self.add_notice(message, Color::Reset),
            FeedItem::Event(Event::Online(_)) if self.has_been_online => {
                self.add_notice("Online again".into(), Color::Green)
            }
            FeedItem::Event(Event::Online(_)) => self.has_been_online = true,
            FeedItem::Event(Event::Progress(_) | Event::App { .. } | Event::Stopped(_)) | FeedItem::Skipped(_) => {}
        }
    }

    /// Replaces an earlier notice with the same message.
    fn add_notice(&mut self, message: String, color: Color) {
        let message = printable(&message);
        self.notices.retain(|notice| notice.message != message);
        if self.notices.len() == self.max_notices {
            self.notices.pop_front();
        }
        self.notices.push_back(Notice { at: Local::now(), message, color });
    }

    fn title(&self) -> Line<'static> {
        let status = match *self.session.link.borrow() {
            ConnectionState::Online => "● online".green(),
            ConnectionState::Connecting => "○ connecting".yellow(),
            ConnectionState::Reconnecting => "○ reconnecting".yellow(),
            ConnectionState::Closing => "○ stopping".dim(),
        };
        Line::from(vec!["kubectl tunnel".bold(), "  ".into(), status])
    }

    fn facts(&self, stats: Option<Snapshot>, width: usize) -> Vec<Fact> {
        let mut facts = facts::describe(self.session, stats, width);
        for forward in self.session.shown().filter(|forward| forward.is_down()) {
            let message = printable(&format!("Nothing listens on {}", forward.place()));
            facts.push(Fact::new(Priority::Essential, "App", message.yellow(), width));
        }
        facts.extend(self.notices.iter().map(|Notice { at, message, color }| {
            Fact::new(Priority::High, &at.format("%H:%M:%S").to_string(), message.clone().fg(*color), width)
        }));
        facts.extend(stats.map(|stats| facts::connections(stats, width)));
        facts
    }

    fn render_requests(&self, stats: Snapshot, area: Rect, buffer: &mut Buffer) {
        let size = if area.width < NARROW_WIDTH { String::new() } else { format!(" · {}", text::size(stats.bytes)) };
        let totals = format!(" {} total · {} failed{size}", stats.requests, stats.errors);
        let frame = Block::new().borders(Borders::TOP).border_style(Color::DarkGray);
        let frame =
            frame.title("HTTP Requests ".reset().bold()).title(Line::from(totals.reset().dim()).right_aligned());
        let rows = frame.inner(area);
        frame.render(area, buffer);
        if self.requests.is_empty() {
            return "None yet. Open the URL.".dim().render(rows, buffer);
        }
        let forwards = &self.session.forwards;
        let has_room = rows.width >= NARROW_WIDTH;
        let is_wide = rows.width >= WIDE_WIDTH;
        let longest_name = forwards.iter().map(|forward| forward.name.len().min(12) as u16).max().unwrap_or_default();
        // Time, app, method, path, status, duration and size. None hides a column.
        let columns = [
            has_room.then_some(Length(12)),
            (has_room && forwards.len() > 1).then_some(Length(longest_name)),
            Some(Length(7)),
            Some(Fill(1)),
            Some(Length(if is_wide { 25 } else { 3 })),
            Some(Length(7)),
            has_room.then_some(Length(9)),
        ];
        let row = |request: &FinishedRequest| {
            let cells = request_cells(request, request.app.map_or("", |index| &forwards[index].name), is_wide);
            Row::new(cells.into_iter().zip(columns).filter_map(|(cell, column)| column.and(Some(cell))))
        };
        let listed = self.requests.iter().take(rows.height.into()).map(row);
        Table::new(listed, columns.into_iter().flatten()).render(rows, buffer);
    }
}

impl Widget for &Dashboard<'_> {
    fn render(self, screen: Rect, buffer: &mut Buffer) {
        let area = screen.inner(Margin::new(u16::from(screen.width >= NARROW_WIDTH), 0));
        let traffic = self.session.traffic.as_deref().map(|traffic| (traffic, traffic.snapshot()));
        let gap = u16::from(area.height >= TALL_HEIGHT);
        let requests_height = if traffic.is_some() { (area.height / 4).max(4) } else { 1 };
        let max_facts_height = area.height.saturating_sub(1 + 2 * gap + requests_height);

        let mut facts = self.facts(traffic.map(|(_, stats)| stats), area.width.into());
        facts::drop_until_fit(&mut facts, max_facts_height.into());
        let facts: Text = facts.into_iter().flat_map(|fact| fact.lines).collect();
        let has_chart =
            traffic.is_some() && area.width >= NARROW_WIDTH && facts.height() + 3 <= max_facts_height.into();
        // Even an essential fact is cut to make room for the latest request.
        let facts_height = (facts.height() as u16).min(area.height.saturating_sub(3 + 2 * gap));
        let heights = [1 + gap, facts_height + gap, if has_chart { 3 } else { 0 }].map(Length);
        let [title_area, facts_area, chart_area, requests_area] =
            Layout::vertical(heights.into_iter().chain([Fill(1)])).areas(area);

        if area.width >= 46 {
            Line::from("Ctrl-C to stop".dim()).right_aligned().render(title_area, buffer);
        }
        self.title().render(title_area, buffer);
        facts.render(facts_area, buffer);
        match traffic {
            Some((traffic, stats)) => {
                render_sparkline(traffic, chart_area, buffer);
                self.render_requests(stats, requests_area, buffer);
            }
            None => {
                "Requests go straight to the Service, so they are not listed here.".dim().render(requests_area, buffer)
            }
        }
    }
}

/// A bar for each second, with the newest on the right.
fn render_sparkline(traffic: &Traffic, area: Rect, buffer: &mut Buffer) {
    let area = Rect { height: area.height.saturating_sub(1), ..area };
    let [label_area, chart_area] = Layout::horizontal([Length(LABEL_WIDTH as u16), Fill(1)]).areas(area);
    let latencies = traffic.latencies(chart_area.width.into());
    let peak = latencies.iter().flatten().max().copied();
    Text::from(format!("Last {}s\nmax {}", chart_area.width, or_na(peak))).dim().render(label_area, buffer);

    // Any request at all gets the lowest bar, so that fast seconds differ from idle ones.
    let steps = u64::from(chart_area.height) * 8;
    let height = |latency: Duration| (latency.div_duration_f64(peak.unwrap_or(latency)) * steps as f64).ceil() as u64;
    let bars = latencies.iter().map(|latency| latency.map_or(0, |latency| height(latency).max(1)));
    Sparkline::default().data(bars).max(steps).cyan().render(chart_area, buffer);
}

fn request_cells(request: &FinishedRequest, app: &str, is_wide: bool) -> [Line<'static>; 7] {
    let color = match request.status.as_u16() {
        _ if request.is_cut_off => Color::Red,
        500.. => Color::Red,
        400.. => Color::Yellow,
        200..300 => Color::Green,
        _ => Color::Cyan,
    };
    let status = match (request.is_cut_off, request.status.as_u16()) {
        (true, code) if is_wide => format!("{code} cut off"),
        (true, _) => "cut".into(),
        (false, code) => format!("{code} {}", request.status.canonical_reason().unwrap_or_default()),
    };
    [
        Line::from(request.started_at.with_timezone(&Local).format("%H:%M:%S%.3f").to_string().dim()),
        Line::from(app.to_owned().dim()),
        Line::from(request.verb().to_owned().bold()),
        Line::from(printable(&request.path)),
        Line::from(status.fg(color)),
        Line::from(text::latency(request.duration)).right_aligned(),
        Line::from(request.response_bytes.map(text::size).unwrap_or_default().dim()).right_aligned(),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::{forwarding::Forward, traffic::Captures};

    fn draw(path: &str, width: u16, height: u16) -> String {
        let traffic = Some(Traffic::new(Captures::default()));
        let session = Session::new("ada".into(), vec![Forward::fixture()], traffic, None);
        let mut dashboard = Dashboard::new(&session, false);
        dashboard.update(FeedItem::Event(Event::Warning(path.into())));
        dashboard.update(FeedItem::Request(FinishedRequest {
            path: path.into(),
            ..FinishedRequest::fixture(Duration::from_millis(12))
        }));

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
        for (width, height) in [(80, 24), (80, 12), (40, 12), (40, 8)] {
            assert!(draw("/orders", width, height).contains("200  12.0ms"), "{width}x{height}");
        }
    }
}
