//! A map that forgets what is old or least used.

use std::{hash::Hash, time::Duration};

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

const CAPACITY: usize = 4096;

pub struct Cache<K, V>(Mutex<LruCache<K, (Instant, V)>>);

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    pub fn get(&self, key: &K, max_age: Duration) -> Option<V> {
        self.0.lock().get(key).filter(|(since, _)| since.elapsed() < max_age).map(|(_, value)| value.clone())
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
