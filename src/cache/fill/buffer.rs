//! The bytes of a fill in memory, between the task that receives them and any number of readers.
//!
//! The fill advances at the rate of its fastest reader. A reader that falls too far behind gets
//! `FillRead::Behind`, and reads from the store or starts its own fill.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::fill_head::FillHead;
use crate::cache::request::ObjectRequest;
use crate::http::failure::{Failure, TransferError};
use crate::http::{RangeSpec, SharingScope, Span};
use crate::metrics::ByteSource;
use crate::util::clock;
use crate::util::fair_share::FairPermit;

/// The maximum number of bytes that a fill receives ahead of its fastest reader.
const READ_AHEAD_BYTES: u64 = 256 * 1024;
/// The maximum byte distance past a fill's received data for joining; a new fill is faster beyond.
const MAX_JOIN_DISTANCE_BYTES: u64 = 512 * 1024;
/// The number of bytes retained behind the fastest reader, while the memory budget allows.
const HISTORY_BYTES: u64 = 16 << 20;
/// The estimated memory overhead of each buffered chunk, in bytes.
const CHUNK_OVERHEAD_BYTES: u64 = 64;
/// The timeout after which a fill with no reader and no incoming bytes is aborted. Until then, a
/// player that retries after its own timeout can rejoin the fill.
const ABANDON_TIMEOUT: Duration = Duration::from_secs(2);

/// The memory usage and limit of all fills on this node, in bytes.
pub(super) struct FillMemoryBudget {
    pub used: IntGauge,
    pub limit: u64,
}

impl FillMemoryBudget {
    pub fn is_exhausted(&self) -> bool {
        self.used.get() as u64 >= self.limit
    }
}

pub(crate) struct Fill {
    pub name: Arc<str>,
    range_spec: RangeSpec,
    /// The cancellation flag. Once it is set, no further bytes of the fill are stored or shared.
    cancelled: Arc<AtomicBool>,
    /// Whether this fill waits on a sibling. If so, siblings must not join it, to avoid deadlock.
    waits_on_sibling: AtomicBool,
    /// Whether the transfer failed and the origin then returned a different object version.
    has_version_changed: AtomicBool,
    is_personal: bool,
    is_background: bool,
    /// The creation time, in milliseconds on the node's clock.
    pub(super) started_at: u64,
    state: Mutex<FillState>,
    progress: Notify,
    demand: Notify,
    pub(super) budget: Arc<FillMemoryBudget>,
}

#[derive(Default)]
struct FillState {
    fill_head: Option<Result<Arc<FillHead>, Failure>>,
    chunks: VecDeque<(u64, Bytes, ByteSource)>,
    /// The byte range that `chunks` covers.
    buffered: Span,
    memory_bytes: u64,
    readers: Vec<Option<u64>>,
    end: Option<FillOutcome>,
    /// Whether the fill has finished writing to the store.
    closed: bool,
    permit: Option<FairPermit>,
    /// The time at which readers stopped requesting bytes.
    stalled_since: Option<Instant>,
    /// Set on permit revocation or after `ABANDON_TIMEOUT`. The fill then accepts no new reader.
    abort_cause: Option<Failure>,
}

impl FillState {
    fn has_readers(&self) -> bool {
        self.readers.iter().any(Option::is_some)
    }
}

/// The blocked states in which a fill may be preempted.
pub(super) enum BlockedOn {
    /// Every reader has been dropped.
    NoReaders,
    /// The readers have consumed no bytes for `duration`. If `is_resumable`, they can continue with
    /// a range request.
    SlowReaders { is_resumable: bool, duration: Duration },
    /// The response head has not arrived.
    NoResponse,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FillOutcome {
    Complete,
    Failed,
    /// The fill's permit was revoked, and its readers must use another source.
    Preempted,
}

pub(in crate::cache) enum FillRead {
    Bytes(Bytes, ByteSource),
    /// The fill is complete, and has no bytes at or after the requested offset.
    End,
    Behind,
    Failed,
}

impl Fill {
    pub(super) fn new(
        request: &ObjectRequest,
        range_spec: RangeSpec,
        on_sibling: bool,
        budget: Arc<FillMemoryBudget>,
        permit: FairPermit,
    ) -> Arc<Self> {
        let (progress, demand, cancelled) = Default::default();
        let state = Mutex::new(FillState { permit: Some(permit), ..FillState::default() });
        Arc::new(Self {
            name: request.name().clone(),
            range_spec,
            cancelled,
            waits_on_sibling: on_sibling.into(),
            has_version_changed: false.into(),
            is_personal: request.is_personal(),
            is_background: !request.requester.is_for_viewer(),
            started_at: clock::now(),
            state,
            progress,
            demand,
            budget,
        })
    }

    /// Cancels the fill: its current readers continue, but it is neither joined nor stored.
    pub(super) fn cancel(&self) {
        self.cancelled.store(true, Ordering::SeqCst);
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::SeqCst)
    }

    /// Returns the `cancelled` flag, which the store checks before it applies a commit.
    pub(super) fn share_cancellation(&self) -> Arc<AtomicBool> {
        self.cancelled.clone()
    }

    pub(super) fn waits_on_sibling(&self) -> bool {
        self.waits_on_sibling.load(Ordering::SeqCst)
    }

    pub(super) fn fall_back_to_origin(&self) {
        self.waits_on_sibling.store(false, Ordering::SeqCst);
    }

    /// Closes the fill after its transfer has failed with `error`.
    pub(super) fn close_with_error(&self, error: TransferError) {
        self.has_version_changed.store(error == TransferError::Changed, Ordering::SeqCst);
        self.close();
    }

    pub(super) fn create_reader(self: &Arc<Self>) -> FillReader {
        self.add_reader(&mut self.state.lock(), 0)
    }

    fn add_reader(self: &Arc<Self>, state: &mut FillState, offset: u64) -> FillReader {
        let reader_index = state.readers.iter().position(Option::is_none).unwrap_or_else(|| {
            state.readers.push(None);
            state.readers.len() - 1
        });
        state.readers[reader_index] = Some(offset);
        self.demand.notify_one();
        FillReader { fill: self.clone(), reader_index, waited: state.fill_head.is_none() }
    }

    pub(super) fn is_collapsed(&self) -> bool {
        self.state.lock().readers.iter().flatten().count() > 1
    }

    /// Whether the body is complete and is being written to the store. Even if the response is
    /// stale on arrival, the stored copy avoids a second download.
    pub fn is_finishing(&self) -> bool {
        let state = self.state.lock();
        let is_stored = matches!(&state.fill_head, Some(Ok(fill_head))
            if fill_head.head.is_storable() && fill_head.share_check.is_public());
        is_stored && state.end == Some(FillOutcome::Complete) && !self.is_cancelled()
    }

    /// Adds a reader if the fill can serve `range_spec`. `is_usable` checks a head that has already
    /// arrived; the caller must check a head that arrives later.
    pub(super) fn try_add_reader(
        self: &Arc<Self>,
        range_spec: RangeSpec,
        is_usable: impl Fn(&FillHead) -> bool,
    ) -> Option<FillReader> {
        let mut state = self.state.lock();
        if self.is_personal
            || state.abort_cause.is_some()
            || self.is_cancelled()
            || matches!(state.end, Some(FillOutcome::Failed | FillOutcome::Preempted))
        {
            return None;
        }
        let offset = match &state.fill_head {
            None => {
                let is_joinable = |(fill_span, requested_span): (Span, Span)| {
                    fill_span.contains(&requested_span.start)
                        && requested_span.start - fill_span.start <= MAX_JOIN_DISTANCE_BYTES
                };
                (self.range_spec == range_spec
                    || self.range_spec.bounds().zip(range_spec.bounds()).is_some_and(is_joinable))
                .then_some(0)
            }
            Some(Ok(fill_head)) if is_usable(fill_head) && !fill_head.is_join_window_closed() => {
                let offset = fill_head.head.resolve_range(range_spec).map(|span| span.start);
                offset.filter(|offset| {
                    (state.buffered.start..=state.buffered.end + MAX_JOIN_DISTANCE_BYTES)
                        .contains(offset)
                        && fill_head.span.contains(offset)
                })
            }
            Some(_) => None,
        };
        offset.map(|offset| self.add_reader(&mut state, offset))
    }

    pub(super) fn get_version_id(&self) -> Option<u64> {
        Some(self.state.lock().fill_head.as_ref()?.as_ref().ok()?.head.version.id)
    }

    pub(super) fn publish_head(&self, fill_head: Result<Arc<FillHead>, Failure>) {
        self.update_state(|state| {
            let span = fill_head.as_ref().map_or(0..0, |fill_head| fill_head.span.clone());
            state.buffered = span.start..span.start;
            state.end = span.is_empty().then_some(FillOutcome::Complete);
            state.fill_head = Some(fill_head);
        });
    }

    /// Appends `bytes` to the buffer. With `last`, completes the fill atomically, so a client that
    /// repeats its request after reading the whole body waits for the commit and gets a hit.
    pub(super) fn push(&self, bytes: Bytes, source: ByteSource, last: bool) {
        self.update_state(|state| {
            let (offset, length) = (state.buffered.end, bytes.len() as u64);
            state.chunks.push_back((offset, bytes, source));
            state.buffered.end += length;
            state.memory_bytes += length + CHUNK_OVERHEAD_BYTES;
            self.budget.used.add((length + CHUNK_OVERHEAD_BYTES) as i64);
            state.end = last.then_some(FillOutcome::Complete);
            self.trim_buffer(state);
        });
    }

    pub(super) fn mark_complete(&self) {
        self.update_state(|state| state.end = Some(FillOutcome::Complete));
    }

    /// Closes the fill, and marks it as failed unless its body is complete.
    pub(super) fn close(&self) {
        self.update_state(|state| {
            state.fill_head.get_or_insert(Err(Failure::Unreachable));
            state.end.get_or_insert(FillOutcome::Failed);
            state.closed = true;
            self.trim_buffer(state);
        });
    }

    pub async fn wait_until_closed(&self) {
        self.wait_for_state(|state| state.closed.then_some(())).await;
    }

    /// Waits until a reader needs more bytes. Returns false if no reader ever will; the fill then
    /// accepts no more readers. If `eager`, the fill continues without readers, and reads ahead of
    /// them within the memory budget.
    pub(super) async fn wait_for_demand(&self, eager: bool) -> bool {
        loop {
            {
                let mut state = self.state.lock();
                let has_demand = match state.readers.iter().flatten().max() {
                    _ if state.end == Some(FillOutcome::Preempted) => return false,
                    None if eager && state.abort_cause.is_none() => true,
                    None => {
                        state.end = Some(FillOutcome::Failed);
                        return false;
                    }
                    Some(&fastest) => {
                        state.buffered.end
                            < fastest.max(state.buffered.start).saturating_add(READ_AHEAD_BYTES)
                            || (eager && !self.budget.is_exhausted())
                    }
                };
                if has_demand {
                    state.stalled_since = None;
                    return true;
                }
                state.stalled_since.get_or_insert_with(Instant::now);
            }
            self.demand.notified().await;
        }
    }

    /// Awaits `upstream`, a future that reads from the origin or a sibling. Fails if the fill's
    /// permit is revoked first, or the fill has no reader for [`ABANDON_TIMEOUT`].
    pub(super) async fn await_upstream<T>(
        &self,
        upstream: impl Future<Output = T>,
    ) -> Result<T, Failure> {
        tokio::select! {
            biased;
            output = upstream => Ok(output),
            cause = self.wait_for_abort() => Err(cause),
        }
    }

    async fn wait_for_abort(&self) -> Failure {
        let mut has_timed_out = false;
        loop {
            let has_readers = {
                let mut state = self.state.lock();
                let has_readers = state.has_readers();
                if has_timed_out && !has_readers {
                    state.abort_cause.get_or_insert(Failure::Timeout);
                }
                // A response that arrived while the permit was revoked is still sent to readers.
                if let Some(cause) = state.abort_cause
                    && !(has_readers && state.fill_head.is_some())
                {
                    return cause;
                }
                has_readers
            };
            has_timed_out = false;
            if has_readers {
                self.demand.notified().await;
            } else {
                has_timed_out = timeout(ABANDON_TIMEOUT, self.demand.notified()).await.is_err();
            }
        }
    }

    pub(super) fn get_wait_reason(&self) -> Option<BlockedOn> {
        let state = self.state.lock();
        match &state.fill_head {
            _ if state.permit.is_none() || state.end.is_some() => None,
            _ if !state.has_readers() => Some(BlockedOn::NoReaders),
            None => Some(BlockedOn::NoResponse),
            Some(fill_head) => Some(BlockedOn::SlowReaders {
                is_resumable: fill_head.as_ref().ok()?.head.version.strong,
                duration: state.stalled_since?.elapsed(),
            }),
        }
    }

    /// Frees the permit of a fill that is still blocked, and ends the fill. Readers that wait for
    /// the response head get `cause`.
    pub(super) fn revoke_permit(&self, cause: Failure) {
        self.update_state(|state| {
            if state.end.is_some() {
                return;
            }
            if state.fill_head.is_none() || !state.has_readers() {
                (state.abort_cause, state.permit) = (Some(cause), None);
            } else if state.stalled_since.is_some() {
                (state.end, state.permit, state.buffered.start) =
                    (Some(FillOutcome::Preempted), None, state.buffered.end);
                state.chunks.clear();
                self.budget.used.sub(std::mem::take(&mut state.memory_bytes) as i64);
            }
        });
        self.demand.notify_one();
    }

    pub(super) fn release_permit(&self) {
        self.state.lock().permit = None;
    }

    fn trim_buffer(&self, state: &mut FillState) {
        let Some(Ok(fill_head)) = &state.fill_head else { return };
        let is_exhausted = self.budget.is_exhausted();
        let joinable =
            !self.is_personal && !state.closed && fill_head.head.sharing >= SharingScope::Shared;
        if joinable
            && !fill_head.is_join_window_closed()
            && !is_exhausted
            && state.buffered.end - fill_head.span.start <= HISTORY_BYTES
        {
            return;
        }
        let positions = state.readers.iter().flatten().copied();
        let (slowest, fastest) =
            (positions.clone().min().unwrap_or(u64::MAX), positions.max().unwrap_or(u64::MAX));
        // Without a strong validator a lagging reader cannot resume, so its bytes stay buffered.
        let is_overcommitted = self.budget.used.get() as u64 >= 2 * self.budget.limit;
        let max_lag_bytes = if is_overcommitted || (is_exhausted && fill_head.head.version.strong) {
            0
        } else {
            HISTORY_BYTES
        };
        let trim_offset = slowest.max(fastest.saturating_sub(max_lag_bytes));
        while let Some((offset, bytes, _)) = state
            .chunks
            .front()
            .filter(|(offset, bytes, _)| offset + bytes.len() as u64 <= trim_offset)
        {
            let length = bytes.len() as u64;
            state.buffered.start = offset + length;
            state.memory_bytes -= length + CHUNK_OVERHEAD_BYTES;
            self.budget.used.sub((length + CHUNK_OVERHEAD_BYTES) as i64);
            state.chunks.pop_front();
        }
    }

    fn update_state(&self, change: impl FnOnce(&mut FillState)) {
        change(&mut self.state.lock());
        self.progress.notify_waiters();
    }

    async fn wait_for_state<T>(&self, mut ready: impl FnMut(&mut FillState) -> Option<T>) -> T {
        loop {
            // Create the `Notified` future before calling `ready`, to avoid a lost wakeup.
            let progress = self.progress.notified();
            if let Some(result) = ready(&mut self.state.lock()) {
                return result;
            }
            progress.await;
        }
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.budget.used.sub(self.state.get_mut().memory_bytes as i64);
    }
}

/// One reader's registration with a fill.
pub(in crate::cache) struct FillReader {
    fill: Arc<Fill>,
    reader_index: usize,
    /// Whether the reader joined the fill before the response head arrived.
    pub waited: bool,
}

impl FillReader {
    pub(super) fn fill(&self) -> &Arc<Fill> {
        &self.fill
    }

    pub fn is_background(&self) -> bool {
        self.fill.is_background
    }

    pub fn has_version_changed(&self) -> bool {
        self.fill.has_version_changed.load(Ordering::SeqCst)
    }

    pub async fn wait_for_head(&self) -> Result<Arc<FillHead>, Failure> {
        self.fill.wait_for_state(|state| state.fill_head.clone()).await
    }

    /// Waits for and returns the first chunk of `span`.
    pub async fn read_chunk(&self, span: &Span) -> FillRead {
        let fill = &self.fill;
        fill.wait_for_state(|state| {
            if state.readers[self.reader_index].replace(span.start) != Some(span.start) {
                fill.demand.notify_one();
                fill.trim_buffer(state);
            }
            if span.start < state.buffered.start {
                return Some(FillRead::Behind);
            }
            if span.start >= state.buffered.end {
                return state.end.map(|end| match end {
                    FillOutcome::Complete => FillRead::End,
                    FillOutcome::Failed => FillRead::Failed,
                    FillOutcome::Preempted => FillRead::Behind,
                });
            }
            let (offset, bytes, source) = &state.chunks
                [state.chunks.partition_point(|(offset, ..)| *offset <= span.start) - 1];
            let end = (span.end - offset).min(bytes.len() as u64);
            Some(FillRead::Bytes(
                bytes.slice((span.start - offset) as usize..end as usize),
                *source,
            ))
        })
        .await
    }

    /// The length of a chunked body, if it ends within half of [`HISTORY_BYTES`]. Does not advance
    /// this reader.
    pub async fn measure_length(&self) -> Option<u64> {
        let lookahead = self.fill.add_reader(&mut self.fill.state.lock(), 0);
        let mut offset = 0;
        while offset < HISTORY_BYTES / 2 {
            match lookahead.read_chunk(&(offset..u64::MAX)).await {
                FillRead::Bytes(bytes, _) => offset += bytes.len() as u64,
                FillRead::End => return Some(offset),
                FillRead::Behind | FillRead::Failed => return None,
            }
        }
        None
    }
}

impl Drop for FillReader {
    fn drop(&mut self) {
        self.fill.state.lock().readers[self.reader_index] = None;
        self.fill.demand.notify_one();
    }
}
