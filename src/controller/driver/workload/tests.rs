//! The Deployment that a Tunnel's spec and the admin's settings add up to.

use k8s_openapi::api::apps::v1::Deployment;
use serde_json::{Value, json};

use super::manifests::Manifests;
use crate::{
    controller::{Settings, workload::PodTemplate},
    resource::Tunnel,
};

fn deployment(flags: &[&str], spec: Value, old: Option<&Value>) -> Value {
    let (settings, tunnel) = (Settings::fixture(flags), Tunnel::fixture("shop", "web", spec));
    let old: Option<Deployment> = old.map(|old| serde_json::from_value(old.clone()).unwrap());
    let template = PodTemplate { table_revision: tunnel.spec.router.as_ref().and(Some(1)), ..PodTemplate::default() };
    json!(Manifests { settings: &settings, tunnel: &tunnel }.deployment(&template, old.as_ref()))
}

fn template(flags: &[&str], spec: Value) -> Value {
    deployment(flags, spec, None)["spec"]["template"].take()
}

#[test]
fn the_router_is_sized_by_the_tenant_or_the_admin_or_else_like_cloudflared() {
    let limit = |memory: &str| json!({"limits": {"memory": memory}});
    let limits = |flags: &[&str], connector: Value| {
        let pod = template(flags, json!({"router": {}, "connector": connector}))["spec"].take();
        ["containers", "initContainers"].map(|list| pod[list][0]["resources"]["limits"]["memory"].clone())
    };
    let for_cloudflared = "--connector-placement={resources: {limits: {memory: 100Mi}}}";
    let for_both = [for_cloudflared, "--router-resources={limits: {memory: 200Mi}}"];

    assert_eq!(limits(&[], json!({})), ["256Mi", "256Mi"]);
    assert_eq!(limits(&[for_cloudflared], json!({"resources": {}})), ["100Mi", "100Mi"]);
    assert_eq!(limits(&[for_cloudflared], json!({"resources": limit("1Gi")})), ["1Gi", "1Gi"]);
    assert_eq!(limits(&for_both, json!({"resources": limit("1Gi")})), ["1Gi", "200Mi"]);
    assert_eq!(limits(&for_both, json!({"routerResources": limit("2Gi")})), ["100Mi", "2Gi"]);
}

#[test]
fn a_shared_gateway_gets_two_pods_unless_someone_sets_a_count() {
    let count = |flags: &[&str], spec: Value, old| deployment(flags, spec, old)["spec"]["replicas"].take();
    let (private, shared) = (json!({"router": {}}), json!({"router": {"shared": true}}));
    assert_eq!(count(&[], private.clone(), None), 1);
    assert_eq!(count(&[], shared.clone(), None), 2);
    assert_eq!(count(&["--connector-placement={replicas: 1}"], shared.clone(), None), 1);
    assert_eq!(count(&[], json!({"router": {"shared": true}, "connector": {"replicas": 1}}), None), 1);

    let lone = deployment(&[], private, None);
    let mut scaled = lone.clone();
    scaled["spec"]["replicas"] = json!(5);
    assert_eq!(count(&[], shared.clone(), Some(&lone)), 2);
    assert_eq!(count(&[], shared, Some(&scaled)), 5);
}

#[test]
fn spreading_over_nodes_needs_no_zone_label_and_keeps_the_admins_affinity() {
    let pod = template(&["--connector-placement={affinity: {nodeAffinity: {}}}"], json!({}))["spec"].take();
    let constraints = pod["topologySpreadConstraints"].as_array().unwrap();
    assert_eq!(constraints.iter().map(|it| &it["topologyKey"]).collect::<Vec<_>>(), ["kubernetes.io/hostname"]);
    let avoided = &pod["affinity"]["podAntiAffinity"]["preferredDuringSchedulingIgnoredDuringExecution"][0];
    assert_eq!(avoided["podAffinityTerm"]["topologyKey"], "topology.kubernetes.io/zone");
    assert_eq!(pod["affinity"]["nodeAffinity"], json!({}));
}

#[test]
fn istio_is_asked_to_start_its_proxy_before_a_router() {
    let asked = |spec| template(&[], spec)["metadata"]["annotations"]["sidecar.istio.io/nativeSidecar"].take();
    assert_eq!(asked(json!({"router": {}})), "true");
    assert_eq!(asked(json!({})), Value::Null);
}
