//! Parses cloudflared's Prometheus metrics, and works out the increase between two scrapes. No I/O.

#[derive(Clone, Debug, Default, PartialEq)]
pub struct CloudflaredMetrics {
    pub requests: u64,
    /// Requests that cloudflared could not pass on, and those that the app answered with a 5xx.
    pub errors: u64,
    pub in_flight: u64,
    pub region: Option<String>,
    /// Tells one run of the process from the next.
    started_at: u64,
}

impl CloudflaredMetrics {
    /// Reads Prometheus' text format. None if the page is not cloudflared's.
    pub fn parse(page: &str) -> Option<Self> {
        let mut metrics = Self::default();
        let mut is_cloudflared = false;
        for Sample { name, labels, value } in page.lines().filter_map(parse_sample) {
            match name.strip_prefix("cloudflared_tunnel_").unwrap_or(name) {
                "total_requests" => {
                    metrics.requests = value;
                    is_cloudflared = true;
                }
                "request_errors" => metrics.errors = metrics.errors.saturating_add(value),
                "response_by_code" if label(labels, "status_code").is_some_and(|code| code.starts_with('5')) => {
                    metrics.errors = metrics.errors.saturating_add(value);
                }
                "concurrent_requests_per_tunnel" => metrics.in_flight = value,
                // A location that cloudflared has left stays in the list, at zero.
                "server_locations" if value > 0 && metrics.region.is_none() => {
                    metrics.region = label(labels, "edge_location").map(Into::into);
                }
                "process_start_time_seconds" => metrics.started_at = value,
                _ => {}
            }
        }
        is_cloudflared.then_some(metrics)
    }

    /// These metrics, with the counters reduced to their increase since `earlier`. After a restart they count in full.
    pub fn since(&self, earlier: &Self) -> Self {
        // The start time is derived from the wall clock, so it can wobble.
        if self.started_at.abs_diff(earlier.started_at) > 1 || self.requests < earlier.requests {
            return self.clone();
        }
        let (requests, errors) = (self.requests - earlier.requests, self.errors.saturating_sub(earlier.errors));
        Self { requests, errors, ..self.clone() }
    }

    pub fn add(&mut self, other: Self) {
        self.requests = self.requests.saturating_add(other.requests);
        self.errors = self.errors.saturating_add(other.errors);
        self.in_flight = self.in_flight.saturating_add(other.in_flight);
        self.region = self.region.take().or(other.region);
    }
}

/// One line of the form `name{labels} value`.
struct Sample<'a> {
    name: &'a str,
    labels: &'a str,
    value: u64,
}

fn parse_sample(line: &str) -> Option<Sample<'_>> {
    let (series, value) = line.rsplit_once(' ').filter(|_| !line.starts_with('#'))?;
    let (name, labels) = series.split_once('{').unwrap_or((series, ""));
    Some(Sample { name, labels, value: value.parse::<f64>().ok()? as u64 })
}

fn label<'a>(labels: &'a str, name: &str) -> Option<&'a str> {
    labels.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix("=\"")?.split('"').next())
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: &str = r#"# HELP cloudflared_tunnel_total_requests Amount of requests 7
cloudflared_tunnel_concurrent_requests_per_tunnel 2
cloudflared_tunnel_request_errors 1
cloudflared_tunnel_response_by_code{status_code="200"} 1.2e+06
cloudflared_tunnel_response_by_code{status_code="503"} 4
cloudflared_tunnel_server_locations{connection_id="0",edge_location="ams01"} 0
cloudflared_tunnel_server_locations{connection_id="0",edge_location="fra06"} 1
cloudflared_tunnel_total_requests 1.200005e+06
process_start_time_seconds 1000.5
"#;

    #[test]
    fn a_page_gives_counters_and_the_current_location() {
        let region = Some("fra06".into());
        let expected = CloudflaredMetrics { requests: 1_200_005, errors: 5, in_flight: 2, region, started_at: 1000 };
        assert_eq!(CloudflaredMetrics::parse(PAGE), Some(expected));
        assert_eq!(CloudflaredMetrics::parse("<html>hello 1"), None);
    }

    #[test]
    fn a_restart_starts_the_count_again() {
        let metrics =
            |requests, started_at| CloudflaredMetrics { requests, started_at, ..CloudflaredMetrics::default() };
        assert_eq!(metrics(30, 1000).since(&metrics(20, 1000)).requests, 10);
        assert_eq!(metrics(30, 2000).since(&metrics(20, 1000)).requests, 30);
        assert_eq!(metrics(5, 1000).since(&metrics(20, 1000)).requests, 5);
    }
}
