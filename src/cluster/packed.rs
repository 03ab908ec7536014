//! A watch cache that keeps each object as JSON. A parsed Deployment takes ten times the memory, and few objects are
//! read at once.

use std::{collections::HashMap, marker::PhantomData, sync::Arc};

use kube::{Resource, ResourceExt};
use kube_runtime::watcher::Event;
use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};

/// Each object's JSON, by `namespace/name`.
type Objects = HashMap<String, Box<str>>;

/// A handle to the cache. Clones share the same objects.
pub struct PackedStore<K>(Arc<Mutex<CacheState>>, PhantomData<fn() -> K>);

#[derive(Default)]
struct CacheState {
    /// None until the first listing has ended.
    objects: Option<Objects>,
    /// The listing in progress. It replaces `objects` once it is complete.
    listing: Objects,
}

impl<K> Default for PackedStore<K> {
    fn default() -> Self {
        Self(Arc::default(), PhantomData)
    }
}

impl<K> Clone for PackedStore<K> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<K: Resource + Serialize + DeserializeOwned> PackedStore<K> {
    pub fn get(&self, namespace: &str, name: &str) -> Option<K> {
        serde_json::from_str(self.0.lock().objects.as_ref()?.get(&key(namespace, name))?).ok()
    }

    pub fn is_listed(&self) -> bool {
        self.0.lock().objects.is_some()
    }

    pub fn apply(&self, event: &Event<K>) {
        let CacheState { objects, listing } = &mut *self.0.lock();
        match event {
            Event::Init => listing.clear(),
            Event::InitApply(object) => insert(listing, object),
            Event::InitDone => *objects = Some(std::mem::take(listing)),
            Event::Apply(object) => insert(objects.get_or_insert_default(), object),
            Event::Delete(object) => {
                objects.get_or_insert_default().remove(&key_of(object));
            }
        }
    }
}

fn insert<K: Resource + Serialize>(objects: &mut Objects, object: &K) {
    if let Ok(json) = serde_json::to_string(object) {
        // Copied, because shrinking the string in place may not free its spare capacity.
        objects.insert(key_of(object), json.as_str().into());
    }
}

fn key_of(object: &impl Resource) -> String {
    key(&object.namespace().unwrap_or_default(), &object.name_any())
}

fn key(namespace: &str, name: &str) -> String {
    [namespace, "/", name].concat()
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::core::v1::Secret;
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_listing_replaces_what_was_there_only_when_it_ends() {
        let secret = |name: &str| -> Secret {
            from_value(json!({"metadata": {"namespace": "dev", "name": name}, "data": {"token": "AP8="}})).unwrap()
        };
        let store = PackedStore::default();
        let after = |event: Event<Secret>| {
            store.apply(&event);
            (store.is_listed(), ["a", "b"].map(|name| store.get("dev", name) == Some(secret(name))))
        };
        assert_eq!(after(Event::InitApply(secret("a"))), (false, [false, false]));
        assert_eq!(after(Event::InitDone), (true, [true, false]));
        assert_eq!(after(Event::Init), (true, [true, false]));
        assert_eq!(after(Event::InitApply(secret("b"))), (true, [true, false]));
        assert_eq!(after(Event::InitDone), (true, [false, true]));
        assert_eq!(after(Event::Apply(secret("a"))), (true, [true, true]));
        assert_eq!(after(Event::Delete(secret("b"))), (true, [true, false]));
    }
}
