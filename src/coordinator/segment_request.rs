//! A request's position in a title, and its conversion to the policy's `LaterSegment`.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::catalog::{FULL_SPAN, Segment};
use crate::http::{Head, Key, RANGE_ALIGNMENT_BYTES, Span, align_span};
use crate::policy::{LaterSegment, PlaybackStep, SegmentPosition, Unit, UnitId};
use crate::store;

/// A request for one segment. It is sent to the segment's home, which may not know the title.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SegmentRequest {
    pub position: SegmentPosition,
    /// The segment's byte range within its object.
    pub span: Span,
    pub step: PlaybackStep,
}

impl SegmentRequest {
    pub fn new(segment: &Segment, step: PlaybackStep) -> Self {
        Self { position: segment.position, span: segment.span.clone(), step }
    }

    /// Whether `bytes` were requested for this segment. Ranges are widened to multiples of
    /// `RANGE_ALIGNMENT_BYTES`, so they also overlap both adjacent segments slightly.
    pub(super) fn is_targeted_by(&self, bytes: &Span) -> bool {
        let overlap = bytes.end.min(self.span.end).saturating_sub(bytes.start.max(self.span.start));
        self.span == FULL_SPAN
            || overlap > RANGE_ALIGNMENT_BYTES
            || overlap == self.span.end.wrapping_sub(self.span.start)
    }

    /// The later segment and its claimed byte range. `None` in an opening or if length is unknown.
    pub(super) fn to_later_segment(&self, head: &Head, origin: u8) -> Option<(LaterSegment, Span)> {
        let (Key(key), length) = (head.key, head.length?);
        let id = match self.span == FULL_SPAN {
            true => key,
            false => xxh3_64_with_seed(&self.span.start.to_le_bytes(), key),
        };
        let claim = align_span(&self.span);
        let claim = claim.start..claim.end.min(length);
        (!self.position.is_in_opening() && !claim.is_empty()).then(|| {
            let size = store::estimate_disk_bytes(claim.end - claim.start);
            let unit = Unit { id: UnitId(id), size, origin };
            (LaterSegment { unit, position: self.position, home_key: key }, claim)
        })
    }
}
