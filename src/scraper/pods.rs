//! Finds each Tunnel's cloudflared pods. Labels prove nothing, so the owners are followed: from pod
//! to ReplicaSet to Deployment to Tunnel.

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
    /// Of cloudflared.
    pub metrics: SocketAddr,
    pub has_router: bool,
    pub created_at: DateTime<Utc>,
}

/// The little that is kept of an object.
struct Owned<T> {
    namespace: String,
    /// The UID of its controller.
    owner: String,
    detail: T,
}

/// By UID.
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
        let ours = format!("{}={class}", label::CLASS);
        let config = watch_config().labels(&ours);
        let (pods, replica_sets, deployments) = (Index::default(), Index::default(), Index::default());
        let mut watches = JoinSet::new();
        watches.spawn(follow(client.clone(), small_pages().labels(&ours), pods.clone(), connector));
        let any_set = |_: &LeanMetadata<ReplicaSet>| Some(());
        watches.spawn(follow(client.clone(), config.clone(), replica_sets.clone(), any_set));
        let any_deployment = |_: &LeanMetadata<Deployment>| Some(());
        watches.spawn(follow(client.clone(), config, deployments.clone(), any_deployment));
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
        let mut found: HashMap<Uid, Vec<ConnectorPod>> = HashMap::new();
        for pod in pods.values() {
            if let Some(tunnel) = tunnel_of(pod) {
                found.entry(tunnel).or_default().push(pod.detail.clone());
            }
        }
        found
    }
}

fn connector(pod: &Pod) -> Option<ConnectorPod> {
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

async fn follow<K, T>(client: Client, config: watcher::Config, index: Index<T>, detail: fn(&K) -> Option<T>)
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let note = |index: &mut HashMap<String, Owned<T>>, object: &K| {
        let controller = object.owner_references().iter().find(|owner| owner.controller == Some(true));
        let (uid, namespace) = (object.uid().unwrap_or_default(), object.namespace().unwrap_or_default());
        match controller.zip(detail(object)) {
            Some((owner, detail)) => index.insert(uid, Owned { namespace, owner: owner.uid.clone(), detail }),
            None => index.remove(&uid),
        };
    };
    let mut events = pin!(watcher::watcher(Api::<K>::all(client), config).default_backoff());
    let mut listing = HashMap::new();
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => listing.clear(),
            Ok(Event::InitApply(object)) => note(&mut listing, &object),
            Ok(Event::InitDone) => *index.lock() = std::mem::take(&mut listing),
            Ok(Event::Apply(object)) => note(&mut index.lock(), &object),
            Ok(Event::Delete(object)) => _ = index.lock().remove(&object.uid().unwrap_or_default()),
            Err(error) => tracing::warn!(%error, kind = %K::kind(&()), "lost a watch on connectors"),
        }
    }
}
