//! A cache of the objects of one kind, which reports what each watch event changed.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use kube::Resource;
use kube_runtime::watcher;

use crate::routing::{
    from_gateway::{Object, Spec},
    model::Key,
};

pub struct Store<T> {
    by_namespace: BTreeMap<Arc<str>, BTreeMap<Arc<str>, Arc<T>>>,
    availability: Availability,
    /// The objects that the listing under way has brought.
    listing: Option<HashSet<Key>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Availability {
    Unknown,
    Listed,
    Absent,
}

/// What a watch says about one kind.
#[derive(Clone)]
pub enum Change<T> {
    Put(T),
    Delete(Key),
    /// Every object is about to be put again.
    Listing,
    /// The objects that were not put since `Listing` are gone.
    Listed,
    /// The cluster does not have the kind.
    Absent,
}

/// An object before and after a change.
pub struct Diff<T> {
    pub key: Key,
    pub old: Option<Arc<T>>,
    pub new: Option<Arc<T>>,
}

impl<K: Resource> From<watcher::Event<K>> for Change<K> {
    fn from(event: watcher::Event<K>) -> Self {
        match event {
            watcher::Event::Apply(object) | watcher::Event::InitApply(object) => Self::Put(object),
            watcher::Event::Delete(object) => Self::Delete(Key::of(&object)),
            watcher::Event::Init => Self::Listing,
            watcher::Event::InitDone => Self::Listed,
        }
    }
}

impl<T> Change<T> {
    /// `keep` gives an object's key and the value to cache. With no value, the object counts as deleted.
    pub fn map<U>(self, keep: impl FnOnce(T) -> (Key, Option<Arc<U>>)) -> Change<(Key, Arc<U>)> {
        match self {
            Self::Put(object) => match keep(object) {
                (key, Some(kept)) => Change::Put((key, kept)),
                (key, None) => Change::Delete(key),
            },
            Self::Delete(key) => Change::Delete(key),
            Self::Listing => Change::Listing,
            Self::Listed => Change::Listed,
            Self::Absent => Change::Absent,
        }
    }
}

impl<S: Spec> Change<Object<S>> {
    pub fn cast<T>(self) -> Change<Object<T>> {
        match self {
            Self::Put(object) => Change::Put(object.cast()),
            Self::Delete(key) => Change::Delete(key),
            Self::Listing => Change::Listing,
            Self::Listed => Change::Listed,
            Self::Absent => Change::Absent,
        }
    }
}

impl<T> Diff<T> {
    /// Whether the object was created, was deleted, or has changed by the measure of `is_like`.
    pub fn matters(&self, is_like: impl FnOnce(&T, &T) -> bool) -> bool {
        self.old.as_ref().zip(self.new.as_ref()).is_none_or(|(old, new)| !is_like(old, new))
    }

    pub fn versions(&self) -> impl Iterator<Item = &T> {
        self.old.iter().chain(&self.new).map(Arc::as_ref)
    }
}

impl<T> Default for Store<T> {
    fn default() -> Self {
        Self { by_namespace: BTreeMap::new(), availability: Availability::Unknown, listing: None }
    }
}

impl<T> Store<T> {
    pub fn apply(&mut self, change: Change<(Key, Arc<T>)>) -> Vec<Diff<T>> {
        match change {
            Change::Put((key, new)) => {
                if let Some(listing) = &mut self.listing {
                    listing.insert(key.clone());
                }
                let siblings = self.by_namespace.entry(key.namespace.clone()).or_default();
                let old = siblings.insert(key.name.clone(), new.clone());
                vec![Diff { key, old, new: Some(new) }]
            }
            Change::Delete(key) => self.remove(key).into_iter().collect(),
            Change::Listing => {
                self.listing = Some(HashSet::new());
                Vec::new()
            }
            Change::Listed => {
                self.availability = Availability::Listed;
                let Some(listing) = self.listing.take() else { return Vec::new() };
                let gone: Vec<Key> = self.keys().filter(|key| !listing.contains(key)).collect();
                gone.into_iter().filter_map(|key| self.remove(key)).collect()
            }
            Change::Absent => {
                // A kind that was listed once stays so. If its CRD is deleted, the watch reports each object's
                // deletion.
                if self.availability == Availability::Unknown {
                    self.availability = Availability::Absent;
                }
                Vec::new()
            }
        }
    }

    /// Whether the store has every object. A partial listing would look like deletions.
    pub fn is_known(&self) -> bool {
        self.availability != Availability::Unknown
    }

    /// Whether the store has every object, and the cluster has the kind.
    pub fn is_listed(&self) -> bool {
        self.availability == Availability::Listed
    }

    pub fn get(&self, key: &Key) -> Option<&Arc<T>> {
        self.by_namespace.get(&key.namespace)?.get(&key.name)
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.by_namespace.iter().flat_map(|(namespace, objects)| {
            objects.keys().map(|name| Key { namespace: namespace.clone(), name: name.clone() })
        })
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<T>> {
        self.by_namespace.values().flat_map(BTreeMap::values)
    }

    pub fn in_namespace(&self, namespace: &str) -> impl Iterator<Item = &Arc<T>> + Clone + use<'_, T> {
        self.by_namespace.get(namespace).into_iter().flat_map(BTreeMap::values)
    }

    fn remove(&mut self, key: Key) -> Option<Diff<T>> {
        let siblings = self.by_namespace.get_mut(&key.namespace)?;
        let old = siblings.remove(&key.name)?;
        if siblings.is_empty() {
            self.by_namespace.remove(&key.namespace);
        }
        Some(Diff { key, old: Some(old), new: None })
    }
}
