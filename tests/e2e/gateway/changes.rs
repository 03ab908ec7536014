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

#[test]
fn a_route_moves_between_gateways_with_no_failed_request() {
    with_gateways(&[], async |world| {
        world.app("web").await;
        let mut other = gateway(None);
        other["metadata"]["name"] = json!("other");
        let mut web = route(&world, "web", "web.example.com", "web");
        for object in [gateway(None), other, web.clone()] {
            world.put(object).await;
        }
        world.reaches("web.example.com", "web").await;
        let target = programmed(&world, "other").await["addresses"][0]["value"].as_str().unwrap().to_owned();
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, "web.example.com", "/"), 200, "Hostname: web-");

        web["spec"]["parentRefs"][0]["name"] = json!("other");
        world.put(web).await;
        let has_moved = async || (world.cloudflare().await.record("web.example.com")?.content == target).then_some(());
        eventually("the record to move", has_moved).await;
        let old = Tunnel::named(&world, &world.namespace, "gateway-shared");
        old.status_where("rid of the hostname", |status| status["hostnames"].is_null()).await;
        public_because(&world, "web", "Public").await;
        traffic.stop().await.assert_none_failed();
    });
}
