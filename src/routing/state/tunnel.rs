//! The Tunnel that the operator makes for a Gateway, or for a namespace's Ingresses.

use std::collections::BTreeSet;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::ResourceExt;
use serde_json::{Map, Value, json};

use crate::{
    resource::{Access, Connector, RouterSpec, Tunnel, TunnelSpec, Uid, annotation},
    routing::{
        model::{API_GROUP, Key, Parent},
        translate::Translation,
    },
};

#[derive(Clone, Debug, PartialEq)]
pub enum TunnelWrite {
    Create(Box<Tunnel>),
    /// A merge patch that names the Tunnel's UID.
    Patch(Key, Value),
    Delete(Key, Uid),
}

impl TunnelWrite {
    pub fn create(translation: &Translation, class: &str, access: Option<Access>) -> Self {
        let key = translation.parent.id.tunnel_key();
        let mut tunnel =
            Tunnel::new(&key.name, TunnelSpec { class_name: class.into(), access, ..TunnelSpec::default() });
        tunnel.metadata.namespace = Some(key.namespace.to_string());
        Self::Create(wanted(translation, tunnel).into())
    }

    /// None if the Tunnel is as it should be.
    pub fn update(translation: &Translation, existing: &Tunnel) -> Option<Self> {
        let ours = |tunnel: &Tunnel| {
            let metadata =
                json!({"annotations": tunnel.annotations(), "ownerReferences": tunnel.metadata.owner_references});
            json!({"metadata": metadata, "spec": tunnel.spec})
        };
        let wanted = wanted(
            translation,
            Tunnel { metadata: existing.metadata.clone(), spec: existing.spec.clone(), status: None },
        );
        if (&wanted.metadata, &wanted.spec) == (&existing.metadata, &existing.spec) {
            return None;
        }
        let mut patch = merge_patch(&ours(existing), &ours(&wanted));
        patch["metadata"]["uid"] = json!(existing.metadata.uid);
        Some(Self::Patch(Key::of(existing), patch))
    }

    pub fn delete(existing: &Tunnel) -> Self {
        Self::Delete(Key::of(existing), existing.id())
    }
}

/// Sets the fields that the operator owns. The rest of the spec is the namespace's to set.
fn wanted(Translation { parent, recorded, grpc, .. }: &Translation, mut tunnel: Tunnel) -> Tunnel {
    tunnel.spec.router = parent.router.clone().map(|router| RouterSpec {
        hostnames: recorded.clone(),
        grpc: grpc.prefers_http2,
        ..router
    });
    tunnel.spec.routes = Vec::new();
    tunnel.spec.withheld = Vec::new();
    // A typo in the annotation must not shrink pods that are serving.
    if let Ok(connector) = &parent.connector {
        apply_connector(&mut tunnel, connector.as_ref());
    }
    if parent.is_a_gateway() {
        tunnel.annotations_mut().insert(annotation::GATEWAY.into(), parent.id.key.name.to_string());
        tunnel.owner_references_mut().retain(|owner| owner.controller != Some(true));
        tunnel.owner_references_mut().insert(0, owner(parent));
    } else {
        tunnel.annotations_mut().insert(annotation::FROM_INGRESSES.into(), "true".into());
    }
    tunnel
}

/// Settings that came from an annotation are removed with the annotation. Settings that were patched in stay.
fn apply_connector(tunnel: &mut Tunnel, wanted: Option<&Connector>) {
    let last: Value =
        tunnel.annotation(annotation::APPLIED_CONNECTOR).and_then(|text| text.parse().ok()).unwrap_or_default();
    if last.is_null() && wanted.is_none() {
        return;
    }
    let merged = replace(json!(tunnel.spec.connector), &last, &json!(wanted));
    tunnel.spec.connector = serde_json::from_value(merged).unwrap_or_else(|_| wanted.cloned());
    match wanted {
        Some(wanted) => {
            tunnel.annotations_mut().insert(annotation::APPLIED_CONNECTOR.into(), json!(wanted).to_string())
        }
        None => tunnel.annotations_mut().remove(annotation::APPLIED_CONNECTOR),
    };
}

/// `whole` without the fields of `old`, and with those of `new`. Null if nothing is left.
fn replace(mut whole: Value, old: &Value, new: &Value) -> Value {
    if !old.is_object() && !new.is_object() {
        return if old.is_null() && new.is_null() { whole } else { new.clone() };
    }
    let names = [&whole, new].into_iter().filter_map(Value::as_object).flat_map(Map::keys);
    let mut fields = Map::new();
    for name in names.cloned().collect::<BTreeSet<String>>() {
        let value = replace(whole.get_mut(&name).map(Value::take).unwrap_or_default(), &old[&name], &new[&name]);
        fields.extend((!value.is_null()).then_some((name, value)));
    }
    if fields.is_empty() { Value::Null } else { fields.into() }
}

fn merge_patch(old: &Value, new: &Value) -> Value {
    let (Some(old_fields), Some(new_fields)) = (old.as_object(), new.as_object()) else { return new.clone() };
    let changed = old_fields.keys().chain(new_fields.keys()).filter(|name| old[name] != new[name]);
    changed.map(|name| (name.clone(), merge_patch(&old[name], &new[name]))).collect::<Map<String, Value>>().into()
}

fn owner(gateway: &Parent) -> OwnerReference {
    OwnerReference {
        api_version: format!("{API_GROUP}/v1"),
        kind: "Gateway".into(),
        name: gateway.id.key.name.to_string(),
        uid: gateway.uid.clone(),
        controller: Some(true),
        block_owner_deletion: None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_annotations_settings_go_with_it_and_patched_ones_stay() {
        let stored = json!({"replicas": 3, "protocol": "http2", "resources": {"limits": {"cpu": "1", "state": "1Gi"}}});
        let old = json!({"replicas": 3, "resources": {"limits": {"cpu": "1"}}});
        let left = json!({"protocol": "http2", "resources": {"limits": {"state": "1Gi"}}});
        assert_eq!(replace(stored, &old, &Value::Null), left);
        assert_eq!(replace(old.clone(), &old, &json!({"replicas": 2})), json!({"replicas": 2}));
        assert_eq!(replace(old.clone(), &old, &Value::Null), Value::Null);
    }
}
