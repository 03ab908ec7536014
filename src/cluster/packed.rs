//! A cache that keeps each object as JSON. Parsed, a Deployment takes ten times the room, and few are read at once.

use std::{collections::HashMap, marker::PhantomData, sync::Arc};

use kube::{Resource, ResourceExt};
use kube_runtime::watcher::Event;
use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};

/// By `namespace/name`.
type Objects = HashMap<String, Box<str>>;

/// Its clones share what it holds.
pub struct PackedStore<K>(Arc<Mutex<State>>, PhantomData<fn() -> K>);

#[derive(Default)]
struct State {
    /// None until the first listing has ended.
    objects: Option<Objects>,
    /// A listing counts only once it is whole.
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
        let key_of = |object: &K| key(&object.namespace().unwrap_or_default(), &object.name_any());
        // A copy, since the room that is cut off a buffer's end may stay in use.
        let pack = |object: &K| serde_json::to_string(object).ok().map(|json| (key_of(object), json.as_str().into()));
        let State { objects, listing } = &mut *self.0.lock();
        match event {
            Event::Init => listing.clear(),
            Event::InitApply(object) => listing.extend(pack(object)),
            Event::InitDone => *objects = Some(std::mem::take(listing)),
            Event::Apply(object) => objects.get_or_insert_default().extend(pack(object)),
            Event::Delete(object) => drop(objects.get_or_insert_default().remove(&key_of(object))),
        }
    }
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
