//! Ingresses that were served before there was a router. compatibility/ has the upgrade itself.

use super::support::*;
use crate::{cli::support::assert_has, support::*};

const DEV: &str = "dev@example.com";

/// Makes two of them, and their Tunnel as the first release wrote it, with a login patched in.
async fn inherit(world: &World) {
    let route = |host: &str, path: &str, service: &str| json!({"hostname": host, "path": path, "pathType": "Prefix", "service": {"name": service, "port": 80}});
    let routes = [route("api.example.com", "/v1", "api"), route("site.example.com", "/", "web")];
    let access = json!({"emails": [DEV], "exempt": [{"path": "/v1/hook"}]});
    let spec = json!({"routes": routes, "access": access, "connector": {"replicas": 2}});
    let written = annotated(Tunnel::manifest("ingress", &spec), OURS, &[("from-ingresses", "true")]);
    let site = annotated(ingress("site", "site.example.com", &[("/", "web")]), "example.net", &[("team", "shop")]);
    let api = annotated(ingress("api", "api.example.com", &[("/v1", "api")]), NGINX, &[("upstream-vhost", "inner")]);
    world.scale_operator(0).await;
    put_all(world, [api, site, written]).await;
    world.scale_operator(1).await;
}

async fn containers(world: &World) -> String {
    world.run_kubectl(&["get", "deployment/ingress-tunnel", "-o=jsonpath={..initContainers[*].name}"]).await
}

#[test]
fn each_stays_as_it_was_until_it_opts_in_and_loses_no_request_then() {
    isolated(&["extraEnv[0].name=ROUTER_IMAGE,extraEnv[0].value=registry.invalid/router"], async |world| {
        tokio::join!(world.app("web"), world.app("api"));
        inherit(&world).await;
        let api = || get(&world, "api.example.com", "/v1").header(fixed::LOGIN_HEADER, DEV);
        let mut traffic = Traffic::default();
        for (request, status, part) in [
            (api(), 200, "Hostname: api-"),
            (get(&world, "api.example.com", "/v1/hook"), 200, "Hostname: api-"),
            (get(&world, "api.example.com", "/v1"), 302, ""),
            (get(&world, "site.example.com", "/").header(fixed::LOGIN_HEADER, DEV), 200, "Hostname: web-"),
        ] {
            answers(request.try_clone().unwrap(), status, part).await;
            traffic.expect(request, status, part);
        }
        until_warned(&world, "api", "RouterAvailable", "upstream-vhost would take effect").await;
        until_warned(&world, "site", "RouterAvailable", "example.net/team would close it").await;
        assert_eq!(containers(&world).await, "");
        let before = (tunnel(&world).tunnel_id().await, world.cloudflare().await.records);

        // The router's image cannot be pulled, here or for a new namespace.
        let opt = async |choice: &str| {
            world
                .run_kubectl(&[
                    "annotate",
                    "--overwrite",
                    "ingress/api",
                    &format!("tunnel-operator.dev/router{choice}"),
                ])
                .await
        };
        opt("=true").await;
        let fresh = world.neighbour("fresh").await;
        fresh.app("web").await;
        fresh.put(ingress("site", "fresh.example.com", &[("/", "web")])).await;
        until_warned(&fresh, "site", "ConnectorNotReady", "Deployment ingress-tunnel").await;
        until_warned(&world, "api", "ConnectorNotReady", "cannot replace its pods").await;
        assert_has(&once(api()).await.body, "\nHost: api.example.com");
        fresh.put(annotated(ingress("site", "fresh.example.com", &[("/", "web")]), OURS, &[("router", "false")])).await;
        fresh.reaches("fresh.example.com", "web").await;

        world.upgrade(&["extraEnv[0].name=UNUSED,extraEnv[0].value=1"]).await;
        answers(api(), 200, "\nHost: inner").await;
        let spec = async || Some(tunnel(&world).get().await?["spec"].take());
        let spec_now =
            eventually("the old route to go", async || spec().await.filter(|it| it["routes"][1].is_null())).await;
        assert_eq!(
            (&spec_now["routes"][0]["hostname"], &spec_now["connector"]["replicas"]),
            (&json!("site.example.com"), &json!(2))
        );

        opt("-").await;
        answers(api(), 200, "\nHost: api.example.com").await;
        eventually("the router to go", async || containers(&world).await.is_empty().then_some(())).await;
        world.run_kubectl(&["rollout", "status", "deployment/ingress-tunnel"]).await;

        world.upgrade(&["ingressClass.routeAll=true", "ingressClass.harmlessAnnotations={example.net/team}"]).await;
        eventually("every route to go", async || spec().await.filter(|it| it["routes"].is_null())).await;
        assert_has(&once(api()).await.body, "\nHost: inner");
        traffic.stop().await.assert_none_failed();
        let mut records = world.cloudflare().await.records;
        records.retain(|record| record.name != "fresh.example.com");
        assert_eq!((tunnel(&world).tunnel_id().await, records), before);
    });
}

#[test]
fn a_later_ingress_of_the_same_name_is_a_new_one() {
    isolated(&["leaderElection=false"], async |world| {
        inherit(&world).await;
        let old = async |wanted: &str| {
            let names =
                tunnel(&world).get().await?["metadata"]["annotations"]["tunnel-operator.dev/old-ingresses"].take();
            (names == wanted).then_some(())
        };
        eventually("both to count as old", async || old("api,site").await).await;
        world.run_kubectl(&["delete", "ingress", "site"]).await;
        eventually("its name to be forgotten", async || old("api").await).await;
        let site = ingress("site", "site.example.com", &[("/", "web")]);
        world.put(annotated(site, "proxy.example.net", &[("allow-from", "10.0.0.0/8")])).await;
        until_warned(&world, "site", "AnnotationUnknown", "allow-from").await;
    });
}
