//! The simulated Cloudflare account.

use std::time::Duration;

use anyhow::{Context, Result};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::{PATIENCE, fetch};
use crate::{Call, RateLimit, Settings, World, fixed};

/// Added to every call, unless a group asks for the recorded times.
const LATENCY_MS: u64 = 150;
/// That of a paid zone.
const RECORD_QUOTA: usize = 3500;
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const RECORDS: &str = "/zones/{zone}/dns_records";

pub struct Account(World);

impl Account {
    pub async fn open(world: &World) -> Result<Self> {
        let roomy = |settings: &mut Settings| {
            settings.latency_ms = LATENCY_MS;
            settings.record_quota = RECORD_QUOTA;
            settings.rate_limit = Some(RateLimit::RAISED);
        };
        world.control.configure(roomy).await?;
        Ok(Self(world.clone()))
    }

    pub async fn keep_recorded_pace(&self) -> Result<()> {
        self.0.control.configure(|settings| (settings.latency_ms, settings.recorded_pace) = (0, true)).await
    }

    pub async fn enforce_real_limit(&self) -> Result<()> {
        self.0.control.configure(|settings| settings.rate_limit = Settings::default().rate_limit).await
    }

    /// Every call that arrives while `work` runs.
    pub async fn calls_during<T>(&self, work: impl Future<Output = Result<T>>) -> Result<(Vec<Call>, T)> {
        let before = self.0.control.calls().await?.len();
        let outcome = work.await?;
        Ok((self.0.control.calls().await?.split_off(before), outcome))
    }

    /// Takes a slug's hostname, as someone at the dashboard might.
    pub async fn occupy(&self, slug: &str) -> Result<()> {
        let record = json!({"type": "A", "name": hostname(slug), "content": "192.0.2.1"});
        fetch(self.0.dashboard(Method::POST, RECORDS).json(&record)).await.map(drop)
    }

    /// Waits until no DNS record's name starts with `prefix`.
    pub async fn until_no_record(&self, prefix: &str) -> Result<()> {
        let poll = async {
            while self.count_records(prefix).await? > 0 {
                sleep(POLL_INTERVAL).await;
            }
            Ok(())
        };
        timeout(PATIENCE, poll).await.with_context(|| format!("the records of {prefix} stayed"))?
    }

    pub async fn count_records(&self, prefix: &str) -> Result<u64> {
        let request = self.0.dashboard(Method::GET, RECORDS).query(&[("name.startswith", prefix), ("per_page", "1")]);
        let page: Value = serde_json::from_slice(&fetch(request).await?)?;
        page["result_info"]["total_count"].as_u64().context("a listing has no count")
    }
}

pub fn hostname(slug: &str) -> String {
    format!("{slug}.{}", fixed::BASE_DOMAIN)
}
