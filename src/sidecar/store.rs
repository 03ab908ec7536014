//! What is kept of the objects of one kind. No I/O.

use std::{collections::BTreeMap, sync::Arc};

use super::Key;

/// The entries of a Secret or a ConfigMap.
pub type Files = BTreeMap<String, Arc<str>>;

pub struct Store<T> {
    items: BTreeMap<Key, Arc<T>>,
    is_listed: bool,
    updates: u64,
}

pub enum Update<T> {
    Put(Key, Arc<T>),
    Remove(Key),
    Listed(BTreeMap<Key, Arc<T>>),
}

/// An object before and after.
pub type Change<T> = (Key, Option<Arc<T>>, Option<Arc<T>>);

impl<T> Default for Store<T> {
    fn default() -> Self {
        Self { items: BTreeMap::new(), is_listed: false, updates: 0 }
    }
}

impl<T> Store<T> {
    pub fn update(&mut self, update: Update<T>) -> Vec<Change<T>> {
        self.updates += 1;
        match update {
            Update::Put(key, new) => vec![(key.clone(), self.items.insert(key, new.clone()), Some(new))],
            Update::Remove(key) => vec![(key.clone(), self.items.remove(&key), None)],
            Update::Listed(items) => {
                self.is_listed = true;
                let mut old = std::mem::replace(&mut self.items, items);
                let mut changes: Vec<Change<T>> =
                    self.items.iter().map(|(key, new)| (key.clone(), old.remove(key), Some(new.clone()))).collect();
                changes.extend(old.into_iter().map(|(key, old)| (key, Some(old), None)));
                changes
            }
        }
    }

    pub fn is_listed(&self) -> bool {
        self.is_listed
    }

    /// While this is the same, so is all that it holds.
    pub fn revision(&self) -> u64 {
        self.updates
    }

    pub fn get(&self, key: &Key) -> Option<&Arc<T>> {
        self.items.get(key)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<T>> {
        self.items.values()
    }

    pub fn in_namespace<'a>(&'a self, namespace: &'a str) -> impl Iterator<Item = (&'a Key, &'a Arc<T>)> {
        let from = self.items.range(Key::new(namespace, "")..);
        from.take_while(move |(key, _)| *key.namespace == *namespace)
    }
}
