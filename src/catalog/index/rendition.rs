//! The segment index of one rendition.

use std::sync::Arc;
use std::time::Duration;

use super::run_builder::SegmentRunBuilder;
use super::segment_run::SegmentRun;
use crate::catalog::{NameMapper, Opening, PartRole};
use crate::http::Key;
use crate::media::{DEFAULT_BANDWIDTH, FileContents, Resolution, SegmentListing, TrackKind};
use crate::policy::UnitId;

/// The maximum segment count scanned to find the opening's end; a list may repeat one object.
const MAX_OPENING_SEGMENTS: u32 = 4096;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RenditionIndex {
    pub(super) id: UnitId,
    pub(super) track: TrackKind,
    /// The bit rate in bits per second, if the manifest or the media file specifies it.
    pub(super) bandwidth: Option<u64>,
    pub(super) resolution: Option<Resolution>,
    /// The number of segments in the opening.
    pub(super) opening_segment_count: u32,
    /// Whether the segment list depends on a probe that has not completed.
    pub(super) needs_probe: bool,
    runs: Box<[SegmentRun]>,
    /// The segment positions, ascending, at which each listing after the first begins.
    discontinuities: Box<[u32]>,
}

impl RenditionIndex {
    /// Creates an index with no segments.
    pub fn new(
        id: UnitId,
        track: TrackKind,
        bandwidth: Option<u64>,
        resolution: Option<Resolution>,
    ) -> Self {
        Self {
            id,
            track,
            bandwidth,
            resolution,
            opening_segment_count: 0,
            needs_probe: true,
            runs: Box::default(),
            discontinuities: Box::default(),
        }
    }

    /// Indexes a progressive file. Without `duration`, `DEFAULT_BANDWIDTH` is assumed.
    pub fn from_file(opening: &Opening, duration: Option<Duration>) -> Option<Self> {
        let (name, length) =
            opening.parts.iter().find_map(|part| Some((&part.name, part.length?)))?;
        let bits = length as f64 * 8.0;
        let seconds = duration.map(|time| time.as_secs_f64()).filter(|seconds| *seconds > 0.0);
        let seconds = seconds.unwrap_or(bits / DEFAULT_BANDWIDTH as f64);
        let mut runs = SegmentRunBuilder::default();
        // Reject a `length` of 2^50 bytes or more, so that offsets cannot overflow.
        let bytes = 0..Some(length).filter(|length| *length < 1 << 50)?;
        runs.split_file(name, bytes, Duration::try_from_secs_f64(seconds).ok()?, &opening.parts);
        let empty = Self::new(opening.id, TrackKind::Video, Some((bits / seconds) as u64), None);
        Some(empty.with_runs(runs, opening))
    }

    /// Returns a copy with the segments of `listings`. `files` is the metadata from the probe.
    pub fn with_listings(
        &self,
        listings: &[SegmentListing],
        files: &[FileContents],
        opening: &Opening,
        mapper: &NameMapper,
    ) -> Self {
        let mut runs = SegmentRunBuilder::default();
        let mut discontinuities = Vec::new();
        for listing in listings {
            discontinuities.push(runs.segment_count());
            runs.add_listing(listing, files, &opening.parts, mapper);
        }
        // A listing with no proxied segments adds no positions, so drop its discontinuity.
        discontinuities.retain(|position| *position > 0);
        discontinuities.dedup();
        Self { discontinuities: discontinuities.into(), ..self.with_runs(runs, opening) }
    }

    fn with_runs(&self, runs: SegmentRunBuilder, opening: &Opening) -> Self {
        let mut indexed = Self {
            runs: runs.finish(),
            discontinuities: Box::default(),
            needs_probe: false,
            ..*self
        };
        let in_opening = |position: &u32| {
            indexed.find_run(*position).is_some_and(|(run, at)| {
                let (key, first) = (Key::from_name(&run.get_name(at)), run.get_span(at).start);
                let mut media = opening.parts.iter().filter(|part| part.role == PartRole::Media);
                media.any(|part| part.key == key && first < part.span.end)
            })
        };
        indexed.opening_segment_count =
            (0..MAX_OPENING_SEGMENTS).take_while(in_opening).count() as u32;
        indexed
    }

    pub(super) fn segment_count(&self) -> u32 {
        self.runs.last().map_or(0, |last| last.position + last.count)
    }

    /// The position of the segment that contains byte `offset` of the object `name`.
    pub(super) fn find_position(&self, name: &str, offset: u64) -> Option<u32> {
        let mut runs = self.runs.iter();
        runs.find_map(|run| Some(run.position + run.find(name, offset)?))
    }

    /// The run that contains `position`, and the segment's index within that run.
    pub(super) fn find_run(&self, position: u32) -> Option<(&SegmentRun, u32)> {
        let after = self.runs.partition_point(|run| run.position <= position);
        let run = &self.runs[after.checked_sub(1)?];
        Some((run, position - run.position)).filter(|(_, at)| *at < run.count)
    }

    /// The number of discontinuities up to and including `position`.
    pub(super) fn count_discontinuities(&self, position: u32) -> u32 {
        self.discontinuities.partition_point(|start| *start <= position) as u32
    }

    pub(super) fn get_segment_name(&self, position: u32) -> Option<Arc<str>> {
        self.find_run(position).map(|(run, at)| run.get_name(at))
    }

    pub(super) fn name_fragments(&self) -> impl Iterator<Item = &str> {
        self.runs.iter().map(SegmentRun::name_fragment)
    }

    pub(super) fn estimate_memory(&self) -> usize {
        32 + size_of::<Self>()
            + size_of_val(&*self.discontinuities)
            + self.runs.iter().map(SegmentRun::estimate_memory).sum::<usize>()
    }
}
