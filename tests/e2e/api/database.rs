//! Restarts, retention and outages.

use chrono::Utc;
use sandbox::Postgres;

use super::client::*;
use crate::{cli::support::assert_has, support::*};

#[test]
fn by_default_history_survives_a_new_pod_and_then_expires_on_time() {
    isolated(&["apiNamespace=tunnels", "leaseTimeoutSec=600"], async |world| {
        let admin = Caller::admin(&world);
        assert_has(text(&admin.try_create("").await.fails(500, "INTERNAL_ERROR")["message"]), r#""tunnels" not found"#);
        world.create_namespace("tunnels").await.unwrap();
        let (live, stopped) = (admin.create("live").await, admin.create("stopped").await);
        for made in [&live, &stopped] {
            made.runner.upload(&made.id, batch(["/old"])).await.ok();
        }
        admin.delete("/tunnels/stopped").await.ok();
        let points = format!("/tunnels/stopped/metrics?{EVER}");
        let history = async || {
            let paths = ["/history", "/audit", "/tunnels/telemetry", "/tunnels/stopped/requests", &points];
            futures::future::join_all(paths.map(async |path| admin.get(path).await.ok())).await
        };
        let before = history().await;
        assert_eq!(before.iter().map(|rows| rows.as_array().unwrap().len()).collect::<Vec<_>>(), [2, 3, 1, 1, 1]);

        world.restart_operator().await;
        world.until_api_answers().await;
        assert_eq!(history().await, before);

        world.upgrade(&["requestRetention=4s"]).await;
        world.until_api_answers().await;
        live.runner.upload(&live.id, batch(["/new"])).await.ok();
        let logged = admin.column("/tunnels/live/requests", "ingestedAt").await;
        eventually("it to expire", async || {
            admin.column("/tunnels/live/requests", "path").await.is_empty().then_some(())
        })
        .await;
        assert!(Utc::now() >= time(logged.last().unwrap()) + seconds(4));
        assert_eq!(admin.get(&points).await.ok(), before[4]);

        world.control.kubernetes_outage(true).await.unwrap();
        live.runner.heartbeat(&live.id).await.fails(503, "SERVICE_UNAVAILABLE");
        world.control.kubernetes_outage(false).await.unwrap();
        live.runner.heartbeat(&live.id).await.ok();
    });
}

#[test]
fn a_full_volume_lowers_the_gauge_until_a_write_succeeds() {
    isolated(&["database.persistence.size=8Mi", "leaseTimeoutSec=600"], async |world| {
        let admin = Caller::admin(&world);
        let made = admin.create("busy").await;
        let upload = async || made.runner.upload(&made.id, batch(vec!["/path".repeat(100); 200])).await;
        let ballast = world.history_volume().await.join("ballast");
        assert_eq!(std::fs::write(&ballast, vec![1; 8 << 20]).unwrap_err().kind(), std::io::ErrorKind::StorageFull);

        let refused = eventually("a refusal", async || Some(upload().await).filter(|reply| reply.status != 200)).await;
        refused.fails(503, "DATABASE_UNAVAILABLE");
        // Reads still work, and must not pass for health.
        for _ in 0..20 {
            assert_eq!(admin.column("/audit", "slug").await, ["busy"]);
            assert_eq!(world.metric("database_up").await, 0.0);
        }
        made.runner.heartbeat(&made.id).await.ok();

        std::fs::remove_file(ballast).unwrap();
        upload().await.ok();
        assert_eq!(world.metric("database_up").await, 1.0);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tunnels_start_live_and_stop_while_postgres_is_down() {
    isolated(&[Postgres::CHART_VALUE, "leaseTimeoutSec=600"], async |world| {
        let admin = Caller::admin(&world);
        let whole_life_without_history = async |slug: &str| {
            let Made { id, runner, .. } = admin.create(slug).await;
            runner.heartbeat(&id).await.ok();
            assert_eq!(admin.column("/tunnels", "slug").await, [slug]);
            runner.upload(&id, batch(["/"])).await.fails(503, "DATABASE_UNAVAILABLE");
            admin.get("/tunnels?includeInactive=true").await.fails(503, "DATABASE_UNAVAILABLE");
            admin.delete(&format!("/tunnels/{id}")).await.ok();
            assert!(world.cloudflare().await.is_empty());
        };
        let caught_up = async || {
            let is_empty = async || (world.metric("audit_rows_waiting").await == 0.0).then_some(());
            eventually("the queue to empty", is_empty).await;
        };

        whole_life_without_history("before").await;
        assert_eq!([world.metric("database_up").await, world.metric("audit_rows_waiting").await], [0.0, 2.0]);
        let mut postgres = Postgres::for_the_operator().await.unwrap();
        caught_up().await;
        eventually("the gauge to rise", async || (world.metric("database_up").await == 1.0).then_some(())).await;
        let made = admin.create("between").await;
        made.runner.upload(&made.id, batch(["/kept"])).await.ok();
        admin.delete("/tunnels/between").await.ok();

        caught_up().await;
        postgres.stop().unwrap();
        whole_life_without_history("during").await;
        postgres.start().await.unwrap();
        caught_up().await;
        assert_eq!(
            admin.column("/audit", "slug").await,
            ["before", "before", "between", "between", "during", "during"]
        );
        assert_eq!(admin.column("/history", "status").await, ["stopped"; 3]);
        assert_eq!(admin.column("/tunnels/between/requests", "path").await, ["/kept"]);

        let pods = world.run_kubectl(&["get", "pods", "-n", fixed::RELEASE_NAMESPACE, "-o=yaml"]).await;
        assert!(!(pods + &world.operator_log().await).contains("sandbox-password"));
    });
}
