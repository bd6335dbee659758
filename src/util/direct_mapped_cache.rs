//! A direct-mapped cache with a TTL, in fixed memory and with one lock per slot.

use parking_lot::Mutex;

const SLOT_COUNT: usize = 4096;

/// An insert evicts any other key in the same slot. Times are in milliseconds.
pub(crate) struct DirectMappedCache<T> {
    slots: Box<[Mutex<Option<MapEntry<T>>>]>,
    ttl_ms: u64,
}

#[derive(Clone, Copy)]
struct MapEntry<T> {
    key: u64,
    expires_at: u64,
    value: T,
}

impl<T: Copy> DirectMappedCache<T> {
    pub fn new(ttl_ms: u64) -> Self {
        Self { slots: (0..SLOT_COUNT).map(|_| Mutex::new(None)).collect(), ttl_ms }
    }

    /// Returns the value for `key`, which must be a hash, unless it has expired at `now`.
    pub fn get(&self, key: u64, now: u64) -> Option<T> {
        let entry = (*self.slots[key as usize % SLOT_COUNT].lock())?;
        (entry.key == key && now < entry.expires_at).then_some(entry.value)
    }

    pub fn insert(&self, key: u64, value: T, now: u64) {
        let entry = MapEntry { key, expires_at: now + self.ttl_ms, value };
        *self.slots[key as usize % SLOT_COUNT].lock() = Some(entry);
    }
}
