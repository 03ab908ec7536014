//! A few seconds of load from wrk, on a loopback port.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::World;

pub struct Load {
    pub requests: u32,
    pub per_second: f64,
    pub p99: Duration,
}

pub async fn run(world: &World, port: u16) -> Result<Load> {
    let url = format!("http://127.0.0.1:{port}/");
    let report = world.run("wrk", &["--threads=1", "--connections=32", "--duration=2s", "--latency", &url], "").await?;
    let report = report.ok()?;
    ensure!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "requests failed:\n{report}");
    parse(&report).with_context(|| format!("cannot read wrk's report:\n{report}"))
}

fn parse(report: &str) -> Option<Load> {
    let after = |label| report.lines().find_map(|line| line.trim().strip_prefix(label)).map(str::trim);
    let requests = report.lines().find_map(|line| line.split_once(" requests in "))?.0.trim().parse().ok()?;
    Some(Load { requests, per_second: after("Requests/sec:")?.parse().ok()?, p99: duration(after("99%")?)? })
}

fn duration(text: &str) -> Option<Duration> {
    let in_unit = |(unit, seconds): (&str, f64)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * seconds);
    [("us", 1e-6), ("ms", 1e-3), ("s", 1.0)].into_iter().find_map(in_unit).map(Duration::from_secs_f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_read() {
        let report =
            "     90%  812.00us\n     99%    1.25ms\n  90210 requests in 2.00s, 101MB read\nRequests/sec:  45105.00\n";
        let load = parse(report).unwrap();
        assert_eq!((load.requests, load.per_second, load.p99), (90210, 45105.0, Duration::from_micros(1250)));
    }
}
