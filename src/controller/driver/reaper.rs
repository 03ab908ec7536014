//! Deletes Tunnels whose lease has lapsed.
//!
//! It runs beside the engine with a client of its own, so that no burst of work delays it. The
//! deletion names the revision that was seen, so a heartbeat that the watch has not brought yet wins.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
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
        plan::lease::{self, MAX_SILENCE, PROBE_INTERVAL, Reachable},
    },
    resource::{Tunnel, annotation},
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
    let (tunnels, mut held) = (&operator.tunnels, None);
    loop {
        let round = match held.take() {
            Some(round) => round,
            None => reaping.write().await,
        };
        let now = clock.now().at;
        let watched_since =
            tunnels.unbroken_since().and_then(|at| reachable.lock().watched_since(clock.moment(at), now));
        let deadline = |tunnel: &Tunnel| {
            let last_heartbeat = clock.moment(tunnels.heartbeat(&tunnel.id())?.seen);
            lease::deadline(&config.settings, tunnel, last_heartbeat, watched_since?)
        };
        let (mut lapsed, mut next) = (Vec::new(), now + PROBE_INTERVAL);
        for tunnel in tunnels.store().state_filter(|tunnel| tunnel.spec.is_leased() && config.serves(tunnel)) {
            match deadline(&tunnel) {
                Some(deadline) if deadline <= now => lapsed.push(tunnel),
                Some(deadline) => next = next.min(deadline),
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
        // Leases that lapse close together are taken in one round.
        sleep_until(clock.instant(next.max(now + Duration::from_millis(50)))).await;
    }
}

/// Tried once. Whatever comes of it, the lease gets a full timeout before another try.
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
            tracing::info!(tunnel = tunnel.full_name(), error = describe(&error), "not reaped; its lease starts again")
        }
        Err(_) => tracing::warn!(tunnel = tunnel.full_name(), "not reaped in time; its lease starts again"),
    }
    operator.tunnels.restart_lease(&tunnel.id());
}

fn api(operator: &Operator, tunnel: &Tunnel) -> Api<Tunnel> {
    Api::namespaced(operator.lease_client.clone(), tunnel.namespace_name())
}
