//! Server-side apply that writes only when something differs, and only to what a Tunnel owns.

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

/// A comparison of fields cannot show that one was dropped from the manifest. This hash does.
const MANIFEST_HASH: &str = "tunnel-operator.dev/manifest-hash";
/// On every object that a Tunnel owns. Velero would restore one without its owner, and it would then be in the way.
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
    /// With its kind and name.
    #[error("{0} exists and is not this Tunnel's: delete it, or rename the Tunnel")]
    Foreign(String),
    #[error("{}", describe(.0))]
    Api(#[from] kube::Error),
}

/// What this leader last did about each object of each Tunnel.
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
        let mut all = self.0.lock();
        let writes = all.entry(tunnel.id()).or_default();
        match write {
            Some(write) => writes.insert(TypeId::of::<K>(), write),
            None => writes.remove(&TypeId::of::<K>()),
        };
    }
}

#[derive(Clone, Default)]
struct Write {
    hash: String,
    revision: u64,
    generation: Option<i64>,
}

impl Write {
    /// Whether the object is as this write left it, with whatever admission control changed.
    fn stands(&self, hash: &str, object: &impl Kind) -> bool {
        let same_generation = self.generation.is_some() && self.generation == object.meta().generation;
        self.hash == hash && (same_generation || self.revision == revision(object))
    }
}

pub struct Children<'a> {
    pub client: &'a Client,
    pub tunnel: &'a Tunnel,
    /// That of each of them.
    pub name: String,
    pub applied: &'a Applied,
}

impl Children<'_> {
    /// `manifest` is given the object as it is now, if there is one.
    pub async fn ensure<K: Kind>(
        &self,
        cache: &PackedStore<K>,
        manifest: impl Fn(Option<&K>) -> K,
    ) -> Result<Arc<K>, ChildError> {
        let mut current = self.observe(cache).await?;
        if current.is_none() {
            match self.apply(sealed::<K>(manifest(None)), None).await {
                // It exists without the labels that would have put it in the cache.
                Err(kube::Error::Api(status)) if status.code == 409 => current = self.observe(cache).await?,
                created => return Ok(created?),
            }
        }
        let Some(current) = current.filter(|object| self.owns(&**object)) else {
            return Err(ChildError::Foreign(format!("{} {}", K::kind(&()), self.name)));
        };

        let (manifest, hash) = sealed::<K>(manifest(Some(&current)));
        let labelled = is_subset(&manifest["metadata"], &json!(current.meta()));
        let stands = labelled && self.applied.get::<K>(self.tunnel).is_some_and(|write| write.stands(&hash, &*current));
        if stands || current.meta().deletion_timestamp.is_some() || is_subset(&manifest, &json!(*current)) {
            return Ok(current);
        }
        Ok(self.apply((manifest, hash), Some(&*current)).await?)
    }

    /// Deletes the object, pods first. Returns it if it was there, and has yet to go.
    pub async fn remove<K: Kind>(&self, cache: &PackedStore<K>) -> kube::Result<Option<Arc<K>>> {
        let object = self.owned(cache).await?;
        let Some(object) = object.clone().filter(|object| object.meta().deletion_timestamp.is_none()) else {
            return Ok(object);
        };
        // Only a Deployment has dependents to wait for. A right to read must end at once.
        let params = if K::kind(&()) == "Deployment" { DeleteParams::foreground() } else { DeleteParams::background() };
        let params = params.preconditions(Preconditions { uid: object.uid(), resource_version: None });
        let left = match self.api::<K>().delete(&object.name_any(), &params).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => None,
            deleted => deleted?.left(),
        };
        // The cache is not believed until it has caught up with this.
        self.applied.set::<K>(self.tunnel, Some(Write { revision: revision(&*object) + 1, ..Write::default() }));
        Ok(left.map(Arc::new))
    }

    /// The object, if there is one and the Tunnel owns it.
    pub async fn owned<K: Kind>(&self, cache: &PackedStore<K>) -> kube::Result<Option<Arc<K>>> {
        Ok(self.observe(cache).await?.filter(|object| self.owns(&**object)))
    }

    /// From the cache, unless that may not have caught up with this leader's own write.
    async fn observe<K: Kind>(&self, cache: &PackedStore<K>) -> kube::Result<Option<Arc<K>>> {
        let cached = cache.get(self.tunnel.namespace_name(), &self.name).map(Arc::new);
        match self.applied.get::<K>(self.tunnel) {
            Some(write) if cached.as_ref().is_none_or(|cached| revision(&**cached) < write.revision) => {
                let object = self.api::<K>().get_opt(&self.name).await?;
                if object.is_none() && cached.is_none() && write.hash.is_empty() && write.revision > 0 {
                    self.applied.set::<K>(self.tunnel, None);
                }
                Ok(object.map(Arc::new))
            }
            _ => Ok(cached),
        }
    }

    async fn apply<K: Kind>(&self, (mut manifest, hash): (Value, String), current: Option<&K>) -> kube::Result<Arc<K>> {
        match current {
            Some(current) => manifest["metadata"]["uid"] = json!(current.uid()),
            None => manifest["metadata"]["resourceVersion"] = json!(MUST_NOT_EXIST),
        }
        // Noted before the call, so that after a lost reply the cache's silence is not believed.
        self.applied.set::<K>(self.tunnel, Some(self.applied.get::<K>(self.tunnel).unwrap_or_default()));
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

/// Adds the manifest's own hash. The count of replicas is left out of it, since others may change that.
fn sealed<K: Kind>(manifest: K) -> (Value, String) {
    let mut manifest = json!(manifest);
    let replicas = manifest.get_mut("spec").and_then(|spec| spec.as_object_mut()?.remove("replicas"));
    let hash = digest(&[&manifest.to_string()]);
    replicas.into_iter().for_each(|replicas| manifest["spec"]["replicas"] = replicas);
    manifest["metadata"]["annotations"][MANIFEST_HASH] = json!(hash);
    (manifest, hash)
}

/// Whether `actual` has all that `wanted` has. Defaults and sidecars are no difference.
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
