//! Faults do what they say.

use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use sandbox::{
    Effect, Fault, World, fixed,
    test::{eventually, isolated},
};
use serde_json::json;
use tokio::time::timeout;

/// Long enough for an answer that was going to come.
const SILENCE: Duration = Duration::from_secs(1);

#[test]
fn faults_break_cloudflare_and_the_gateway() {
    isolated(&[], async |world| {
        break_cloudflare(&world).await;
        break_the_gateway(&world).await;
    });
}

async fn break_cloudflare(world: &World) {
    let control = &world.control;
    let url = format!("{}/accounts/{}/cfd_tunnel", fixed::cloudflare_url(), fixed::ACCOUNT_ID);
    let create = async |name: &str| {
        let reply = world.http.post(&url).bearer_auth(fixed::API_TOKEN).json(&json!({"name": name})).send().await;
        reply.ok().map(|reply| reply.status().as_u16())
    };
    let add = async |effect, name: &str| control.add_fault(Fault::cloudflare(effect).body(name)).await.unwrap();

    let second_only = Fault::cloudflare(Effect::status(503)).method("POST").path("cfd_tunnel$").skip(1).times(1);
    let id = control.add_fault(second_only).await.unwrap();
    assert_eq!([create("a").await, create("b").await, create("c").await], [200, 503, 200].map(Some));
    assert_eq!(control.remove_fault(id).await.unwrap(), 1);

    add(Effect::LoseReply, "lost").await;
    add(Effect::Hang, "hung").await;
    add(Effect::CrashBefore, "fatal").await;
    assert_eq!(create("lost").await, None);
    assert!(timeout(SILENCE, create("hung")).await.is_err());
    assert_eq!(create("fatal").await, None);

    let tunnels = control.snapshot().await.unwrap().tunnels;
    assert_eq!(tunnels.iter().map(|tunnel| &tunnel.name).collect::<Vec<_>>(), ["a", "c", "lost"]);
    let writes = control.calls().await.unwrap().into_iter().filter(|call| call.is_write());
    assert_eq!(writes.map(|call| call.status).collect::<Vec<_>>(), [200, 503, 200, 0, 0, 0]);

    let pods = Api::<Pod>::namespaced(world.client.clone(), fixed::RELEASE_NAMESPACE);
    let name = world.operator_pods().await.unwrap().remove(0);
    eventually("a restart", async || {
        let container = pods.get(&name).await.ok()?.status?.container_statuses?.pop()?;
        (container.restart_count == 1 && container.ready).then_some(())
    })
    .await;
    let calls = control.kubernetes_calls().await.unwrap();
    assert!(calls.iter().any(|call| call.pod == Some(format!("{}/{name}", fixed::RELEASE_NAMESPACE))));
}

async fn break_the_gateway(world: &World) {
    let http = reqwest::Client::builder().tls_danger_accept_invalid_certs(true).build().unwrap();
    let url = format!("https://10.96.0.1/api/v1/namespaces/{}/serviceaccounts", world.namespace);
    let get =
        async |query| http.get(format!("{url}{query}")).bearer_auth(world.token_of("admin").unwrap()).send().await;

    world.control.stall_watches(true).await.unwrap();
    let mut watch = get("?watch=true").await.unwrap();
    assert_eq!(get("").await.unwrap().status(), 200);
    assert!(timeout(SILENCE, watch.chunk()).await.is_err());
    world.control.stall_watches(false).await.unwrap();
    assert!(watch.chunk().await.unwrap().is_some());

    world.control.kubernetes_outage(true).await.unwrap();
    assert!(watch.bytes().await.is_err());
    assert!(get("").await.is_err());
    world.control.kubernetes_outage(false).await.unwrap();
    assert_eq!(get("").await.unwrap().status(), 200);
}
