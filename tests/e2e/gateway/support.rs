//! A Gateway named `shared` in the test's namespace, and routes for it.

use kube::{
    Api,
    api::{ApiResource, DynamicObject, GroupVersionKind},
};

use crate::support::*;

pub const API: &str = "gateway.networking.k8s.io/v1";
pub const PUBLIC: &str = "tunnel-operator.dev/Public";
pub const WILDCARD: &str = "*.apps.example.com";

pub fn setup(values: &[&str]) -> Setup {
    Setup { gateway_api: GatewayApi::Installed, ..Setup::with_values(values) }
}

/// Each Gateway has one pod, so a change that one request has seen holds for the next.
pub fn with_gateways(values: &[&str], body: impl AsyncFnOnce(World)) {
    isolated_with(setup(&[values, &["connector.replicas=1"]].concat()), body);
}

/// Chart values that let a Gateway in `platform` have the wildcard.
pub const TRUSTED: &str = "domains[0].name=apps.example.com,domains[0].gateways={platform}";

pub fn api(world: &World, kind: &str) -> Api<DynamicObject> {
    let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("gateway.networking.k8s.io", "v1", kind));
    Api::namespaced_with(world.client.clone(), &world.namespace, &resource)
}

pub fn gateway(hostname: Option<&str>) -> Value {
    let mut listener =
        json!({"name": "web", "protocol": "HTTP", "port": 80, "allowedRoutes": {"namespaces": {"from": "All"}}});
    hostname.into_iter().for_each(|hostname| listener["hostname"] = json!(hostname));
    let spec = json!({"gatewayClassName": fixed::GATEWAY_CLASS, "listeners": [listener]});
    json!({"apiVersion": API, "kind": "Gateway", "metadata": {"name": "shared"}, "spec": spec})
}

/// Makes the namespace `platform` with a wildcard Gateway, and waits until that is programmed.
pub async fn platform(world: &World) -> World {
    let platform = world.neighbour("platform").await;
    platform.enforce_restricted().await.unwrap();
    platform.put(gateway(Some(WILDCARD))).await;
    programmed(&platform, "shared").await;
    platform
}

/// Gives its status.
pub async fn programmed(world: &World, name: &str) -> Value {
    let status = async || Some(api(world, "Gateway").get(name).await.ok()?.data["status"].take());
    eventually("Programmed", async || status().await.filter(|it| condition(it, "Programmed")["status"] == "True")).await
}

/// Sends all of a hostname to a Service.
pub fn route(parent: &World, name: &str, hostname: &str, service: &str) -> Value {
    let spec = json!({
        "parentRefs": [{"name": "shared", "namespace": parent.namespace}],
        "hostnames": [hostname],
        "rules": [{"backendRefs": [{"name": service, "port": 80}]}],
    });
    json!({"apiVersion": API, "kind": "HTTPRoute", "metadata": {"name": name}, "spec": spec})
}

pub fn with_login(mut object: Value, access: &str) -> Value {
    object["metadata"]["annotations"] = json!({"tunnel-operator.dev/access": access});
    object
}

/// Waits until a route's Public condition has this reason, and gives its message.
pub async fn public_because(world: &World, route: &str, reason: &str) -> String {
    let message = async || {
        let route = api(world, "HTTPRoute").get(route).await.ok()?;
        let ours = route.data["status"]["parents"].as_array()?.iter().map(|parent| condition(parent, PUBLIC));
        let told = ours
            .into_iter()
            .find(|it| it["reason"] == reason && it["observedGeneration"] == json!(route.metadata.generation))?;
        Some(told["message"].as_str()?.to_owned())
    };
    eventually(&format!("{reason} on route {route}"), message).await
}

pub async fn cloudflare_writes(world: &World) -> usize {
    world.calls().await.iter().filter(|call| call.is_write()).count()
}
