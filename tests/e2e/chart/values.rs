//! What the values render to.

use std::fs;

use super::helm::{CHART, helm, of_kind, render, required_values};
use crate::{cli::support::assert_has, support::*};

#[test]
fn the_chart_lints_and_names_a_bad_value() {
    shared(async |world| {
        let required = required_values();
        world.run_helm(&["lint", "--strict", CHART]).await;
        world.run_helm(&["lint", "--strict", CHART, &required]).await;
        let cases = [
            ("cloudflare.apiToken=", "set cloudflare.apiToken"),
            ("cloudflare.accountId=", "set cloudflare.accountId"),
            ("cloudflare.baseDomain=", "set cloudflare.baseDomain"),
            ("cloudflare.existingSecret=mine", "not both"),
            ("leaseTimeoutSec=1", "leaseTimeoutSec"),
            ("maxActiveTunels=3", "maxActiveTunels"),
        ];
        for (value, expected) in cases {
            let output = world.helm(&["template", CHART, &required, "--set", value]).await.unwrap();
            assert!(!output.success && output.stderr.contains(expected), "{value}: {output:?}");
        }

        // The operator's own pod passes the strictest Pod Security level.
        world
            .run_kubectl(&["label", "namespace", &world.namespace, "pod-security.kubernetes.io/warn=restricted"])
            .await;
        let args = ["template", CHART, &required, "-n", &world.namespace, "--show-only=templates/deployment.yaml"];
        let deployment = world.run_helm(&args).await;
        let output = world.kubectl_with_input(&["apply", "--dry-run=server", "-f", "-"], &deployment).await.unwrap();
        assert!(output.success && output.stderr.is_empty(), "{output:?}");
    });
}

#[test]
fn it_can_be_a_conditional_subchart_and_a_kustomize_base() {
    shared(async |world| {
        let folder = tempfile::tempdir().unwrap();
        let parent = folder.path().to_str().unwrap();
        let dependency = json!({"name": "tunnel-operator", "version": "*", "condition": "tunnel-operator.enabled"});
        let chart = json!({"apiVersion": "v2", "name": "platform", "version": "1.0.0", "dependencies": [dependency]});
        fs::write(folder.path().join("Chart.yaml"), chart.to_string()).unwrap();
        fs::create_dir(folder.path().join("charts")).unwrap();
        world.run("cp", &["-r", CHART, &format!("{parent}/charts")], "").await.unwrap().ok().unwrap();
        let cloudflare = json!({"existingSecret": "a", "accountId": fixed::ACCOUNT_ID, "baseDomain": "a.com"});
        for enabled in [true, false] {
            let values = json!({"tunnel-operator": {"enabled": enabled, "cloudflare": cloudflare}}).to_string();
            let rendered = world.run("helm", &["template", parent, "--values=-"], &values).await.unwrap().ok().unwrap();
            assert_eq!(rendered.contains("kind: Deployment"), enabled);
        }

        let release = json!({
            "name": "tunnel-operator", "releaseName": "tunnel-operator", "namespace": "tunnel-system",
            "valuesInline": {"cloudflare": cloudflare, "uninstall": {"deleteTunnels": true}},
        });
        fs::write(folder.path().join("kustomization.yaml"), json!({"helmCharts": [release]}).to_string()).unwrap();
        let built = world.run("kubectl", &["kustomize", "--enable-helm", parent], "").await.unwrap().ok().unwrap();
        assert!(built.contains("kind: Deployment") && !built.contains("kind: Job"), "{built}");
    });
}

#[test]
fn extra_environment_replaces_the_charts_and_labels_stay_text() {
    shared(async |world| {
        let from_secret = json!({"secretKeyRef": {"name": "db", "key": "url"}});
        let extra = json!([
            {"name": "LOG_LEVEL", "value": "warn"},
            {"name": "DATABASE_URL", "valueFrom": from_secret},
            {"name": "MAX_TUNNELS", "value": 1_000_000},
            {"name": "LOG_LEVEL", "value": "debug"},
            {"name": "PORT", "value": "8080"},
        ]);
        let labels = json!({"team": "a: b", "cost-centre": 7, "app.kubernetes.io/name": "mine"});
        let objects =
            render(&world, json!({"extraEnv": extra, "podLabels": labels, "podAnnotations": {"scrape": true}})).await;
        let pod = &of_kind(&objects, "Deployment")[0]["spec"]["template"];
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
            assert_has(&helm(&world, &["template"], values).await.stderr, expected);
        }
        let objects = render(&world, json!({"port": 8081})).await;
        assert_eq!(of_kind(&objects, "ConfigMap")[0]["data"]["port"], "8082");
    });
}

#[test]
fn nothing_need_be_bound_to_everyone() {
    shared(async |world| {
        for users in [json!([]), json!([{"kind": "Group", "name": "developers"}])] {
            let rendered = helm(&world, &["template"], json!({"pluginUsers": users})).await.ok().unwrap();
            assert!(!rendered.contains("system:authenticated"));
        }
    });
}

#[test]
fn the_ingress_class_is_named_after_the_install_unless_the_admin_says_otherwise() {
    shared(async |world| {
        let required = required_values();
        let template = async |values: &str| world.run_helm(&["template", CHART, &required, "--set", values]).await;
        for (values, name) in [("className=eu", "cloudflare-tunnel-eu"), ("ingressClass.name=public", "public")] {
            let manifests = template(values).await;
            assert!(manifests.contains(&format!("kind: IngressClass\nmetadata:\n  name: \"{name}\"")), "{manifests}");
            assert!(manifests.contains(&format!("INGRESS_CLASS\n              value: \"{name}\"")), "{manifests}");
        }
        let without = template("ingressClass.enabled=false").await.replace("gateway.networking.k8s.io", "");
        assert!(!without.contains("networking.k8s.io"));
    });
}
