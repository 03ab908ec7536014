//! The labelled lines at the top of the dashboard, such as the URL, account and region.
//!
//! Each is a [`Fact`] with a priority, so that a short terminal shows the most important ones.

use std::time::Duration;

use chrono::Utc;
use ratatui::{
    style::{Style, Stylize},
    text::{Line, Span},
};

use super::login_summary;
use crate::cli::{
    session::Session,
    text::{self, printable},
    traffic::Snapshot,
};

pub const LABEL_WIDTH: usize = 13;

/// When the terminal is short, facts of the lowest priority are dropped first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    Low,
    Medium,
    High,
    /// Never dropped.
    Essential,
}

/// Lines that are shown together or not at all.
pub struct Fact {
    pub priority: Priority,
    pub lines: Vec<Line<'static>>,
}

impl Fact {
    /// A value that does not fit beside its label has the whole width, on as many lines as it needs.
    pub fn new(priority: Priority, label: &str, value: Span<'static>, width: usize) -> Self {
        let fits = LABEL_WIDTH + value.width() <= width;
        let lines = if fits { vec![labelled(label, [value])] } else { wrapped(&value.content, value.style, width) };
        Self { priority, lines }
    }
}

pub fn describe(session: &Session, stats: Option<Snapshot>, width: usize) -> Vec<Fact> {
    let tunnel = session.tunnel.borrow().clone();
    let plain =
        |priority: Priority, label: &str, value: &str| Fact::new(priority, label, printable(value).into(), width);
    let tunnel_name = tunnel.as_ref().map(|tunnel| format!("  {}", tunnel.full_name())).unwrap_or_default();
    let account = labelled("Account", [printable(&session.username.borrow()).into(), tunnel_name.dim()]);
    let mut facts = vec![
        Fact { priority: Priority::Low, lines: vec![account] },
        plain(Priority::Low, "Version", env!("CARGO_PKG_VERSION")),
    ];
    if let Some(stats) = stats {
        facts.push(plain(Priority::Low, "Region", session.region.borrow().as_deref().unwrap_or("n/a")));
        facts.push(plain(Priority::Low, "Latency", &or_na(stats.rt1)));
    }
    for (index, forward) in session.shown().enumerate() {
        let url = tunnel.as_deref().and_then(|tunnel| forward.url(tunnel)).unwrap_or_else(|| "…".into());
        let url = printable(&url).cyan().bold();
        let label = if index == 0 { "Forwarding" } else { "" };
        let target = printable(&forward.target);
        let one_line = labelled(label, [url.clone(), " -> ".dim(), target.clone().into()]);
        if one_line.width() <= width {
            facts.push(Fact { priority: Priority::Essential, lines: vec![one_line] });
        } else {
            facts.extend([
                Fact::new(Priority::Essential, label, url, width),
                plain(Priority::Medium, "", &format!("-> {target}")),
            ]);
        }
        if let Some(command) = tunnel.as_deref().and_then(|tunnel| forward.command(tunnel)) {
            facts.push(plain(Priority::Essential, "Connect", &command));
        }
        if let Some(protection) = &forward.protection {
            facts.push(plain(Priority::Medium, "Needs", protection));
        }
    }
    if let Some(login) = tunnel.as_deref().and_then(login_summary) {
        facts.push(plain(Priority::Medium, "Login", &login));
    }
    if let Some(url) = &session.inspector_url {
        facts.push(plain(Priority::Medium, "Inspector", url));
    }
    if let Some(expiry) = tunnel.and_then(|tunnel| tunnel.status_or_empty().expires_at) {
        facts.push(plain(Priority::Medium, "Ends in", &text::span((expiry - Utc::now()).to_std().unwrap_or_default())));
    }
    facts
}

/// A table of two lines: connection counts and request durations. A narrow terminal loses its label.
pub fn connections(stats: Snapshot, width: usize) -> Fact {
    let has_label = width >= LABEL_WIDTH + 6 * 9 - 2;
    let label_width = if has_label { LABEL_WIDTH } else { 0 };
    let (count_width, duration_width) = if has_label { (9, 9) } else { (5, 7) };
    let mut names = format!("{:label_width$.label_width$}", "Connections");
    let mut values = " ".repeat(label_width);
    let mut add_column = |name: &str, value: String, column_width: usize| {
        names += &format!("{name:column_width$}");
        values += &format!("{:column_width$}", value + " ");
    };
    for (name, count) in [("ttl", stats.ttl), ("opn", stats.opn)] {
        add_column(name, count.to_string(), count_width);
    }
    for (name, duration) in [("rt1", stats.rt1), ("rt5", stats.rt5), ("p50", stats.p50), ("p90", stats.p90)] {
        add_column(name, or_na(duration), duration_width);
    }
    Fact { priority: Priority::Low, lines: vec![names.dim().into(), values.into()] }
}

/// Drops facts until the rest have at most `height` lines: the lowest priority first, and from the bottom up.
pub fn drop_until_fit(facts: &mut Vec<Fact>, height: usize) {
    while facts.iter().map(|fact| fact.lines.len()).sum::<usize>() > height {
        let Some((index, lowest)) = facts.iter().enumerate().rev().min_by_key(|(_, fact)| fact.priority) else {
            return;
        };
        if lowest.priority == Priority::Essential {
            return;
        }
        facts.remove(index);
    }
}

pub fn labelled(label: &str, value: impl IntoIterator<Item = Span<'static>>) -> Line<'static> {
    [format!("{label:LABEL_WIDTH$}").dim()].into_iter().chain(value).collect()
}

/// Breaks lines at spaces where there are any, so that a URL is split only if it must be.
fn wrapped(text: &str, style: Style, width: usize) -> Vec<Line<'static>> {
    let mut rest: Vec<char> = text.chars().collect();
    let mut lines = Vec::new();
    while !rest.is_empty() && width > 0 {
        let last_space = rest.iter().take(width + 1).rposition(|&c| c == ' ');
        let break_at = last_space.filter(|&index| index > 0 && rest.len() > width);
        let length = break_at.unwrap_or(width.min(rest.len()));
        lines.push(Line::styled(rest.drain(..length).collect::<String>(), style));
        if break_at.is_some() {
            // The space itself is not shown.
            rest.remove(0);
        }
    }
    lines
}

pub fn or_na(duration: Option<Duration>) -> String {
    duration.map_or("n/a".into(), text::latency)
}
