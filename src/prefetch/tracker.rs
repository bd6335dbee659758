//! Tracks prefetched bytes as in flight, used or wasted.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::cache::FetchedBytes;
use crate::catalog::FULL_SPAN;
use crate::http::{Key, RangeSpec, Span, align_span};
use crate::metrics::Metrics;
use crate::store::Store;
use crate::util::clock;

/// The maximum number of queued, running or unused prefetches. Further prefetches are skipped.
const MAX_RECORDS: usize = 4096;
/// Prefetched bytes that no viewer requests within this time count as wasted.
const UNUSED_TIMEOUT_MS: u64 = 30_000;
/// The time in milliseconds that a used, unadmitted opening stays in memory for other viewers.
const RETENTION_AFTER_USE_MS: u64 = 1000;

pub(crate) struct PrefetchTracker {
    entries: Mutex<HashMap<Key, SmallVec<PrefetchRecord, 1>>>,
    record_count: AtomicUsize,
    /// The number of records per key hash bucket, so that few cache hits need to lock `entries`.
    bucket_counts: Box<[AtomicU16]>,
    store: Arc<Store>,
    metrics: Arc<Metrics>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PrefetchReason {
    Opening,
    Hint,
    ReadAhead,
}

struct PrefetchRecord {
    span: Span,
    /// Bytes fetched and not yet counted as used; `None` while the prefetch is in flight.
    fetched_bytes: Option<u64>,
    /// The number of bytes that viewers have requested and that are not yet counted as used.
    requested_bytes: u64,
    expires_at: u64,
    reason: PrefetchReason,
    from_origin: bool,
}

impl PrefetchTracker {
    pub(super) fn new(store: Arc<Store>, metrics: Arc<Metrics>) -> Self {
        let bucket_counts = (0..4 * MAX_RECORDS).map(|_| 0.into()).collect();
        Self { entries: Mutex::default(), record_count: 0.into(), bucket_counts, store, metrics }
    }

    fn get_bucket(&self, key: Key) -> &AtomicU16 {
        &self.bucket_counts[key.0 as usize % (4 * MAX_RECORDS)]
    }

    /// Returns false if `span` of `key` is already in flight, or `MAX_RECORDS` is reached.
    pub(super) fn try_start_prefetch(&self, key: Key, span: &Span, reason: PrefetchReason) -> bool {
        let mut records = self.entries.lock();
        let running = records.get(&key).is_some_and(|entries| {
            entries.iter().any(|entry| entry.span == *span && entry.fetched_bytes.is_none())
        });
        if running || self.record_count.load(Relaxed) >= MAX_RECORDS {
            return false;
        }
        self.record_count.fetch_add(1, Relaxed);
        self.get_bucket(key).fetch_add(1, Relaxed);
        records.entry(key).or_default().push(PrefetchRecord {
            span: span.clone(),
            fetched_bytes: None,
            requested_bytes: 0,
            expires_at: 0,
            reason,
            from_origin: false,
        });
        true
    }

    /// Completes the record that [`Self::try_start_prefetch`] created.
    pub(super) fn finish_prefetch(&self, key: Key, span: &Span, fetched: FetchedBytes) {
        let mut entries = self.entries.lock();
        let is_match =
            |entry: &&mut PrefetchRecord| entry.span == *span && entry.fetched_bytes.is_none();
        for entry in entries.get_mut(&key).into_iter().flatten().filter(is_match) {
            entry.from_origin = fetched.origin > 0;
            (entry.fetched_bytes, entry.expires_at) =
                (Some(fetched.sibling + fetched.origin), clock::now() + UNUSED_TIMEOUT_MS);
            self.count_used_bytes(entry);
        }
    }

    /// Records a viewer's request for a range of `key`. Returns whether a prefetch has just fetched
    /// those bytes from the origin, in which case a playback start counts as cold.
    pub fn record_use(&self, key: Key, range_spec: RangeSpec) -> bool {
        if self.get_bucket(key).load(Relaxed) == 0 {
            return false;
        }
        let span = range_spec.bounds().unwrap_or(FULL_SPAN);
        let mut is_cold = false;
        for entry in self.entries.lock().get_mut(&key).into_iter().flatten() {
            entry.requested_bytes = entry.requested_bytes.saturating_add(
                span.end.min(entry.span.end).saturating_sub(span.start.max(entry.span.start)),
            );
            let is_running =
                entry.reason == PrefetchReason::ReadAhead && entry.fetched_bytes.is_none();
            is_cold |= entry.requested_bytes > 0
                && (is_running || entry.from_origin && entry.fetched_bytes > Some(0));
            self.count_used_bytes(entry);
        }
        is_cold
    }

    fn count_used_bytes(&self, entry: &mut PrefetchRecord) {
        let Some(fetched) = &mut entry.fetched_bytes else { return };
        let used = entry.requested_bytes.min(*fetched);
        (*fetched, entry.requested_bytes) = (*fetched - used, entry.requested_bytes - used);
        self.metrics.prefetch_used.inc_by(used);
        if entry.reason == PrefetchReason::ReadAhead {
            self.metrics.read_ahead_used.inc_by(used);
        }
        if *fetched == 0 {
            entry.expires_at = entry.expires_at.min(clock::now() + RETENTION_AFTER_USE_MS);
        }
    }

    /// Removes expired records and counts their unused bytes as wasted. Drops from the memory tier
    /// the openings that the policy did not admit.
    pub fn expire_records(&self) {
        let now = clock::now();
        self.entries.lock().retain(|key, entries| {
            entries.retain(|entry| {
                let Some(wasted) = entry.fetched_bytes.filter(|_| entry.expires_at <= now) else {
                    return true;
                };
                self.metrics.prefetch_wasted.inc_by(wasted);
                self.record_count.fetch_sub(1, Relaxed);
                self.get_bucket(*key).fetch_sub(1, Relaxed);
                match entry.reason {
                    PrefetchReason::Opening => {
                        self.store.drop_memory_blocks(*key, &align_span(&entry.span))
                    }
                    PrefetchReason::ReadAhead => self.metrics.read_ahead_wasted.inc_by(wasted),
                    PrefetchReason::Hint => {}
                }
                false
            });
            !entries.is_empty()
        });
    }
}
