//! A tunnel's token: a leak, a rotation, and what other pods can read with no token at all.

use base64::prelude::*;

use crate::{
    cli::support::{App, Developer},
    support::*,
};

const WEB: &str = "web.example.com";

async fn token(world: &World) -> String {
    let secret = world.object("secret/web-tunnel").await.unwrap();
    String::from_utf8(BASE64_STANDARD.decode(secret["data"]["token"].as_str().unwrap()).unwrap()).unwrap()
}

async fn serve_web(world: &World) -> Tunnel {
    world.app("web").await;
    let tunnel = Tunnel::create(world, "web", json!({"slug": "web", "service": {"name": "web"}})).await;
    world.reaches(WEB, "web").await;
    tunnel
}

#[test]
fn a_thief_is_reported_and_a_rotation_shuts_it_out_with_no_failed_request() {
    isolated(&["driftIntervalSec=1"], async |world| {
        let tunnel = serve_web(&world).await;
        let rotate = async |value: &str| {
            tunnel.annotate("rotate-token", value).await;
            tunnel.status_where("rotated", |status| status["tokenRotation"]["completed"] == value).await
        };
        let (first, mut traffic) = (token(&world).await, Traffic::default());
        traffic.expect(world.edge(Method::GET, WEB, "/"), 200, "Hostname: web");
        rotate("1").await;
        traffic.stop().await.assert_none_failed();
        let leaked = token(&world).await;
        assert_ne!(leaked, first);

        let container = json!({
        "name": "cloudflared",
        "image": "cloudflare/cloudflared:2026.10.2",
        "args": ["tunnel", "--protocol", "http2", "run", "--token", leaked],
        });
        world.put(json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "thief"}, "spec": {"containers": [container]}})).await;
        tunnel.status_where("warned", |status| condition(status, "HasForeignConnector")["status"] == "True").await;

        rotate("2").await;
        for _ in 0..40 {
            assert!(world.page(WEB).await.is_some_and(|page| page.starts_with("Hostname: web")));
        }
        tunnel.status_where("alone", |status| condition(status, "HasForeignConnector").is_null()).await;
        assert!(world.events("web").await.iter().any(|(reason, _)| reason == "TokenRotated"));
    });
}

#[test]
fn a_rotation_in_the_dashboard_is_noticed_with_no_drift_check() {
    isolated(&["driftIntervalSec=3600"], async |world| {
        let tunnel = serve_web(&world).await;
        tunnel.ready().await;
        let (old, path) =
            (token(&world).await, format!("/accounts/{{account}}/cfd_tunnel/{}", tunnel.tunnel_id().await));
        world.click(Method::PATCH, &path, json!({"tunnel_secret": BASE64_STANDARD.encode([7; 32])})).await;
        world.click(Method::DELETE, &format!("{path}/connections"), Value::Null).await;
        eventually("the new token", async || (token(&world).await != old).then_some(())).await;
        world.reaches(WEB, "web").await;
    });
}

#[test]
fn other_pods_read_neither_owners_nor_rules_nor_a_profile() {
    shared(async |world| {
        world.bare_service("db").await;
        let owner = format!("{}@example.com", world.namespace);
        Tunnel::create(&world, "db", json!({"service": {"name": "db", "scheme": "tcp"}, "owner": owner}))
            .await
            .ready()
            .await;
        let address = world.objects("pod").await[0]["status"]["podIP"].as_str().unwrap().to_owned();
        for (path, status) in
            [("metrics", 200), ("ready", 200), ("config", 404), ("debug/pprof/", 404), ("diag/configuration", 404)]
        {
            assert_eq!(once(world.http.get(format!("http://{address}:2000/{path}"))).await.status, status, "{path}");
        }
        let metrics = once(world.http.get(format!("{}/metrics", std::env::var("TUNNEL_API_URL").unwrap()))).await.body;
        assert!(metrics.contains("tunnels_active_total{") && !metrics.contains(&owner));
    });
}

#[test]
fn up_serves_where_cloudflare_takes_no_rules_for_a_local_tunnel() {
    isolated(&[], async |world| {
        world.control.configure(|cloudflare| cloudflare.takes_local_rules = false).await.unwrap();
        let (dev, app) = (Developer::new(&world).await, App::start());
        for _ in 0..2 {
            let mut up = dev.up(&app, "").await;
            let is_ready = |tunnel: &Value| condition(&tunnel["status"], "Ready")["status"] == "True";
            eventually("Ready", async || Some(dev.tunnel().await).filter(is_ready)).await;
            world.gets(&dev.host, 200).await;
            up.interrupt().await;
        }
        let refused = world.calls().await.into_iter().filter(|call| call.method == "PUT" && call.status == 400);
        assert_eq!(refused.count(), 1, "the refusal was not remembered");
        assert!(world.cloudflare().await.is_empty());
    });
}
