//! Deletion, when it is not plain sailing.

use chrono::{DateTime, Utc};
use sandbox::Phantom;

use crate::support::*;

#[test]
fn deleting_a_namespace_cleans_up_its_tunnels() {
    shared(async |world| {
        world.app("web").await;
        let tunnels = [
            Tunnel::create(&world, "web", json!({"service": {"name": "web"}})).await,
            Tunnel::create(&world, "local", local_spec(&world.namespace, &world.namespace)).await,
        ];
        let mut made = Vec::new();
        for tunnel in &tunnels {
            tunnel.ready().await;
            made.push((tunnel.hostname().await, tunnel.tunnel_id().await));
        }

        world.run_kubectl(&["delete", "namespace", &world.namespace]).await;
        let cloudflare = world.cloudflare().await;
        assert!(
            made.iter().all(|(hostname, id)| cloudflare.record(hostname).is_none() && cloudflare.tunnel(id).is_none())
        );
    });
}

#[test]
fn a_lingering_connection_is_dropped() {
    shared(async |world| {
        let tunnel = Tunnel::create(&world, "app", local_spec(&world.namespace, &world.namespace)).await;
        tunnel.ready().await;
        let id = tunnel.tunnel_id().await;
        world.control.pin_connection(&id, Phantom::Droppable).await.unwrap();
        // As if Cloudflare ignored `cascade`.
        let refusal = Fault::cloudflare(Effect::error(400, 1022)).method("DELETE").path(format!("{id}$")).times(1);
        let fault = world.control.add_fault(refusal).await.unwrap();

        tunnel.remove().await;
        assert_eq!(world.control.remove_fault(fault).await.unwrap(), 1);
        assert!(world.cloudflare().await.tunnel(&id).is_none());
        assert!(!world.events("app").await.iter().any(|(reason, _)| reason == "CleanupFailed"));
    });
}

#[test]
fn a_refused_deletion_backs_off_through_a_restart_and_then_completes() {
    isolated(&["maxActiveTunnels=1", "driftIntervalSec=3600"], async |world| {
        let stuck = Tunnel::create(&world, "stuck", local_spec("dev", "app")).await;
        stuck.ready().await;
        let id = stuck.tunnel_id().await;
        world.control.pin_connection(&id, Phantom::Stubborn).await.unwrap();
        let deleted_at = Utc::now();
        stuck.delete().await;

        assert_eq!(stuck.blocked("ActiveConnections").await.0, "Stopping");
        let stop = stuck.status().await["stop"].take();
        assert_eq!((&stop["attempts"], &stop["failure"]), (&json!(1), &json!("active_connections")));
        let next_attempt: DateTime<Utc> = stop["nextAttemptAt"].as_str().unwrap().parse().unwrap();
        assert!(next_attempt >= deleted_at + seconds(29) && next_attempt <= Utc::now() + seconds(30));

        // Its hostname is free already. Its slot is not.
        Tunnel::create(&world, "heir", local_spec("heir", "app")).await.ready().await;
        let next = Tunnel::create(&world, "next", local_spec("dev", "next")).await;
        next.blocked("QuotaExceeded").await;

        world.scale_operator(0).await;
        world.control.unpin_connection(&id).await.unwrap();
        world.scale_operator(1).await;
        stuck.gone().await;
        assert!(Utc::now() >= next_attempt, "the restart cut the wait short");
        next.ready().await;
        let cloudflare = world.cloudflare().await;
        assert!(cloudflare.tunnel(&id).is_none() && cloudflare.record("app.example.com").is_some());
        world.run_kubectl(&["delete", "tunnels", "--all"]).await;

        a_record_that_someone_changed_is_left(&world).await;
        each_failure_doubles_the_wait(&world).await;
    });
}

async fn a_record_that_someone_changed_is_left(world: &World) {
    let changes =
        [("repointed", json!({"content": "elsewhere.example.net"})), ("adopted", json!({"comment": "mine now"}))];
    for (slug, change) in changes {
        let (tunnel, hostname) =
            (Tunnel::create(world, slug, local_spec(slug, slug)).await, format!("{slug}.example.com"));
        tunnel.ready().await;
        world.edit_record(&hostname, change).await;
        let changed = world.cloudflare().await.record(&hostname).cloned();

        tunnel.remove().await;
        let cloudflare = world.cloudflare().await;
        assert_eq!(cloudflare.record(&hostname), changed.as_ref());
        assert!(cloudflare.tunnels.is_empty());
    }
}

async fn each_failure_doubles_the_wait(world: &World) {
    let tunnel = Tunnel::create(world, "failing", local_spec("dev", "failing")).await;
    tunnel.ready().await;
    let outage = world.control.add_fault(Fault::cloudflare(Effect::html(404)).method("DELETE")).await.unwrap();
    tunnel.delete().await;
    for (attempts, wait) in [(1, 30), (2, 60), (3, 120)] {
        let status = tunnel.status_where("tried again", |status| status["stop"]["attempts"] == attempts).await;
        assert_eq!(status["stop"]["failure"], "deletion_failed");
        let next_attempt: DateTime<Utc> = status["stop"]["nextAttemptAt"].as_str().unwrap().parse().unwrap();
        assert!((wait - 15..=wait).contains(&(next_attempt - Utc::now()).num_seconds()), "{status}");
        if attempts == 3 {
            world.control.remove_fault(outage).await.unwrap();
        }
        tunnel.annotate("retry", &attempts.to_string()).await;
    }
    tunnel.gone().await;
    assert!(world.cloudflare().await.record("failing.example.com").is_none());
}
