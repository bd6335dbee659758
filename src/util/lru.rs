//! A size-bounded LRU cache.

use std::hash::Hash;

use moka::policy::EvictionPolicy;
use moka::sync::{Cache, CacheBuilder};

/// A builder for an LRU map of `capacity` entries, or of that total weight if it has a weigher.
pub(crate) fn build_lru<K, V>(capacity: u64) -> CacheBuilder<K, V, Cache<K, V>>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    Cache::builder().eviction_policy(EvictionPolicy::lru()).max_capacity(capacity)
}
