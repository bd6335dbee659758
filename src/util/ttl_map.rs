//! A bounded map whose entries expire after a fixed TTL.

use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::util::clock;

const MAX_ENTRIES: u64 = 10_000;

pub(crate) struct TtlMap<K, T> {
    values: moka::sync::Cache<K, T>,
    ttl: Duration,
    /// The newest entry's expiry time. The map is usually empty, and `get` then skips the lookup.
    last_expiry: AtomicU64,
}

impl<K: Copy + Eq + Hash + Send + Sync + 'static, T: Clone + Send + Sync + 'static> TtlMap<K, T> {
    pub fn new(ttl: Duration) -> Self {
        let values = moka::sync::Cache::builder().max_capacity(MAX_ENTRIES).time_to_live(ttl);
        Self { values: values.build(), ttl, last_expiry: 0.into() }
    }

    pub fn get(&self, key: K) -> Option<T> {
        (clock::now() < self.last_expiry.load(Relaxed)).then(|| self.values.get(&key))?
    }

    pub fn insert(&self, key: K, value: T) {
        self.last_expiry.store(clock::now() + self.ttl.as_millis() as u64, Relaxed);
        self.values.insert(key, value);
    }

    pub fn remove(&self, key: K) {
        if self.get(key).is_some() {
            self.values.invalidate(&key);
        }
    }
}
