//! A few seconds of load from wrk, on a loopback port.

use std::{fs, time::Duration};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use super::Process;

/// What wrk is aimed at.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// In whose network the port is.
    pub beside: Process,
    pub port: u16,
    /// The requests name each in turn. With none, they name the address.
    pub hostnames: &'a [String],
}

pub struct Load {
    pub requests: u32,
    pub per_second: f64,
    pub p99: Duration,
}

impl Target<'_> {
    pub fn port(port: u16) -> Self {
        Self { beside: Process::own(), port, hostnames: &[] }
    }

    pub async fn load(self) -> Result<Load> {
        let (mut wrk, file) = (self.beside.command("wrk"), NamedTempFile::new()?);
        wrk.args(["--threads=1", "--connections=32", "--duration=2s", "--latency"]);
        if !self.hostnames.is_empty() {
            fs::write(&file, script(self.hostnames))?;
            wrk.arg("--script").arg(file.path());
        }
        let output = wrk.arg(format!("http://127.0.0.1:{}/", self.port)).output().await?;
        let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        ensure!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "requests failed:\n{report}");
        parse(&report).with_context(|| format!("cannot read wrk's report:\n{report}"))
    }

    /// Also says how much CPU time a process spends on each request.
    pub async fn cost(self, to: Process) -> Result<(Load, Duration)> {
        let (cpu_time, load) = to.cpu_time_during(self.load()).await?;
        let each = cpu_time / load.requests.max(1);
        Ok((load, each))
    }
}

/// In Lua. The requests are made beforehand, so that wrk does no more for each than with one hostname.
fn script(hostnames: &[String]) -> String {
    let requests = hostnames.iter().map(|name| format!(r#""GET / HTTP/1.1\r\nHost: {name}\r\n\r\n","#));
    let all: String = requests.collect();
    format!("local all, at = {{{all}}}, 0\nfunction request() at = at % #all + 1; return all[at] end\n")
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
