//! Requests follow a Service's pods, for every kind of source.

use super::support::*;
use crate::support::*;

const HOSTS: [&str; 3] = ["by-gateway.example.com", "by-ingress.example.com", "by-tunnel.example.com"];
const BINDING: &str = "rolebinding/tunnel-operator-endpoints";

/// Each colour has the port `web` at another number.
async fn pods(world: &World, colour: &str, count: usize, port: u16) {
    for index in 0..count {
        let ports = json!([{"name": "web", "containerPort": port}]);
        let app = json!({"name": "app", "image": "traefik/whoami", "args": [format!("--port={port}")], "ports": ports});
        let metadata = json!({"name": format!("{colour}-{index}"), "labels": {"app": colour}});
        world
            .put(json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": {"containers": [app]}}))
            .await;
    }
}

fn service(name: &str, colour: &str) -> Value {
    let spec = json!({"selector": {"app": colour}, "ports": [{"port": 80, "targetPort": "web"}]});
    json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": spec})
}

/// Well within the half minute for which a connection is kept.
async fn until_answered_by(world: &World, host: &str, pods: &[&str]) {
    let are_the_only_ones = async || answerers(12, get(world, host, "/")).await.keys().eq(pods).then_some(());
    eventually_within(seconds(15), &format!("{pods:?} at {host}"), are_the_only_ones).await;
}

async fn may_list_endpoints(world: &World, account: &str) -> bool {
    let user = format!("--as=system:serviceaccount:{account}");
    world.kubectl(&["auth", "can-i", "list", "endpointslices", &user]).await.unwrap().success
}

#[test]
fn a_new_selector_and_a_leaving_pod_are_followed_with_the_operator_down_and_no_request_fails() {
    with_gateways(&[], async |world| {
        pods(&world, "blue", 1, 8001).await;
        pods(&world, "green", 3, 8002).await;
        let mut headless = service("headless", "green");
        headless["spec"]["clusterIP"] = json!("None");
        put_all(&world, [service("live", "blue"), headless]).await;
        let (platform, bystander) = (world.neighbour("platform").await, world.neighbour("bystander").await);
        platform.put(gateway(None)).await;
        world.put(route(&platform, "live", HOSTS[0], "live")).await;
        world.put(ingress("live", HOSTS[1], &[("/", "live")])).await;
        world.put(ingress("headless", "headless.example.com", &[("/", "headless")])).await;
        Tunnel::create(&world, "live", json!({"slug": "by-tunnel", "service": {"name": "live"}})).await;
        until_balanced(&world, "headless.example.com", 3).await;
        let mut traffic = Traffic::default();
        for host in HOSTS {
            world.reaches(host, "blue").await;
            traffic.expect(get(&world, host, "/"), 200, "Hostname: ");
        }
        eventually("the Gateway's right", async || world.object(BINDING).await).await;
        assert!(may_list_endpoints(&world, "platform:gateway-shared-router").await);
        for other in [&platform, &bystander] {
            assert!(!may_list_endpoints(other, "platform:gateway-shared-router").await, "{}", other.namespace);
        }

        world.scale_operator(0).await;
        world.put(service("live", "green")).await;
        for host in HOSTS {
            until_answered_by(&world, host, &["green-0", "green-1", "green-2"]).await;
        }
        world.run_kubectl(&["delete", "pod", "green-0", "--wait=false"]).await;
        for host in HOSTS {
            until_answered_by(&world, host, &["green-1", "green-2"]).await;
        }
        traffic.stop().await.assert_none_failed();

        // A router that may not read the endpoints still follows the Service, by its address.
        world.run_kubectl(&["delete", BINDING]).await;
        world.control.kubernetes_outage(true).await.unwrap();
        let unreadable = async || router_metric(&platform, "gateway-shared", "unreadable_namespaces").await;
        eventually("the fallback", async || (unreadable().await == 1.0).then_some(())).await;
        world.control.kubernetes_outage(false).await.unwrap();
        world.put(service("live", "blue")).await;
        until_answered_by(&world, HOSTS[0], &["blue-0"]).await;
        assert_eq!(unreadable().await, 1.0);

        world.scale_operator(1).await;
        eventually("the right to return", async || (unreadable().await == 0.0).then_some(())).await;
        platform.run_kubectl(&["delete", "gateway", "shared"]).await;
        eventually("the right to go", async || world.object(BINDING).await.is_none().then_some(())).await;
    });
}
