//! Gives service tunnels their telemetry, from their pods' metrics. Only the leader does.

mod pods;
mod reading;
mod routers;

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::Context;
use chrono::{DateTime, DurationRound, TimeDelta, Utc};
use futures::{StreamExt, future::join_all, stream};
use kube::Client;
use tokio::{sync::watch, time::sleep};

use self::{
    pods::{ConnectorPod, Pods},
    reading::Reading,
};
use crate::{
    cluster::{Leadership, Tunnels, routers::pod_client},
    net::body_within,
    resource::{Tunnel, Uid},
    store::{Store, log_of_namespace},
    wire::{Batch, FailingRoute, FailingRoutes, Metrics, Point, Recent, Region, Request},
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
    pub failing_routes: watch::Sender<FailingRoutes>,
}

/// What has been written down for one tunnel.
#[derive(Default)]
struct Account {
    /// By the pod's UID.
    counted: HashMap<String, Reading>,
    written: Option<(DateTime<Utc>, Batch)>,
    /// What the tunnel's routers ask for.
    token: Option<String>,
    failing: Vec<FailingRoute>,
}

impl Scraper {
    /// Ends only if it cannot start.
    pub async fn run(self) -> anyhow::Result<()> {
        let http = pod_client(SCRAPE_TIMEOUT).context("cannot set up HTTP")?;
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
            let failing = accounts.iter().filter(|(_, account)| !account.failing.is_empty());
            let failing: FailingRoutes = failing.map(|(uid, account)| (uid.clone(), account.failing.clone())).collect();
            self.failing_routes.send_if_modified(|last| std::mem::replace(last, failing.clone()) != failing);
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
        account.failing.clear();
        if let Some(object) = tunnels.get(&tunnel)
            && let Some(recent) = routers::ask((client, self.http), &object, &pods, &mut account.token).await
        {
            // Only cloudflared counts tcp and ssh, which a Tunnel's own routes may have.
            if object.spec.router.is_some() {
                routers::replace_figures(&mut batch.metrics, &recent);
            }
            account.failing.clone_from(&recent.failing);
            account.failing.sort();
            account.failing.dedup_by(|a, b| (&a.namespace, &a.route) == (&b.namespace, &b.route));
            self.log_requests(&object, recent).await;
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

    /// A Gateway's requests are also logged for the namespace of their route, whose people cannot read the Gateway's log.
    async fn log_requests(&self, tunnel: &Tunnel, Recent { samples, .. }: Recent) {
        let store = &self.scraper.store;
        let in_order = |mut requests: Vec<Request>| {
            requests.sort_by_key(|request| request.started_at_epoch_ms.0);
            requests
        };
        let all = in_order(samples.values().flatten().cloned().collect());
        store.log_requests(tunnel.id().as_str(), &all, self.at).await.ok();
        for (namespace, requests) in samples.into_iter().filter(|_| tunnel.gateway().is_some()) {
            if !namespace.is_empty() && *namespace != *tunnel.namespace_name() {
                store.log_requests(&log_of_namespace(&namespace), &in_order(requests), self.at).await.ok();
            }
        }
    }

    async fn scrape(&self, pod: &ConnectorPod) -> anyhow::Result<Reading> {
        let mut reply = self.http.get(format!("http://{}/metrics", pod.metrics)).send().await?.error_for_status()?;
        let page = body_within(MAX_PAGE_BYTES, &mut reply).await?.context("the page is too large")?;
        Reading::parse(&String::from_utf8_lossy(&page)).context("the page is not cloudflared's")
    }
}
