//! Creates, updates and deletes the objects that a Tunnel owns, such as its Secret and its Deployment.
//!
//! Writes use server-side apply, and happen only when an object differs from its manifest. An object that the Tunnel
//! does not own is never changed.

use std::{any::TypeId, collections::HashMap, fmt::Debug, sync::Arc};

use k8s_openapi::NamespaceResourceScope;
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{DeleteParams, Patch, PatchParams, Preconditions},
};
use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    client::{FIELD_MANAGER, MUST_NOT_EXIST, describe, revision},
    packed::PackedStore,
};
use crate::resource::{Tunnel, Uid, digest};

/// An annotation that reveals when a field was dropped from the manifest, which a comparison of fields would miss.
const MANIFEST_HASH: &str = "tunnel-operator.dev/manifest-hash";
/// The labels on every object that a Tunnel owns. Backups skip these objects, because Velero would restore them
/// without their owner, and they would then block the restored Tunnel.
pub const CHILD_LABELS: [(&str, &str); 2] =
    [("app.kubernetes.io/managed-by", FIELD_MANAGER), ("velero.io/exclude-from-backup", "true")];

/// A built-in, namespaced kind.
pub trait Kind:
    Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + Clone
    + Debug
    + Serialize
    + DeserializeOwned
    + Send
    + Sync
    + 'static
{
}

impl<K> Kind for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + Serialize
        + DeserializeOwned
        + Send
        + Sync
        + 'static
{
}

#[derive(Debug, thiserror::Error)]
pub enum ChildError {
    /// The Tunnel does not own the existing object. Holds that object's kind and name.
    #[error("{0} exists and is not this Tunnel's: delete it, or rename the Tunnel")]
    Foreign(String),
    #[error("{}", describe(.0))]
    Api(#[from] kube::Error),
}

/// This leader's last write to each child object, by the Tunnel's UID and the object's kind.
#[derive(Default)]
pub struct Applied(Mutex<HashMap<Uid, HashMap<TypeId, Write>>>);

impl Applied {
    pub fn forget(&self, uid: &Uid) {
        self.0.lock().remove(uid);
    }

    fn get<K: Kind>(&self, tunnel: &Tunnel) -> Option<Write> {
        self.0.lock().get(&tunnel.id())?.get(&TypeId::of::<K>()).cloned()
    }

    fn set<K: Kind>(&self, tunnel: &Tunnel, write: Option<Write>) {
        let mut by_tunnel = self.0.lock();
        let writes = by_tunnel.entry(tunnel.id()).or_default();
        match write {
            Some(write) => writes.insert(TypeId::of::<K>(), write),
            None => writes.remove(&TypeId::of::<K>()),
        };
    }
}

/// The record of an apply or a delete. The default value stands for a first apply that has had no reply yet.
#[derive(Clone, Default)]
struct Write {
    /// The hash of the applied manifest. Empty for a delete.
    hash: String,
    /// A cached object with a lower resourceVersion is stale.
    revision: u64,
    generation: Option<i64>,
}

impl Write {
    fn is_delete(&self) -> bool {
        self.hash.is_empty() && self.revision > 0
    }

    /// Whether this write applied the manifest with `hash`, and the object is unchanged since. Changes that admission
    /// webhooks made to the write do not count.
    fn is_current(&self, hash: &str, object: &impl Kind) -> bool {
        let same_generation = self.generation.is_some() && self.generation == object.meta().generation;
        self.hash == hash && (same_generation || self.revision == revision(object))
    }
}

/// A manifest that carries its own hash in an annotation.
struct HashedManifest {
    json: Value,
    hash: String,
}

impl HashedManifest {
    /// The hash leaves out `spec.replicas`, since `kubectl scale` or an autoscaler may change that field.
    fn new(manifest: impl Kind) -> Self {
        let mut json = json!(manifest);
        let replicas = json.get_mut("spec").and_then(|spec| spec.as_object_mut()?.remove("replicas"));
        let hash = digest(&[&json.to_string()]);
        if let Some(replicas) = replicas {
            json["spec"]["replicas"] = replicas;
        }
        json["metadata"]["annotations"][MANIFEST_HASH] = json!(hash);
        Self { json, hash }
    }
}

/// A Tunnel's child objects of one name, at most one of each kind.
pub struct Children<'a> {
    pub client: &'a Client,
    pub tunnel: &'a Tunnel,
    /// The name that these objects share.
    pub name: String,
    pub applied: &'a Applied,
}

impl Children<'_> {
    /// Creates the object, or updates it to match the manifest. `manifest` receives the existing object, if any.
    pub async fn ensure<K: Kind>(
        &self,
        cache: &PackedStore<K>,
        manifest: impl Fn(Option<&K>) -> K,
    ) -> Result<Arc<K>, ChildError> {
        let mut current = self.observe(cache).await?;
        if current.is_none() {
            match self.apply(HashedManifest::new(manifest(None)), None).await {
                // The object exists without the labels that would have put it in the cache.
                Err(kube::Error::Api(status)) if status.code == 409 => current = self.observe(cache).await?,
                created => return Ok(created?),
            }
        }
        let Some(current) = current.filter(|object| self.owns(&**object)) else {
            return Err(ChildError::Foreign(format!("{} {}", K::kind(&()), self.name)));
        };

        let desired = HashedManifest::new(manifest(Some(&current)));
        let has_metadata = is_subset(&desired.json["metadata"], &json!(current.meta()));
        let is_already_applied = has_metadata
            && self.applied.get::<K>(self.tunnel).is_some_and(|write| write.is_current(&desired.hash, &*current));
        let is_terminating = current.meta().deletion_timestamp.is_some();
        if is_already_applied || is_terminating || is_subset(&desired.json, &json!(*current)) {
            return Ok(current);
        }
        Ok(self.apply(desired, Some(&*current)).await?)
    }

    /// Deletes the object, after its pods if it has any. Returns the object while it is still terminating.
    pub async fn remove<K: Kind>(&self, cache: &PackedStore<K>) -> kube::Result<Option<Arc<K>>> {
        let Some(object) = self.owned(cache).await? else { return Ok(None) };
        if object.meta().deletion_timestamp.is_some() {
            return Ok(Some(object));
        }
        // Only a Deployment has dependents to wait for. Other kinds, such as those that grant access, must go at once.
        let params = if K::kind(&()) == "Deployment" { DeleteParams::foreground() } else { DeleteParams::background() };
        let params = params.preconditions(Preconditions { uid: object.uid(), resource_version: None });
        let terminating = match self.api::<K>().delete(&object.name_any(), &params).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => None,
            deleted => deleted?.left(),
        };
        // Makes `observe` bypass the cache until the cache has seen the delete.
        self.applied.set::<K>(self.tunnel, Some(Write { revision: revision(&*object) + 1, ..Write::default() }));
        Ok(terminating.map(Arc::new))
    }

    /// The object, if there is one and the Tunnel owns it.
    pub async fn owned<K: Kind>(&self, cache: &PackedStore<K>) -> kube::Result<Option<Arc<K>>> {
        Ok(self.observe(cache).await?.filter(|object| self.owns(&**object)))
    }

    /// Reads the object from the cache, or from the API server if the cache may be behind this leader's last write.
    async fn observe<K: Kind>(&self, cache: &PackedStore<K>) -> kube::Result<Option<Arc<K>>> {
        let cached = cache.get(self.tunnel.namespace_name(), &self.name).map(Arc::new);
        match self.applied.get::<K>(self.tunnel) {
            Some(write) if cached.as_ref().is_none_or(|cached| revision(&**cached) < write.revision) => {
                let object = self.api::<K>().get_opt(&self.name).await?;
                if object.is_none() && cached.is_none() && write.is_delete() {
                    self.applied.set::<K>(self.tunnel, None);
                }
                Ok(object.map(Arc::new))
            }
            _ => Ok(cached),
        }
    }

    async fn apply<K: Kind>(&self, desired: HashedManifest, current: Option<&K>) -> kube::Result<Arc<K>> {
        let HashedManifest { json: mut manifest, hash } = desired;
        match current {
            Some(current) => manifest["metadata"]["uid"] = json!(current.uid()),
            None => manifest["metadata"]["resourceVersion"] = json!(MUST_NOT_EXIST),
        }
        // Recorded before the call, so that a cache miss after a lost reply is checked with the API server.
        let last_write = self.applied.get::<K>(self.tunnel).unwrap_or_default();
        self.applied.set::<K>(self.tunnel, Some(last_write));
        let params = PatchParams::apply(FIELD_MANAGER).force();
        let object: K = self.api().patch(&self.name, &params, &Patch::Apply(manifest)).await?;
        let write = Write { hash, revision: revision(&object), generation: object.meta().generation };
        self.applied.set::<K>(self.tunnel, Some(write));
        Ok(Arc::new(object))
    }

    fn owns(&self, object: &impl Kind) -> bool {
        object.owner_references().iter().any(|owner| Some(&owner.uid) == self.tunnel.metadata.uid.as_ref())
    }

    fn api<K: Kind>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), self.tunnel.namespace_name())
    }
}

/// Whether `actual` has every field of `wanted`. Additions, such as defaults and sidecars, are ignored.
fn is_subset(wanted: &Value, actual: &Value) -> bool {
    match (wanted, actual) {
        (Value::Object(wanted), actual) => wanted.iter().all(|(key, value)| is_subset(value, &actual[key])),
        (Value::Array(wanted), Value::Array(actual)) if wanted.iter().all(Value::is_object) => {
            wanted.iter().all(|wanted| actual.iter().any(|actual| is_subset(wanted, actual)))
        }
        _ => wanted == actual,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn additions_are_no_difference_and_changes_are() {
        let wanted = json!({"containers": [{"name": "a", "args": ["x"]}]});
        assert!(is_subset(&wanted, &json!({"containers": [{"name": "b"}, {"name": "a", "args": ["x"], "tty": true}]})));
        assert!(!is_subset(&wanted, &json!({"containers": [{"name": "a", "args": ["x", "y"]}]})));
        assert!(!is_subset(&wanted, &json!({})));
    }
}
