//! What users stored under 350ba0e still opens: Tunnels, the marks in Cloudflare, generated slugs and the database.
//!
//! The files in `stored/` were taken from a sandbox that ran that commit with `installId=stored`.
//! `replies.json` is what its API answered. They stand for users' data, so never regenerate them.

use kube::api::Patch;
use sandbox::Snapshot;
use sqlx::{Connection, SqliteConnection};

use super::resources::{assert_same_resources, delete_everywhere};
use crate::{
    api::client::{Caller, text},
    support::*,
};

const VALUES: [&str; 9] = [
    "installId=stored",
    "replicas=0",
    "driftIntervalSec=2",
    "sweep.graceSec=1",
    "leaseTimeoutSec=600",
    "connector.drainSec=1",
    "metricsRetention=36500d,requestRetention=36500d",
    "domains[0].name=example.org",
    "domains[1].name=pr.example.com,domains[1].namespaces={shop}",
];
const GENERATED: &str = "xk06hsfd.example.com";
const VISITOR: &str = "visitor@example.com";

#[test]
fn all_that_350ba0e_stored_opens_whole() {
    isolated(&VALUES, async |outside| {
        let world = outside.neighbour("shop").await;
        create_backends(&world).await;
        let (tunnels, cloudflare) = restore(&world).await;
        world.scale_operator(1).await;

        world.reaches("shop.example.com/api/orders", "api").await;
        for hostname in [GENERATED, "any.pr.example.com", "preview.example.com", "borrowed.example.com"] {
            world.reaches(hostname, "web").await;
        }
        world.reaches("secure.example.com", "secure").await;
        for hostname in ["staging.example.com", "blog.example.com"] {
            world.gets_as(VISITOR, hostname, 200).await;
            world.gets(hostname, 302).await;
        }
        // Its authentication service cannot be reached.
        world.gets_as(VISITOR, "blog.example.com/admin", 500).await;
        world.resyncs(2).await;

        for stored in &tunnels {
            assert_is_kept(&world, stored).await;
        }
        assert_same_resources(&world.cloudflare().await, &cloudflare);
        assert_history_is_kept(&world).await;
        an_inline_policy_becomes_reusable_when_it_changes(&world, &cloudflare).await;

        // The marks prove to the operator that all of it is its own.
        delete_everywhere(&world, "ingresses,tunnels").await;
        world.delete_record("foreign.example.com").await;
        eventually("an empty account", async || world.cloudflare().await.is_empty().then_some(())).await;
    });
}

async fn create_backends(world: &World) {
    let authority = Authority::new("private");
    tokio::join!(world.app("web"), world.app("api"), world.https_app("secure", &authority));
    world.put_secret("secure-tls", json!({"ca.crt": authority.pem()})).await;
}

/// The API server gives each Tunnel a new UID, which takes the old one's place in the marks and the rows.
async fn restore(world: &World) -> (Vec<Value>, Snapshot) {
    world.apply(include_str!("stored/ingresses.json")).await.unwrap().ok().unwrap();
    let tunnels: Vec<Value> = serde_json::from_str(include_str!("stored/tunnels.json")).unwrap();
    let mut cloudflare = include_str!("stored/cloudflare.json").to_owned();
    let mut history = include_str!("stored/history.sql").to_owned();
    for stored in &tunnels {
        let tunnel = handle(world, stored);
        let created = tunnel.api.create(&Default::default(), &serde_json::from_value(stored.clone()).unwrap()).await;
        let mut status = stored["status"].clone();
        status["observedGeneration"] = json!(1);
        let patch = Patch::Merge(json!({"status": status}));
        let written = tunnel.api.patch_status(&tunnel.name, &Default::default(), &patch).await.unwrap();
        assert_eq!([&written.data["spec"], &written.data["status"]], [&stored["spec"], &status]);

        let (old_uid, new_uid) = (text(&stored["metadata"]["uid"]), created.unwrap().metadata.uid.unwrap());
        cloudflare = cloudflare.replace(old_uid, &new_uid);
        history = history.replace(old_uid, &new_uid);
    }
    let cloudflare = serde_json::from_str(&cloudflare).unwrap();
    world.control.restore(&cloudflare).await.unwrap();

    let file = world.history_volume().await.join("history.db");
    let mut database = SqliteConnection::connect(&format!("sqlite://{}?mode=rwc", file.display())).await.unwrap();
    sqlx::raw_sql(sqlx::AssertSqlSafe(history)).execute(&mut database).await.unwrap();
    database.close().await.unwrap();
    (tunnels, cloudflare)
}

fn handle(world: &World, stored: &Value) -> Tunnel {
    Tunnel::named(world, text(&stored["metadata"]["namespace"]), text(&stored["metadata"]["name"]))
}

async fn assert_is_kept(world: &World, stored: &Value) {
    let tunnel = handle(world, stored);
    let lasting = |status: &Value| {
        let fields = ["phase", "url", "tunnelId", "activatedAt", "protected"].map(|field| &status[field]);
        json!([fields, status["access"]["audiences"]])
    };
    tunnel.status_where("as it was stored", |status| lasting(status) == lasting(&stored["status"])).await;
    // The operator writes the spec of the Ingresses' Tunnel, and may say the same in another way.
    if tunnel.name != "ingress" {
        assert_eq!(tunnel.get().await.unwrap()["spec"], stored["spec"]);
        let reason = |status: &Value| condition(status, "Ready")["reason"].clone();
        tunnel.status_where("as ready as it was", |status| reason(status) == reason(&stored["status"])).await;
    }
}

async fn assert_history_is_kept(world: &World) {
    let replies: serde_json::Map<String, Value> = serde_json::from_str(include_str!("stored/replies.json")).unwrap();
    let without_uids = |rows: &Value| -> Vec<Value> {
        let mut rows = rows.as_array().unwrap().clone();
        for row in &mut rows {
            row["tunnelId"].take();
        }
        rows
    };
    for (path, rows) in &replies {
        let (then, now) = (without_uids(rows), without_uids(&Caller::admin(world).get(path).await.ok()));
        assert!(!then.is_empty() && then.iter().all(|row| now.contains(row)), "{path}: {then:#?}\nbecame\n{now:#?}");
    }
}

async fn an_inline_policy_becomes_reusable_when_it_changes(world: &World, stored: &Snapshot) {
    let access = json!({"emails": ["new@example.net"], "serviceTokens": null});
    Tunnel::named(world, "shop", "staging").edit(json!({"access": access})).await;
    world.gets_as("new@example.net", "staging.example.com", 200).await;
    let now = world.cloudflare().await;
    let [old, new] = [stored, &now].map(|snapshot| snapshot.app("staging.example.com").unwrap());
    assert_eq!((&new.id, &new.aud), (&old.id, &old.aud));
    assert!(!old.policies[0].reusable && new.policies[0].reusable);
}
