//! Types for watching kinds with many objects. They save memory by dropping unused metadata while they are parsed.

use std::{borrow::Cow, collections::BTreeMap, marker::PhantomData, mem::take};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ManagedFieldsEntry, OwnerReference, Time};
use kube::{Resource, api::ObjectMeta};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, value::RawValue};

use crate::{
    annotations::{Class, classify},
    resource::{GROUP, Tunnel},
};

/// An annotation on each CRD of the Gateway API: `standard` or `experimental`.
pub const GATEWAY_API_CHANNEL: &str = "gateway.networking.k8s.io/channel";

/// A Tunnel whose spec and status are still JSON, so that one unparsable Tunnel cannot fail a whole listing.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = Tunnel)]
pub struct LeanTunnel {
    #[serde(deserialize_with = "trimmed")]
    metadata: ObjectMeta,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

impl LeanTunnel {
    /// Parses `spec.className` alone. The API server gives every Tunnel one.
    pub fn class_name(&self) -> Option<String> {
        let spec: Value = serde_json::from_str(self.spec.as_ref()?.get()).ok()?;
        spec["className"].as_str().map(String::from)
    }

    /// Parses the spec and the status.
    pub fn read(self) -> serde_json::Result<Tunnel> {
        let spec = self.spec.as_deref().map_or("null", RawValue::get);
        let status = self.status.as_deref().map_or("null", RawValue::get);
        Ok(Tunnel { spec: serde_json::from_str(spec)?, status: serde_json::from_str(status)?, metadata: self.metadata })
    }
}

/// The metadata of an object of kind `K`. The API server is asked for the metadata alone.
#[derive(Clone, Debug, Deserialize)]
pub struct LeanMetadata<K> {
    #[serde(deserialize_with = "trimmed")]
    metadata: ObjectMeta,
    #[serde(skip)]
    kind: PhantomData<K>,
}

impl<K: Resource<DynamicType = ()>> Resource for LeanMetadata<K> {
    type DynamicType = ();
    type Scope = K::Scope;

    fn kind(_: &()) -> Cow<'_, str> {
        K::kind(&())
    }

    fn group(_: &()) -> Cow<'_, str> {
        K::group(&())
    }

    fn version(_: &()) -> Cow<'_, str> {
        K::version(&())
    }

    fn plural(_: &()) -> Cow<'_, str> {
        K::plural(&())
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }

    fn metadata_api() -> bool {
        true
    }
}

/// Parses metadata without managedFields and the values of other tools' annotations, which can outweigh the object.
pub fn trimmed<'de, D: Deserializer<'de>>(json: D) -> Result<ObjectMeta, D::Error> {
    let mut metadata = MetadataWithoutManagedFields::deserialize(json)?;
    if let Some(annotations) = &mut metadata.annotations {
        annotations.retain(|key, value| {
            if key.starts_with(GROUP) || key == GATEWAY_API_CHANNEL {
                return true;
            }
            // An annotation that may restrict access keeps only its key. That is enough to withhold the object's paths.
            let dropped_value = take(value);
            classify(key, &dropped_value) != Class::Harmless
        });
    }
    Ok(metadata)
}

#[derive(Deserialize)]
#[serde(remote = "ObjectMeta", rename_all = "camelCase")]
struct MetadataWithoutManagedFields {
    annotations: Option<BTreeMap<String, String>>,
    creation_timestamp: Option<Time>,
    deletion_grace_period_seconds: Option<i64>,
    deletion_timestamp: Option<Time>,
    finalizers: Option<Vec<String>>,
    generate_name: Option<String>,
    generation: Option<i64>,
    labels: Option<BTreeMap<String, String>>,
    #[serde(skip)]
    managed_fields: Option<Vec<ManagedFieldsEntry>>,
    name: Option<String>,
    namespace: Option<String>,
    owner_references: Option<Vec<OwnerReference>>,
    resource_version: Option<String>,
    self_link: Option<String>,
    uid: Option<String>,
}

#[cfg(test)]
mod tests {
    use kube::core::WatchEvent;
    use serde_json::json;

    use super::*;
    use crate::resource::Uid;

    fn watch(metadata: &Value, spec: &Value) -> LeanTunnel {
        let line = format!(r#"{{"type":"ADDED","object":{}}}"#, json!({"metadata": metadata, "spec": spec}));
        let Ok(WatchEvent::Added(lean)) = serde_json::from_str(&line) else { panic!("unreadable: {line}") };
        lean
    }

    #[test]
    fn all_is_kept_but_managed_fields_and_foreign_annotations() {
        let mut tunnel = Tunnel::fixture("dev", "app", json!({"local": {"port": 3000}}));
        tunnel.metadata.annotations = Some([("tunnel-operator.dev/heartbeat".into(), "1".into())].into());
        let mut metadata = json!(tunnel.metadata);
        metadata["annotations"]["kubectl.kubernetes.io/last-applied-configuration"] = json!("{}");
        metadata["managedFields"] = json!([{"manager": "kubectl"}]);
        assert_eq!(watch(&metadata, &json!(tunnel.spec)).read().unwrap(), tunnel);
    }

    #[test]
    fn an_unreadable_tunnel_still_has_its_identity() {
        let lean = watch(&json!({"uid": "1"}), &json!({"local": "from a later release"}));
        assert_eq!(Uid::of(&lean), "1".into());
        assert!(lean.read().is_err());
    }
}
