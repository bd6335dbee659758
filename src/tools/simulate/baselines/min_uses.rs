//! LRU that admits an object on its second request, like nginx's `proxy_cache_min_uses 2`.

use super::lru::LruCache;
use super::sharded::Shard;
use crate::policy::{Unit, UnitId};
use crate::util::GenerationalMap;

/// A node tracks at least this many keys, as a `keys_zone` of 128 MB would.
const KEY_CAPACITY: usize = 1_000_000;

pub(in crate::tools::simulate) struct MinUses {
    store: LruCache,
    seen: GenerationalMap<UnitId, bool>,
}

impl Shard for MinUses {
    fn new(capacity: u64) -> Self {
        Self { store: LruCache::new(capacity), seen: GenerationalMap::new(KEY_CAPACITY) }
    }

    fn access_object(&mut self, object: Unit) -> bool {
        let is_hit = self.store.touch(object.id);
        if !is_hit && std::mem::replace(self.seen.get_or_insert_with(object.id, || false), true) {
            self.store.insert(object);
        }
        is_hit
    }
}
