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
        cluster::Cluster,
        signals::Signals,
        terminal::{self, Loan, Takeover, can_draw, is_quit},
        text::{self, Format},
    },
    wire::{Activity, Millis},
};

const REFRESH: Duration = Duration::from_secs(2);
const NO_TUNNELS: &str = "You have no live tunnels. Start one with `kubectl tunnel up --port 3000`.";

#[derive(clap::Args)]
pub struct Args {
    /// Print once and exit, as it does away from a terminal
    #[arg(long)]
    once: bool,
    /// How to print them; json prints once
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value_t)]
    output: Format,
}

pub async fn run(args: Args, cluster: &Cluster) -> Result<()> {
    let history = History::open(cluster).await?;
    let activity = read(&history).await?;
    match args.output {
        Format::Json => text::print_json(&activity)?,
        Format::Table if !args.once && can_draw() => watch(&history, activity).await?,
        Format::Table if activity.is_empty() => text::note(NO_TUNNELS),
        Format::Table => io::stdout().write_all(table(&activity, Utc::now()).as_bytes())?,
    }
    Ok(())
}

async fn read(history: &History<'_>) -> Result<Vec<Activity>> {
    let mut activity: Vec<Activity> = history.gather("/activity").await?;
    activity.sort_by_key(|live| Reverse(live.last_minute.as_ref().map(|report| report.metrics.requests.0)));
    Ok(activity)
}

async fn watch(history: &History<'_>, mut activity: Vec<Activity>) -> Result<()> {
    let (mut signals, mut remarks) = (Signals::catch()?, terminal::remarks());
    let mut readings = std::pin::pin!(stream::repeat(()).then(async |()| {
        sleep(REFRESH).await;
        read(history).await
    }));
    let mut trouble = Line::default();
    loop {
        tokio::select! {
            () = signals.next() => return Ok(()),
            () = Loan::until_wanted_is(false) => {}
        }
        let Some(_restore) = Takeover::begin()? else { continue };
        let (mut screen, mut inputs) = (Terminal::new(CrosstermBackend::new(io::stdout()))?, EventStream::new());
        loop {
            screen.draw(|frame| frame.render_widget(page(&activity, trouble.clone()), frame.area()))?;
            tokio::select! {
                () = signals.next() => return Ok(()),
                () = Loan::until_wanted_is(true) => break,
                input = inputs.next() => if input.transpose()?.is_none_or(|input| is_quit(&input)) {
                    return Ok(());
                },
                Ok(remark) = remarks.recv() => trouble = Line::from(text::printable(&remark)).yellow(),
                Some(reading) = readings.next() => match reading {
                    Ok(fresh) => (activity, trouble) = (fresh, Line::default()),
                    Err(error) => trouble = Line::from(text::printable(&format!("Retrying: {error:#}"))).yellow(),
                },
            }
        }
    }
}

fn page<'a>(activity: &[Activity], trouble: Line<'a>) -> Paragraph<'a> {
    let title = format!("The last minute, at {}. Press q to quit.", Local::now().format("%H:%M:%S"));
    let body = if activity.is_empty() { NO_TUNNELS.into() } else { table(activity, Utc::now()) };
    let lines = [Line::from(title).dim(), trouble].into_iter().chain(body.lines().map(|line| line.to_owned().into()));
    Paragraph::new(lines.collect::<Vec<_>>())
}

fn table(activity: &[Activity], now: DateTime<Utc>) -> String {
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
    let header = ["HOSTNAME", "REQ/MIN", "ERR/MIN", "SENT/MIN", "OPEN", "P50", "P90", "REGION", "SEEN"];
    text::table(&header, activity.iter().map(cells))
}
