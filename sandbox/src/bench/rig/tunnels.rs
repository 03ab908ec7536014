//! One developer's Tunnels. No connector runs for them.

use std::{collections::HashMap, time::Duration};

use anyhow::{Context, Result};
use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::{
    Api, ResourceExt,
    api::{ApiResource, DynamicObject, GroupVersionKind, Patch, PatchParams},
};
use kube_runtime::{WatchStreamExt, watcher, watcher::Event};
use serde_json::{Value, json};
use tokio::{sync::watch, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{DEVELOPER, PATIENCE, burst};
use crate::{World, wait};

/// Longer than any benchmark, so that a lease lapses only when one shortens it.
const LONG_LEASE: Duration = Duration::from_secs(3600);

/// By name.
type Phases = HashMap<String, Phase>;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Changing,
    /// All is made, and it waits for a pod.
    Unconnected,
    Active,
    Failed,
}

pub struct Tunnels {
    api: Api<DynamicObject>,
    secrets: Api<Secret>,
    phases: watch::Receiver<Phases>,
    _watch: AbortOnDropHandle<()>,
}

/// What the client of one tunnel knows.
pub struct Holder {
    pub name: String,
    pub uid: String,
    pub run_token: String,
}

/// Each is a slug too, and none is the start of another.
pub fn names(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|index| format!("{prefix}-{index:04}")).collect()
}

impl Tunnels {
    pub async fn watch(world: &World) -> Result<Self> {
        let kind = ApiResource::from_gvk(&GroupVersionKind::gvk("tunnel-operator.dev", "v1alpha1", "Tunnel"));
        let api = Api::default_namespaced_with(world.client_as(DEVELOPER).await?, &kind);
        wait::until(PATIENCE, "the developer's rights", async || api.list(&Default::default()).await.ok()).await?;
        let (sender, phases) = watch::channel(Phases::new());
        let watch = AbortOnDropHandle::new(tokio::spawn(follow(api.clone(), sender)));
        Ok(Self { api, secrets: Api::default_namespaced(world.client.clone()), phases, _watch: watch })
    }

    /// Applies them, and waits until each is usable or has failed.
    pub async fn create(&self, names: &[String]) -> Result<()> {
        burst(names, async |name| self.apply(name, LONG_LEASE).await).await?;
        self.until(names, "to start", |phase| matches!(phase, Some(Phase::Active | Phase::Failed))).await
    }

    /// Applies Tunnels to a Service, and waits until each lacks only its pods.
    pub async fn create_for_service(&self, names: &[String], service: &str) -> Result<()> {
        burst(names, async |name| self.put(name, json!({"service": {"name": service}})).await).await?;
        self.until(names, "to be made", |phase| phase == Some(&Phase::Unconnected)).await
    }

    /// Deletes them, and waits until they are gone.
    pub async fn delete(&self, names: &[String]) -> Result<()> {
        burst(names, async |name| Ok(self.api.delete(name, &Default::default()).await.map(drop)?)).await?;
        self.until_gone(names).await
    }

    pub async fn until_gone(&self, names: &[String]) -> Result<()> {
        self.until(names, "to go", |phase| phase.is_none()).await
    }

    /// A change of `lease` starts it again, as a heartbeat does.
    pub async fn apply(&self, name: &str, lease: Duration) -> Result<()> {
        self.put(name, json!({"local": {"port": 3000}, "lease": {"timeoutSeconds": lease.as_secs()}})).await
    }

    async fn put(&self, name: &str, mut spec: Value) -> Result<()> {
        (spec["slug"], spec["owner"]) = (json!(name), json!(format!("{DEVELOPER}@example.com")));
        let manifest = json!({"apiVersion": "tunnel-operator.dev/v1alpha1", "kind": "Tunnel", "metadata": {"name": name}, "spec": spec});
        self.api.patch(name, &PatchParams::apply("bench"), &Patch::Apply(manifest)).await?;
        Ok(())
    }

    pub fn count_active(&self) -> usize {
        self.phases.borrow().values().filter(|&&phase| phase == Phase::Active).count()
    }

    pub async fn holders(&self) -> Result<Vec<Holder>> {
        let holder = |secret: Secret| {
            let owner = secret.metadata.owner_references?.pop()?;
            let run_token = String::from_utf8(secret.data?.remove("runToken")?.0).ok()?;
            Some(Holder { name: owner.name, uid: owner.uid, run_token })
        };
        let holders = self.secrets.list(&Default::default()).await?.into_iter().filter_map(holder);
        // A Secret outlives its Tunnel for a moment.
        Ok(holders.filter(|holder| self.phases.borrow().contains_key(&holder.name)).collect())
    }

    /// The port of the proxy of the one `kubectl tunnel up` that runs, once it is usable.
    pub async fn proxy_port(&self) -> Result<u16> {
        let port = async || {
            let tunnel =
                self.api.list(&Default::default()).await.ok()?.into_iter().find(|t| phase(t) == Phase::Active)?;
            tunnel.data["spec"]["local"]["proxyPort"].as_u64()?.try_into().ok()
        };
        wait::until(PATIENCE, "the plugin's Tunnel", port).await
    }

    /// The path of the Tunnels at the API server.
    pub fn path(&self) -> &str {
        self.api.resource_url()
    }

    async fn until(&self, names: &[String], what: &str, reached: fn(Option<&Phase>) -> bool) -> Result<()> {
        let mut phases = self.phases.clone();
        for name in names {
            let wait = timeout(PATIENCE, phases.wait_for(|phases| reached(phases.get(name))));
            wait.await.with_context(|| format!("waited in vain for {name} {what}"))??;
        }
        Ok(())
    }
}

async fn follow(api: Api<DynamicObject>, phases: watch::Sender<Phases>) {
    let mut events = watcher(api, watcher::Config::default()).default_backoff().boxed();
    let mut listing = Phases::new();
    while let Some(event) = events.next().await {
        phases.send_modify(|phases| match event {
            Ok(Event::Init) => listing.clear(),
            Ok(Event::InitApply(tunnel)) => _ = listing.insert(tunnel.name_any(), phase(&tunnel)),
            Ok(Event::InitDone) => *phases = std::mem::take(&mut listing),
            Ok(Event::Apply(tunnel)) => _ = phases.insert(tunnel.name_any(), phase(&tunnel)),
            Ok(Event::Delete(tunnel)) => _ = phases.remove(&tunnel.name_any()),
            Err(error) => eprintln!("lost the watch on Tunnels: {error}"),
        });
    }
}

fn phase(tunnel: &DynamicObject) -> Phase {
    let status = &tunnel.data["status"];
    let has = |kind: &str, holds: &str| {
        status["conditions"].as_array().into_iter().flatten().any(|it| it["type"] == kind && it["status"] == holds)
    };
    match status["phase"].as_str() {
        Some("Active") => Phase::Active,
        Some("Failed") => Phase::Failed,
        _ if has("Published", "True") && has("ConnectorReady", "False") => Phase::Unconnected,
        _ => Phase::Changing,
    }
}
