//! The upgrade steps in CHANGELOG.md, run as they are written.

use super::{released, resources::assert_same_resources};
use crate::{
    api::client::Caller,
    docs::commands_after,
    gateway::support::{gateway, programmed},
    support::*,
};

const CHANGELOG: &str = include_str!("../../../CHANGELOG.md");

#[test]
#[ignore = "builds the last release"]
fn a_default_install_saves_its_audit_trail_and_gets_a_volume_and_another_router_image() {
    isolated_with(released(&["leaseTimeoutSec=600"]), async |world| {
        world.run_kubectl(&["apply", "-f", "examples/service.yaml", "-f", "examples/ingress.yaml"]).await;
        world.reaches("blog.example.com", "web").await;
        let admin = Caller::admin(&world);
        admin.create("before").await;
        let audit_trail = admin.get("/audit").await.ok();
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, "blog.example.com", "/"), 200, "Hostname: web-");

        let folder = tempfile::tempdir().unwrap();
        let saved = folder.path().join("audit.jsonl");
        let copy = "tunnel-operator:copy";
        let script = ["**Give history its volume.**", "no error, upgrade.**"]
            .map(|step| commands_after(CHANGELOG, step))
            .concat()
            .replace("audit.jsonl", saved.to_str().unwrap())
            .replace("NEW_TAG", &format!("next --set router.image={copy}"));
        world.run("bash", &["-ec", &script], "").await.unwrap().ok().unwrap();
        let rows = std::fs::read_to_string(saved).unwrap();
        let rows: Vec<Value> = rows.lines().map(|row| serde_json::from_str(row).unwrap()).collect();
        assert!(rows.starts_with(audit_trail.as_array().unwrap()), "{rows:#?}");

        world.until_api_answers().await;
        admin.create("after").await;
        world.restart_operator().await;
        world.until_api_answers().await;
        assert_eq!(admin.column("/audit", "slug").await, ["after"]);

        world.put(ingress("new", "new.example.com", &[("/", "web")])).await;
        world.reaches("new.example.com", "web").await;
        let are_copies = async || {
            let routers = world.run_kubectl(&["get", "pods", "-o=jsonpath={..initContainers[*].image}"]).await;
            routers.split(' ').all(|image| image == copy).then_some(())
        };
        eventually("every router to have that image", are_copies).await;
        traffic.stop().await.assert_none_failed();
    });
}

#[test]
#[ignore = "builds the last release"]
fn a_gateway_with_ingresses_and_a_cluster_address_gets_its_second_pod() {
    const STEP: &str = "connector.replicas=null";
    assert!(CHANGELOG.contains(&format!("--set {STEP}")));
    let values = ["ingressClass.gateway=platform/shared", "gateway.clusterAddresses={platform/shared}"];
    isolated_with(released(&[&values[..], &["connector.drainSec=3"]].concat()), async |world| {
        let platform = world.neighbour("platform").await;
        platform.put(gateway(None)).await;
        world.app("web").await;
        world.put(ingress("site", "site.example.com", &[("/", "web")])).await;
        world.reaches("site.example.com", "web").await;
        let address = programmed(&platform, "shared").await["addresses"][0]["value"].as_str().unwrap().to_owned();
        let inside = world.http.get(format!("http://{address}/")).header("host", "site.example.com");
        answers(inside.try_clone().unwrap(), 200, "Hostname: web-").await;
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, "site.example.com", "/"), 200, "Hostname: web-");
        traffic.expect(inside, 200, "Hostname: web-");
        let before = world.cloudflare().await;

        world.upgrade(&["image.tag=next", STEP]).await;
        let is_new_and_ready = |pod: &Value| {
            pod["spec"]["initContainers"][0]["image"] == "tunnel-operator:next"
                && condition(&pod["status"], "Ready")["status"] == "True"
        };
        let are_two = |pods: &Vec<Value>| pods.len() == 2 && pods.iter().all(is_new_and_ready);
        eventually("two new pods", async || Some(platform.objects("pod").await).filter(are_two)).await;
        traffic.stop().await.assert_none_failed();
        assert_same_resources(&world.cloudflare().await, &before);
    });
}

#[test]
#[ignore = "builds the last release"]
fn a_tunnel_that_cannot_pull_the_router_serves_as_it_was_and_still_closes_what_is_newly_restricted() {
    isolated_with(released(&["connector.drainSec=2"]), async |world| {
        tokio::join!(world.app("web"), world.app("api"));
        let to = |slug: &str, service: &str| json!({"slug": slug, "service": {"name": service}});
        let tunnel = Tunnel::create(&world, "site", json!({"routes": [to("web", "web"), to("staff", "web")]})).await;
        tunnel.ready().await;
        world.reaches("staff.example.com", "web").await;
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, "web.example.com", "/"), 200, "Hostname: ");

        world.upgrade(&["image.tag=next", "router.image=registry.invalid/router"]).await;
        assert!(tunnel.blocked("TableNotConfirmed").await.1.contains("registry.invalid/router"));
        let withheld = json!([{"hostname": "staff.example.com", "path": "/admin"}]);
        tunnel.edit(json!({"routes": [to("web", "api"), to("staff", "web")], "withheld": withheld})).await;
        world.gets("staff.example.com/admin", 503).await;
        world.reaches("web.example.com", "web").await;

        world.upgrade(&["router.image=tunnel-operator:next"]).await;
        world.reaches("web.example.com", "api").await;
        world.reaches("staff.example.com", "web").await;
        world.gets("staff.example.com/admin", 503).await;
        tunnel.ready().await;
        traffic.stop().await.assert_none_failed();
    });
}
