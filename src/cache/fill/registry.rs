//! The fills in flight, and the permits that limit them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::buffer::{Fill, FillMemoryBudget, FillReader};
use super::preemption;
use crate::cache::request::ObjectRequest;
use crate::config::Limits;
use crate::http::failure::Failure;
use crate::http::{Key, RangeSpec};
use crate::metrics::Metrics;
use crate::route::RoutedRequest;
use crate::util::fair_share::{FairPermit, FairSemaphore};

type FillMap = HashMap<Key, SmallVec<Arc<Fill>, 1>>;

pub(in crate::cache) struct FillRegistry {
    table: Mutex<FillMap>,
    budget: Arc<FillMemoryBudget>,
    permits: FairSemaphore,
    limit: usize,
    /// The latest start timestamp among the fills that have received a response head.
    latest_responded_start: AtomicU64,
}

pub(in crate::cache) enum FillJoinResult {
    Started(FillReader),
    Joined(FillReader),
    /// The caller must repeat the store lookup, after the given fill, if any, has closed.
    Retry(Option<Arc<Fill>>),
}

impl FillRegistry {
    pub fn new(limits: &Limits, metrics: &Metrics) -> Self {
        let budget =
            FillMemoryBudget { used: metrics.fill_memory.clone(), limit: limits.fill_memory };
        Self {
            table: Mutex::default(),
            budget: Arc::new(budget),
            permits: FairSemaphore::new(metrics.fills.clone()),
            limit: limits.fills,
            latest_responded_start: AtomicU64::new(0),
        }
    }

    /// Acquires one of the `limits.fills` permits, preempting a blocked fill if necessary.
    pub fn acquire_permit(&self, request: &RoutedRequest) -> Result<FairPermit, Failure> {
        self.acquire_permit_locked(&self.table.lock(), request)
    }

    fn acquire_permit_locked(
        &self,
        fills: &FillMap,
        request: &RoutedRequest,
    ) -> Result<FairPermit, Failure> {
        let try_acquire = || self.permits.try_acquire(request.context.client, self.limit);
        let revoke_and_acquire = || {
            let latest_responded_start = self.latest_responded_start.load(Relaxed);
            let victims = preemption::select_victims(
                fills.values().flatten(),
                request,
                self.limit,
                latest_responded_start,
            );
            // A fill selected for preemption may since have been unblocked, and keeps its permit.
            victims.into_iter().find_map(|(victim, failure)| {
                victim.revoke_permit(failure);
                try_acquire()
            })
        };
        let permit =
            try_acquire().or_else(|| request.context.is_awaited.then(revoke_and_acquire)?);
        permit.ok_or(Failure::FillLimitReached)
    }

    /// Returns the result of `try_add_reader` on the fills of the key of `request`, or else
    /// registers a new fill of `range_spec`, atomically.
    pub(super) fn join_or_insert_fill(
        &self,
        request: &ObjectRequest,
        range_spec: RangeSpec,
        waits_on_sibling: bool,
        try_join: impl FnOnce(&[Arc<Fill>]) -> Option<FillJoinResult>,
    ) -> Result<FillJoinResult, Failure> {
        let mut table = self.table.lock();
        if let Some(result) = try_join(table.get(&request.key()).map_or(&[], |fills| fills)) {
            return Ok(result);
        }
        let permit = self.acquire_permit_locked(&table, request)?;
        let fill = Fill::new(request, range_spec, waits_on_sibling, self.budget.clone(), permit);
        let reader = fill.create_reader();
        table.entry(request.key()).or_default().push(fill);
        Ok(FillJoinResult::Started(reader))
    }

    pub(super) fn record_response(&self, fill: &Fill) {
        self.latest_responded_start.fetch_max(fill.started_at, Relaxed);
    }

    pub fn contains(&self, key: Key) -> bool {
        self.table.lock().contains_key(&key)
    }

    /// Waits until the oldest fill of `key`, if any, has closed.
    pub async fn wait_for_fill(&self, key: Key) {
        let first = self.table.lock().get(&key).and_then(|fills| fills.first().cloned());
        if let Some(fill) = first {
            fill.wait_until_closed().await;
        }
    }

    pub fn list_fills(&self, key: Key) -> SmallVec<Arc<Fill>, 1> {
        self.table.lock().get(&key).cloned().unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.table.lock().is_empty()
    }

    /// Cancels the fills of `key`, or only those of `version`, so that they serve only their
    /// current readers. Returns whether any fill matched.
    pub fn cancel_fills(&self, key: Key, version: Option<u64>) -> bool {
        let fills = self.list_fills(key);
        let matching =
            fills.iter().filter(|fill| version.is_none() || fill.get_version_id() == version);
        matching.inspect(|fill| fill.cancel()).count() > 0
    }

    /// Cancels every fill whose key and object name satisfy the predicate `matches`.
    pub fn cancel_matching_fills(&self, matches: impl Fn(Key, &str) -> bool) {
        let fills =
            Vec::from_iter(self.table.lock().iter().map(|(key, fills)| (*key, fills.clone())));
        for (key, fills) in fills {
            fills.iter().filter(|fill| matches(key, &fill.name)).for_each(|fill| fill.cancel());
        }
    }

    pub(super) fn remove(&self, key: Key, fill: &Arc<Fill>) {
        let mut table = self.table.lock();
        if let Some(fills) = table.get_mut(&key) {
            fills.retain(|other| !Arc::ptr_eq(other, fill));
            if fills.is_empty() {
                table.remove(&key);
            }
        }
    }
}
