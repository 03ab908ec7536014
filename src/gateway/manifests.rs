//! The Tunnel that a Gateway owns. No I/O.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::ResourceExt;

use super::{
    api::{API_GROUP, Gateway},
    compile::Draft,
};
use crate::resource::{GROUP, RouterSpec, Tunnel, TunnelSpec, annotation};

const NAME_LABEL: &str = "gateway.networking.k8s.io/gateway-name";

/// The rest of its spec is the namespace's to set.
pub fn tunnel(draft: &Draft, class: &str) -> Tunnel {
    let Gateway { meta, spec, .. } = &*draft.gateway;
    let theirs = |all: &BTreeMap<String, String>| -> BTreeMap<String, String> {
        all.clone().into_iter().filter(|(key, _)| !key.starts_with(GROUP)).collect()
    };
    let mut labels = theirs(&spec.infrastructure.labels);
    labels.extend((meta.key.name.len() <= 63).then(|| (NAME_LABEL.into(), meta.key.name.to_string())));
    let router = RouterSpec {
        hostnames: draft.recorded().into(),
        labels,
        annotations: theirs(&spec.infrastructure.annotations),
        cluster_address: draft.has_cluster_address,
        for_ingresses: false,
    };
    let spec = TunnelSpec { router: Some(router), class_name: class.into(), ..TunnelSpec::default() };
    let mut tunnel = Tunnel::new(&Tunnel::name_for_gateway(&meta.key.name), spec);
    tunnel.annotations_mut().insert(annotation::GATEWAY.into(), meta.key.name.to_string());
    tunnel.owner_references_mut().push(OwnerReference {
        api_version: format!("{API_GROUP}/v1"),
        kind: "Gateway".into(),
        name: meta.key.name.to_string(),
        uid: meta.uid.clone(),
        controller: Some(true),
        block_owner_deletion: None,
    });
    tunnel
}
