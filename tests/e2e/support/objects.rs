//! Any kind of object through the API, which costs a fiftieth of a run of kubectl.

use kube::{
    Api,
    api::{ApiResource, DynamicObject, GroupVersionKind, Patch, PatchParams},
};
use sandbox::World;
use serde_json::{Value, json};

/// As kubectl names it, its `apiVersion`, and its kind.
const KINDS: [(&str, &str, &str); 11] = [
    ("crd", "apiextensions.k8s.io/v1", "CustomResourceDefinition"),
    ("deployment", "apps/v1", "Deployment"),
    ("gatewayclass", "gateway.networking.k8s.io/v1", "GatewayClass"),
    ("httproute", "gateway.networking.k8s.io/v1", "HTTPRoute"),
    ("ingress", "networking.k8s.io/v1", "Ingress"),
    ("pdb", "policy/v1", "PodDisruptionBudget"),
    ("pod", "v1", "Pod"),
    ("role", "rbac.authorization.k8s.io/v1", "Role"),
    ("rolebinding", "rbac.authorization.k8s.io/v1", "RoleBinding"),
    ("secret", "v1", "Secret"),
    ("tunnel", "tunnel-operator.dev/v1alpha1", "Tunnel"),
];
const CLUSTER_WIDE: [&str; 2] = ["CustomResourceDefinition", "GatewayClass"];

fn api(world: &World, api_version: &str, kind: &str) -> Api<DynamicObject> {
    let (group, version) = api_version.split_once('/').unwrap_or(("", api_version));
    let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind));
    match CLUSTER_WIDE.contains(&kind) {
        true => Api::all_with(world.client.clone(), &resource),
        false => Api::namespaced_with(world.client.clone(), &world.namespace, &resource),
    }
}

fn api_named(world: &World, name: &str) -> Api<DynamicObject> {
    let (_, api_version, kind) = KINDS.iter().find(|known| known.0 == name).unwrap_or_else(|| panic!("no kind {name}"));
    api(world, api_version, kind)
}

pub async fn get(world: &World, reference: &str) -> Option<Value> {
    let (kind, name) = reference.split_once('/').unwrap();
    api_named(world, kind).get_opt(name).await.unwrap().map(|object| json!(object))
}

pub async fn list(world: &World, kind: &str) -> Vec<Value> {
    api_named(world, kind).list(&Default::default()).await.unwrap().into_iter().map(|object| json!(object)).collect()
}

pub async fn apply(world: &World, object: &Value) {
    let api = api(world, object["apiVersion"].as_str().unwrap(), object["kind"].as_str().unwrap());
    let params = PatchParams::apply("test").force().validation_strict();
    api.patch(object["metadata"]["name"].as_str().unwrap(), &params, &Patch::Apply(object)).await.unwrap();
}
