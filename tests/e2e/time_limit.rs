//! A Tunnel ends at a fixed age. The admin's cap is tested with the admin's other rules, in `login::admin`.

use std::time::Instant;

use chrono::{DateTime, TimeDelta, Utc};
use sandbox::{Effect, Fault, FaultId};

use crate::support::*;

fn time(value: &Value) -> DateTime<Utc> {
    value.as_str().unwrap().parse().unwrap()
}

/// So that other writes land between the operator's decision and its deletion.
async fn slow_deletions(world: &World, ms: u64) -> FaultId {
    let tunnels = format!("/namespaces/{}/tunnels/", world.namespace);
    world.control.add_fault(Fault::kubernetes(Effect::Delay { ms }).method("DELETE").path(tunnels)).await.unwrap()
}

#[test]
fn a_ttl_that_is_raised_while_the_deletion_is_on_its_way_counts() {
    shared(async |world| {
        let (mut spec, slow) = (local_spec(&world.namespace, &world.namespace), slow_deletions(&world, 8000).await);
        spec["ttl"] = json!("2s");
        let tunnel = Tunnel::create(&world, "saved", spec).await;
        let _heartbeats = tunnel.keep_alive();
        eventually("the deletion", async || (world.control.hits(slow).await.unwrap() > 0).then_some(())).await;

        tunnel.edit(json!({"ttl": "1h"})).await;
        assert!(tunnel.ready().await["stop"].is_null() && tunnel.is_live().await);
    });
}

#[test]
fn heartbeats_do_not_outlast_the_ttl() {
    shared(async |world| {
        let (mut spec, began) = (local_spec(&world.namespace, &world.namespace), Instant::now());
        spec["ttl"] = json!("8s");
        slow_deletions(&world, 1500).await;
        let tunnel = Tunnel::create(&world, "brief", spec).await;
        let _heartbeats = tunnel.keep_alive();
        let id = tunnel.ready().await["tunnelId"].take();

        tunnel.gone().await;
        assert!((seconds(8)..seconds(30)).contains(&began.elapsed()), "{:?}", began.elapsed());
        let events = world.events("brief").await;
        assert!(
            events.iter().any(|(reason, note)| reason == "TunnelStopped" && note.ends_with("ttl_expired")),
            "{events:?}"
        );
        assert!(world.cloudflare().await.tunnel(id.as_str().unwrap()).is_none());
    });
}

#[test]
fn a_ttl_counts_from_creation_however_it_is_changed() {
    shared(async |world| {
        world.app("web").await;
        world.run_kubectl(&["apply", "-f", "examples/time-limit.yaml"]).await;
        let tunnel = Tunnel::named(&world, &world.namespace, "demo");
        world.reaches("demo.example.com", "web").await;
        let created = time(&tunnel.get().await.unwrap()["metadata"]["creationTimestamp"]);
        assert_eq!(time(&tunnel.ready().await["expiresAt"]) - created, TimeDelta::hours(2));

        tunnel.edit(json!({"ttl": "1d30m"})).await;
        assert_eq!(time(&tunnel.ready().await["expiresAt"]) - created, TimeDelta::minutes(24 * 60 + 30));
        tunnel.edit(json!({"ttl": null})).await;
        assert!(tunnel.ready().await["expiresAt"].is_null());
        tunnel.edit(json!({"ttl": "1s"})).await;
        tunnel.gone().await;
        world.gets("demo.example.com", 530).await;
    });
}

#[test]
fn a_tunnel_that_never_started_expires_too() {
    shared(async |world| {
        Tunnel::create(&world, "stuck", json!({"service": {"name": "missing"}, "ttl": "2s"})).await.gone().await;
        let events = world.events("stuck").await;
        assert!(events.iter().any(|(_, note)| note.ends_with("ttl_expired")), "{events:?}");
    });
}
