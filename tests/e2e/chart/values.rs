//! What the values render to.

use std::{fs, process::Command};

use crate::{
    cli::support::assert_has,
    support::{chart::*, *},
};

fn operator_pod(rendered: &sandbox::test::Output) -> Value {
    of_kind(rendered, "Deployment")[0]["spec"]["template"].clone()
}

#[test]
fn the_chart_lints_and_names_a_bad_value() {
    output_of(offline("helm").args(["lint", "--strict", CHART])).ok().unwrap();
    output_of(offline("helm").args(["lint", "--strict", CHART, &required_values()])).ok().unwrap();
    let cases = [
        ("cloudflare.apiToken=", "set cloudflare.apiToken"),
        ("cloudflare.accountId=", "set cloudflare.accountId"),
        ("cloudflare.baseDomain=", "set cloudflare.baseDomain"),
        ("cloudflare.existingSecret=mine", "not both"),
        ("leaseTimeoutSec=1", "leaseTimeoutSec"),
        ("maxActiveTunels=3", "maxActiveTunels"),
        ("router.resources.limit.cpu=1", "limit"),
    ];
    for (value, expected) in cases {
        let output = template(&["--set", value]);
        assert!(!output.success && output.stderr.contains(expected), "{value}: {output:?}");
    }
}

#[test]
fn the_operators_pod_passes_the_strictest_pod_security_level() {
    shared(async |world| {
        world
            .run_kubectl(&["label", "namespace", &world.namespace, "pod-security.kubernetes.io/warn=restricted"])
            .await;
        let required = required_values();
        let args = ["template", CHART, &required, "-n", &world.namespace, "--show-only=templates/deployment.yaml"];
        let deployment = world.run_helm(&args).await;
        let output = world.kubectl_with_input(&["apply", "--dry-run=server", "-f", "-"], &deployment).await.unwrap();
        assert!(output.success && output.stderr.is_empty(), "{output:?}");
    });
}

#[test]
fn it_can_be_a_conditional_subchart_and_a_kustomize_base() {
    let folder = tempfile::tempdir().unwrap();
    let parent = folder.path();
    let dependency = json!({"name": "tunnel-operator", "version": "*", "condition": "tunnel-operator.enabled"});
    let chart = json!({"apiVersion": "v2", "name": "platform", "version": "1.0.0", "dependencies": [dependency]});
    fs::write(parent.join("Chart.yaml"), chart.to_string()).unwrap();
    fs::create_dir(parent.join("charts")).unwrap();
    output_of(Command::new("cp").args(["-r", CHART]).arg(parent.join("charts"))).ok().unwrap();
    let cloudflare = json!({"existingSecret": "a", "accountId": fixed::ACCOUNT_ID, "baseDomain": "a.com"});
    for enabled in [true, false] {
        let values = json!({"tunnel-operator": {"enabled": enabled, "cloudflare": cloudflare}});
        fs::write(parent.join("values.yaml"), values.to_string()).unwrap();
        let rendered = output_of(offline("helm").arg("template").arg(parent)).ok().unwrap();
        assert_eq!(rendered.contains("kind: Deployment"), enabled);
    }

    let release = json!({
        "name": "tunnel-operator", "releaseName": "tunnel-operator", "namespace": "tunnel-system",
        "valuesInline": {"cloudflare": cloudflare, "uninstall": {"deleteTunnels": true}},
    });
    fs::write(parent.join("kustomization.yaml"), json!({"helmCharts": [release]}).to_string()).unwrap();
    let mut kustomize = offline("kubectl");
    kustomize.args(["kustomize", "--enable-helm", "--helm-command"]).arg(sandbox::test::tool("helm")).arg(parent);
    let built = output_of(&mut kustomize).ok().unwrap();
    assert!(built.contains("kind: Deployment") && !built.contains("kind: Job"), "{built}");
}

#[test]
fn extra_environment_replaces_the_charts_and_labels_stay_text() {
    let from_secret = json!({"secretKeyRef": {"name": "db", "key": "url"}});
    let extra = json!([
        {"name": "LOG_LEVEL", "value": "warn"},
        {"name": "DATABASE_URL", "valueFrom": from_secret},
        {"name": "MAX_TUNNELS", "value": 1_000_000},
        {"name": "LOG_LEVEL", "value": "debug"},
        {"name": "PORT", "value": "8080"},
    ]);
    let labels = json!({"team": "a: b", "cost-centre": 7, "app.kubernetes.io/name": "mine"});
    let pod = operator_pod(&template_with(
        json!({"extraEnv": extra, "podLabels": labels, "podAnnotations": {"scrape": true}}),
    ));
    let env = pod["spec"]["containers"][0]["env"].as_array().unwrap();
    let named = |name: &str| env.iter().filter(|variable| variable["name"] == name).collect::<Vec<_>>();
    assert_eq!(named("LOG_LEVEL"), [&extra[3]]);
    assert_eq!(named("DATABASE_URL"), [&extra[1]]);
    assert_eq!(named("MAX_TUNNELS"), [&json!({"name": "MAX_TUNNELS", "value": "1000000"})]);
    let labels = ["team", "cost-centre", "app.kubernetes.io/name"].map(|key| &pod["metadata"]["labels"][key]);
    assert_eq!(labels, ["a: b", "7", "tunnel-operator"]);
    assert_eq!(pod["metadata"]["annotations"]["scrape"], "true");

    for (values, expected) in [
        (json!({"extraEnv": [{"name": "PORT", "value": "9000"}]}), "set the value port"),
        (json!({"proxyPort": 8080}), "proxyPort must differ from port"),
        (json!({"managers": [{"kind": "ServiceAccount", "name": "ci"}]}), "namespace"),
    ] {
        assert_has(&template_with(values).stderr, expected);
    }
    assert_eq!(of_kind(&template(&["--set=port=8081"]), "ConfigMap")[0]["data"]["port"], "8082");
}

#[test]
fn nothing_need_be_bound_to_everyone() {
    for users in [json!([]), json!([{"kind": "Group", "name": "developers"}])] {
        assert!(!template_with(json!({"pluginUsers": users})).ok().unwrap().contains("system:authenticated"));
    }
}

#[test]
fn the_ingress_class_is_named_after_the_install_unless_the_admin_says_otherwise() {
    let rendered = |values: &str| template(&["--set", values]).ok().unwrap();
    for (values, name) in [("className=eu", "cloudflare-tunnel-eu"), ("ingressClass.name=public", "public")] {
        let manifests = rendered(values);
        assert!(manifests.contains(&format!("kind: IngressClass\nmetadata:\n  name: \"{name}\"")), "{manifests}");
        assert!(manifests.contains(&format!("INGRESS_CLASS\n              value: \"{name}\"")), "{manifests}");
    }
    let without = rendered("ingressClass.enabled=false").replace("gateway.networking.k8s.io", "");
    assert!(!without.contains("networking.k8s.io"));
}

#[test]
fn the_operators_replicas_are_spread_over_nodes_that_have_no_zone() {
    let pod = operator_pod(&template_with(json!({"affinity": {"nodeAffinity": {}}})))["spec"].take();
    let constraints = pod["topologySpreadConstraints"].as_array().unwrap();
    assert_eq!(constraints.iter().map(|it| &it["topologyKey"]).collect::<Vec<_>>(), ["kubernetes.io/hostname"]);
    let avoided = &pod["affinity"]["podAntiAffinity"]["preferredDuringSchedulingIgnoredDuringExecution"][0];
    assert_eq!(avoided["podAffinityTerm"]["topologyKey"], "topology.kubernetes.io/zone");
    assert_eq!(pod["affinity"]["nodeAffinity"], json!({}));
}
