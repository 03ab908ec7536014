//! From each release to the working tree, under steady traffic.

use std::collections::BTreeMap;

use futures::future::join_all;
use sandbox::Postgres;

use super::estate::{CHART_VALUES, Estate, LEASE_SECONDS, released_plugin};
use crate::{
    api::client::{Caller, EVER, batch, text},
    cli::support::{App, assert_has},
    ingress::support::until_warned,
    support::*,
};

macro_rules! release_points {
    ($($name:ident = $commit:literal,)*) => {$(
        mod $name {
            #[test]
            #[ignore = "builds an earlier release"]
            fn one_replica_with_sqlite_loses_nothing() {
                super::with_sqlite($commit);
            }

            #[test]
            #[ignore = "builds an earlier release, and needs PostgreSQL"]
            fn two_replicas_with_postgres_lose_nothing() {
                super::with_postgres($commit);
            }
        }
    )*};
}

release_points! {
    from_350ba0e = "350ba0e",
}

fn setup(commit: &str, database: &[&str]) -> Setup {
    // Helm 3's upgrades differ, but the first release cannot be installed on the oldest Kubernetes.
    let (install, versions) = (Install::Release(commit.into()), Some(Versions::Newest));
    Setup { install, versions, ..Setup::with_values(&[&CHART_VALUES, database].concat()) }
}

fn with_sqlite(commit: &str) {
    isolated_with(setup(commit, &["database.persistence.enabled=true"]), async |world| {
        // With this flag, the chart gets no default for a value that the release did not have.
        upgrade(&world, "--reuse-values").await;
    });
}

fn with_postgres(commit: &str) {
    isolated_with(setup(commit, &[Postgres::CHART_VALUE, "replicas=2"]), async |world| {
        let _postgres = Postgres::for_the_operator().await.unwrap();
        eventually("the database", async || (Caller::admin(&world).get("/history").await.status == 200).then_some(()))
            .await;
        upgrade(&world, "--reset-then-reuse-values").await;
    });
}

async fn upgrade(outside: &World, keep_values: &str) {
    let Estate { world, developer, mut ups, made, traffic, heartbeats: _heartbeats } = Estate::build(outside).await;
    world.surveys(1).await;
    let (tunnels, cloudflare, history) = (tunnels(&world).await, world.cloudflare().await, history(&world).await);
    let calls = world.calls().await.len();

    let release = [fixed::RELEASE, "charts/tunnel-operator", "--namespace", fixed::RELEASE_NAMESPACE];
    let flags = [keep_values, "--set=image.tag="];
    world.run_helm(&[&["upgrade"], &release[..], &flags].concat()).await;
    world.until_rolled_out().await;
    let images = ["get", "pods", "-n", fixed::RELEASE_NAMESPACE, "-o=jsonpath={..containers[*].image}"];
    let replaced = async || (!world.run_kubectl(&images).await.contains(fixed::RELEASED_TAG)).then_some(());
    eventually("the release's pods to go", replaced).await;

    // Once this one has lapsed, so has any lease that is no longer held. It makes no Cloudflare call.
    let clock = json!({"service": {"name": "none"}, "lease": {"timeoutSeconds": LEASE_SECONDS}});
    Tunnel::create(&world, "clock", clock).await.gone().await;
    world.surveys(2).await;
    for deployment in world.run_kubectl(&["get", "deployments", "-o=name"]).await.lines() {
        world.run_kubectl(&["rollout", "status", deployment]).await;
    }
    an_ingress_opts_in_to_the_router(&world).await;
    traffic.stop().await.assert_none_failed();

    assert_eq!(self::tunnels(&world).await, tunnels);
    assert_same_resources(&world.cloudflare().await, &cloudflare);
    let made_or_deleted = |call: &&sandbox::Call| matches!(call.method.as_str(), "POST" | "DELETE");
    assert_eq!(world.calls().await[calls..].iter().find(made_or_deleted), None);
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

    what_is_new_spares_an_upgraded_install(&world).await;

    // The new operator knows all that the release made for its own.
    world.run_kubectl(&["delete", "ingresses", "--all"]).await;
    for namespace in [&world.namespace, "default"] {
        world.run_kubectl(&["delete", "tunnels", "--all", "--namespace", namespace]).await;
    }
    world.delete_record("foreign.example.com").await;
    eventually("an empty account", async || world.cloudflare().await.is_empty().then_some(())).await;
}

/// Its neighbours at that hostname move with it, and are served as they were.
async fn an_ingress_opts_in_to_the_router(world: &World) {
    until_warned(world, "docs", "RouterAvailable", "rewrite-target would take effect").await;
    let tunnel = Tunnel::named(world, &world.namespace, "ingress");
    assert!(tunnel.get().await.unwrap()["spec"]["router"].is_null());
    world.run_kubectl(&["annotate", "ingress/blog", "tunnel-operator.dev/router=true"]).await;
    eventually("the router", async || tunnel.get().await.filter(|it| it["spec"]["routes"].is_null())).await;
    world.settle().await;
    tunnel
        .status_where("its last rules", |status| {
            status["rulesHash"].is_string() && status["restrictionsHash"].is_null()
        })
        .await;
}

async fn what_is_new_spares_an_upgraded_install(world: &World) {
    world.foreign_record("*.example.com").await;
    world.restart_operator().await;
    let chosen = Tunnel::create(world, "chosen", local_spec("someone", "chosen")).await;
    assert_eq!(condition(&chosen.ready().await, "ShadowsWildcard")["reason"], "ForeignWildcard");
    world.delete_record("*.example.com").await;

    // An application with inline policies gets reusable ones when they next change.
    let old = world.cloudflare().await.apps.remove(0);
    let all: Value = serde_json::from_str(&world.run_kubectl(&["get", "tunnels", "-o=json"]).await).unwrap();
    let has_it = |tunnel: &&Value| tunnel["status"]["access"]["audiences"][&old.destinations[0]] == old.aud;
    let name = text(&all["items"].as_array().unwrap().iter().find(has_it).unwrap()["metadata"]["name"]);
    let protected = Tunnel::named(world, &world.namespace, name);
    protected.edit(json!({"access": {"emails": ["new@example.net"]}})).await;
    world.gets_as("new@example.net", &old.destinations[0], 200).await;
    let new = world.cloudflare().await.app(&old.destinations[0]).unwrap().clone();
    assert_eq!((new.id, new.aud), (old.id, old.aud));
    assert!(!old.policies[0].reusable && new.policies[0].reusable);
}

/// What must last of each Tunnel, by its UID.
async fn tunnels(world: &World) -> BTreeMap<String, Value> {
    let all: Value = serde_json::from_str(&world.run_kubectl(&["get", "tunnels", "-A", "-o=json"]).await).unwrap();
    let lasting = |tunnel: &Value| {
        let status = &tunnel["status"];
        let kept = ["phase", "url", "tunnelId", "activatedAt", "expiresAt", "protected"].map(|field| &status[field]);
        let (audiences, ready) = (&status["access"]["audiences"], &condition(status, "Ready")["reason"]);
        // The operator writes an Ingress's Tunnel, and may say the same in another way. The visitors judge that.
        let is_written_by_hand = tunnel["metadata"]["annotations"]["tunnel-operator.dev/from-ingresses"].is_null();
        let own = is_written_by_hand.then_some([&tunnel["spec"], ready]);
        (text(&tunnel["metadata"]["uid"]).into(), json!([own, kept, audiences]))
    };
    all["items"].as_array().unwrap().iter().map(lasting).collect()
}

/// Rules may be written another way. The visitors judge those.
fn assert_same_resources(after: &sandbox::Snapshot, before: &sandbox::Snapshot) {
    let identities = |snapshot: &sandbox::Snapshot| {
        let tunnels = snapshot.tunnels.iter().map(|tunnel| (tunnel.id.clone(), tunnel.name.clone()));
        tunnels.chain(snapshot.apps.iter().map(|app| (app.id.clone(), app.aud.clone()))).collect::<BTreeMap<_, _>>()
    };
    assert_eq!(identities(after), identities(before));
    assert_eq!(after.records, before.records);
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
