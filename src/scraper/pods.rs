//! Finds each Tunnel's cloudflared pods.
//!
//! Anyone can copy a label, so owner references are followed: from Pod to ReplicaSet to Deployment to Tunnel.

use std::{collections::HashMap, fmt::Debug, net::SocketAddr, pin::pin, sync::Arc};

use chrono::{DateTime, Utc};
use futures::StreamExt;
use k8s_openapi::api::{
    apps::v1::{Deployment, ReplicaSet},
    core::v1::Pod,
};
use kube::{Api, Client, Resource, ResourceExt};
use kube_runtime::{
    WatchStreamExt,
    watcher::{self, Event},
};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::task::JoinSet;

use crate::{
    cluster::{LeanMetadata, Tunnels, routers::pod_address, small_pages, watch_config},
    resource::{Uid, label},
};

#[derive(Clone)]
pub struct ConnectorPod {
    pub uid: String,
    /// The address of cloudflared's metrics port.
    pub metrics: SocketAddr,
    pub has_router: bool,
    pub created_at: DateTime<Utc>,
}

/// The few fields that are kept of a watched object.
struct Owned<T> {
    namespace: String,
    /// The UID of its controller.
    owner: String,
    detail: T,
}

/// The objects of one kind, by UID.
type Index<T> = Arc<Mutex<HashMap<String, Owned<T>>>>;

/// The watches end when this is dropped.
pub struct Pods {
    pods: Index<ConnectorPod>,
    replica_sets: Index<()>,
    deployments: Index<()>,
    _watches: JoinSet<()>,
}

impl Pods {
    pub fn watch(client: &Client, class: &str) -> Self {
        let selector = format!("{}={class}", label::CLASS);
        let config = watch_config().labels(&selector);
        let (pods, replica_sets, deployments) = (Index::default(), Index::default(), Index::default());
        let mut watches = JoinSet::new();
        watches.spawn(watch_into_index(client.clone(), small_pages().labels(&selector), pods.clone(), connector_pod));
        let any_set = |_: &LeanMetadata<ReplicaSet>| Some(());
        watches.spawn(watch_into_index(client.clone(), config.clone(), replica_sets.clone(), any_set));
        let any_deployment = |_: &LeanMetadata<Deployment>| Some(());
        watches.spawn(watch_into_index(client.clone(), config, deployments.clone(), any_deployment));
        Self { pods, replica_sets, deployments, _watches: watches }
    }

    pub fn by_tunnel(&self, tunnels: &Tunnels) -> HashMap<Uid, Vec<ConnectorPod>> {
        let (pods, replica_sets, deployments) = (self.pods.lock(), self.replica_sets.lock(), self.deployments.lock());
        let tunnel_of = |pod: &Owned<ConnectorPod>| {
            let deployment = deployments.get(&replica_sets.get(&pod.owner)?.owner)?;
            let tunnel = tunnels.get(&deployment.owner.as_str().into())?;
            // An owner reference can name a UID in any namespace.
            (tunnel.namespace_name() == pod.namespace && tunnel.spec.local.is_none()).then(|| tunnel.id())
        };
        let mut by_tunnel: HashMap<Uid, Vec<ConnectorPod>> = HashMap::new();
        for pod in pods.values() {
            if let Some(tunnel) = tunnel_of(pod) {
                by_tunnel.entry(tunnel).or_default().push(pod.detail.clone());
            }
        }
        by_tunnel
    }
}

fn connector_pod(pod: &Pod) -> Option<ConnectorPod> {
    let spec = pod.spec.as_ref()?;
    let mut ports = spec.containers.iter().flat_map(|container| container.ports.iter().flatten());
    let port = ports.find(|port| port.name.as_deref() == Some("metrics"))?.container_port;
    Some(ConnectorPod {
        uid: pod.uid()?,
        metrics: SocketAddr::new(pod_address(pod)?, port.try_into().ok()?),
        has_router: spec.init_containers.iter().flatten().any(|container| container.name == "router"),
        created_at: DateTime::from_timestamp(pod.creation_timestamp()?.0.as_second(), 0)?,
    })
}

/// Keeps `index` up to date. An object with no controller, or for which `detail` gives None, is left out.
async fn watch_into_index<K, T>(client: Client, config: watcher::Config, index: Index<T>, detail: fn(&K) -> Option<T>)
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let upsert = |index: &mut HashMap<String, Owned<T>>, object: &K| {
        let controller = object.owner_references().iter().find(|owner| owner.controller == Some(true));
        let (uid, namespace) = (object.uid().unwrap_or_default(), object.namespace().unwrap_or_default());
        match controller.zip(detail(object)) {
            Some((owner, detail)) => index.insert(uid, Owned { namespace, owner: owner.uid.clone(), detail }),
            None => index.remove(&uid),
        };
    };
    let mut events = pin!(watcher::watcher(Api::<K>::all(client), config).default_backoff());
    let mut relisted = HashMap::new();
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => relisted.clear(),
            Ok(Event::InitApply(object)) => upsert(&mut relisted, &object),
            Ok(Event::InitDone) => *index.lock() = std::mem::take(&mut relisted),
            Ok(Event::Apply(object)) => upsert(&mut index.lock(), &object),
            Ok(Event::Delete(object)) => {
                index.lock().remove(&object.uid().unwrap_or_default());
            }
            Err(error) => tracing::warn!(%error, kind = %K::kind(&()), "lost a watch on connectors"),
        }
    }
}
