//! Invalidates copies that a purge may have matched. They stay stored, but stale until revalidated.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashSet;

use super::Store;
use super::entry_table::SHARD_COUNT;
use crate::http::{Head, Key};

impl Store {
    /// Marks every copy validated before `time` as stale, even for stale-if-error. Lookups apply
    /// the check, so no file is written. The caller must persist `time`.
    pub fn invalidate_copies_before(&self, time: u64) {
        self.revalidate_before.fetch_max(time, SeqCst);
    }

    pub(super) fn needs_revalidation(&self, validated: u64) -> bool {
        validated < self.revalidate_before.load(SeqCst)
    }

    pub(super) fn expire_invalidated_head(&self, head: &mut Arc<Head>) {
        if self.needs_revalidation(head.freshness.timing.validated) {
            Arc::make_mut(head).freshness.expire();
        }
    }

    /// An upper bound on the validation timestamps stored before this process started; 0 if none.
    pub fn previous_run_time_bound(&self) -> u64 {
        if self.has_earlier_blocks { self.max_valid_time + 1 } else { 0 }
    }

    /// Whether any stored object was validated before `time`. May block the calling thread.
    pub fn has_object_validated_before(&self, time: u64) -> bool {
        (0..SHARD_COUNT).any(|shard| {
            let keys = self.index.lock().entries.list_shard_keys(shard);
            keys.into_iter().any(|key| self.get_oldest_validation(key).is_some_and(|at| at < time))
        })
    }

    /// The earliest validation time among the variants of `key`.
    pub fn get_oldest_validation(&self, key: Key) -> Option<u64> {
        self.index.lock().entries.get(&key)?.objects.iter().map(|object| object.validated).min()
    }

    /// The keys of the URLs that have entries in `live_ranges`.
    pub fn list_urls_with_ranges(&self) -> HashSet<Key> {
        self.index.lock().live_ranges.values().copied().collect()
    }
}
