//! The Tunnel that a Gateway owns. No I/O.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{
    api::{API_GROUP, Gateway},
    compile::Draft,
};
use crate::resource::{Connector, GROUP, RouterSpec, Tunnel, TunnelSpec, annotation};

const NAME_LABEL: &str = "gateway.networking.k8s.io/gateway-name";

/// The fields that the operator applies. The rest of the spec is the namespace's to set.
pub fn tunnel(draft: &Draft, class: &str, existing: Option<&Tunnel>) -> Tunnel {
    let Gateway { meta, connector, .. } = &*draft.gateway;
    // A typo in the annotation must not shrink pods that are serving.
    let connector = connector.clone().unwrap_or_else(|_| existing.and_then(applied_connector));
    let spec = TunnelSpec { router: Some(router(draft)), connector, class_name: class.into(), ..TunnelSpec::default() };
    let mut tunnel = Tunnel::new(&Tunnel::name_for_gateway(&meta.key.name), spec);
    tunnel.annotations_mut().insert(annotation::GATEWAY.into(), meta.key.name.to_string());
    if let Some(connector) = &tunnel.spec.connector {
        let applied = json!(connector).to_string();
        tunnel.annotations_mut().insert(annotation::APPLIED_CONNECTOR.into(), applied);
    }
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

pub fn router(draft: &Draft) -> RouterSpec {
    let Gateway { meta, spec, .. } = &*draft.gateway;
    let theirs = |all: &BTreeMap<String, String>| -> BTreeMap<String, String> {
        all.clone().into_iter().filter(|(key, _)| !key.starts_with(GROUP)).collect()
    };
    let mut labels = theirs(&spec.infrastructure.labels);
    labels.extend((meta.key.name.len() <= 63).then(|| (NAME_LABEL.into(), meta.key.name.to_string())));
    RouterSpec {
        hostnames: draft.recorded().into(),
        labels,
        annotations: theirs(&spec.infrastructure.annotations),
        cluster_address: draft.has_cluster_address,
        shared: draft.gateway.admits_other_namespaces(),
        for_ingresses: false,
    }
}

/// Whether applying `wanted` would change nothing.
pub fn is_applied(wanted: &Tunnel, existing: &Tunnel) -> bool {
    let has_connector = |connector: &Connector| includes(&json!(existing.spec.connector), &json!(connector));
    existing.spec.router == wanted.spec.router
        && applied_connector(existing) == wanted.spec.connector
        && wanted.spec.connector.as_ref().is_none_or(has_connector)
        && wanted.owner_references().iter().all(|owner| existing.owner_references().contains(owner))
}

fn applied_connector(tunnel: &Tunnel) -> Option<Connector> {
    serde_json::from_str(tunnel.annotation(annotation::APPLIED_CONNECTOR)?).ok()
}

/// Whether `whole` has every field of `part`, at any depth.
fn includes(whole: &Value, part: &Value) -> bool {
    match part.as_object() {
        Some(fields) => fields.iter().all(|(name, value)| includes(&whole[name], value)),
        None => whole == part,
    }
}
