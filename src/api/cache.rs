//! A bounded LRU cache. Each lookup says how old a value it accepts.

use std::{hash::Hash, time::Duration};

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

const CAPACITY: usize = 4096;

pub struct Cache<K, V>(Mutex<LruCache<K, (Instant, V)>>);

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    pub fn get(&self, key: &K, max_age: Duration) -> Option<V> {
        let mut entries = self.0.lock();
        let (inserted_at, value) = entries.get(key)?;
        if inserted_at.elapsed() < max_age { Some(value.clone()) } else { None }
    }

    pub fn insert(&self, key: K, value: V) {
        self.0.lock().insert(key, (Instant::now(), value));
    }
}

impl<K: Eq + Hash, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CAPACITY)))
    }
}
