//! Keeps a node from fetching a purged object from a sibling that still has it. No I/O.
//!
//! Purges are identified by their index in this node's admin log. A sibling is restricted only by
//! the purges that it has not confirmed, and only for the objects that they match.

use std::collections::VecDeque;

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::http::Key;

/// Above `MAX_PURGES` or `MAX_FILTER_BYTES`, the oldest purges are assumed to match every object.
const MAX_PURGES: usize = 4096;
const MAX_FILTER_BYTES: usize = 4 << 20;

type PurgePredicate = dyn Fn(Key, &str) -> bool + Send + Sync;

/// The objects that a purge matches.
pub(crate) struct PurgeFilter {
    pub matches: Box<PurgePredicate>,
    /// Approximate memory use of `matches`.
    pub bytes: usize,
}

#[derive(Default)]
pub(crate) struct PurgeGuard(RwLock<GuardState>);

#[derive(Default)]
struct GuardState {
    /// The applied purges, oldest first.
    purges: VecDeque<AppliedPurge>,
    filter_bytes: usize,
    /// Purges up to `unknown_index`, the latest at `unknown_time`, may have matched any object.
    unknown_index: u64,
    unknown_time: u64,
    revalidate_before: u64,
    /// The log index up to which each sibling has applied every purge, keyed by instance id.
    confirmed: HashMap<u64, u64>,
}

struct AppliedPurge {
    index: u64,
    applied_at: u64,
    filter: PurgeFilter,
}

impl PurgeGuard {
    /// The time at or after which the sibling `instance` must have validated its copy of an object.
    pub fn min_validation_time(&self, instance: u64, key: Key, name: &str) -> u64 {
        let state = self.0.read();
        let confirmed = state.confirmed.get(&instance).copied().unwrap_or(0);
        let mut unconfirmed = state.purges.iter().rev().take_while(|purge| purge.index > confirmed);
        let latest = unconfirmed.find(|purge| (purge.filter.matches)(key, name));
        let unknown_time = if state.unknown_index > confirmed { state.unknown_time } else { 0 };
        latest.map_or(0, |purge| purge.applied_at).max(unknown_time).max(state.revalidate_before)
    }

    pub fn add_purge(&self, index: u64, applied_at: u64, filter: PurgeFilter) {
        let mut state = self.0.write();
        state.filter_bytes += filter.bytes;
        state.purges.push_back(AppliedPurge { index, applied_at, filter });
        while (state.purges.len() > MAX_PURGES || state.filter_bytes > MAX_FILTER_BYTES)
            && let Some(oldest) = state.purges.pop_front()
        {
            state.filter_bytes -= oldest.filter.bytes;
            state.add_unknown_purges(oldest.index, oldest.applied_at);
        }
    }

    /// Records purges up to `index`, issued by `time`, whose objects are not known.
    pub fn add_unknown_purges(&self, index: u64, time: u64) {
        self.0.write().add_unknown_purges(index, time);
    }

    /// Records that this node's store treats copies validated before `time` as stale.
    pub fn record_stale_cutoff(&self, time: u64) {
        let mut state = self.0.write();
        state.revalidate_before = state.revalidate_before.max(time);
    }

    pub fn confirm_index(&self, instance: u64, index: u64) {
        let mut state = self.0.write();
        let confirmed = state.confirmed.entry(instance).or_default();
        *confirmed = index.max(*confirmed);
    }

    pub fn retain_siblings(&self, instances: &[u64]) {
        self.0.write().confirmed.retain(|instance, _| instances.contains(instance));
    }
}

impl GuardState {
    fn add_unknown_purges(&mut self, index: u64, time: u64) {
        self.unknown_index = self.unknown_index.max(index);
        self.unknown_time = self.unknown_time.max(time);
    }
}
