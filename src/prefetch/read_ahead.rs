//! Prefetches the next segment for a viewer whose current segment no node has cached.
//!
//! Each request prefetches at most one segment, so a playback session wastes at most one segment
//! each time that it ends, seeks or changes rendition.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::prefetcher::Prefetcher;
use super::tracker::PrefetchReason;
use crate::cache::ObjectRequest;
use crate::catalog::{FULL_SPAN, Segment};
use crate::config::Config;
use crate::coordinator::SegmentRequest;
use crate::policy::PlaybackStep;
use crate::upstream::Upstream;
use crate::util::per_thread::BatchedMutex;

/// The minimum `ContinuationRate` for read-ahead, which otherwise wastes backhaul bandwidth.
const MIN_CONTINUATION_RATE: f64 = 0.98;
/// The prior of `ContinuationRate`: the initial count of requests followed by the next segment.
const PRIOR_CONTINUATIONS: f64 = 400.0;
/// The request count at which both `ContinuationRate` counters are halved, to decay old data.
const DECAY_THRESHOLD_REQUESTS: f64 = 2000.0;
/// Limits a read-ahead segment to `config.memory / MEMORY_DIVISOR`, as it may stay in memory.
const MEMORY_DIVISOR: u64 = 8;
/// The maximum number of waiting or running read-ahead tasks.
const MAX_TASKS: usize = 1024;

pub(crate) struct ReadAhead {
    upstream: Arc<Upstream>,
    prefetcher: Arc<Prefetcher>,
    /// Half of the `prefetch.concurrency` permits; the other half is reserved for openings.
    fetch_permits: Semaphore,
    tasks: Arc<Semaphore>,
    continuation_rate: BatchedMutex<ContinuationRate, SegmentRequest>,
}

/// The fraction of segment requests after the opening that are followed by the next segment's.
#[derive(Default)]
pub(crate) struct ContinuationRate {
    opportunity_count: f64,
    continuation_count: f64,
}

impl ReadAhead {
    pub(super) fn new(
        config: &Config,

        upstream: Arc<Upstream>,
        prefetcher: Arc<Prefetcher>,
    ) -> Self {
        let fetch_permits = Semaphore::new(config.prefetch.concurrency.div_ceil(2));
        let continuation_rate = BatchedMutex::new(ContinuationRate::default(), |rate, requests| {
            requests.iter().for_each(|request| _ = rate.record_request(request));
        });
        let tasks = Arc::new(Semaphore::new(MAX_TASKS));
        Self { upstream, prefetcher, fetch_permits, tasks, continuation_rate }
    }

    /// Records a viewer's request. If `is_from_origin`, the next segment is probably uncached too,
    /// and `request` is called to get the request on whose behalf it is prefetched.
    pub fn handle_request(
        self: &Arc<Self>,
        segment_request: &SegmentRequest,
        is_from_origin: bool,
        request: impl FnOnce() -> Arc<ObjectRequest>,
    ) {
        let segment_position = &segment_request.position;
        if !segment_position.is_main || segment_position.is_in_opening() {
            return;
        }
        if !is_from_origin || segment_request.step != PlaybackStep::Next {
            return self.continuation_rate.push_event(segment_request.clone());
        }
        if !self.continuation_rate.lock().record_request(segment_request) {
            return;
        }
        let viewer = request();
        let config = viewer.context.config();
        // An open-ended range request is already fetching the next segment's bytes.
        let ends_here = segment_request.span == FULL_SPAN
            || viewer.range_spec.bounds().is_some_and(|span| span.end <= segment_request.span.end);
        let is_allowed = config.prefetch.enabled && config.prefetch.read_ahead;
        if !is_allowed || !ends_here || viewer.is_personal() || viewer.only_if_cached {
            return;
        }
        let titles = &self.prefetcher.coordinator.titles;
        let next = titles.get_segment(segment_position.rendition, segment_position.position + 1);
        if let Some(next) =
            next.filter(|next| next.estimated_bytes <= config.memory / MEMORY_DIVISOR)
            && let Ok(permit) = self.tasks.clone().try_acquire_owned()
        {
            let fetching = self.clone().fetch_next_segment(viewer, next);
            tokio::spawn(async move { (fetching.await, permit) });
        }
    }

    async fn fetch_next_segment(self: Arc<Self>, viewer: Arc<ObjectRequest>, next: Segment) {
        // Wait for the viewer's own fill, so that read-ahead does not compete for bandwidth.
        self.prefetcher.cache.wait_for_fill(viewer.key()).await;
        let bit_rate = next.estimated_bytes as f64 * 8.0 / next.duration.as_secs_f64().max(0.001);
        let share = self.upstream.backhaul.get_viewer_bandwidth(viewer.context.route().index);
        if share.is_some_and(|share| (share as f64) < bit_rate)
            || self.prefetcher.cache.is_busy()
            || !self.prefetcher.guard.allows_segment(&viewer, &next)
        {
            return;
        }
        if let Ok(_permit) = self.fetch_permits.try_acquire() {
            self.prefetcher
                .prefetch_span(&viewer, next.name, next.span, PrefetchReason::ReadAhead)
                .await;
        }
    }
}

impl ContinuationRate {
    /// Counts a segment request. Returns whether the rate is at least `MIN_CONTINUATION_RATE`.
    pub fn record_request(
        &mut self,
        SegmentRequest { position, step, .. }: &SegmentRequest,
    ) -> bool {
        self.continuation_count +=
            f64::from(*step == PlaybackStep::Next && position.position > position.opening);
        let share = (self.continuation_count + PRIOR_CONTINUATIONS)
            / (self.opportunity_count + PRIOR_CONTINUATIONS);
        self.opportunity_count += f64::from(position.position + 1 < position.length);
        if self.opportunity_count >= DECAY_THRESHOLD_REQUESTS {
            (self.opportunity_count, self.continuation_count) =
                (self.opportunity_count / 2.0, self.continuation_count / 2.0);
        }
        share >= MIN_CONTINUATION_RATE
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{SegmentPosition, UnitId};

    /// Whether read-ahead is on after `session_count` sessions of `segment_count` segments each.
    fn simulate_sessions(
        continuation_rate: &mut ContinuationRate,
        session_count: usize,
        segment_count: u32,
    ) -> bool {
        let (title, rendition) = (UnitId(1), UnitId(2));
        let mut record = |position| {
            let segment_position = SegmentPosition {
                title,
                rendition,
                rank: 0,
                is_main: true,
                position,
                length: 900,
                opening: 3,
            };
            continuation_rate.record_request(&SegmentRequest {
                position: segment_position,
                span: FULL_SPAN,
                step: PlaybackStep::Next,
            })
        };
        (0..session_count)
            .flat_map(|_| 3..3 + segment_count)
            .fold(false, |_, position| record(position))
    }

    #[test]
    fn suspends_read_ahead_for_short_sessions_and_resumes_for_long() {
        let mut continuation_rate = ContinuationRate::default();
        assert!(simulate_sessions(&mut continuation_rate, 1, 2));
        assert!(!simulate_sessions(&mut continuation_rate, 2000, 4));
        assert!(simulate_sessions(&mut continuation_rate, 60, 100));
    }
}
