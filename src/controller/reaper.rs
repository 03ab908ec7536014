//! Deletes Tunnels whose lease has lapsed.
//!
//! A lease lapses after a full timeout in which no heartbeat was seen, the watch was unbroken and
//! the API server was answering, all on this process's monotonic clock. Even then the deletion
//! names the revision that was seen, so a heartbeat that the watch has not brought yet wins.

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
    time::{Instant, sleep, timeout},
};

use super::{Operator, patch_params};
use crate::{
    cluster::describe,
    resource::{Tunnel, annotation},
};

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A longer silence from the API server, or a longer freeze of this process, counts as an outage.
const MAX_SILENCE: Duration = Duration::from_secs(3);
const REAP_TIMEOUT: Duration = Duration::from_secs(3);
const PARALLEL_REAPS: usize = 16;

/// The latest stretch of time in which the API server kept answering.
#[derive(Clone, Copy, Debug, Default)]
struct Reachable(Option<(Instant, Instant)>);

impl Reachable {
    fn since(self, now: Instant) -> Option<Instant> {
        self.0.filter(|&(_, last_answer)| now - last_answer <= MAX_SILENCE).map(|(since, _)| since)
    }

    fn note(&mut self, answered: bool, now: Instant) {
        self.0 = answered.then(|| (self.since(now).unwrap_or(now), now));
    }
}

pub async fn run(operator: &Operator, reaping: &RwLock<()>) {
    let reachable = Mutex::new(Reachable::default());
    tokio::join!(probe(operator, &reachable), reap_when_due(operator, &reachable, reaping));
}

/// A quiet watch looks the same as a dead one, so the API server is asked, while there are leases.
async fn probe(operator: &Operator, reachable: &Mutex<Reachable>) {
    loop {
        let leased =
            operator.tunnels.store().find(|tunnel| tunnel.spec.is_leased() && operator.tunnels.is_ours(tunnel));
        if let Some(tunnel) = leased {
            // A read of one object goes through to etcd, as a heartbeat must.
            let (api, name) = (api(operator, &tunnel), tunnel.name_any());
            let answered = matches!(timeout(MAX_SILENCE, api.get_metadata_opt(&name)).await, Ok(Ok(_)));
            reachable.lock().note(answered, Instant::now());
        }
        sleep(PROBE_INTERVAL).await;
    }
}

async fn reap_when_due(operator: &Operator, reachable: &Mutex<Reachable>, reaping: &RwLock<()>) {
    loop {
        let round = reaping.write().await;
        let now = Instant::now();
        let watched_since = reachable.lock().since(now).zip(operator.tunnels.unbroken_since()).map(|(a, b)| a.max(b));
        let deadline = |tunnel: &Tunnel| {
            let lease = operator.settings.lease_timeout(tunnel).filter(|_| tunnel.deleted_at().is_none())?;
            Some(operator.tunnels.heartbeat(&tunnel.id())?.seen.max(watched_since?) + lease)
        };
        let (mut lapsed, mut next) = (Vec::new(), now + PROBE_INTERVAL);
        for tunnel in operator.tunnels.ours() {
            match deadline(&tunnel) {
                Some(deadline) if deadline <= now => lapsed.push(tunnel),
                Some(deadline) => next = next.min(deadline),
                None => {}
            }
        }
        stream::iter(lapsed).for_each_concurrent(PARALLEL_REAPS, |tunnel| reap(operator, tunnel)).await;
        drop(round);
        // Leases that lapse close together are taken in one round.
        tokio::time::sleep_until(next.max(now + Duration::from_millis(50))).await;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_or_a_silence_starts_the_count_again() {
        let (start, mut reachable) = (Instant::now(), Reachable::default());
        let at = |seconds| start + Duration::from_secs(seconds);
        reachable.note(true, at(0));
        reachable.note(true, at(1));
        assert_eq!(reachable.since(at(2)), Some(at(0)));
        assert_eq!(reachable.since(at(9)), None);

        reachable.note(true, at(10));
        assert_eq!(reachable.since(at(10)), Some(at(10)));
        reachable.note(false, at(11));
        assert_eq!(reachable.since(at(11)), None);
    }
}
