//! Bursts: Cloudflare's rate limit is never passed, and every Tunnel gets its turn.

use futures::future::join_all;
use sandbox::RateLimit;

use super::exactly;
use crate::support::*;

#[test]
fn a_burst_stays_inside_the_limit_and_starves_no_other_namespace() {
    isolated(&["driftIntervalSec=2", "maxActiveTunnels=100"], async |world| {
        let limit = RateLimit { quota: 40, window_seconds: 4 };
        world.control.configure(|settings| settings.rate_limit = Some(limit)).await.unwrap();
        world.create_namespace("quiet").await.unwrap();
        // The operator learns the limit from a reply.
        world.resyncs(1).await;

        let create = async |index| {
            Tunnel::create(&world, &format!("busy-{index}"), local_spec("dev", &format!("busy-{index}"))).await
        };
        let mut tunnels = join_all((0..40).map(create)).await;
        tunnels[39].status_where("begun", |status| status["usesCloudflare"] == true).await;
        let quiet = Tunnel::create_in(&world, "quiet", "quiet", local_spec("dev", "quiet")).await;
        let asked_at = world.calls().await.len();
        let id = quiet.ready().await["tunnelId"].as_str().unwrap().to_owned();
        // By the order of the calls, since a busy machine may show this test the status late.
        let calls = world.calls().await;
        let mut rules_put = calls[asked_at..].iter().filter(|call| call.method == "PUT");
        let served = rules_put.position(|call| call.path.contains(&id)).unwrap_or_default();
        assert!(served < 30, "the quiet namespace waited for {served} others");

        join_all(tunnels.iter().map(Tunnel::ready)).await;
        tunnels.push(quiet);
        exactly(&world, &tunnels).await.unwrap();
        assert!(world.calls().await.iter().all(|call| call.status != 429));
        world.control.configure(|settings| settings.rate_limit = None).await.unwrap();

        // Someone else passes the limit. One 429 is the last call until Retry-After is over.
        world.control.add_fault(Fault::cloudflare(Effect::throttled(12))).await.unwrap();
        eventually("a 429", async || world.calls().await.last().filter(|call| call.status == 429).map(drop)).await;
        let calls = world.calls().await.len();
        let waiting = Tunnel::create(&world, "waiting", local_spec("dev", "waiting")).await;
        assert!(waiting.blocked("CloudflareRateLimited").await.1.contains("every call is paused"));
        tunnels[0].delete().await;
        tunnels[0].blocked("CloudflareRateLimited").await;
        assert_eq!(tunnels[0].status().await["stop"]["attempts"], 0);
        assert_eq!(world.calls().await.len(), calls);
    });
}

#[test]
fn a_burst_longer_than_the_intake_is_taken_up_whole() {
    isolated(&[], async |world| {
        // So that the operator hears of them all at once, and of some that are gone before their turn.
        world.control.stall_watches(true).await.unwrap();
        let create =
            async |index| Tunnel::create(&world, &format!("t{index}"), json!({"service": {"name": "web"}})).await;
        let mut tunnels = join_all((0..130).map(create)).await;
        join_all(join_all((130..135).map(create)).await.iter().map(Tunnel::remove)).await;
        tunnels.extend(join_all((135..150).map(create)).await);
        world.control.stall_watches(false).await.unwrap();

        for tunnel in &tunnels {
            tunnel.blocked("ServiceNotFound").await;
        }
    });
}
