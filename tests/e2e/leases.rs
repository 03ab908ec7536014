//! Leases on an ordinary day. `faults::outages` has the bad days.

use std::time::Instant;

use crate::support::*;

fn leased(world: &World, seconds: u32) -> Value {
    json!({"owner": world.namespace, "local": {"port": 3000}, "lease": {"timeoutSeconds": seconds}})
}

#[test]
fn a_lapsed_lease_removes_everything_and_says_why() {
    shared(async |world| {
        let tunnel = Tunnel::create(&world, "app", leased(&world, 4)).await;
        let heartbeats = tunnel.keep_alive();
        tunnel.ready().await;
        let (hostname, id) = (tunnel.hostname().await, tunnel.tunnel_id().await);

        drop(heartbeats);
        let last_heartbeat = Instant::now();
        tunnel.annotate("heartbeat", "last").await;
        tunnel.gone().await;
        assert!(last_heartbeat.elapsed() >= seconds(4), "reaped early");

        let cloudflare = world.cloudflare().await;
        assert!(cloudflare.record(&hostname).is_none() && cloudflare.tunnel(&id).is_none());
        let events = world.events("app").await;
        assert!(
            events.iter().any(|(reason, note)| reason == "TunnelStopped" && note.contains("stale_lease")),
            "{events:?}"
        );
    });
}

#[test]
fn a_heartbeat_renews_whatever_date_it_gives() {
    shared(async |world| {
        let tunnel = Tunnel::create(&world, "app", leased(&world, 4)).await;
        let mut beat = 0;
        // Each round lasts until a Tunnel with no heartbeat, and a longer lease, has lapsed.
        for year in [1999, 2999] {
            let clock = Tunnel::create(&world, "clock", leased(&world, 5)).await;
            eventually("the other lease to lapse", async || {
                beat += 1;
                tunnel.annotate("heartbeat", &format!("{year}-01-01T00:00:00.{beat:06}Z")).await;
                clock.get().await.is_none().then_some(())
            })
            .await;
            assert!(tunnel.is_live().await);
        }
        // A date in the future holds nothing once it stops changing.
        tunnel.gone().await;
    });
}

#[test]
fn a_lease_runs_while_the_tunnel_waits() {
    shared(async |world| {
        let waiting =
            Tunnel::create(&world, "waiting", json!({"service": {"name": "none"}, "lease": {"timeoutSeconds": 3}}))
                .await;
        let permanent = Tunnel::create(&world, "permanent", json!({"service": {"name": "none"}})).await;
        waiting.gone().await;
        assert!(permanent.is_live().await);
    });
}

#[test]
fn a_restart_does_not_start_a_long_lease_afresh() {
    isolated(&["heartbeatIntervalSec=1"], async |world| {
        let spec = |seconds: u32| json!({"service": {"name": "none"}, "lease": {"timeoutSeconds": seconds}});
        let (began, month) = (Instant::now(), Tunnel::create(&world, "month", spec(30 * 86_400)).await);
        let tunnel = Tunnel::create(&world, "preview", spec(24)).await;
        let counted = async || {
            let stored = tunnel.get().await?["metadata"]["annotations"]["tunnel-operator.dev/silence"].take();
            stored.as_str()?.split(' ').next()?.parse::<u64>().ok()
        };
        eventually("most of the lease", async || counted().await.filter(|count| *count >= 18)).await;
        world.restart_operator().await;

        // A lease that began after the restart, and is shorter than the whole of the first, outlasts it.
        let clock = Tunnel::create(&world, "clock", spec(20)).await;
        tunnel.gone().await;
        assert!(clock.is_live().await && month.is_live().await);
        assert!(began.elapsed() >= seconds(24), "reaped early");
    });
}
