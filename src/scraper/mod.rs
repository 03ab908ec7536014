//! Scrapes the cloudflared pods and routers of in-cluster Tunnels, and stores their telemetry.
//!
//! Only the leader scrapes, so that no request is counted twice.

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
    reading::CloudflaredMetrics,
};
use crate::{
    cluster::{Leadership, Tunnels, routers::pod_client},
    net::body_within,
    resource::{Tunnel, Uid},
    store::{Store, log_of_namespace},
    wire::{Batch, FailingRoute, FailingRoutes, Metrics, Point, Recent, Region, Request},
};

const SCRAPE_INTERVAL: TimeDelta = TimeDelta::seconds(Point::SECONDS);
/// A tunnel with no traffic is stored only this often.
const IDLE_INTERVAL: TimeDelta = TimeDelta::minutes(1);
const CONCURRENT_TUNNELS: usize = 16;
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

/// What is carried from one round to the next, for one Tunnel.
#[derive(Default)]
struct ScrapeState {
    /// Each pod's counters as far as they have been stored, by the pod's UID.
    counted: HashMap<String, CloudflaredMetrics>,
    /// The routers' counts that are not stored yet. A router gives each count only once.
    unstored: Recent,
    last_stored: Option<(DateTime<Utc>, Batch)>,
    /// The bearer token that the Tunnel's routers require.
    router_token: Option<String>,
    failing: Vec<FailingRoute>,
}

impl Scraper {
    /// Ends only if it cannot start.
    pub async fn run(self) -> anyhow::Result<()> {
        let http = pod_client(SCRAPE_TIMEOUT).context("cannot set up HTTP")?;
        loop {
            if self.leadership.is_held() {
                self.scrape_while_leader(&http).await;
            }
            sleep(LEADERSHIP_POLL).await;
        }
    }

    async fn scrape_while_leader(&self, http: &reqwest::Client) {
        let pods = Pods::watch(&self.client, &self.class);
        let leading_since = Utc::now();
        let mut states: HashMap<Uid, ScrapeState> = HashMap::new();
        loop {
            let at = next_round().await;
            if !self.leadership.is_held() {
                return;
            }
            let round = Round { http, scraper: self, leading_since, at };
            let mut scrapes = Vec::new();
            for (uid, pods) in pods.by_tunnel(&self.tunnels) {
                let state = states.remove(&uid).unwrap_or_default();
                scrapes.push(round.scrape_tunnel(uid, pods, state));
            }
            states = stream::iter(scrapes).buffer_unordered(CONCURRENT_TUNNELS).collect().await;
            let failing = states.iter().filter(|(_, state)| !state.failing.is_empty());
            let failing: FailingRoutes = failing.map(|(uid, state)| (uid.clone(), state.failing.clone())).collect();
            self.failing_routes.send_if_modified(|last| std::mem::replace(last, failing.clone()) != failing);
        }
    }
}

/// Sleeps until the next multiple of the interval, so that each round makes exactly one point.
async fn next_round() -> DateTime<Utc> {
    let now = Utc::now();
    let next = now.duration_trunc(SCRAPE_INTERVAL).unwrap_or(now) + SCRAPE_INTERVAL;
    sleep((next - now).to_std().unwrap_or_default()).await;
    next
}

/// One scrape of every Tunnel.
struct Round<'a> {
    http: &'a reqwest::Client,
    scraper: &'a Scraper,
    leading_since: DateTime<Utc>,
    at: DateTime<Utc>,
}

/// What one round has read from a Tunnel's cloudflared pods.
#[derive(Default)]
struct PodScrapes {
    /// The counters of each pod that answered, by the pod's UID.
    latest: HashMap<String, CloudflaredMetrics>,
    /// The sum over those pods of what is not yet counted.
    increase: CloudflaredMetrics,
}

impl Round<'_> {
    /// Counts that cannot be read or stored now stay out of `state.counted`, so a later round includes them.
    async fn scrape_tunnel(&self, tunnel: Uid, pods: Vec<ConnectorPod>, mut state: ScrapeState) -> (Uid, ScrapeState) {
        let PodScrapes { latest, increase } = self.scrape_pods(&tunnel, &pods, &mut state).await;
        let mut batch = Batch {
            region: increase.region.as_deref().map(Region::tidy),
            metrics: Metrics {
                opn: increase.in_flight.into(),
                requests: increase.requests.into(),
                errors: increase.errors.into(),
                ..Metrics::default()
            },
            requests: Vec::new(),
        };
        self.scrape_routers(&tunnel, &pods, &mut state, &mut batch.metrics).await;

        let is_repeat = |(at, last): &(DateTime<Utc>, Batch)| *last == batch && self.at - *at < IDLE_INTERVAL;
        let is_idle = batch.metrics.requests.0 == 0
            && batch.metrics.errors.0 == 0
            && state.last_stored.as_ref().is_some_and(is_repeat);
        if !latest.is_empty() && !is_idle && self.scraper.store.ingest(tunnel.as_str(), &batch, self.at).await.is_ok() {
            state.counted.extend(latest);
            state.unstored = Recent::default();
            state.last_stored = Some((self.at, batch));
        }
        (tunnel, state)
    }

    async fn scrape_pods(&self, tunnel: &Uid, pods: &[ConnectorPod], state: &mut ScrapeState) -> PodScrapes {
        state.counted.retain(|uid, _| pods.iter().any(|pod| pod.uid == *uid));
        let results = join_all(pods.iter().map(|pod| self.scrape_cloudflared(pod))).await;
        let mut scrapes = PodScrapes::default();
        for (pod, result) in pods.iter().zip(results) {
            let Ok(metrics) = result.inspect_err(|error| tracing::debug!(%tunnel, %error, "cannot scrape")) else {
                continue;
            };
            // The previous leader has counted what an older pod served until now.
            let baseline = || {
                let predates_leadership = pod.created_at < self.leading_since - SCRAPE_INTERVAL;
                if predates_leadership { metrics.clone() } else { CloudflaredMetrics::default() }
            };
            let counted = state.counted.entry(pod.uid.clone()).or_insert_with(baseline);
            scrapes.increase.add(metrics.since(counted));
            scrapes.latest.insert(pod.uid.clone(), metrics);
        }
        scrapes
    }

    /// Takes the routers' figures and failing routes, and stores their sampled requests.
    async fn scrape_routers(&self, uid: &Uid, pods: &[ConnectorPod], state: &mut ScrapeState, metrics: &mut Metrics) {
        state.failing.clear();
        let Some(tunnel) = self.scraper.tunnels.get(uid) else { return };
        let answer = routers::ask(&self.scraper.client, self.http, &tunnel, pods, &mut state.router_token).await;
        // A router that has not answered keeps its counts for the next round, so cloudflared's must not stand in.
        let recent = answer.unwrap_or_default();
        // Other Tunnels keep cloudflared's figures: their routes may be tcp or ssh, which no router sees.
        if tunnel.spec.router.is_some() {
            routers::replace_figures(metrics, &mut state.unstored, &recent);
        }
        state.failing.clone_from(&recent.failing);
        state.failing.sort();
        state.failing.dedup_by(|a, b| (&a.namespace, &a.route) == (&b.namespace, &b.route));
        self.log_requests(&tunnel, recent).await;
    }

    /// A Gateway's requests are also logged for their route's namespace, whose users cannot read the Gateway's log.
    async fn log_requests(&self, tunnel: &Tunnel, Recent { samples, .. }: Recent) {
        let store = &self.scraper.store;
        let in_order = |mut requests: Vec<Request>| {
            requests.sort_by_key(|request| request.started_at_epoch_ms.0);
            requests
        };
        let all = in_order(samples.values().flatten().cloned().collect());
        store.log_requests(tunnel.id().as_str(), &all, self.at).await.ok();
        if tunnel.gateway().is_none() {
            return;
        }
        for (namespace, requests) in samples {
            if !namespace.is_empty() && *namespace != *tunnel.namespace_name() {
                store.log_requests(&log_of_namespace(&namespace), &in_order(requests), self.at).await.ok();
            }
        }
    }

    async fn scrape_cloudflared(&self, pod: &ConnectorPod) -> anyhow::Result<CloudflaredMetrics> {
        let mut reply = self.http.get(format!("http://{}/metrics", pod.metrics)).send().await?.error_for_status()?;
        let page = body_within(MAX_PAGE_BYTES, &mut reply).await?.context("the page is too large")?;
        CloudflaredMetrics::parse(&String::from_utf8_lossy(&page)).context("the page is not cloudflared's")
    }
}
