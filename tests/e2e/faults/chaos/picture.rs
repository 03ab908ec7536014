//! What the oracle is shown: the Tunnels, Cloudflare's account, and what real visitors get.

use std::time::Duration;

use flate2::read::MultiGzDecoder;
use futures::future::join_all;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, api::DynamicObject};
use sandbox::scenario::{
    Backend, FOREIGN_APP, HostState, NAMESPACES, Name, Picture, Probe, RecordState, SERVICES, Site, Story, TunnelState,
    home, probes,
};

use crate::support::*;

pub async fn take(world: &World, story: &Story, time: Duration) -> Picture {
    let mut picture = Picture { time, has_leader: has_leader(world).await, ..Picture::default() };
    // The operator may make a Tunnel between the two reads, and its tunnel would look like a leak.
    for _ in 0..2 {
        let all: Api<DynamicObject> = Api::all_with(world.client.clone(), &Tunnel::resource());
        let listed = all.list(&Default::default()).await.unwrap();
        picture.tunnels = join_all(listed.iter().map(async |tunnel| state(world, story, &json!(tunnel)).await)).await;
        let cloudflare = world.cloudflare().await;
        picture.cloudflare_tunnels = cloudflare.tunnels.into_iter().map(|it| (it.id, it.name)).collect();
        let record = |it: sandbox::Record| RecordState { name: it.name, content: it.content, comment: it.comment };
        picture.records = cloudflare.records.into_iter().map(record).collect();
        let foreign = cloudflare.apps.iter().filter(|app| app.name == FOREIGN_APP && app.policies.is_empty());
        picture.foreign_apps = foreign.flat_map(|app| app.destinations.clone()).collect();
        picture.apps = cloudflare.apps.into_iter().flat_map(|app| app.destinations).collect();
        if picture.cloudflare_tunnels.iter().all(|(id, _)| picture.maker(id).is_some()) {
            break;
        }
    }
    picture.answers = join_all(probes().iter().map(|probe| visit(world, probe))).await;
    picture
}

async fn has_leader(world: &World) -> bool {
    let request = world.http.get(format!("{}/metrics", std::env::var("TUNNEL_API_URL").unwrap())).timeout(seconds(2));
    let Ok(reply) = request.send().await else { return false };
    reply.text().await.is_ok_and(|metrics| metrics.lines().any(|line| line == "leader 1"))
}

async fn visit(world: &World, probe: &Probe) -> Option<Backend> {
    let visit = world.visit_as(probe.who.unwrap_or_default(), probe.hostname(), probe.path).await.ok()?;
    let mut backends = NAMESPACES.into_iter().flat_map(|namespace| SERVICES.map(|service| (namespace, service)));
    backends.find(|(user, service)| visit.body.starts_with(&format!("Hostname: {service}-pod-{}", home(user, service))))
}

async fn state(world: &World, story: &Story, tunnel: &Value) -> TunnelState {
    let (metadata, status) = (&tunnel["metadata"], &tunnel["status"]);
    let text = |value: &Value| value.as_str().map(String::from);
    let host = |told: &Value| HostState {
        name: text(&told["name"]).unwrap(),
        held: told["held"] == true,
        published: told["published"] == true,
        reason: text(&told["reason"]),
    };
    let audiences = status["access"]["audiences"].as_object().filter(|_| status["access"]["policyHash"] != "");
    let mut state = TunnelState {
        namespace: text(&metadata["namespace"]).unwrap(),
        name: text(&metadata["name"]).unwrap(),
        uid: text(&metadata["uid"]).unwrap(),
        is_deleted: metadata["deletionTimestamp"].is_string(),
        is_observed: status["observedGeneration"] == metadata["generation"],
        reason: text(&condition(status, "Ready")["reason"]).unwrap_or_default(),
        uses_cloudflare: status["usesCloudflare"] == true,
        tunnel_id: text(&status["tunnelId"]),
        has_rules_hash: status["rulesHash"].is_string(),
        guarded: 0,
        hostnames: status["hostnames"].as_array().into_iter().flatten().map(host).collect(),
    };
    state.guarded = audiences.map_or(0, |audiences| audiences.keys().filter(|name| state.holds(name)).count());
    // A Tunnel that the operator makes is up to date only if its spec and its router's table are.
    if let Some((name, intent)) = story.intent_of(&state).filter(|(name, _)| name.is_generated()) {
        let (sites, routes) = (&intent.spec.sites, routes(world, name).await.unwrap_or_default());
        let entries = tunnel["spec"]["router"]["hostnames"].as_array().cloned().unwrap_or_default();
        let login = story.login(&intent.spec).filter(|_| name.is_gateway());
        let is_translated = |site: &Site| {
            let here: String =
                routes.iter().filter(|route| route.contains(&format!("[0,\"{}\"]", site.host))).cloned().collect();
            entries.iter().any(|entry| entry["name"] == site.host && entry["access"]["emails"] == json!(login))
                && here.contains("site")
                && here.contains("/api") == site.has_api
                && here.contains("/admin") >= site.withholds_admin
        };
        state.is_observed &= entries.len() == sites.len() && sites.iter().all(is_translated);
    }
    state
}

/// Each route of a router's table, as JSON.
async fn routes(world: &World, name: Name) -> Option<Vec<String>> {
    let secrets = Api::<Secret>::namespaced(world.client.clone(), name.namespace);
    let stored = secrets.get(&format!("{}-router", name.name)).await.ok()?.data?.remove("table.json.gz")?.0;
    let pieces = serde_json::Deserializer::from_reader(MultiGzDecoder::new(&stored[..])).into_iter::<Value>().flatten();
    Some(
        pieces
            .filter_map(|piece| piece["routes"].as_array().cloned())
            .flatten()
            .map(|route| route.to_string())
            .collect(),
    )
}
