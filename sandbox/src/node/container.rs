//! A pod's one container, and what it may know of its pod.

use std::{collections::BTreeMap, net::Ipv4Addr, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, ensure};
use k8s_openapi::{
    NamespaceResourceScope,
    api::core::v1::{self, Pod, PodSpec},
};
use kube::{Api, Resource, ResourceExt};

use super::{Node, image::Image};
use crate::fixed;

pub struct Container {
    pub(super) node: Arc<Node>,
    pub pod: Pod,
    pub pod_spec: PodSpec,
    pub spec: v1::Container,
    pub image: Image,
    pub address: Ipv4Addr,
    /// Holds the pod's root and volumes.
    pub folder: PathBuf,
}

impl Container {
    /// Fails if the node has nothing to run for this pod.
    pub(super) fn of(node: Arc<Node>, pod: Pod, address: Ipv4Addr) -> Result<Self> {
        let pod_spec = pod.spec.clone().unwrap_or_default();
        let alone = pod_spec.containers.len() == 1 && pod_spec.init_containers.is_none();
        ensure!(alone, "the sandbox runs only pods of one container");
        let spec = pod_spec.containers[0].clone();
        let reference = spec.image.as_deref().unwrap_or_default();
        let image = Image::find(reference).with_context(|| format!("the sandbox has no image {reference}"))?;
        let folder = node.layout.file("pods").join(pod.uid().unwrap_or_default());
        Ok(Self { node, pod, pod_spec, spec, image, address, folder })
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
        "status.podIP" | "status.podIPs" => Some(container.address.to_string()),
        "status.hostIP" | "status.hostIPs" => Some(fixed::NODE_IP.to_string()),
        _ => entry("metadata.labels", pod.labels()).or_else(|| entry("metadata.annotations", pod.annotations())),
    };
    value.with_context(|| format!("the sandbox does not support the field {path}"))
}
