//! From the last release to the working tree, under steady traffic.

use std::collections::BTreeMap;

use futures::future::join_all;
use sandbox::Postgres;

use super::{
    estate::{CHART_VALUES, Estate, HANDED_OVER, HELD, LEASE_SECONDS, assert_old_record_is_back, released_plugin},
    released,
    resources::{assert_same_resources, delete_everywhere},
};
use crate::{
    api::client::{Caller, EVER, batch, text},
    cli::support::{App, assert_has},
    support::*,
};

#[test]
#[ignore = "builds the last release"]
fn one_replica_with_sqlite_loses_nothing() {
    isolated_with(released(&[&CHART_VALUES[..], &["database.persistence.enabled=true"]].concat()), async |world| {
        // With this flag, the chart gets no default for a value that the release did not have.
        upgrade(&world, "--reuse-values").await;
    });
}

#[test]
#[ignore = "builds the last release, and needs PostgreSQL"]
fn two_replicas_with_postgres_lose_nothing() {
    isolated_with(released(&[&CHART_VALUES[..], &[Postgres::CHART_VALUE, "replicas=2"]].concat()), async |world| {
        let _postgres = Postgres::for_the_operator().await.unwrap();
        eventually("the database", async || (Caller::admin(&world).get("/history").await.status == 200).then_some(()))
            .await;
        upgrade(&world, "--reset-then-reuse-values").await;
    });
}

async fn upgrade(outside: &World, keep_values: &str) {
    let Estate { world, developer, mut ups, made, traffic, heartbeats: _heartbeats } = Estate::build(outside).await;
    world.resyncs(1).await;
    let (tunnels, cloudflare, history) = (tunnels(&world).await, world.cloudflare().await, history(&world).await);
    let calls = world.calls().await.len();

    let release = [fixed::RELEASE, "charts/tunnel-operator", "--namespace", fixed::RELEASE_NAMESPACE];
    let flags = [keep_values, "--set=image.tag="];
    world.run_helm(&[&["upgrade"], &release[..], &flags].concat()).await;
    world.until_rolled_out().await;
    let images = ["get", "pods", "--all-namespaces", "-o=jsonpath={..image}"];
    let replaced = async || (!world.run_kubectl(&images).await.contains(fixed::RELEASED_TAG)).then_some(());
    eventually("the release's operator and routers to go", replaced).await;

    // Once this one has lapsed, so has any lease that is no longer held. It makes no Cloudflare call.
    let clock = json!({"service": {"name": "none"}, "lease": {"timeoutSeconds": LEASE_SECONDS}});
    Tunnel::create(&world, "clock", clock).await.gone().await;
    world.resyncs(2).await;
    until_all_are_rolled_out(&world).await;
    traffic.stop().await.assert_none_failed();

    assert_eq!(self::tunnels(&world).await, tunnels);
    // The one addition is a record for the hostname that two namespaces ask for, which names the holder.
    let mut upgraded = world.cloudflare().await;
    let added: Vec<_> = upgraded.records.extract_if(.., |record| record.name == HELD).collect();
    assert!(matches!(&added[..], [record] if record.comment.as_ref().unwrap().contains(" for ")), "{added:#?}");
    assert_same_resources(&upgraded, &cloudflare);
    let mut made_or_deleted = world.calls().await.split_off(calls);
    made_or_deleted
        .retain(|call| matches!(call.method.as_str(), "POST" | "DELETE") && !call.path.ends_with("/purge_cache"));
    assert!(matches!(&made_or_deleted[..], [call] if call.path.contains("/dns_records")), "{made_or_deleted:#?}");
    for (after, before) in self::history(&world).await.iter().zip(&history) {
        assert!(!before.is_empty() && after.starts_with(before), "{before:#?}\nbecame\n{after:#?}");
    }
    made.runner.upload(&made.id, batch(["/after"])).await.ok();
    let logged = Caller::admin(&world).column("/tunnels/made/requests", "path").await;
    assert_eq!(logged, ["/before", "/the-upgrade", "/after"]);

    // The `up` that has run all along still reports its traffic, and both plugins can read it.
    world.visit("laptop.example.com", "/after-the-upgrade").await.unwrap();
    released_plugin(&developer, "logs -f laptop").prints("/after-the-upgrade").await;
    assert_has(&developer.run("logs laptop").await, "/after-the-upgrade");
    for up in &mut ups {
        up.interrupt().await;
        assert!(!up.stderr().contains("lapsed"), "{}", up.stderr());
    }
    released_plugin(&developer, "doctor").succeeds().await;
    let mut up = released_plugin(&developer, &format!("up --port {} --url later", App::start().port));
    up.prints("https://later.example.com").await;
    assert_eq!(world.page("later.example.com").await.as_deref(), Some(App::GREETING));
    up.interrupt().await;

    // The new operator knows all that the release made for its own, and what it replaced.
    Tunnel::named(&world, "shop", "records").remove().await;
    assert_old_record_is_back(&world).await;
    delete_everywhere(&world, "ingresses,gateways,tunnels").await;
    for name in ["foreign.example.com", "manual.example.com", HANDED_OVER] {
        world.delete_record(name).await;
    }
    eventually("an empty account", async || world.cloudflare().await.is_empty().then_some(())).await;
}

/// The old pods are gone too, so the visitors have seen all that a rollout does to them.
async fn until_all_are_rolled_out(world: &World) {
    let names = [
        "get",
        "deployments",
        "--all-namespaces",
        "--no-headers",
        "-o=custom-columns=:metadata.namespace,:metadata.name",
    ];
    for line in world.run_kubectl(&names).await.lines() {
        let (namespace, name) = line.split_once(' ').unwrap();
        world.run_kubectl(&["rollout", "status", "deployment", name.trim(), "--namespace", namespace]).await;
    }
    let stopping = ["get", "pods", "--all-namespaces", "-o=jsonpath={..deletionTimestamp}"];
    eventually("the old pods to go", async || world.run_kubectl(&stopping).await.is_empty().then_some(())).await;
}

/// What must last of each Tunnel, by its UID.
async fn tunnels(world: &World) -> BTreeMap<String, Value> {
    let all: Value = serde_json::from_str(&world.run_kubectl(&["get", "tunnels", "-A", "-o=json"]).await).unwrap();
    let lasting = |tunnel: &Value| {
        let status = &tunnel["status"];
        let kept = ["phase", "url", "tunnelId", "activatedAt", "expiresAt", "protected"].map(|field| &status[field]);
        let (audiences, ready) = (&status["access"]["audiences"], &condition(status, "Ready")["reason"]);
        // The operator writes the rest of the spec of a Tunnel with a router, and may say the same in another way.
        let patched = [&tunnel["spec"]["connector"], &tunnel["spec"]["access"]];
        let own = tunnel["spec"]["router"].is_null().then_some([&tunnel["spec"], ready]);
        (text(&tunnel["metadata"]["uid"]).into(), json!([own, patched, kept, audiences]))
    };
    all["items"].as_array().unwrap().iter().map(lasting).collect()
}

/// The rows of each table. Later ones may follow them.
async fn history(world: &World) -> Vec<Vec<Value>> {
    let admin = Caller::admin(world);
    let mut paths = vec!["/audit".to_owned(), "/tunnels/telemetry".into()];
    for slug in ["stopped", "lapsed", "made"] {
        paths.extend([format!("/tunnels/{slug}/requests"), format!("/tunnels/{slug}/metrics?{EVER}")]);
    }
    let rows = async |path: &String| admin.get(path).await.ok().as_array().unwrap().clone();
    let mut tables = join_all(paths.iter().map(rows)).await;
    tables.push(rows(&"/history".into()).await.into_iter().filter(|row| row["status"] == "stopped").collect());
    tables
}
