//! Who may have a hostname that a Gateway serves.

use super::support::*;
use crate::{cli::support::assert_has, support::*};

const APP: &str = "app.apps.example.com";

#[test]
fn a_name_under_the_wildcard_has_one_holder_through_a_restart() {
    let reserved = "domains[1].name=pay.apps.example.com,domains[1].namespaces={pay}";
    with_gateways(&[TRUSTED, reserved], async |world| {
        let (platform, other) = (platform(&world).await, world.neighbour("other").await);
        world.app("web").await;
        other.app("rival").await;
        // Both are older than the route that they are to lose to.
        other.put(route(&platform, "rival", "pay.apps.example.com", "rival")).await;
        assert_has(&public_because(&other, "rival", "HostnameNotAllowed").await, "not open to namespace other");
        assert_eq!(world.visit("pay.apps.example.com", "/").await.unwrap().status, 404);
        let tunnel =
            Tunnel::create_in(&world, "other", "rival", json!({"slug": "rival", "service": {"name": "rival"}})).await;
        tunnel.ready().await;

        world.put(route(&platform, "web", APP, "web")).await;
        world.reaches(APP, "web").await;
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, APP, "/admin"), 200, "Hostname: web-");
        let mut narrower = route(&platform, "rival", APP, "rival");
        narrower["spec"]["rules"][0]["matches"] = json!([{"path": {"value": "/admin"}}]);
        other.put(narrower).await;
        assert_has(&public_because(&other, "rival", "SlugConflict").await, "a route in another namespace");
        tunnel.edit(json!({"slug": null, "hostname": APP})).await;
        assert_has(&tunnel.blocked("SlugConflict").await.1, "a Gateway in another namespace");

        world.scale_operator(0).await;
        world.scale_operator(1).await;
        world.settle().await;
        world.put(route(&platform, "later", "later.apps.example.com", "web")).await;
        public_because(&world, "later", "Public").await;
        tunnel.blocked("SlugConflict").await;
        traffic.stop().await.assert_none_failed();

        other.run_kubectl(&["delete", "httproute", "rival"]).await;
        world.run_kubectl(&["delete", "httproute", "web"]).await;
        world.reaches(APP, "rival").await;
        world.put(route(&platform, "web", APP, "web")).await;
        assert_has(&public_because(&world, "web", "SlugConflict").await, "a Tunnel in another namespace");
    });
}

#[test]
fn a_name_moves_under_a_wildcard_and_out_again_with_no_failed_request() {
    with_gateways(&[TRUSTED, "driftIntervalSec=2"], async |world| {
        let platform = world.neighbour("platform").await;
        world.app("web").await;
        platform.put(gateway(None)).await;
        world.put(route(&platform, "web", APP, "web")).await;
        world.reaches(APP, "web").await;
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, APP, "/"), 200, "Hostname: web-");
        for (listener, record) in [(Some(WILDCARD), WILDCARD), (None, APP), (Some(WILDCARD), WILDCARD)] {
            platform.put(gateway(listener)).await;
            let is_alone =
                async || world.cloudflare().await.records.iter().map(|it| &it.name).eq([record]).then_some(());
            eventually(record, is_alone).await;
        }
        traffic.stop().await.assert_none_failed();

        world.foreign_record("old.apps.example.com").await;
        world.put(route(&platform, "old", "old.apps.example.com", "web")).await;
        assert_has(&public_because(&world, "old", "DnsConflict").await, "old.apps.example.com");
        world.delete_record("old.apps.example.com").await;
        world.reaches("old.apps.example.com", "web").await;

        world.put(route(&platform, "deep", "a.pr.apps.example.com", "web")).await;
        world.reaches("a.pr.apps.example.com", "web").await;
        world.foreign_record("pr.apps.example.com").await;
        let has_its_own = async || world.cloudflare().await.records.into_iter().find(|it| it.name.starts_with("a.pr."));
        eventually("a record for the name that the wildcard no longer reaches", has_its_own).await;
    });
}

#[test]
fn editing_a_gateways_tunnel_claims_nothing() {
    shared(async |world| {
        let name = format!("{}.example.com", world.namespace);
        let forged = Tunnel::create(&world, "forged", json!({"router": {"hostnames": [{"name": name}]}})).await;
        let status = forged.status_where("a wait", |status| status["phase"] == "Pending").await;
        assert_has(condition(&status, "Ready")["message"].as_str().unwrap(), "its Gateway");
        assert_eq!((&status["hostnames"], &status["usesCloudflare"]), (&Value::Null, &Value::Null));
    });
}
