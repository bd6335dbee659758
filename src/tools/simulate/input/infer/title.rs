//! The renditions of one title, as inferred from a log.

use crate::policy::{SegmentPosition, UnitId};
use crate::tools::simulate::input::row::MAX_SEGMENTS;

/// The maximum number of renditions per title. At the limit, a new rendition replaces the last.
const MAX_RENDITIONS: usize = 32;
/// If `min_gap` is at least this value, the numbers are timestamps, as with DASH's `$Time$`.
const MIN_TIMESTAMP_STEP: u64 = 500;
/// If a rendition's lowest segment index exceeds this, positions are relative to that index.
const MAX_FIRST_INDEX: u64 = 20_000;

pub(super) struct InferredTitle {
    id: UnitId,
    renditions: Vec<InferredRendition>,
}

pub(super) struct InferredRendition {
    id: UnitId,
    pub numbering: SegmentNumbering,
    is_named_as_side_track: bool,
    /// The number of times a viewer alternated between this and a larger rendition, as for audio.
    interleave_count: u64,
    requests: u64,
    /// The mean segment size in bytes, or the maximum known length of a single-file rendition.
    pub bytes: f64,
    length: u32,
}

impl InferredRendition {
    /// Records that a response from the rendition's single file ended at `offset`.
    pub fn record_file_offset(&mut self, offset: u64) {
        self.bytes = self.bytes.max(offset as f64);
    }

    pub fn record_segment(&mut self, bytes: u64) {
        self.requests += 1;
        self.bytes += (bytes as f64 - self.bytes) / self.requests as f64;
    }

    fn is_side_track(&self) -> bool {
        self.is_named_as_side_track
            || self.interleave_count >= 2 && 2 * self.interleave_count > self.requests
    }
}

impl InferredTitle {
    pub fn new(id: UnitId) -> Self {
        Self { id, renditions: Vec::new() }
    }

    /// Returns the index of the rendition `id`, inserting it if it is absent.
    pub fn intern_rendition(&mut self, id: UnitId, is_named_as_side_track: bool) -> usize {
        self.renditions.iter().position(|rendition| rendition.id == id).unwrap_or_else(|| {
            self.renditions.truncate(MAX_RENDITIONS - 1);
            self.renditions.reserve_exact(1);
            self.renditions.push(InferredRendition {
                id,
                numbering: SegmentNumbering::new(),
                is_named_as_side_track,
                interleave_count: 0,
                requests: 0,
                bytes: 0.0,
                length: 0,
            });
            self.renditions.len() - 1
        })
    }

    pub fn rendition_mut(&mut self, index: usize) -> &mut InferredRendition {
        &mut self.renditions[index]
    }

    /// Records that a viewer alternates between the two renditions in `pair`.
    pub fn record_interleaving(&mut self, pair: [UnitId; 2]) {
        let pair_members =
            self.renditions.iter_mut().filter(|rendition| pair.contains(&rendition.id));
        if let Some(smaller) = pair_members.min_by(|a, b| a.bytes.total_cmp(&b.bytes)) {
            smaller.interleave_count += 1;
        }
    }

    /// Builds a segment position whose `length` covers the highest `position` and `opening`.
    pub fn build_position(&mut self, index: usize, position: u32, opening: u32) -> SegmentPosition {
        let length = &mut self.renditions[index].length;
        *length = (position + 1).max(opening).max(*length);
        let rendition = &self.renditions[index];
        let same_kind =
            || self.renditions.iter().filter(|it| it.is_side_track() == rendition.is_side_track());
        SegmentPosition {
            title: self.id,
            rendition: rendition.id,
            rank: same_kind().filter(|other| other.bytes < rendition.bytes).count() as u8,
            is_main: !rendition.is_side_track() || same_kind().count() == self.renditions.len(),
            position,
            length: same_kind().map(|other| other.length).fold(0, u32::max),
            opening,
        }
    }
}

/// Maps the numbers in a rendition's file names to segment positions.
pub(super) struct SegmentNumbering {
    min_number: u64,
    last_number: u64,
    /// The minimum positive difference between consecutive segment numbers, or between one and 0.
    min_gap: u64,
}

impl SegmentNumbering {
    pub fn new() -> Self {
        Self { min_number: u64::MAX, last_number: 0, min_gap: u64::MAX }
    }

    /// Maps `number` to a position. `first` is the first segment's number, unused for timestamps.
    pub fn infer_position(&mut self, number: u64, first: u64) -> u32 {
        let gaps = [number, number.abs_diff(self.last_number)].into_iter().filter(|&gap| gap > 0);
        self.min_gap = gaps.fold(self.min_gap, u64::min);
        (self.min_number, self.last_number) = (self.min_number.min(number), number);
        let (stride, first) =
            if self.min_gap < MIN_TIMESTAMP_STEP { (1, first) } else { (self.min_gap, 0) };
        let first =
            if self.min_number / stride > MAX_FIRST_INDEX { self.min_number } else { first };
        let position = number.saturating_sub(first).saturating_add(stride / 2) / stride;
        position.min(u64::from(MAX_SEGMENTS - 1)) as u32
    }
}
