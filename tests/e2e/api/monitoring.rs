//! What the chart offers for the database and for monitoring, and the OpenAPI document.

use std::{collections::BTreeSet, process::Command};

use sandbox::test::Output;

use super::client::*;
use crate::{cli::support::assert_has, support::*};

const ALERTS: &str = include_str!("../../../charts/tunnel-operator/files/alerts.yaml");
const DASHBOARD: &str = include_str!("../../../charts/tunnel-operator/files/dashboard.json");

async fn install(world: &World, command: &[&str], values: &str) -> Output {
    let required =
        format!("--set=cloudflare.apiToken=a,cloudflare.accountId={},cloudflare.baseDomain=a.com", fixed::ACCOUNT_ID);
    let release = ["tunnel-operator", "charts/tunnel-operator", "--namespace=watch", &required, "--set", values];
    world.helm(&[command, &release].concat()).await.unwrap()
}

#[test]
fn the_committed_openapi_document_is_the_generated_one() {
    let generated = Command::new(env!("CARGO_BIN_EXE_tunnel-operator")).arg("openapi").output().unwrap().stdout;
    let remedy = "cargo run --bin tunnel-operator openapi > docs/openapi.json";
    assert!(generated == include_bytes!("../../../docs/openapi.json"), "it is stale; run: {remedy}");

    let document: Value = serde_json::from_slice(&generated).unwrap();
    for reference in str::from_utf8(&generated).unwrap().split(r##""$ref": "#"##).skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer} leads nowhere");
    }
    for code in document["components"]["schemas"]["Code"]["enum"].as_array().unwrap() {
        assert_has(include_str!("../../../docs/reference/api.md"), text(code));
    }
}

#[test]
fn the_chart_guards_the_database() {
    shared(async |world| {
        let refusals = [
            ("replicas=2", "cannot share SQLite"),
            ("replicas=2,database.persistence.enabled=true", "cannot share SQLite"),
            ("replicas=2,database.url=sqlite://a.db", "must start with postgres://"),
            ("database.url=postgres://a,database.existingSecret=b", "not both"),
            ("database.existingSecret=b,database.persistence.enabled=true", "is for SQLite"),
        ];
        for (values, expected) in refusals {
            assert_has(&install(&world, &["template"], values).await.stderr, expected);
        }
        let shared =
            install(&world, &["template"], "replicas=2,database.url=postgres://a:hush@db/a").await.ok().unwrap();
        assert!(!shared.contains("hush"));

        for (values, warns) in
            [("replicas=1", true), ("database.persistence.enabled=true", false), ("database.existingSecret=a", false)]
        {
            let notes = install(&world, &["install", "--dry-run=client"], values).await.ok().unwrap();
            assert_eq!(notes.contains("History is not durable"), warns, "{values}");
        }
    });
}

#[test]
fn alerts_and_the_dashboard_use_metrics_that_exist() {
    shared(async |world| {
        // Some have no series until there is a Tunnel that is ready and one that is not.
        Tunnel::create(&world, "up", local_spec(&world.namespace, &world.namespace)).await.ready().await;
        Tunnel::create(&world, "down", json!({"service": {"name": "none"}})).await.blocked("ServiceNotFound").await;
        let page = world.http.get(format!("{}/metrics", base_url())).send().await.unwrap().text().await.unwrap();
        let served: BTreeSet<_> = page.lines().filter_map(|line| line.split([' ', '{']).next()).collect();

        let queries = [ALERTS, DASHBOARD].concat();
        let names = queries.split("{job=").filter_map(|before| before.rsplit([' ', '(', '"']).next());
        let used: BTreeSet<_> = names.take(queries.matches("{job=").count()).collect();
        assert!(
            used.contains("cleanup_jobs_failed_total") && used.is_subset(&served),
            "{:?}",
            used.difference(&served)
        );
        for name in used {
            assert_has(include_str!("../../../docs/reference/api.md"), name.trim_end_matches("_bucket"));
        }
    });
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_queries_and_the_alerts_fire() {
    shared(async |world| {
        let all =
            "monitoring.alerts.enabled=true,monitoring.serviceMonitor.enabled=true,monitoring.dashboard.enabled=true";
        let rendered = install(&world, &["template", "--show-only=templates/monitoring.yaml"], all).await.ok().unwrap();
        let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered).unwrap();
        let of_kind = |kind: &str| objects.iter().find(|object| object["kind"] == kind).unwrap();
        assert_eq!(of_kind("ServiceMonitor")["spec"]["endpoints"][0]["port"], "http");

        let dashboard: Value =
            serde_json::from_str(text(&of_kind("ConfigMap")["data"]["tunnel-operator.json"])).unwrap();
        let queries =
            dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
        let as_rule = |(index, query): (usize, &Value)| json!({"record": format!("panel_{index}"), "expr": text(&query["expr"]).replace("$__rate_interval", "5m")});
        let panels =
            json!({"groups": [{"name": "panels", "rules": queries.enumerate().map(as_rule).collect::<Value>()}]});

        let folder = tempfile::tempdir().unwrap();
        let write = |name: &str, content: String| {
            let path = folder.path().join(name);
            std::fs::write(&path, content).unwrap();
            path.display().to_string()
        };
        let alerts = write("alerts.yaml", of_kind("PrometheusRule")["spec"].to_string());
        let panels = write("panels.yaml", panels.to_string());
        world.run("promtool", &["check", "rules", &alerts, &panels], "").await.unwrap().ok().unwrap();
        let cases = write("cases.yaml", include_str!("alert_cases.yaml").into());
        world.run("promtool", &["test", "rules", &cases], "").await.unwrap().ok().unwrap();
    });
}
