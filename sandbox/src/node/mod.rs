//! The cluster's one node. It stands in for the scheduler, the kubelet, kube-proxy, DNS and a provisioner of volumes.

mod built_image;
mod container;
mod dns;
mod environment;
mod image;
mod launch;
mod logs;
mod network;
mod pod;
mod probe;
mod processes;
mod root;
mod services;
mod status;
mod storage;
mod supervise;
mod volumes;

use std::{
    collections::{HashMap, HashSet},
    fmt::Debug,
    net::Ipv4Addr,
    path::PathBuf,
    sync::Arc,
};

use anyhow::{Context, Result};
use futures::{Stream, StreamExt, stream};
use k8s_openapi::api::core::v1::{self, ConfigMap, Pod, Secret};
use kube::{Api, Client, Resource, ResourceExt, core::PartialObjectMeta};
use kube_runtime::{WatchStreamExt, watcher, watcher::Event};
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::sync::{broadcast, watch};

use self::services::Services;
pub use self::{
    image::edge_variables, logs::serve as serve_logs, network::remove_all as remove_pod_networks, processes::Processes,
    storage::create_default_class as create_default_storage_class,
};
use crate::{cloudflare::Cloudflare, fixed, layout::Layout};

/// What the node's pods share.
struct Node {
    client: Client,
    layout: Layout,
    processes: Arc<Processes>,
    /// The namespace of each Secret or ConfigMap that changes.
    data_changes: broadcast::Sender<String>,
}

pub async fn run(client: Client, layout: Layout, processes: Arc<Processes>, cloudflare: Cloudflare) -> Result<()> {
    register(&client).await?;
    let (services, forwarding) = Services::watch(&client);
    let node = Arc::new(Node { client, layout, processes, data_changes: broadcast::Sender::new(256) });
    tokio::select! {
        result = node.run_pods() => result,
        result = node.announce_data_changes() => result,
        result = storage::provision(&node.client, &node.layout) => result,
        result = forwarding => result,
        result = dns::serve(services, cloudflare) => result,
    }
}

async fn register(client: &Client) -> Result<()> {
    let node: v1::Node = serde_json::from_value(json!({
        "metadata": {"name": fixed::NODE_NAME},
        "status": {
            "addresses": [{"type": "InternalIP", "address": fixed::NODE_IP}],
            "daemonEndpoints": {"kubeletEndpoint": {"Port": fixed::KUBELET.port()}},
            "conditions": [{"type": "Ready", "status": "True"}],
        },
    }))?;
    Api::all(client.clone()).create(&Default::default(), &node).await?;
    Ok(())
}

impl Node {
    fn folder_of(&self, pod: &Pod) -> PathBuf {
        self.layout.pods().join(pod.uid().unwrap_or_default())
    }

    /// Gives each pod a task, and keeps it told of the pod. The channel closes when the pod is gone.
    async fn run_pods(self: &Arc<Self>) -> Result<()> {
        let mut addresses =
            (2..u32::from(u16::MAX)).map(|host| Ipv4Addr::from(fixed::NODE_IP.to_bits() & !0xffff | host));
        let mut tasks: HashMap<Option<String>, watch::Sender<Pod>> = HashMap::new();
        let mut listed = HashSet::new();
        let mut events = events::<Pod>(&self.client).boxed();
        while let Some(event) = events.next().await {
            if let Event::InitApply(pod) = &event {
                listed.insert(pod.uid());
            }
            match event {
                Event::Apply(pod) | Event::InitApply(pod) => match tasks.get(&pod.uid()) {
                    Some(task) => drop(task.send_replace(pod)),
                    None => {
                        let address = addresses.next().context("no pod addresses are left")?;
                        let (uid, (task, updates)) = (pod.uid(), watch::channel(pod));
                        tasks.insert(uid, task);
                        tokio::spawn(pod::run(self.clone(), address, updates));
                    }
                },
                Event::Delete(pod) => drop(tasks.remove(&pod.uid())),
                Event::Init => listed.clear(),
                Event::InitDone => tasks.retain(|uid, _| listed.contains(uid)),
            }
        }
        Ok(())
    }

    async fn announce_data_changes(&self) -> Result<()> {
        let mut changes =
            stream::select(changed_namespaces::<Secret>(&self.client), changed_namespaces::<ConfigMap>(&self.client))
                .boxed();
        while let Some(namespace) = changes.next().await {
            self.data_changes.send(namespace).ok();
        }
        Ok(())
    }
}

/// The changes of a kind in all namespaces. The watch mends itself after an error.
fn events<K>(client: &Client) -> impl Stream<Item = Event<K>> + Send + use<K>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
{
    watcher(Api::all(client.clone()), Default::default()).default_backoff().filter_map(async |event| event.ok())
}

fn changed_namespaces<K>(client: &Client) -> impl Stream<Item = String> + Send + use<K>
where
    K: Resource<DynamicType = ()> + Clone + Debug + Send + 'static,
{
    events::<PartialObjectMeta<K>>(client).filter_map(async |event| match event {
        Event::Apply(object) | Event::InitApply(object) | Event::Delete(object) => object.metadata.namespace,
        Event::Init | Event::InitDone => None,
    })
}
