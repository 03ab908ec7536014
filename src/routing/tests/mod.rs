//! The translator among manifests, with a controller that grants and publishes whatever it is asked for.

mod check;
mod closed;
mod golden;
mod ingresses;
mod neighbours;
mod serving;
mod status;
mod world;

use serde_json::{Value, json};

use self::world::World;

const NGINX: &str = "nginx.ingress.kubernetes.io";
const ACCESS: &str = "tunnel-operator.dev/access";
const SHOP: &str = "shop.apps.example.com";
const WILDCARD: &str = "*.apps.example.com";
const DOMAINS: &str = "--domains=[{name: apps.example.com, gateways: [platform]}, {name: both.apps.example.com, namespaces: [shop, wiki]}]";

/// With the Gateway `platform/shared`, whose listener `web` has the wildcard and takes every namespace's routes.
fn with_gateway(objects: impl IntoIterator<Item = Value>) -> World {
    World::with(&[DOMAINS], [gateway("shared", WILDCARD)].into_iter().chain(objects))
}

fn gateway(name: &str, hostname: &str) -> Value {
    let allowed = json!({"namespaces": {"from": "All"}});
    let listener =
        json!({"name": "web", "hostname": hostname, "port": 80, "protocol": "HTTP", "allowedRoutes": allowed});
    let spec = json!({"gatewayClassName": "cloudflare-tunnel", "listeners": [listener]});
    json!({"kind": "Gateway", "metadata": {"namespace": "platform", "name": name}, "spec": spec})
}

/// It leads to the Service `web`.
fn route(namespace: &str, name: &str, hostname: &str, path: &str) -> Value {
    let rule = json!({"matches": [{"path": {"value": path}}], "backendRefs": [{"name": "web", "port": 80}]});
    let spec =
        json!({"parentRefs": [{"name": "shared", "namespace": "platform"}], "hostnames": [hostname], "rules": [rule]});
    json!({"kind": "HTTPRoute", "metadata": {"namespace": namespace, "name": name}, "spec": spec})
}

/// At `NAME.apps.example.com`.
fn below(namespace: &str, name: &str) -> Value {
    route(namespace, name, &format!("{name}.apps.example.com"), "/")
}

/// In namespace `shop`.
fn ingress(name: &str, host: &str, paths: &[&str], service: &str) -> Value {
    let backend = json!({"service": {"name": service, "port": {"number": 80}}});
    let path = |path: &&str| json!({"path": path, "pathType": "ImplementationSpecific", "backend": backend});
    let rule = json!({"host": host, "http": {"paths": paths.iter().map(path).collect::<Value>()}});
    let spec = json!({"ingressClassName": "cloudflare-tunnel", "rules": [rule]});
    json!({"kind": "Ingress", "metadata": {"namespace": "shop", "name": name}, "spec": spec})
}

fn tunnel(spec: Value) -> Value {
    json!({"kind": "Tunnel", "metadata": {"namespace": "shop", "name": "site"}, "spec": spec})
}

fn annotated(mut object: Value, key: &str, value: &str) -> Value {
    object["metadata"]["annotations"][key] = json!(value);
    object
}

fn with_login(object: Value, email: &str) -> Value {
    annotated(object, ACCESS, &format!("emails: [{email}]"))
}

fn with_address_list(object: Value) -> Value {
    annotated(object, &format!("{NGINX}/whitelist-source-range"), "10.0.0.0/8")
}

fn served(service: &str, namespace: &str) -> Result<String, u16> {
    Ok(format!("{service}.{namespace}.svc"))
}
