//! Server-side apply that writes only when something differs, and only to what the Tunnel owns.

use std::{any::TypeId, collections::HashMap, fmt::Debug, sync::Arc};

use k8s_openapi::NamespaceResourceScope;
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{DeleteParams, Patch, PatchParams, Preconditions},
};
use kube_runtime::reflector::{ObjectRef, Store};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{
    cluster::revision,
    controller::FIELD_MANAGER,
    resource::{Problem, Reason, Tunnel, digest},
};

/// A comparison of fields cannot show that one was dropped from the manifest. This hash does.
const MANIFEST_HASH: &str = "tunnel-operator.dev/manifest-hash";
/// No object has this resourceVersion, so an apply that demands it can only create.
const MUST_NOT_EXIST: &str = "1";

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

pub enum Failure {
    /// For the status to tell.
    Waiting(Problem),
    /// The API server could not be asked, which says nothing about the Tunnel.
    Kubernetes(kube::Error),
}

impl Failure {
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Waiting(problem) if problem.reason == Reason::ResourceConflict)
    }
}

impl From<kube::Error> for Failure {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) if matches!(status.code, 400 | 403 | 422) => {
                Self::Waiting(Problem::new(Reason::KubernetesError, status.message))
            }
            error => Self::Kubernetes(error),
        }
    }
}

/// What this leader last did about each of a Tunnel's objects.
#[derive(Default)]
pub struct Applied(HashMap<TypeId, Write>);

#[derive(Default)]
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
    pub applied: &'a mut Applied,
}

impl Children<'_> {
    /// `manifest` is given the object as it is now, if there is one.
    pub async fn ensure<K: Kind>(
        &mut self,
        cache: &Store<K>,
        manifest: impl Fn(Option<&K>) -> Value,
    ) -> Result<Arc<K>, Failure> {
        let mut current = self.observe(cache).await?;
        if current.is_none() {
            match self.apply(sealed::<K>(manifest(None)), None).await {
                // It exists without the labels that would have put it in the cache.
                Err(kube::Error::Api(status)) if status.code == 409 => current = self.observe(cache).await?,
                created => return Ok(created?),
            }
        }
        let Some(current) = current.filter(|object| self.owns(&**object)) else {
            let (kind, name) = (K::kind(&()), self.tunnel.child_name());
            let message = format!("{kind} {name} exists and is not this Tunnel's: delete it, or rename the Tunnel");
            return Err(Failure::Waiting(Problem::new(Reason::ResourceConflict, message)));
        };

        let (manifest, hash) = sealed::<K>(manifest(Some(&current)));
        let labelled = is_subset(&manifest["metadata"], &json!(current.meta()));
        let stands =
            labelled && self.applied.0.get(&TypeId::of::<K>()).is_some_and(|write| write.stands(&hash, &*current));
        if stands || current.meta().deletion_timestamp.is_some() || is_subset(&manifest, &json!(*current)) {
            return Ok(current);
        }
        Ok(self.apply((manifest, hash), Some(&*current)).await?)
    }

    /// Deletes the object, pods first, and says whether it is gone.
    pub async fn remove<K: Kind>(&mut self, cache: &Store<K>) -> kube::Result<bool> {
        let Some(object) = self.observe(cache).await?.filter(|object| self.owns(&**object)) else {
            self.applied.0.remove(&TypeId::of::<K>());
            return Ok(true);
        };
        if object.meta().deletion_timestamp.is_some() {
            return Ok(false);
        }
        // Only a Deployment has dependents to wait for. A right to read must end at once.
        let params = if K::kind(&()) == "Deployment" { DeleteParams::foreground() } else { DeleteParams::background() };
        let params = params.preconditions(Preconditions { uid: object.uid(), resource_version: None });
        match self.api::<K>().delete(&object.name_any(), &params).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => Ok(true),
            deleted => Ok(deleted?.is_right()),
        }
    }

    /// From the cache, unless that may not have caught up with this leader's own write.
    async fn observe<K: Kind>(&self, cache: &Store<K>) -> kube::Result<Option<Arc<K>>> {
        let name = self.tunnel.child_name();
        let cached = cache.get(&ObjectRef::new(&name).within(self.tunnel.namespace_name()));
        match self.applied.0.get(&TypeId::of::<K>()) {
            Some(write) if cached.as_ref().is_none_or(|cached| revision(&**cached) < write.revision) => {
                Ok(self.api().get_opt(&name).await?.map(Arc::new))
            }
            _ => Ok(cached),
        }
    }

    async fn apply<K: Kind>(
        &mut self,
        (mut manifest, hash): (Value, String),
        current: Option<&K>,
    ) -> kube::Result<Arc<K>> {
        match current {
            Some(current) => manifest["metadata"]["uid"] = json!(current.uid()),
            None => manifest["metadata"]["resourceVersion"] = json!(MUST_NOT_EXIST),
        }
        // Noted before the call, so that after a lost reply the cache's silence is not believed.
        self.applied.0.entry(TypeId::of::<K>()).or_default();
        let params = PatchParams::apply(FIELD_MANAGER).force();
        let object: K = self.api().patch(&self.tunnel.child_name(), &params, &Patch::Apply(manifest)).await?;
        let write = Write { hash, revision: revision(&object), generation: object.meta().generation };
        self.applied.0.insert(TypeId::of::<K>(), write);
        Ok(Arc::new(object))
    }

    fn owns(&self, object: &impl Kind) -> bool {
        object.owner_references().iter().any(|owner| Some(&owner.uid) == self.tunnel.metadata.uid.as_ref())
    }

    fn api<K: Kind>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), self.tunnel.namespace_name())
    }
}

/// Adds the kind and the manifest's own hash.
fn sealed<K: Kind>(mut manifest: Value) -> (Value, String) {
    let hash = digest(&[&manifest.to_string()]);
    manifest["apiVersion"] = json!(K::api_version(&()));
    manifest["kind"] = json!(K::kind(&()));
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
