//! What goes on being served while things change.

use super::support::*;
use crate::support::*;

const APP: &str = "app.apps.example.com";

#[test]
fn no_request_fails_through_changes_a_bad_table_and_a_rollout_with_no_operator() {
    with_gateways(&[TRUSTED], async |world| {
        let platform = platform(&world).await;
        world.app("web").await;
        world.put(route(&platform, "web", APP, "web")).await;
        world.reaches(APP, "web").await;
        let mut traffic = Traffic::default();
        for _ in 0..4 {
            traffic.expect(world.edge(Method::GET, APP, "/"), 200, "Hostname: web-");
        }
        let before = cloudflare_writes(&world).await;
        for round in 0..30 {
            let mut changed = route(&platform, "web", APP, "web");
            let set = json!({"set": [{"name": "x-round", "value": format!("{round}.")}]});
            changed["spec"]["rules"][0]["filters"] =
                json!([{"type": "RequestHeaderModifier", "requestHeaderModifier": set}]);
            world.put(changed).await;
            let is_there = async || world.page(APP).await.filter(|page| page.contains(&format!("X-Round: {round}.")));
            eventually("the change", is_there).await;
        }
        assert_eq!(cloudflare_writes(&world).await, before);

        world.scale_operator(0).await;
        platform.run_kubectl(&["rollout", "restart", "deployment/gateway-shared-tunnel"]).await;
        platform.run_kubectl(&["rollout", "status", "deployment/gateway-shared-tunnel"]).await;
        let alone =
            async || Some(platform.run_kubectl(&["get", "pods", "-o=name"]).await).filter(|it| it.lines().count() == 1);
        let pod = eventually("the old pod to go", alone).await;
        platform
            .run_kubectl(&[
                "patch",
                "secret/gateway-shared-router",
                "-p",
                r#"{"stringData": {"table.json.gz": "junk"}}"#,
            ])
            .await;
        let complaint = async || {
            Some(platform.run_kubectl(&["logs", pod.trim(), "-c", "router"]).await)
                .filter(|log| log.contains("keeping the last"))
        };
        eventually("the router to refuse it", complaint).await;

        world.scale_operator(1).await;
        world.put(route(&platform, "new", "new.apps.example.com", "web")).await;
        world.reaches("new.apps.example.com", "web").await;
        traffic.stop().await.assert_none_failed();
    });
}
