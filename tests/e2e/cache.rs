//! Cloudflare's cache gives no one a file that the origin would refuse them, or would answer otherwise.

use std::collections::BTreeSet;

use crate::{
    cli::support::{App, Developer, assert_has},
    gateway::support::{TRUSTED, gateway, platform, route, with_gateways},
    ingress::support::{get, host, nginx},
    support::*,
    traffic::support::answerer,
};

const DEV: &str = "dev@example.com";

async fn until_cached(world: &World, hostname: &str, path: &str) {
    let is_hit = |visit: &sandbox::test::Visit| {
        visit.status == 200 && visit.headers.get("cf-cache-status").is_some_and(|it| it == "HIT")
    };
    eventually("a cached file", async || world.visit(hostname, path).await.ok().filter(is_hit)).await;
}

#[test]
fn nothing_behind_a_login_is_cached() {
    shared(async |world| {
        world.app("web").await;
        let hostname = host(&world, "pay");
        Tunnel::create(
            &world,
            "pay",
            json!({"hostname": hostname, "service": {"name": "web"}, "access": {"emails": [DEV]}}),
        )
        .await;
        let (dev, app) = (Developer::new(&world).await, App::start());
        let _up = dev.up(&app, &format!("--edge-cache --allow {DEV}")).await;
        for hostname in [&hostname, &dev.host] {
            world.gets_as(DEV, &format!("{hostname}/payroll.pdf"), 200).await;
            let again = world.visit_as(DEV, hostname, "/payroll.pdf").await.unwrap();
            assert_eq!(again.headers["cf-cache-status"], "BYPASS", "{hostname}");
        }
    });
}

#[test]
fn a_new_password_and_a_new_holder_cover_what_was_cached() {
    shared(async |world| {
        let hostname = host(&world, "files");
        let file = format!("{hostname}/payroll.pdf");
        world.app("web").await;
        world.put_secret("users", json!({"auth": "ada:{PLAIN}secret"})).await;
        let site = |annotations| nginx("files", &hostname, ("/", "web"), annotations);
        world.put(site(&[])).await;
        until_cached(&world, &hostname, "/payroll.pdf").await;
        world.put(site(&[("auth-type", "basic"), ("auth-secret", "users")])).await;
        world.gets(&file, 401).await;

        world.put(site(&[])).await;
        until_cached(&world, &hostname, "/payroll.pdf").await;
        let heir = world.neighbour(&format!("{}-heir", world.namespace)).await;
        heir.app("other").await;
        Tunnel::create(&heir, "heir", json!({"hostname": hostname, "service": {"name": "other"}})).await;
        world.run_kubectl(&["delete", "ingress", "files"]).await;
        world.reaches(&file, "other").await;
    });
}

#[test]
fn what_a_header_or_a_weight_chooses_is_not_cached_by_its_url() {
    shared(async |world| {
        let hostname = host(&world, "shop");
        for name in ["stable", "canary"] {
            world.app(name).await;
        }
        world.put(gateway(None)).await;
        let with_rules = |rules: Value| {
            let mut route = route(&world, "shop", &hostname, "stable");
            route["spec"]["rules"] = rules;
            route
        };
        let to = |name: &str| json!({"name": name, "port": 80});
        world.put(with_rules(json!([{"backendRefs": [to("stable")]}]))).await;
        until_cached(&world, &hostname, "/app.js").await;

        let by_header =
            json!({"matches": [{"headers": [{"name": "x-canary", "value": "yes"}]}], "backendRefs": [to("canary")]});
        world.put(with_rules(json!([by_header, {"backendRefs": [to("stable")]}]))).await;
        let script = || get(&world, &hostname, "/app.js");
        answers(script().header("x-canary", "yes"), 200, "Hostname: canary").await;
        crate::gateway::support::public_because(&world, "shop", "Public").await;
        for (canary, expected) in [("no", "stable"), ("yes", "canary"), ("no", "stable")] {
            assert_has(&answerer(script().header("x-canary", canary)).await, expected);
        }

        world.put(with_rules(json!([{"backendRefs": [to("stable"), to("canary")]}]))).await;
        crate::gateway::support::public_because(&world, "shop", "Public").await;
        let mut pods = BTreeSet::new();
        for _ in 0..40 {
            pods.insert(answerer(get(&world, &hostname, "/split.js")).await);
        }
        assert_eq!(pods.len(), 2, "{pods:?}");
    });
}

#[test]
fn a_name_below_a_wildcard_is_purged_and_a_token_that_may_not_purge_is_named() {
    with_gateways(&[TRUSTED, "driftIntervalSec=1"], async |world| {
        const WIKI: &str = "wiki.apps.example.com";
        let platform = platform(&world).await;
        world.app("web").await;
        world.put(route(&platform, "wiki", WIKI, "web")).await;
        until_cached(&world, WIKI, "/notes.pdf").await;

        world.control.configure(|cloudflare| cloudflare.purge_permission = false).await.unwrap();
        world.run_kubectl(&["delete", "httproute", "wiki"]).await;
        let tunnel = Tunnel::named(&world, "platform", "gateway-shared");
        let status = tunnel
            .status_where("warned", |status| condition(status, "CacheNotPurged")["reason"] == "PurgeRefused")
            .await;
        assert_has(condition(&status, "CacheNotPurged")["message"].as_str().unwrap(), WIKI);
        assert_eq!(condition(&status, "Ready")["status"], "True");
        Developer::new(&world).await.until_doctor_says("Cache Purge").await;

        let brief = Tunnel::create(&world, "brief", local_spec("dev", "brief")).await;
        brief.ready().await;
        brief.remove().await;
        assert!(world.events("brief").await.iter().any(|(reason, _)| reason == "PurgeRefused"));

        world.control.configure(|cloudflare| cloudflare.purge_permission = true).await.unwrap();
        tunnel.status_where("purged", |status| condition(status, "CacheNotPurged").is_null()).await;
        assert_eq!(world.visit(WIKI, "/notes.pdf").await.unwrap().status, 404);
    });
}
