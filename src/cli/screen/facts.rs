//! The dashboard's upper part: what the session is, as much of it as there is room for.

use std::time::Duration;

use chrono::Utc;
use ratatui::{
    style::{Style, Stylize},
    text::{Line, Span},
};

use super::guests;
use crate::cli::{
    session::Session,
    text::{self, printable},
    traffic::Snapshot,
};

pub const LABEL_WIDTH: usize = 13;

/// The least goes first when the terminal is short.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Worth {
    Detail,
    Useful,
    Notable,
    Vital,
}

/// Lines that are shown together or not at all.
pub struct Fact {
    pub worth: Worth,
    pub lines: Vec<Line<'static>>,
}

impl Fact {
    /// A value that does not fit beside its label has the whole width, on as many lines as it needs.
    pub fn new(worth: Worth, label: &str, value: Span<'static>, width: usize) -> Self {
        let lines = match LABEL_WIDTH + value.width() <= width {
            true => vec![labelled(label, [value])],
            false => wrapped(&value.content, value.style, width),
        };
        Self { worth, lines }
    }
}

pub fn of(session: &Session, stats: Option<Snapshot>, width: usize) -> Vec<Fact> {
    let tunnel = session.tunnel.borrow().clone();
    let plain = |worth: Worth, label: &str, value: &str| Fact::new(worth, label, printable(value).into(), width);
    let place = tunnel.as_ref().map(|tunnel| format!("  {}", tunnel.full_name())).unwrap_or_default();
    let account = labelled("Account", [printable(&session.username.borrow()).into(), place.dim()]);
    let mut facts = vec![
        Fact { worth: Worth::Detail, lines: vec![account] },
        plain(Worth::Detail, "Version", env!("CARGO_PKG_VERSION")),
    ];
    if let Some(stats) = stats {
        facts.push(plain(Worth::Detail, "Region", session.region.borrow().as_deref().unwrap_or("n/a")));
        facts.push(plain(Worth::Detail, "Latency", &or_na(stats.rt1)));
    }
    for (index, forward) in session.shown().enumerate() {
        let url =
            printable(&tunnel.as_deref().and_then(|it| forward.url(it)).unwrap_or_else(|| "…".into())).cyan().bold();
        let (label, target) = (if index == 0 { "Forwarding" } else { "" }, printable(&forward.target));
        let whole = labelled(label, [url.clone(), " -> ".dim(), target.clone().into()]);
        if whole.width() <= width {
            facts.push(Fact { worth: Worth::Vital, lines: vec![whole] });
        } else {
            facts.extend([
                Fact::new(Worth::Vital, label, url, width),
                plain(Worth::Useful, "", &format!("-> {target}")),
            ]);
        }
        facts
            .extend(tunnel.as_deref().and_then(|it| forward.command(it)).map(|it| plain(Worth::Vital, "Connect", &it)));
        facts.extend(forward.protection.as_ref().map(|it| plain(Worth::Useful, "Needs", it)));
    }
    facts.extend(tunnel.as_deref().and_then(guests).map(|guests| plain(Worth::Useful, "Login", &guests)));
    facts.extend(session.inspector_url.as_ref().map(|url| plain(Worth::Useful, "Inspector", url)));
    if let Some(expiry) = tunnel.and_then(|tunnel| tunnel.state().expires_at) {
        facts.push(plain(Worth::Useful, "Ends in", &text::span((expiry - Utc::now()).to_std().unwrap_or_default())));
    }
    facts
}

pub fn connections(stats: Snapshot, width: usize) -> Fact {
    let (label, each) = if width >= LABEL_WIDTH + 6 * 9 - 2 { (LABEL_WIDTH, 9) } else { (0, 7) };
    let counts = [stats.ttl, stats.opn].map(|count| count.to_string());
    let figures = counts.into_iter().chain([stats.rt1, stats.rt5, stats.p50, stats.p90].map(or_na));
    let (mut names, mut values) = (format!("{:label$.label$}", "Connections"), " ".repeat(label));
    for (index, (name, figure)) in ["ttl", "opn", "rt1", "rt5", "p50", "p90"].into_iter().zip(figures).enumerate() {
        let each = if label == 0 && index < 2 { 5 } else { each };
        names += &format!("{name:each$}");
        values += &format!("{:each$}", figure + " ");
    }
    Fact { worth: Worth::Detail, lines: vec![names.dim().into(), values.into()] }
}

/// Drops the least worth, and of those the last, until the rest have at most this many lines.
pub fn fit(facts: &mut Vec<Fact>, height: usize) {
    while facts.iter().map(|fact| fact.lines.len()).sum::<usize>() > height
        && let Some((index, _)) =
            facts.iter().enumerate().rev().min_by_key(|(_, fact)| fact.worth).filter(|(_, it)| it.worth < Worth::Vital)
    {
        facts.remove(index);
    }
}

pub fn labelled(label: &str, value: impl IntoIterator<Item = Span<'static>>) -> Line<'static> {
    [format!("{label:LABEL_WIDTH$}").dim()].into_iter().chain(value).collect()
}

/// At spaces where there are any, so that a URL is cut only if it must be.
fn wrapped(text: &str, style: Style, width: usize) -> Vec<Line<'static>> {
    let (mut rest, mut lines): (Vec<char>, Vec<Line>) = (text.chars().collect(), Vec::new());
    while !rest.is_empty() && width > 0 {
        let space = rest.iter().take(width + 1).rposition(|&it| it == ' ').filter(|&at| at > 0 && rest.len() > width);
        lines.push(Line::styled(rest.drain(..space.unwrap_or(width.min(rest.len()))).collect::<String>(), style));
        rest.drain(..usize::from(space.is_some()));
    }
    lines
}

pub fn or_na(duration: Option<Duration>) -> String {
    duration.map_or("n/a".into(), text::latency)
}
