//! Models the backhaul wasted on reading ahead for viewers who then leave or switch rendition.

use super::SimulatedRequest;
use super::cache_cluster::ServedFrom;
use crate::catalog::FULL_SPAN;
use crate::coordinator::SegmentRequest;
use crate::policy::{PlaybackStep, UnitId};
use crate::prefetch::ContinuationRate;
use crate::util::GenerationalMap;

/// The maximum size of a segment that is read ahead with the default `memory`.
const MAX_SEGMENT_BYTES: u64 = 8 << 20;
/// The time to live, in seconds, of a read-ahead segment that its viewer has not yet requested.
const READ_AHEAD_TTL_SECONDS: f64 = 120.0;
/// The number of segments, and of titles, in one generation of each table.
const TABLE_CAPACITY: usize = 100_000;

pub(super) struct ReadAheadModel {
    /// Each node's estimate of the probability that a viewer requests the next segment.
    continuation_rates: Vec<ContinuationRate>,
    /// Each title's length in segments, as of its last request.
    lengths: GenerationalMap<UnitId, u32>,
    /// The (byte count, time) of each unrequested read-ahead, keyed by (rendition, position).
    unclaimed: GenerationalMap<(UnitId, u32), (u64, f64)>,
    /// Bytes that were counted both when they were read ahead and when they were requested.
    double_counted_bytes: u64,
}

impl ReadAheadModel {
    pub fn new(nodes: usize) -> Self {
        let continuation_rates = (0..nodes).map(|_| ContinuationRate::default()).collect();
        Self {
            continuation_rates,
            lengths: GenerationalMap::new(TABLE_CAPACITY),
            unclaimed: GenerationalMap::new(TABLE_CAPACITY),
            double_counted_bytes: 0,
        }
    }

    /// The origin bytes to add for `request`. Over a run they sum to the unused read-ahead bytes.
    pub fn record_request(
        &mut self,
        node: usize,
        request: &SimulatedRequest,
        served: ServedFrom,
    ) -> u64 {
        let SimulatedRequest { step, time, object, .. } = *request;
        let Some(position) = request.position.filter(|position| position.is_main) else { return 0 };
        let length = self.lengths.get_or_insert_with(position.title, || position.length);
        let has_grown = std::mem::replace(length, position.length) < position.length;
        if position.is_in_opening() {
            return 0;
        }
        let segment_key = (position.rendition, position.position);
        let is_fresh = |&(_, since): &(u64, f64)| time < since + READ_AHEAD_TTL_SECONDS;
        if self.unclaimed.get(&segment_key).is_some_and(is_fresh) {
            let (bytes, _) = self.unclaimed.get_or_insert_with(segment_key, Default::default);
            self.double_counted_bytes += std::mem::take(bytes);
        }
        // A title's known length is its highest requested position. Sessions that ended there count
        // as complete and are excluded from the rate, so exclude sessions that continue too.
        let counted = if has_grown { PlaybackStep::Other } else { step };
        let segment_request = SegmentRequest { position, span: FULL_SPAN, step: counted };
        let is_likely_to_continue = self.continuation_rates[node].record_request(&segment_request);
        let has_next = position.position + 1 < position.length && object.size <= MAX_SEGMENT_BYTES;
        let is_sequential_miss = served == ServedFrom::Origin && step == PlaybackStep::Next;
        if !(is_likely_to_continue && has_next && is_sequential_miss) {
            return 0;
        }
        let next_key = (position.rendition, position.position + 1);
        let next = self.unclaimed.get_or_insert_with(next_key, Default::default);
        if next.0 > 0 && is_fresh(next) {
            return 0;
        }
        *next = (object.size, time);
        let correction = self.double_counted_bytes.min(object.size);
        self.double_counted_bytes -= correction;
        object.size - correction
    }
}
