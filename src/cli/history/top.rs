//! `top`: what each live tunnel is doing, busiest first.

use std::{
    cmp::Reverse,
    io::{self, Write},
    time::Duration,
};

use anyhow::Result;
use chrono::{DateTime, Local, Utc};
use crossterm::event::EventStream;
use futures::{StreamExt, stream};
use ratatui::{Terminal, backend::CrosstermBackend, style::Stylize, text::Line, widgets::Paragraph};
use tokio::time::sleep;

use super::History;
use crate::{
    cli::{
        account::Account,
        signals::Signals,
        terminal::{self, Loan, Takeover, can_draw, is_quit},
        text::{self, Format},
    },
    wire::{Activity, Millis},
};

const REFRESH_INTERVAL: Duration = Duration::from_secs(2);
const MIN_HOSTNAME_WIDTH: usize = 16;
const NO_TUNNELS: &str = "You have no live tunnels. Start one with `kubectl tunnel up 3000`.";

#[derive(clap::Args)]
pub struct Args {
    /// Print once and exit, as it does away from a terminal
    #[arg(long)]
    once: bool,
    /// How to print them; json prints once
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value_t)]
    output: Format,
}

pub async fn run(args: Args, account: &Account) -> Result<()> {
    let history = History::open(account).await?;
    let activity = read_activity(&history).await?;
    match args.output {
        Format::Json => text::print_json(&activity)?,
        Format::Table if !args.once && can_draw() => watch(&history, activity).await?,
        Format::Table if activity.is_empty() => text::note(NO_TUNNELS),
        Format::Table => {
            let width = crossterm::terminal::size().ok().filter(|_| can_draw()).map_or(u16::MAX, |(width, _)| width);
            io::stdout().write_all(table(&activity, Utc::now(), width).as_bytes())?;
        }
    }
    Ok(())
}

async fn read_activity(history: &History<'_>) -> Result<Vec<Activity>> {
    let mut activity: Vec<Activity> = history.gather("/activity").await?;
    activity.sort_by_key(|live| Reverse(live.last_minute.as_ref().map(|report| report.metrics.requests.0)));
    Ok(activity)
}

/// Redraws the table until the user quits. The outer loop pauses while a credential helper borrows
/// the terminal (a [`Loan`]).
async fn watch(history: &History<'_>, mut activity: Vec<Activity>) -> Result<()> {
    let mut signals = Signals::catch()?;
    let mut notices = terminal::notices();
    let mut refreshes = std::pin::pin!(stream::repeat(()).then(async |()| {
        sleep(REFRESH_INTERVAL).await;
        read_activity(history).await
    }));
    let mut warning_line = Line::default();
    loop {
        tokio::select! {
            () = signals.next() => return Ok(()),
            () = Loan::until_wanted_is(false) => {}
        }
        let Some(_restore) = Takeover::begin()? else { continue };
        let mut screen = Terminal::new(CrosstermBackend::new(io::stdout()))?;
        let mut inputs = EventStream::new();
        loop {
            screen.draw(|frame| {
                frame.render_widget(page(&activity, warning_line.clone(), frame.area().width), frame.area())
            })?;
            tokio::select! {
                () = signals.next() => return Ok(()),
                () = Loan::until_wanted_is(true) => break,
                input = inputs.next() => if input.transpose()?.is_none_or(|input| is_quit(&input)) {
                    return Ok(());
                },
                Ok(notice) = notices.recv() => warning_line = Line::from(text::printable(&notice)).yellow(),
                Some(refresh) = refreshes.next() => match refresh {
                    Ok(fresh) => (activity, warning_line) = (fresh, Line::default()),
                    Err(error) => warning_line = Line::from(text::printable(&format!("Retrying: {error:#}"))).yellow(),
                },
            }
        }
    }
}

fn page<'a>(activity: &[Activity], warning_line: Line<'a>, width: u16) -> Paragraph<'a> {
    let title = format!("Last minute, {}. Press q to quit.", Local::now().format("%H:%M:%S"));
    let body = if activity.is_empty() { NO_TUNNELS.into() } else { table(activity, Utc::now(), width) };
    let lines =
        [Line::from(title).dim(), warning_line].into_iter().chain(body.lines().map(|line| line.to_owned().into()));
    Paragraph::new(lines.collect::<Vec<_>>())
}

fn table(activity: &[Activity], now: DateTime<Utc>, width: u16) -> String {
    let cells = |Activity { tunnel, last_minute: report }: &Activity| {
        let metrics = report.as_ref().map(|report| report.metrics);
        let latency = |time: Option<Millis>| time.map(|time| text::millis(time.0));
        let cells = [
            Some(tunnel.hostname.clone()),
            metrics.map(|metrics| metrics.requests.0.to_string()),
            metrics.map(|metrics| metrics.errors.0.to_string()),
            metrics.and_then(|metrics| metrics.bytes).map(|bytes| text::size(bytes.0.unsigned_abs())),
            metrics.map(|metrics| metrics.opn.0.to_string()),
            metrics.and_then(|metrics| latency(metrics.p50_ms)),
            metrics.and_then(|metrics| latency(metrics.p90_ms)),
            report.as_ref().and_then(|report| report.region.clone()),
            report.as_ref().map(|report| text::span((now - report.received_at).to_std().unwrap_or_default()) + " ago"),
        ];
        cells.map(|cell| cell.unwrap_or_else(|| "-".into())).into()
    };
    fit_table(activity.iter().map(cells).collect(), width.into())
}

/// Renders the rows within `width`. As far as needed, it drops the wide spacing and long titles, then
/// shortens hostnames to [`MIN_HOSTNAME_WIDTH`], then drops columns, and then shortens hostnames further.
fn fit_table(mut rows: Vec<Vec<String>>, width: usize) -> String {
    let overflow =
        |table: &str| table.lines().map(|line| line.chars().count()).max().unwrap_or(0).saturating_sub(width);
    let mut header = vec!["HOSTNAME", "REQ/MIN", "ERR/MIN", "SENT/MIN", "OPEN", "P50", "P90", "REGION", "SEEN"];
    let whole = text::table(&header, rows.clone());
    if overflow(&whole) == 0 {
        return whole;
    }
    for title in &mut header {
        *title = title.trim_end_matches("/MIN");
    }
    for cell in rows.iter_mut().flatten() {
        cell.truncate(cell.trim_end_matches(" ago").len());
    }
    let longest_hostname = rows.iter().map(|row| row[0].len()).max().unwrap_or(0);
    let hostname_width = |header: &[&str], rows: &[Vec<String>]| {
        longest_hostname.saturating_sub(overflow(&text::columns(header, rows.to_vec(), "  ")))
    };
    for title in ["REGION", "SENT", "P50", "OPEN", "SEEN"] {
        let is_too_narrow = hostname_width(&header, &rows) < longest_hostname.min(MIN_HOSTNAME_WIDTH);
        if is_too_narrow && let Some(index) = header.iter().position(|&column| column == title) {
            header.remove(index);
            for row in &mut rows {
                row.remove(index);
            }
        }
    }
    let hostname_width = hostname_width(&header, &rows).max(1);
    for row in rows.iter_mut().filter(|row| row[0].len() > hostname_width) {
        row[0] = row[0].chars().take(hostname_width - 1).chain(['…']).collect();
    }
    text::columns(&header, rows, "  ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_line_is_wider_than_the_terminal_and_80_columns_show_every_figure() {
        let row = "a-rather-long-name-for-a-preview.tunnels.example.com,1200,3,120.5 MiB,12,1.50s,12.00s,LHR,1m5s ago";
        let table = |width| fit_table(vec![row.split(',').map(String::from).collect()], width);
        (40..140)
            .for_each(|width| assert!(table(width).lines().all(|it| it.chars().count() <= width), "{}", table(width)));
        assert!(table(80).lines().all(|line| line.split("  ").filter(|cell| !cell.is_empty()).count() == 9));
        assert!(table(200).contains("REQ/MIN") && table(200).contains("example.com"));
    }
}
