//! Gives service tunnels their telemetry, from their pods' metrics. Only the leader does.

mod pods;
mod reading;
mod routers;

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::Context;
use chrono::{DateTime, DurationRound, TimeDelta, Utc};
use futures::{StreamExt, future::join_all, stream};
use kube::Client;
use tokio::time::sleep;

use self::{
    pods::{ConnectorPod, Pods},
    reading::Reading,
};
use crate::{
    cluster::{Leadership, Tunnels},
    net::body_within,
    resource::Uid,
    store::Store,
    wire::{Batch, Metrics, Point, Region},
};

const ROUND: TimeDelta = TimeDelta::seconds(Point::SECONDS);
/// A tunnel with no traffic is written down only this often.
const IDLE_INTERVAL: TimeDelta = TimeDelta::minutes(1);
const TUNNELS_AT_ONCE: usize = 16;
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_PAGE_BYTES: usize = 1 << 20;
const LEADERSHIP_POLL: Duration = Duration::from_secs(1);

pub struct Scraper {
    pub client: Client,
    pub class: String,
    pub tunnels: Arc<Tunnels>,
    pub leadership: Leadership,
    pub store: Arc<Store>,
}

/// What has been written down for one tunnel.
#[derive(Default)]
struct Account {
    /// By the pod's UID.
    counted: HashMap<String, Reading>,
    written: Option<(DateTime<Utc>, Batch)>,
    /// What a Gateway's routers ask for.
    token: Option<String>,
}

impl Scraper {
    /// Ends only if it cannot start.
    pub async fn run(self) -> anyhow::Result<()> {
        // Pods are reached directly, and have no say in where a request goes.
        let http = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let http = http.tls_certs_only([]).pool_max_idle_per_host(0).timeout(SCRAPE_TIMEOUT).build();
        let http = http.context("cannot set up HTTP")?;
        loop {
            if self.leadership.is_held() {
                self.lead(&http).await;
            }
            sleep(LEADERSHIP_POLL).await;
        }
    }

    async fn lead(&self, http: &reqwest::Client) {
        let (pods, began) = (Pods::watch(&self.client, &self.class), Utc::now());
        let mut accounts: HashMap<Uid, Account> = HashMap::new();
        loop {
            let at = next_round().await;
            if !self.leadership.is_held() {
                return;
            }
            let round = Round { http, scraper: self, began, at };
            let mut visits = Vec::new();
            for (uid, pods) in pods.by_tunnel(&self.tunnels) {
                let account = accounts.remove(&uid).unwrap_or_default();
                visits.push(round.visit(uid, pods, account));
            }
            accounts = stream::iter(visits).buffer_unordered(TUNNELS_AT_ONCE).collect().await;
        }
    }
}

/// Rounds keep to the clock, so that each makes exactly one point.
async fn next_round() -> DateTime<Utc> {
    let now = Utc::now();
    let next = now.duration_trunc(ROUND).unwrap_or(now) + ROUND;
    sleep((next - now).to_std().unwrap_or_default()).await;
    next
}

struct Round<'a> {
    http: &'a reqwest::Client,
    scraper: &'a Scraper,
    /// When this replica began to lead.
    began: DateTime<Utc>,
    at: DateTime<Utc>,
}

impl Round<'_> {
    /// What cannot be read or stored now stays uncounted, and so is counted in a later round.
    async fn visit(&self, tunnel: Uid, pods: Vec<ConnectorPod>, mut account: Account) -> (Uid, Account) {
        account.counted.retain(|uid, _| pods.iter().any(|pod| pod.uid == *uid));
        let readings = join_all(pods.iter().map(|pod| self.scrape(pod))).await;
        let mut fresh = HashMap::new();
        let mut sum = Reading::default();
        for (pod, reading) in pods.iter().zip(readings) {
            let Ok(reading) = reading.inspect_err(|error| tracing::debug!(%tunnel, %error, "cannot scrape")) else {
                continue;
            };
            // The last leader counted what an older pod had served until now.
            let first = || if pod.created_at < self.began - ROUND { reading.clone() } else { Reading::default() };
            sum.add(reading.since(account.counted.entry(pod.uid.clone()).or_insert_with(first)));
            fresh.insert(pod.uid.clone(), reading);
        }

        let (opn, requests, errors) = (sum.in_flight.into(), sum.requests.into(), sum.errors.into());
        let mut batch = Batch {
            region: sum.region.as_deref().map(Region::tidy),
            metrics: Metrics { opn, requests, errors, ..Metrics::default() },
            requests: Vec::new(),
        };
        let Scraper { client, tunnels, store, .. } = self.scraper;
        if let Some(gateway) = tunnels.get(&tunnel).filter(|it| it.spec.router.is_some() && it.spec.routes.is_empty()) {
            routers::add_to(&mut batch, (client, self.http), &gateway, &pods, &mut account.token).await;
        }
        let is_repeat = |(at, last): &(DateTime<Utc>, Batch)| *last == batch && self.at - *at < IDLE_INTERVAL;
        let is_idle = batch.metrics.requests.0 == 0
            && batch.metrics.errors.0 == 0
            && account.written.as_ref().is_some_and(is_repeat);
        if !fresh.is_empty() && !is_idle && store.ingest(tunnel.as_str(), &batch, self.at).await.is_ok() {
            account.counted.extend(fresh);
            account.written = Some((self.at, batch));
        }
        (tunnel, account)
    }

    async fn scrape(&self, pod: &ConnectorPod) -> anyhow::Result<Reading> {
        let mut reply = self.http.get(format!("http://{}/metrics", pod.metrics)).send().await?.error_for_status()?;
        let page = body_within(MAX_PAGE_BYTES, &mut reply).await?.context("the page is too large")?;
        Reading::parse(&String::from_utf8_lossy(&page)).context("the page is not cloudflared's")
    }
}
