//! A sharded, size-bounded cache of values that are expensive to compute.
//!
//! Unlike moka, a lookup costs only one hash and one read lock, with no access tracking.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::RandomState;
use parking_lot::RwLock;
use subtle::ConstantTimeEq;

use crate::util::GenerationalMap;

const SHARD_COUNT: usize = 16;
/// Per-entry cost beyond the key and value: the table slot and allocator overhead.
const ENTRY_OVERHEAD_BYTES: usize = 128;

pub(super) struct ShardedCache<T> {
    hasher: RandomState,
    shards: [RwLock<Shard<T>>; SHARD_COUNT],
}

/// One cache shard: entries are keyed by the hash of their key, and weighted by size in bytes.
type Shard<T> = GenerationalMap<u64, MapEntry<T>>;

struct MapEntry<T> {
    key: Box<[u8]>,
    value: Arc<T>,
    bytes: usize,
}

impl<T> ShardedCache<T> {
    pub fn new(bytes: usize) -> Self {
        let create_shard = |_| GenerationalMap::new(bytes / SHARD_COUNT / 2).into();
        Self { hasher: RandomState::default(), shards: std::array::from_fn(create_shard) }
    }

    /// Returns the value cached for `text`. A hit in the old generation promotes the entry.
    pub fn get(&self, text: &[u8]) -> Option<Arc<T>> {
        let (hash, shard) = self.locate_shard(text);
        let is_match = |entry: &&MapEntry<T>| constant_time_eq(&entry.key, text);
        let value = {
            let shard = shard.read();
            match shard.get_young_value(&hash) {
                Some(entry) => return Some(entry).filter(is_match).map(|it| it.value.clone()),
                None => shard.get(&hash).filter(is_match)?.value.clone(),
            }
        };
        shard.write().promote_entry(hash, |entry| entry.bytes);
        Some(value)
    }

    /// Caches `value` under the key `text`. `bytes` is the heap size of `value`.
    pub fn insert(&self, text: &[u8], value: Arc<T>, bytes: usize) {
        let (hash, shard) = self.locate_shard(text);
        let bytes = bytes + text.len() + size_of::<T>() + ENTRY_OVERHEAD_BYTES;
        shard.write().insert_within_limit(hash, MapEntry { key: text.into(), value, bytes }, bytes);
    }

    fn locate_shard(&self, text: &[u8]) -> (u64, &RwLock<Shard<T>>) {
        let hash = self.hasher.hash_one(text);
        (hash, &self.shards[hash as usize % SHARD_COUNT])
    }
}

/// Compares in constant time. `subtle` alone adds a barrier per byte, too slow for cache hits.
pub(super) fn constant_time_eq(a: &[u8], b: &[u8]) -> bool {
    let difference = a.iter().zip(b).fold(0, |difference, (a, b)| difference | (a ^ b));
    a.len() == b.len() && bool::from(difference.ct_eq(&0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn enforces_capacity_and_retains_recently_used_entries() {
        let (cache, value) = (ShardedCache::new(1 << 20), Arc::new(()));
        cache.insert(b"in use", Arc::new(()), 0);
        for n in 0..20_000u32 {
            cache.insert(&n.to_le_bytes(), value.clone(), 1024);
            assert!(cache.get(b"in use").is_some());
        }
        assert!((400..=1024).contains(&Arc::strong_count(&value)));
        assert!(cache.get(&0u32.to_le_bytes()).is_none());
    }
}
