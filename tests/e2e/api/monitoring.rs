//! What the chart offers for monitoring, and the OpenAPI document.

use std::{collections::BTreeSet, process::Command};

use super::client::*;
use crate::{
    cli::support::assert_has,
    support::{
        chart::{output_of, template},
        *,
    },
};

const ALERTS: &str = include_str!("../../../charts/tunnel-operator/files/alerts.yaml");
const DASHBOARD: &str = include_str!("../../../charts/tunnel-operator/files/dashboard.json");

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
fn alerts_and_the_dashboard_use_metrics_that_exist() {
    shared(async |world| {
        // Some have no series until there is a Tunnel that is ready and one that is not.
        Tunnel::create(&world, "up", local_spec(&world.namespace, &world.namespace)).await.ready().await;
        Tunnel::create(&world, "down", json!({"service": {"name": "none"}})).await.blocked("ServiceNotFound").await;
        world.put(restricted_ingress("closed", &format!("{}-closed.example.com", world.namespace), "/")).await;
        let page = async || once(world.http.get(format!("{}/metrics", base_url()))).await.body;
        let page =
            eventually("a closed route", async || Some(page().await).filter(|it| it.contains("routes_closed{"))).await;
        let served: BTreeSet<_> = page.lines().filter_map(|line| line.split([' ', '{']).next()).collect();

        let queries = [ALERTS, DASHBOARD].concat();
        let names = queries.split("{job=").filter_map(|before| before.rsplit([' ', '(', '"']).next());
        let (of_routers, used): (BTreeSet<_>, BTreeSet<_>) =
            names.take(queries.matches("{job=").count()).partition(|name| name.starts_with("tunnel_router_"));
        assert_eq!(of_routers, BTreeSet::from(crate::gateway::incidents::WATCHED_METRICS));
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
    let all = "monitoring.alerts.enabled=true,monitoring.serviceMonitor.enabled=true,monitoring.dashboard.enabled=true";
    let rendered =
        template(&["--namespace=watch", "--show-only=templates/monitoring.yaml", "--set", all]).ok().unwrap();
    let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered).unwrap();
    let of_kind = |kind: &str| objects.iter().find(|object| object["kind"] == kind).unwrap();
    assert_eq!(of_kind("ServiceMonitor")["spec"]["endpoints"][0]["port"], "http");
    assert_eq!(of_kind("PodMonitor")["spec"]["podMetricsEndpoints"][0]["port"], "router");

    let dashboard: Value = serde_json::from_str(text(&of_kind("ConfigMap")["data"]["tunnel-operator.json"])).unwrap();
    let queries = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let as_rule = |(index, query): (usize, &Value)| json!({"record": format!("panel_{index}"), "expr": text(&query["expr"]).replace("$__rate_interval", "5m")});
    let panels = json!({"groups": [{"name": "panels", "rules": queries.enumerate().map(as_rule).collect::<Value>()}]});

    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: String| {
        let path = folder.path().join(name);
        std::fs::write(&path, content).unwrap();
        path.display().to_string()
    };
    let alerts = write("alerts.yaml", of_kind("PrometheusRule")["spec"].to_string());
    let panels = write("panels.yaml", panels.to_string());
    output_of(Command::new("promtool").args(["check", "rules", &alerts, &panels])).ok().unwrap();
    let cases = write("cases.yaml", include_str!("alert_cases.yaml").into());
    output_of(Command::new("promtool").args(["test", "rules", &cases])).ok().unwrap();
}
