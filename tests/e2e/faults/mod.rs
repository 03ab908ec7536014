//! The invariants under every fault that the sandbox can make. docs/reliability.md is the map.

mod budget;
mod chaos;
mod closed;
mod crashes;
mod drift;
mod neighbours;
mod outages;
mod recovery;
mod serving;
mod status;

use std::collections::BTreeSet;

use sandbox::Signal;

use crate::support::*;

/// Whether Cloudflare has exactly one tunnel, with its record and its rule, for each of these
/// ready Tunnels, and nothing else that bears a mark.
async fn exactly(world: &World, tunnels: &[Tunnel]) -> Result<(), String> {
    let cloudflare = world.cloudflare().await;
    let (mut ids, mut hostnames) = (BTreeSet::new(), BTreeSet::new());
    for tunnel in tunnels {
        let status = tunnel.status().await;
        let (id, hostname) = (
            status["tunnelId"].as_str().unwrap_or_default(),
            status["hostnames"][0]["name"].as_str().unwrap_or_default(),
        );
        let routed = cloudflare.tunnel(id).is_some_and(|made| made.config["ingress"][0]["hostname"] == hostname);
        let recorded = cloudflare
            .record(hostname)
            .is_some_and(|record| record.proxied && record.content == format!("{id}.cfargotunnel.com"));
        if !routed || !recorded {
            return Err(format!("{} is not served: {status:#}\n{cloudflare:#?}", tunnel.name));
        }
        ids.insert(id.to_owned());
        hostnames.insert(hostname.to_owned());
    }
    let marked = cloudflare.records.iter().filter(|record| record.comment.is_some());
    if cloudflare.tunnels.len() != ids.len() || marked.count() != hostnames.len() {
        return Err(format!("expected only {hostnames:?}: {cloudflare:#?}"));
    }
    Ok(())
}

async fn converges_to(world: &World, tunnels: &[Tunnel]) {
    let wait = async {
        while exactly(world, tunnels).await.is_err() {
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
    };
    if tokio::time::timeout(seconds(90), wait).await.is_err() {
        exactly(world, tunnels).await.unwrap_or_else(|difference| panic!("{difference}"));
    }
}

async fn leader(world: &World) -> String {
    let args =
        ["get", "lease/tunnel-operator-default", "-n", fixed::RELEASE_NAMESPACE, "-o=jsonpath={.spec.holderIdentity}"];
    world.run_kubectl(&args).await
}

async fn signal(world: &World, pod: &str, signal: Signal) {
    world.control.signal_pod(fixed::RELEASE_NAMESPACE, pod, signal).await.unwrap();
}

/// As an admin would, after a finalizer got stuck.
async fn force_delete(tunnel: &Tunnel) {
    tunnel.delete().await;
    tunnel.patch(json!({"metadata": {"finalizers": null}})).await;
    tunnel.gone().await;
}
