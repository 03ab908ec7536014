//! Prometheus metrics for calls to Cloudflare and for the rate-limit budget.

use std::time::Duration;

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use reqwest::StatusCode;

#[derive(Clone)]
pub struct Metrics {
    calls: Family<[(&'static str, String); 2], Counter>,
    latency: Family<[(&'static str, &'static str); 1], Histogram>,
    pub(super) budget: Gauge,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        let metrics = Self {
            calls: Family::default(),
            latency: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.025, 2.0, 10))),
            budget: Gauge::default(),
        };
        registry.register(
            "cloudflare_calls",
            "Calls to Cloudflare, by operation and HTTP status",
            metrics.calls.clone(),
        );
        registry.register("cloudflare_call_duration_seconds", "How long Cloudflare took", metrics.latency.clone());
        registry.register(
            "cloudflare_budget_remaining",
            "Calls that the leader could make at once",
            metrics.budget.clone(),
        );
        metrics
    }

    /// Records one call. `status` is None if no response arrived.
    pub(super) fn count(&self, operation: &'static str, status: Option<StatusCode>, duration: Duration) {
        let status = status.as_ref().map_or("none", StatusCode::as_str);
        self.calls.get_or_create(&[("operation", operation.into()), ("status", status.into())]).inc();
        self.latency.get_or_create(&[("operation", operation)]).observe(duration.as_secs_f64());
    }
}
