//! Annotated Ingresses, their Tunnel, and waits for what the operator says of them.

use reqwest::RequestBuilder;

use crate::support::*;

pub const NGINX: &str = "nginx.ingress.kubernetes.io";
pub const OURS: &str = "tunnel-operator.dev";

pub fn annotated(mut object: Value, domain: &str, annotations: &[(&str, &str)]) -> Value {
    for (name, value) in annotations {
        object["metadata"]["annotations"][format!("{domain}/{name}")] = json!(value);
    }
    object
}

/// With one path, which is left to the implementation.
pub fn nginx(name: &str, host: &str, (path, service): (&str, &str), annotations: &[(&str, &str)]) -> Value {
    let mut ingress = annotated(ingress(name, host, &[(path, service)]), NGINX, annotations);
    ingress["spec"]["rules"][0]["http"]["paths"][0]["pathType"] = json!("ImplementationSpecific");
    ingress
}

pub fn config_map(name: &str, data: Value) -> Value {
    json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": data})
}

pub fn host(world: &World, label: &str) -> String {
    format!("{}-{label}.example.com", world.namespace)
}

pub async fn put_all(world: &World, items: impl IntoIterator<Item = Value>) {
    for item in items {
        world.put(item).await;
    }
}

pub fn get(world: &World, host: &str, path: &str) -> RequestBuilder {
    world.edge(Method::GET, host, path)
}

pub fn tunnel(world: &World) -> Tunnel {
    Tunnel::named(world, &world.namespace, "ingress")
}

pub async fn address(world: &World) -> String {
    format!("{}.cfargotunnel.com", tunnel(world).tunnel_id().await)
}

pub async fn until_address(world: &World, name: &str, address: Option<&str>) {
    eventually(&format!("the address of {name} to be {address:?}"), async || {
        let ingress = world.object(&format!("ingress/{name}")).await?;
        (ingress["status"]["loadBalancer"]["ingress"][0]["hostname"].as_str() == address).then_some(())
    })
    .await;
}

pub async fn until_warned(world: &World, name: &str, reason: &str, words: &str) {
    let fits = |(said, note): &(String, String)| said == reason && note.contains(words);
    eventually(&format!("{reason} on {name}"), async || world.events(name).await.into_iter().find(fits)).await;
}
