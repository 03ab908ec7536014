//! docs/guides/from-ingress-nginx.md, under traffic, from a stand-in for the old controller.

use axum::Router;
use futures::StreamExt;
use http::{StatusCode, Uri};
use k8s_openapi::api::networking::v1::Ingress;
use kube_runtime::{WatchStreamExt, reflector, watcher};
use tokio::net::TcpListener;

use super::support::*;
use crate::{cli::support::assert_has, support::*};

const SHOP: &str = "shop.example.com";
const BLOG: &str = "blog.example.com";
const OLD_ADDRESS: &str = "127.0.0.9";
const LENT: &str = r#"[{"hostname": "shop.example.com", "namespaces": ["shop"], "ingressClass": "nginx"}]"#;

/// As ingress-nginx does, it serves an Ingress only while that has its class. The path `/NAME` is the Ingress NAME's.
async fn start_old_controller(world: &World) -> tokio::task::JoinSet<()> {
    let (ingresses, writer) = reflector::store::<Ingress>();
    let watch = watcher(kube::Api::namespaced(world.client.clone(), &world.namespace), watcher::Config::default());
    let mut tasks = tokio::task::JoinSet::new();
    tasks.spawn(watch.default_backoff().reflect(writer).for_each(async |_| {}));
    ingresses.wait_until_ready().await.unwrap();
    let answer = move |uri: Uri| {
        let ingress = ingresses.find(|it| it.metadata.name.as_deref() == uri.path().strip_prefix('/'));
        let class = ingress.and_then(|it| it.spec.clone()?.ingress_class_name);
        std::future::ready((
            if class.as_deref() == Some("nginx") { StatusCode::OK } else { StatusCode::NOT_FOUND },
            "Hostname: old",
        ))
    };
    let listener = TcpListener::bind((OLD_ADDRESS, 80)).await.unwrap();
    tasks.spawn(async { axum::serve(listener, Router::new().fallback(answer)).await.unwrap() });
    tasks
}

async fn hand_over(world: &World, entries: &str) {
    let release =
        ["upgrade", fixed::RELEASE, "charts/tunnel-operator", "-n", fixed::RELEASE_NAMESPACE, "--reuse-values"];
    world.run_helm(&[&release[..], &["--set-json", &format!("handOver={entries}")]].concat()).await;
    world.until_rolled_out().await;
}

async fn change_class(world: &World, name: &str) {
    world
        .run_kubectl(&["patch", "ingress", name, "-p", r#"{"spec": {"ingressClassName": "cloudflare-tunnel"}}"#])
        .await;
}

#[test]
fn a_host_moves_over_and_back_and_over_for_good_with_no_failed_request() {
    isolated(&["leaderElection=false", "connector.replicas=1"], async |outside| {
        let world = outside.neighbour("shop").await;
        tokio::join!(world.app("web"), world.app("api"));
        let status = json!({"status": {"loadBalancer": {"ingress": [{"ip": OLD_ADDRESS}]}}}).to_string();
        for (name, host, service) in [("web", SHOP, "web"), ("api", SHOP, "api"), ("blog", BLOG, "web")] {
            let mut object = ingress(name, host, &[(&format!("/{name}"), service)]);
            object["spec"]["ingressClassName"] = json!("nginx");
            world.put(object).await;
            world.run_kubectl(&["patch", "ingress", name, "--subresource=status", "-p", &status]).await;
        }
        let _old = start_old_controller(&world).await;
        let mut traffic = Traffic::default();
        for host in [SHOP, BLOG] {
            world.add_record("A", host, OLD_ADDRESS, json!({"proxied": true})).await;
        }
        for (host, path) in [(SHOP, "/web"), (SHOP, "/api"), (BLOG, "/blog")] {
            answers(get(&world, host, path), 200, "Hostname: old").await;
            traffic.expect(get(&world, host, path), 200, "Hostname: ");
        }
        let checked = world.run("kubectl-tunnel", &["check", "--from-class=nginx", "-A"], "").await.unwrap();
        assert_eq!(checked.ok().unwrap().matches("served as written").count(), 3);
        let before = world.objects("ingress").await;

        hand_over(&world, LENT).await;
        world.reaches(&format!("{SHOP}/web"), "web").await;
        assert_has(&once(get(&world, SHOP, "/api")).await.body, "Hostname: api-");
        assert_has(&once(get(&world, BLOG, "/blog")).await.body, "Hostname: old");

        hand_over(&world, "[]").await;
        answers(get(&world, SHOP, "/web"), 200, "Hostname: old").await;
        tunnel(&world).gone().await;
        assert_eq!(world.objects("ingress").await, before);

        hand_over(&world, LENT).await;
        world.reaches(&format!("{SHOP}/web"), "web").await;
        for name in ["web", "api"] {
            change_class(&world, name).await;
            until_address(&world, name, Some(&address(&world).await)).await;
        }
        hand_over(&world, "[]").await;
        world.settle().await;
        traffic.stop().await.assert_none_failed();

        let mut late = ingress("late", SHOP, &[("/late", "web")]);
        late["spec"]["ingressClassName"] = json!("nginx");
        world.put(late).await;
        until_warned(&world, "late", "HostServedElsewhere", SHOP).await;
        until_warned(&world, "web", "SiblingNotServed", "late").await;
    });
}
