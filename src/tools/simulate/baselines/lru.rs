//! A cache that evicts the least recently used unit.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::policy::{Unit, UnitId};

#[derive(Default)]
pub(super) struct LruCache {
    capacity: u64,
    used_bytes: u64,
    clock: u64,
    last_use: HashMap<UnitId, u64>,
    by_age: BTreeMap<u64, Unit>,
}

impl LruCache {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, ..Self::default() }
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub fn contains(&self, id: UnitId) -> bool {
        self.last_use.contains_key(&id)
    }

    pub fn units(&self) -> impl Iterator<Item = Unit> {
        self.by_age.values().copied()
    }

    /// Marks `id` as most recently used. Returns whether it is cached.
    pub fn touch(&mut self, id: UnitId) -> bool {
        let Some(last_use) = self.last_use.get_mut(&id) else { return false };
        self.clock += 1;
        if let Some(unit) = self.by_age.remove(&std::mem::replace(last_use, self.clock)) {
            self.by_age.insert(self.clock, unit);
        }
        true
    }

    /// Returns whether `unit` is cached, and inserts it if not.
    pub fn access_unit(&mut self, unit: Unit) -> bool {
        let is_hit = self.touch(unit.id);
        if !is_hit {
            self.insert(unit);
        }
        is_hit
    }

    /// Inserts `unit`, which must not be cached, unless it exceeds the capacity.
    pub fn insert(&mut self, unit: Unit) {
        if unit.size <= self.capacity {
            self.clock += 1;
            self.last_use.insert(unit.id, self.clock);
            self.by_age.insert(self.clock, unit);
            self.used_bytes += unit.size;
            self.set_capacity(self.capacity);
        }
    }

    /// Removes `id` from the cache, and returns whether it was cached.
    pub fn remove(&mut self, id: UnitId) -> bool {
        let unit = self.last_use.remove(&id).and_then(|last_use| self.by_age.remove(&last_use));
        unit.inspect(|unit| self.used_bytes -= unit.size).is_some()
    }

    pub fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
        while self.used_bytes > capacity
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            self.last_use.remove(&oldest.id);
            self.used_bytes -= oldest.size;
        }
    }
}
