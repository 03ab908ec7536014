//! Deletes Tunnels whose lease has lapsed.
//!
//! The reaper runs beside the engine with a client of its own, so that no burst of work delays it. The
//! deletion names the revision that was seen, so a heartbeat that the watch has not brought yet wins.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream};
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, Patch, Preconditions},
};
use parking_lot::Mutex;
use serde_json::json;
use tokio::{
    sync::RwLock,
    time::{sleep, sleep_until, timeout},
};

use super::{clock::Clock, operator::Operator};
use crate::{
    cluster::{describe, patch_params},
    controller::{
        config::Config,
        plan::lease::{MAX_SILENCE, PROBE_INTERVAL, Reachable, Silence, StoredSilence},
        time::Moment,
    },
    resource::{ConditionType, Tunnel, Uid, annotation},
};

const REAP_TIMEOUT: Duration = Duration::from_secs(3);
const PARALLEL_REAPS: usize = 16;

/// Runs until it is dropped. Holds the write lock of `reaping` while it deletes, so that less urgent calls wait.
pub async fn run(operator: &Operator, config: &Config, reaping: &RwLock<()>) {
    let (clock, reachable) = (Clock::start(), Mutex::new(Reachable::default()));
    tokio::join!(
        probe(operator, config, clock, &reachable),
        reap_when_due(operator, config, clock, &reachable, reaping)
    );
}

/// Checks that the API server answers, while any Tunnel has a lease. A quiet watch looks the same as a dead one.
async fn probe(operator: &Operator, config: &Config, clock: Clock, reachable: &Mutex<Reachable>) {
    loop {
        if let Some(tunnel) = operator.tunnels.store().find(|tunnel| tunnel.spec.is_leased() && config.serves(tunnel)) {
            // A read of one object goes through to etcd, as a heartbeat must.
            let (api, name) = (api(operator, &tunnel), tunnel.name_any());
            let answered = matches!(timeout(MAX_SILENCE, api.get_metadata_opt(&name)).await, Ok(Ok(_)));
            reachable.lock().note(answered, clock.now().at);
        }
        sleep(PROBE_INTERVAL).await;
    }
}

/// The result of one pass over the leases.
struct LeaseCheck {
    lapsed: Vec<Arc<Tunnel>>,
    /// Changes to the annotation that tells the next leader how long a client has been silent.
    to_store: Vec<(Arc<Tunnel>, StoredSilence)>,
    next_check: Moment,
}

/// The start of the time in which no heartbeat can have been missed. None during an outage, when no lease lapses.
struct WatchedSince {
    of_cluster: Option<Moment>,
    /// For people with no kubeconfig, whose heartbeats also need the login's hostname.
    of_sessions: Option<Moment>,
}

fn is_login_down(operator: &Operator, config: &Config) -> bool {
    let is_down =
        |tunnel: &Tunnel| config.is_for_login(tunnel) && !tunnel.status_or_empty().is_true(ConditionType::Ready);
    config.domains.login.is_some() && operator.tunnels.store().find(is_down).is_some()
}

async fn reap_when_due(
    operator: &Operator,
    config: &Config,
    clock: Clock,
    reachable: &Mutex<Reachable>,
    reaping: &RwLock<()>,
) {
    let mut kept_guard = None;
    let mut silences: HashMap<Uid, Silence> = HashMap::new();
    let mut login_hostname = Reachable::default();
    loop {
        let guard = match kept_guard.take() {
            Some(guard) => guard,
            None => reaping.write().await,
        };
        let now = clock.now().at;
        login_hostname.note(!is_login_down(operator, config), now);
        let of_cluster =
            operator.tunnels.unbroken_since().and_then(|at| reachable.lock().watched_since(clock.moment(at), now));
        let of_sessions = of_cluster.and_then(|since| login_hostname.watched_since(since, now));
        let LeaseCheck { lapsed, to_store, next_check } =
            check_leases(operator, config, clock, &mut silences, WatchedSince { of_cluster, of_sessions }, now);
        if !lapsed.is_empty() {
            stream::iter(lapsed).for_each_concurrent(PARALLEL_REAPS, |tunnel| reap(operator, tunnel)).await;
            // Keep the lock: more leases may have lapsed meanwhile, and they too go before the calls that wait.
            kept_guard = Some(guard);
            continue;
        }
        drop(guard);
        // A few in each round, so that no lapse waits for them.
        let stores =
            to_store.into_iter().take(PARALLEL_REAPS).map(|(tunnel, change)| store_silence(operator, tunnel, change));
        timeout(PROBE_INTERVAL, join_all(stores)).await.ok();
        // Leases that lapse close together are taken in one round.
        sleep_until(clock.instant(next_check.max(now + Duration::from_millis(50)))).await;
    }
}

/// Counts each client's silence up to `now`.
fn check_leases(
    operator: &Operator,
    config: &Config,
    clock: Clock,
    silences: &mut HashMap<Uid, Silence>,
    watched: WatchedSince,
    now: Moment,
) -> LeaseCheck {
    let (tunnels, settings) = (&operator.tunnels, &config.settings);
    silences.retain(|uid, _| tunnels.exists(uid));
    let mut lapsed = Vec::new();
    let mut to_store = Vec::new();
    let mut next_check = now + PROBE_INTERVAL;
    for tunnel in tunnels.store().state_filter(|tunnel| tunnel.spec.is_leased() && config.serves(tunnel)) {
        let Some(heartbeat) = tunnels.heartbeat(&tunnel.id()) else { continue };
        let seen = clock.moment(heartbeat.seen);
        let silence = silences.entry(tunnel.id()).or_insert_with(|| Silence::resume(settings, &tunnel, seen));
        let watched_since = if tunnel.session().is_some() { watched.of_sessions } else { watched.of_cluster };
        silence.count(seen, watched_since, now);
        match watched_since.and_then(|since| silence.deadline(settings, &tunnel, since)) {
            Some(deadline) if deadline <= now => {
                silence.postpone(settings, &tunnel, now);
                lapsed.push(tunnel);
            }
            Some(deadline) => {
                next_check = next_check.min(deadline);
                if let Some(change) = silence.change_to_store(settings, &tunnel) {
                    to_store.push((tunnel, change));
                }
            }
            None => {}
        }
    }
    LeaseCheck { lapsed, to_store, next_check }
}

/// Writes the silence annotation. A failure only makes the lease last longer, and the next round tries again.
async fn store_silence(operator: &Operator, tunnel: Arc<Tunnel>, change: StoredSilence) {
    let value = match change {
        StoredSilence::Set(value) => Some(value),
        StoredSilence::Remove => None,
    };
    let metadata = json!({"resourceVersion": tunnel.resource_version(), "annotations": {annotation::SILENCE: value}});
    let patch = Patch::Merge(json!({"metadata": metadata}));
    if let Err(error) = api(operator, &tunnel).patch_metadata(&tunnel.name_any(), &patch_params(), &patch).await {
        tracing::debug!(tunnel = tunnel.full_name(), error = describe(&error), "cannot store the count of its lease");
    }
}

async fn reap(operator: &Operator, tunnel: Arc<Tunnel>) {
    let (api, name) = (api(operator, &tunnel), tunnel.name_any());
    let delete = async {
        // A deletion cannot carry a reason, so an annotation records the reason first.
        let annotations = json!({annotation::LAPSED: tunnel.heartbeat()});
        let patch = json!({"metadata": {"uid": tunnel.uid(), "resourceVersion": tunnel.resource_version(), "annotations": annotations}});
        let annotated = api.patch_metadata(&name, &patch_params(), &Patch::Merge(patch)).await?;
        let preconditions = Preconditions { uid: annotated.uid(), resource_version: annotated.resource_version() };
        api.delete(&name, &DeleteParams::default().preconditions(preconditions)).await
    };
    match timeout(REAP_TIMEOUT, delete).await {
        Ok(Ok(_)) => tracing::info!(tunnel = tunnel.full_name(), "its lease lapsed"),
        Ok(Err(error)) => {
            tracing::info!(tunnel = tunnel.full_name(), error = describe(&error), "not reaped this time")
        }
        Err(_) => tracing::warn!(tunnel = tunnel.full_name(), "not reaped in time"),
    }
}

fn api(operator: &Operator, tunnel: &Tunnel) -> Api<Tunnel> {
    Api::namespaced(operator.lease_client.clone(), tunnel.namespace_name())
}
