//! `logs`: the requests that a tunnel has served, or those to one hostname.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::Result;
use chrono::{DateTime, Local, Utc};
use crossterm::style::Color;
use tokio::time::sleep;

use super::{
    History, query_timestamp,
    source::{Liveness, Source},
    time_before,
};
use crate::{
    cli::{
        account::Account,
        cluster::ApiError,
        operator_api::is_not_found,
        text::{self, Format},
    },
    resource::Ttl,
    wire::{LoggedRequest, Protocol},
};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How many empty polls go by between checks that the tunnel still runs.
const POLLS_PER_CHECK: u32 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// A name, slug, hostname, URL or id [default: your only running tunnel, or your last]
    tunnel: Option<String>,
    /// Go on printing requests until the tunnel stops
    #[arg(short, long)]
    follow: bool,
    /// How many of the last requests to start with, up to 500
    #[arg(long, value_name = "COUNT", default_value_t = 100, value_parser = clap::value_parser!(u16).range(0..=500))]
    tail: u16,
    /// Every request of this long a time, such as 10m or 24h, in place of --tail
    #[arg(long, value_name = "TIME", conflicts_with = "tail")]
    since: Option<Ttl>,
    /// How to print them; json is one object a line
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value_t)]
    output: Format,
}

pub async fn run(args: Args, account: &Account) -> Result<()> {
    let history = History::open(account).await?;
    let source = Source::find(&history, args.tunnel.as_deref()).await?;
    let mut log = LogPrinter { source, output: args.output, after: DateTime::UNIX_EPOCH };
    let printed = match &args.since {
        Some(span) => {
            log.after = time_before(Utc::now(), span);
            log.print_new().await?
        }
        None => log.print_last(args.tail.into()).await?,
    };
    if args.follow {
        log.follow().await?;
        text::note(&format!("{} has stopped.", log.source.hostname));
    } else if printed == 0 && args.tail > 0 {
        text::note(&format!("No requests to {} are on record.", log.source.hostname));
    }
    Ok(())
}

struct LogPrinter<'a> {
    source: Source<'a>,
    output: Format,
    /// The cursor: when the operator stored the last request that has been read.
    after: DateTime<Utc>,
}

impl LogPrinter<'_> {
    /// Prints the newest `count` requests. Returns how many were printed.
    async fn print_last(&mut self, count: usize) -> Result<usize> {
        // Even with `--tail 0` one request is read, to set the cursor for `--follow`.
        let wanted = count.max(1);
        let mut newest = Vec::<LoggedRequest>::new();
        for path in self.source.paths().iter().rev() {
            if newest.len() < wanted {
                let query = format!("{path}newest=true&limit={}", wanted - newest.len());
                newest.splice(..0, self.source.reader.get(&query).await?);
            }
        }
        self.advance_past(&newest);
        self.source.keep_only_last();
        self.print(&newest[newest.len().saturating_sub(count)..])
    }

    fn advance_past(&mut self, requests: &[LoggedRequest]) {
        if let Some(last) = requests.last() {
            self.after = last.ingested_at;
        }
    }

    /// Prints every request after the cursor. Returns how many were printed.
    async fn print_new(&mut self) -> Result<usize> {
        let mut printed = 0;
        for path in self.source.paths() {
            loop {
                let query = format!("{path}after={}&limit={}", query_timestamp(self.after), LoggedRequest::MAX_PAGE);
                let page: Vec<LoggedRequest> = self.source.reader.get(&query).await?;
                self.advance_past(&page);
                printed += self.print(&page)?;
                if page.len() < LoggedRequest::MAX_PAGE {
                    break;
                }
            }
        }
        self.source.keep_only_last();
        Ok(printed)
    }

    /// Polls until the tunnel stops. A restart of the operator or its database, or a lapsed lease, does not end it.
    async fn follow(&mut self) -> Result<()> {
        let mut is_failing = false;
        let mut liveness = Liveness::Running;
        for poll in (0..POLLS_PER_CHECK).cycle() {
            let step = async {
                // Liveness is checked first, so that the final read of the log follows the final upload.
                let current_liveness = if poll == 0 { self.source.liveness().await? } else { liveness };
                self.print_new().await.map(|_| current_liveness)
            };
            match step.await {
                Ok(Liveness::Stopped) => break,
                Ok(current_liveness) => {
                    if (liveness, current_liveness) == (Liveness::Running, Liveness::Lapsed) {
                        text::note(&format!(
                            "The lease of {} lapsed. Waiting for it to come back.",
                            self.source.hostname
                        ));
                    }
                    is_failing = false;
                    liveness = current_liveness;
                }
                // No tunnel has the hostname any more.
                Err(error) if error.downcast_ref().is_some_and(is_not_found) => break,
                Err(error) if !error.downcast_ref().is_some_and(ApiError::is_transient) => return Err(error),
                Err(_) if is_failing => {}
                Err(error) => {
                    is_failing = true;
                    text::note(&format!("Retrying: {error:#}"));
                }
            }
            sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    fn print(&self, requests: &[LoggedRequest]) -> Result<usize> {
        let mut stdout = io::stdout().lock();
        for request in requests {
            match self.output {
                Format::Table => writeln!(stdout, "{}", table_line(request))?,
                Format::Json => writeln!(stdout, "{}", text::escape_controls(&serde_json::to_string(request)?))?,
            }
        }
        Ok(requests.len())
    }
}

fn table_line(request: &LoggedRequest) -> String {
    let color = match request.status_code {
        _ if request.error => Color::Red,
        400.. => Color::Yellow,
        _ => Color::Green,
    };
    format!(
        "{}  {}  {:>7}  {:>9}  {:<7} {}",
        request.started_at.with_timezone(&Local).format("%b %e %H:%M:%S%.3f"),
        text::paint(&request.status_code.to_string(), color, &io::stdout()),
        text::millis(request.duration_ms),
        request.response_bytes.map_or("-".into(), |bytes| text::size(bytes.unsigned_abs())),
        text::printable(if request.protocol == Protocol::Ws { "WS" } else { &request.method }),
        text::printable(&request.path),
    )
}
