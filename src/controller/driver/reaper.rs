//! Deletes Tunnels whose lease has lapsed.
//!
//! It runs beside the engine with a client of its own, so that no burst of work delays it. The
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
    },
    resource::{Tunnel, Uid, annotation},
};

const REAP_TIMEOUT: Duration = Duration::from_secs(3);
const PARALLEL_REAPS: usize = 16;

/// It holds `reaping` while it deletes.
pub async fn run(operator: &Operator, config: &Config, reaping: &RwLock<()>) {
    let (clock, reachable) = (Clock::start(), Mutex::new(Reachable::default()));
    tokio::join!(
        probe(operator, config, clock, &reachable),
        reap_when_due(operator, config, clock, &reachable, reaping)
    );
}

/// A quiet watch looks the same as a dead one, so the API server is asked, while there are leases.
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

async fn reap_when_due(
    operator: &Operator,
    config: &Config,
    clock: Clock,
    reachable: &Mutex<Reachable>,
    reaping: &RwLock<()>,
) {
    let (tunnels, settings, mut held) = (&operator.tunnels, &config.settings, None);
    let mut silences: HashMap<Uid, Silence> = HashMap::new();
    loop {
        let round = match held.take() {
            Some(round) => round,
            None => reaping.write().await,
        };
        let now = clock.now().at;
        let watched_since =
            tunnels.unbroken_since().and_then(|at| reachable.lock().watched_since(clock.moment(at), now));
        silences.retain(|uid, _| tunnels.exists(uid));
        let (mut lapsed, mut to_store, mut next) = (Vec::new(), Vec::new(), now + PROBE_INTERVAL);
        for tunnel in tunnels.store().state_filter(|tunnel| tunnel.spec.is_leased() && config.serves(tunnel)) {
            let Some(heartbeat) = tunnels.heartbeat(&tunnel.id()) else { continue };
            let seen = clock.moment(heartbeat.seen);
            let silence = silences.entry(tunnel.id()).or_insert_with(|| Silence::resume(settings, &tunnel, seen));
            silence.count(seen, watched_since, now);
            match watched_since.and_then(|since| silence.deadline(settings, &tunnel, since)) {
                Some(deadline) if deadline <= now => {
                    silence.postpone(settings, &tunnel, now);
                    lapsed.push(tunnel);
                }
                Some(deadline) => {
                    next = next.min(deadline);
                    to_store.extend(silence.change_to_store(settings, &tunnel).map(|change| (tunnel, change)));
                }
                None => {}
            }
        }
        if !lapsed.is_empty() {
            stream::iter(lapsed).for_each_concurrent(PARALLEL_REAPS, |tunnel| reap(operator, tunnel)).await;
            // More may have lapsed meanwhile, and they too go before the work that waits.
            held = Some(round);
            continue;
        }
        drop(round);
        // A few in each round, so that no lapse waits for them.
        let stores = to_store.into_iter().take(PARALLEL_REAPS).map(|(tunnel, change)| store(operator, tunnel, change));
        timeout(PROBE_INTERVAL, join_all(stores)).await.ok();
        // Leases that lapse close together are taken in one round.
        sleep_until(clock.instant(next.max(now + Duration::from_millis(50)))).await;
    }
}

/// A count that is not stored only makes the lease last longer, and the next round tries again.
async fn store(operator: &Operator, tunnel: Arc<Tunnel>, change: StoredSilence) {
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
        // A deletion cannot carry a reason, so that goes first.
        let annotations = json!({annotation::LAPSED: tunnel.heartbeat()});
        let blame = json!({"metadata": {"uid": tunnel.uid(), "resourceVersion": tunnel.resource_version(), "annotations": annotations}});
        let blamed = api.patch_metadata(&name, &patch_params(), &Patch::Merge(blame)).await?;
        let preconditions = Preconditions { uid: blamed.uid(), resource_version: blamed.resource_version() };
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
