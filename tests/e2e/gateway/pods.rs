//! How many pods a Gateway has, and how large they are.

use k8s_openapi::api::core::v1::Pod;
use kube::{Api, ResourceExt, api::ListParams};

use super::support::*;
use crate::{api::client::text, cli::support::assert_has, ingress::support::host, support::*};

const DEPLOYMENT: &str = "deployment/gateway-shared-tunnel";

async fn until_ready_pods(world: &World, count: u8) -> Value {
    let is_done =
        |status: &Value| ["replicas", "updatedReplicas", "readyReplicas"].iter().all(|it| status[it] == count);
    let rolled_out = async || {
        let deployment = world.object(DEPLOYMENT).await?;
        let is_observed = deployment["status"]["observedGeneration"] == deployment["metadata"]["generation"];
        (is_observed && is_done(&deployment["status"])).then_some(deployment)
    };
    eventually(&format!("{count} ready pods"), rolled_out).await
}

async fn annotate(world: &World, change: &str) {
    let annotation = format!("tunnel-operator.dev/connector{change}");
    world.run_kubectl(&["annotate", "--overwrite", "gateway/shared", &annotation]).await;
}

/// Gives steady visitors at a route of the Gateway.
async fn serve(world: &World, gateway: Value) -> Traffic {
    world.app("web").await;
    world.put(gateway).await;
    world.put(route(world, "web", &host(world, "app"), "web")).await;
    world.reaches(&host(world, "app"), "web").await;
    let mut traffic = Traffic::default();
    traffic.expect(world.edge(Method::GET, &host(world, "app"), "/"), 200, "Hostname: web-");
    traffic
}

#[test]
fn a_gateway_that_admits_other_namespaces_fails_no_request_when_a_pod_is_evicted() {
    shared(async |world| {
        let traffic = serve(&world, gateway(None)).await;
        until_ready_pods(&world, 2).await;
        let pods: Api<Pod> = Api::default_namespaced(world.client.clone());
        let ours = ListParams::default().labels("tunnel-operator.dev/tunnel=gateway-shared");
        let evicted = pods.list(&ours).await.unwrap().items[0].name_any();
        eventually("the budget to allow it", async || pods.evict(&evicted, &Default::default()).await.ok()).await;
        eventually("the pod to go", async || pods.get_opt(&evicted).await.unwrap().is_none().then_some(())).await;
        until_ready_pods(&world, 2).await;
        traffic.stop().await.assert_none_failed();
    });
}

#[test]
fn the_connector_annotation_sets_a_gateways_pods_and_a_typo_in_it_changes_nothing() {
    shared(async |world| {
        let mut private = gateway(None);
        private["spec"]["listeners"][0]["allowedRoutes"] = json!({"namespaces": {"from": "Same"}});
        let traffic = serve(&world, private).await;
        until_ready_pods(&world, 1).await;

        annotate(&world, "={replicas: 2, routerResources: {limits: {memory: 64Mi}}}").await;
        let pod = until_ready_pods(&world, 2).await["spec"]["template"]["spec"].take();
        assert_eq!(pod["initContainers"][0]["resources"], json!({"limits": {"memory": "64Mi"}}));

        // What Git says outranks a patch of the same field.
        let tunnel = Tunnel::named(&world, &world.namespace, "gateway-shared");
        let declared = tunnel.get().await.unwrap()["spec"]["connector"].take();
        tunnel.edit(json!({"connector": {"replicas": 3}})).await;
        eventually("the count to return", async || tunnel.get().await.filter(|it| it["spec"]["connector"] == declared))
            .await;

        annotate(&world, "={replica: 3}").await;
        let complaint =
            async || condition(&programmed(&world, "shared").await, "tunnel-operator.dev/ConnectorAccepted").clone();
        let told = eventually("the typo to be named", async || Some(complaint().await).filter(Value::is_object)).await;
        assert_has(text(&told["message"]), "replica is not known");
        assert_eq!(tunnel.get().await.unwrap()["spec"]["connector"], declared);

        annotate(&world, "-").await;
        until_ready_pods(&world, 1).await;
        assert_eq!(complaint().await, Value::Null);
        traffic.stop().await.assert_none_failed();
    });
}
