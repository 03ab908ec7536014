//! `metrics`: a tunnel's traffic over time, as charts.

use std::io::{self, Write};

use anyhow::Result;
use chrono::{DateTime, Local, TimeDelta, Utc};
use crossterm::style::Color;

use super::{History, chart::Chart, query_timestamp, reader::Reader, time_before};
use crate::{
    cli::{
        account::Account,
        text::{self, Format},
    },
    resource::Ttl,
    wire::{Point, Summary},
};

#[derive(clap::Args)]
pub struct Args {
    /// A name, slug, hostname, URL or id [default: your only running tunnel, or your last]
    tunnel: Option<String>,
    /// How far back to look, such as 15m or 7d. For a stopped tunnel, from when it stopped
    #[arg(long, value_name = "TIME", default_value = "1h")]
    since: Ttl,
    /// How to print them; json gives every point
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value_t)]
    output: Format,
}

pub async fn run(args: Args, account: &Account) -> Result<()> {
    let history = History::open(account).await?;
    let (tunnel, reader) = history.find(args.tunnel.as_deref()).await?;
    let end = tunnel.stopped_at.unwrap_or_else(Utc::now);
    let points = fetch_points(reader, &tunnel, time_before(end, &args.since)).await?;
    if args.output == Format::Json {
        return Ok(text::print_json(&points)?);
    }
    let Some((first, last)) = points.first().zip(points.last()) else {
        text::note(&format!("No metrics for {} in that time. New ones take up to 10 seconds.", tunnel.hostname));
        return Ok(());
    };
    let width = crossterm::terminal::size().ok().map(|(columns, _)| usize::from(columns));
    let width = width.filter(|&columns| columns > 0).unwrap_or(80);
    let timeline = Timeline::new(first.captured_at, end.max(last.captured_at), Chart::max_bars(width));
    Ok(io::stdout().write_all(report(&tunnel, &points, &timeline, width).as_bytes())?)
}

/// Reads every page of the tunnel's points, starting at `from`.
async fn fetch_points(reader: &Reader<'_>, tunnel: &Summary, mut from: DateTime<Utc>) -> Result<Vec<Point>> {
    // The operator's clock may be ahead of this one.
    let to = query_timestamp(Utc::now().max(from) + TimeDelta::days(1));
    let mut points = Vec::new();
    loop {
        let path = format!("/tunnels/{}/metrics?from={}&to={to}", tunnel.id, query_timestamp(from));
        let page: Vec<Point> = reader.get(&path).await?;
        let next = page.get(Point::MAX_PAGE - 1).map(|last| last.captured_at + TimeDelta::milliseconds(1));
        points.extend(page);
        let Some(next) = next else { return Ok(points) };
        from = next;
    }
}

/// A chart's time axis. Each step is one bar, and covers a whole number of points.
struct Timeline {
    start: DateTime<Utc>,
    step_seconds: i64,
    steps: usize,
}

impl Timeline {
    fn new(start: DateTime<Utc>, end: DateTime<Utc>, max_steps: usize) -> Self {
        let points = ((end - start).num_seconds() / Point::SECONDS) as usize + 1;
        let points_per_step = points.div_ceil(max_steps);
        Self { start, step_seconds: points_per_step as i64 * Point::SECONDS, steps: points.div_ceil(points_per_step) }
    }

    /// One value for each step, merged from the points in that step. None where nothing was reported.
    fn series(
        &self,
        points: &[Point],
        value: fn(&Point) -> Option<i64>,
        merge: fn(i64, i64) -> i64,
    ) -> Vec<Option<i64>> {
        let mut series = vec![None; self.steps];
        for point in points {
            let step = ((point.captured_at - self.start).num_seconds() / self.step_seconds) as usize;
            if let Some((slot, value)) = series.get_mut(step).zip(value(point)) {
                *slot = Some(slot.map_or(value, |so_far| merge(so_far, value)));
            }
        }
        series
    }

    fn labels(&self) -> [String; 2] {
        let seconds = self.step_seconds * self.steps as i64;
        let format = if seconds > 12 * 3600 { "%b %e %H:%M" } else { "%H:%M:%S" };
        [0, seconds].map(|at| (self.start + TimeDelta::seconds(at)).with_timezone(&Local).format(format).to_string())
    }
}

/// The totals, then charts of requests, errors and latency.
fn report(tunnel: &Summary, points: &[Point], timeline: &Timeline, width: usize) -> String {
    let total = |value: fn(&Point) -> Option<i64>| points.iter().filter_map(value).reduce(i64::saturating_add);
    let requests = |point: &Point| Some(point.requests);
    let errors = |point: &Point| Some(point.errors);
    let sent = total(|point| point.bytes).map(|bytes| format!(", {} sent", text::size(bytes.unsigned_abs())));
    let mut report = format!(
        "{}\nRequests: {}, errors: {}{}\n",
        text::printable(&format!("{} -> {}", tunnel.hostname, tunnel.target)),
        total(requests).unwrap_or(0),
        total(errors).unwrap_or(0),
        sent.unwrap_or_default(),
    );

    let step = text::span(std::time::Duration::from_secs(timeline.step_seconds.unsigned_abs()));
    let mut draw = |title: String, values: Vec<Option<i64>>, height, color, label| {
        report += &format!(
            "\n{title}\n{}",
            Chart { values, height, color, label, axis_labels: timeline.labels() }.draw(width)
        );
    };
    let count: fn(i64) -> String = |count| count.to_string();
    draw(format!("Requests per {step}"), timeline.series(points, requests, i64::saturating_add), 6, Color::Cyan, count);
    if total(errors) > Some(0) {
        draw(format!("Errors per {step}"), timeline.series(points, errors, i64::saturating_add), 2, Color::Red, count);
    }
    if total(|point| point.p90_ms).is_some() {
        let p90 = timeline.series(points, |point| point.p90_ms, i64::max);
        draw("Latency, 90th percentile".into(), p90, 3, Color::Yellow, text::millis);
    }
    report
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_narrow_chart_loses_no_request() {
        let at = |step: i64| DateTime::UNIX_EPOCH + TimeDelta::seconds(step * Point::SECONDS);
        let point = |step| Point {
            captured_at: at(step),
            ttl: None,
            opn: 0,
            rt1_ms: None,
            p90_ms: None,
            requests: 1,
            errors: 0,
            bytes: None,
        };
        let series =
            Timeline::new(at(0), at(9), 4).series(&[0, 1, 2, 3, 9].map(point), |p| Some(p.requests), |a, b| a + b);
        assert_eq!(series, [Some(3), Some(1), None, Some(1)]);
    }
}
