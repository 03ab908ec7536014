//! A container, and what it may know of its pod.

use std::{collections::BTreeMap, net::Ipv4Addr, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, ensure};
use k8s_openapi::{
    NamespaceResourceScope,
    api::core::v1::{self, Pod, PodSpec},
};
use kube::{Api, Resource, ResourceExt};

use super::{Node, built_image::BuiltImage, image::Image, network::Network};
use crate::fixed;

pub struct Container {
    pub(super) node: Arc<Node>,
    pub pod: Pod,
    pub pod_spec: PodSpec,
    pub spec: v1::Container,
    pub image: Image,
    /// Set if it runs from the Dockerfile's image, in place of the bare program.
    pub built_image: Option<Arc<BuiltImage>>,
    pub is_sidecar: bool,
    pub network: Arc<Network>,
    /// Holds the pod's volumes, and the root of each of its containers.
    pub folder: PathBuf,
}

impl Container {
    /// Fails if the node has nothing to run for one of them.
    pub(super) async fn all_of(node: Arc<Node>, pod: &Pod, address: Ipv4Addr) -> Result<Vec<Self>> {
        let pod_spec = pod.spec.clone().unwrap_or_default();
        let is_sidecar = |spec: &v1::Container| spec.restart_policy.as_deref() == Some("Always");
        let first = pod_spec.init_containers.iter().flatten();
        ensure!(first.clone().all(is_sidecar), "the sandbox runs no init containers but sidecars");
        let find = |spec: &v1::Container| {
            let reference = spec.image.as_deref().unwrap_or_default();
            let image = Image::find(reference, &node.layout);
            anyhow::Ok((spec.clone(), image.with_context(|| format!("the sandbox has no image {reference}"))?))
        };
        let all: Vec<(v1::Container, Image)> =
            pod_spec.containers.iter().chain(first).map(find).collect::<Result<_>>()?;
        let network = Arc::new(match all.first() {
            Some((_, Image::Operator | Image::Released)) => Network::of_the_node(address).await?,
            _ => Network::own(address).await?,
        });
        let built_image =
            node.layout.image().exists().then(|| BuiltImage::open(&node.layout)).transpose()?.map(Arc::new);
        let container = |(spec, image)| Self {
            node: node.clone(),
            pod: pod.clone(),
            pod_spec: pod_spec.clone(),
            is_sidecar: is_sidecar(&spec),
            spec,
            image,
            built_image: built_image.clone().filter(|_| image == Image::Operator),
            network: network.clone(),
            folder: node.folder_of(pod),
        };
        Ok(all.into_iter().map(container).collect())
    }

    /// The first container's log is the pod's.
    pub fn log_name(&self) -> String {
        match self.pod_spec.containers.first().is_some_and(|first| first.name == self.spec.name) {
            true => self.pod.name_any(),
            false => format!("{}_{}", self.pod.name_any(), self.spec.name),
        }
    }

    pub fn namespace(&self) -> &str {
        self.pod.metadata.namespace.as_deref().unwrap_or_default()
    }

    pub fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.node.client.clone(), self.namespace())
    }
}

pub fn pod_field(container: &Container, path: &str) -> Result<String> {
    let pod = &container.pod;
    let entry = |prefix: &str, map: &BTreeMap<String, String>| {
        let key = path.strip_prefix(prefix)?.strip_prefix("['")?.strip_suffix("']")?;
        Some(map.get(key).cloned().unwrap_or_default())
    };
    let value = match path {
        "metadata.name" => Some(pod.name_any()),
        "metadata.namespace" => pod.namespace(),
        "metadata.uid" => pod.uid(),
        "spec.nodeName" => Some(fixed::NODE_NAME.into()),
        "spec.serviceAccountName" => container.pod_spec.service_account_name.clone(),
        "status.podIP" | "status.podIPs" => Some(container.network.address.to_string()),
        "status.hostIP" | "status.hostIPs" => Some(fixed::NODE_IP.to_string()),
        _ => entry("metadata.labels", pod.labels()).or_else(|| entry("metadata.annotations", pod.annotations())),
    };
    value.with_context(|| format!("the sandbox does not support the field {path}"))
}
