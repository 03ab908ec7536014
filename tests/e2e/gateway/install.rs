//! The CRDs and the class coming and going, and statuses that other controllers write too.

use kube::api::Patch;

use super::support::*;
use crate::{cli::support::assert_has, support::*};

#[test]
fn crds_that_come_later_are_noticed() {
    isolated_with(Setup { gateway_api: GatewayApi::AtHand, ..Setup::default() }, async |world| {
        let was_read = async |part: &str| {
            world.control.kubernetes_calls().await.unwrap().iter().any(|call| call.path.contains(part))
        };
        world.settle().await;
        assert!(!was_read("/apis/gateway.networking.k8s.io").await);

        world.run_kubectl(&["create", "-f", &std::env::var("SANDBOX_GATEWAY_CRDS").unwrap()]).await;
        let class = format!("gatewayclass/{}", fixed::GATEWAY_CLASS);
        let accepted = async || {
            world.kubectl(&["wait", &class, "--for=condition=Accepted", "--timeout=1s"]).await.unwrap().ok().ok()
        };
        eventually("the class", accepted).await;

        world.run_kubectl(&["wait", "crd", "--all", "--for=condition=Established"]).await;
        world.app("web").await;
        world.put(gateway(None)).await;
        world.put(route(&world, "web", "web.example.com", "web")).await;
        world.reaches("web.example.com", "web").await;
        let mut traffic = Traffic::default();
        traffic.expect(world.edge(Method::GET, "web.example.com", "/"), 200, "Hostname: web-");
        world.upgrade(&["logLevel=debug"]).await;
        assert!(world.object(&class).await.unwrap()["metadata"]["labels"]["helm.sh/chart"].is_string());
        world.run_kubectl(&["delete", &class]).await;
        world.put(route(&world, "more", "more.example.com", "web")).await;
        world.reaches("more.example.com", "web").await;
        traffic.stop().await.assert_none_failed();

        let refusal = world.helm(&["uninstall", fixed::RELEASE, "-n", fixed::RELEASE_NAMESPACE]).await.unwrap();
        assert!(!refusal.success);
        world
            .helm(&["rollback", fixed::RELEASE, "2", "-n", fixed::RELEASE_NAMESPACE, "--force-conflicts"])
            .await
            .unwrap()
            .ok()
            .unwrap();
        world.upgrade(&["gateway.enabled=false"]).await;
        eventually("all to go", async || world.cloudflare().await.is_empty().then_some(())).await;
    });
}

#[test]
fn the_longest_name_works_and_other_controllers_keep_what_they_wrote() {
    shared(async |world| {
        let (name, hostname) = ("a.".repeat(126) + "a", format!("{}.example.com", world.namespace));
        let (mut long, mut web) = (gateway(None), route(&world, "web", &hostname, "web"));
        long["metadata"]["name"] = json!(name);
        web["spec"]["parentRefs"] = json!([{"name": name}, {"name": "theirs"}]);
        world.put(long.clone()).await;
        world.put(web.clone()).await;
        public_because(&world, "web", "Public").await;

        let theirs = json!({"type": "example.com/Audited", "status": "True", "reason": "Done", "message": "", "lastTransitionTime": "2026-01-01T00:00:00Z"});
        let parent =
            json!({"parentRef": {"name": "theirs"}, "controllerName": "example.com/other", "conditions": [theirs]});
        for (kind, name, path, value) in [
            ("Gateway", &*name, "/status/conditions/-", &theirs),
            ("HTTPRoute", "web", "/status/parents/0/conditions/-", &theirs),
            ("HTTPRoute", "web", "/status/parents/-", &parent),
        ] {
            let patch = serde_json::from_value(json!([{"op": "add", "path": path, "value": value}])).unwrap();
            api(&world, kind).patch_status(name, &Default::default(), &Patch::<()>::Json(patch)).await.unwrap();
        }
        long["spec"]["listeners"][0]["name"] = json!("renamed");
        world.put(long).await;
        world.app("web").await;
        world.reaches(&hostname, "web").await;

        let resolved = |route: &Value| condition(&route["status"]["parents"][0], "ResolvedRefs")["status"] == "True";
        let route = eventually("ResolvedRefs", async || world.object("httproute/web").await.filter(resolved)).await;
        assert_eq!(*condition(&route["status"]["parents"][0], "example.com/Audited"), theirs);
        assert_eq!(route["status"]["parents"][1]["conditions"], json!([theirs]));
        let renamed =
            async || Some(programmed(&world, &name).await).filter(|it| it["listeners"][0]["name"] == "renamed");
        assert_eq!(*condition(&eventually("the new listener", renamed).await, "example.com/Audited"), theirs);
        assert_has(&world.run_kubectl(&["get", "tunnels"]).await, "gateway-a-a-a");
        api(&world, "Gateway").delete(&name, &Default::default()).await.unwrap();
    });
}
