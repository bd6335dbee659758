//! The segment index: maps a byte of an object to its position in an on-demand title, and back.
//!
//! It stores patterns and runs, not a name for each segment. It is not serialized, so a title
//! from a sibling or from disk has no index until its manifest is parsed again.

mod contents;
mod irregular;
mod locate;
mod pattern;
mod rendition;
mod run_builder;
mod segment_run;
mod series;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use contents::{RenditionEntry, RenditionInfo, SegmentSample, TitleContents};
pub(crate) use rendition::RenditionIndex;

use crate::http::Span;
use crate::media::TrackKind;
use crate::policy::{SegmentPosition, UnitId};

/// One media segment of an on-demand title.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Segment {
    pub position: SegmentPosition,
    pub name: Arc<str>,
    /// The segment's byte range; [`FULL_SPAN`](super::FULL_SPAN) if it is a whole file.
    pub span: Span,
    /// The mean segment duration of the run; exact for the run's last segment.
    pub duration: Duration,
    /// The size in bytes: exact for a byte range, otherwise estimated from the bit rate.
    pub estimated_bytes: u64,
    /// The number of preceding DASH period boundaries or HLS discontinuities in the rendition.
    pub discontinuity_count: u32,
}

/// One rendition in a title's bitrate ladder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LadderEntry {
    /// The opening's id, or the playlist's key for an HLS variant that is not yet parsed.
    pub rendition: UnitId,
    /// The rendition's bit rate, in bits per second.
    pub bandwidth: u64,
    pub track: TrackKind,
    /// The index by ascending bit rate among the title's renditions with the same `track`.
    pub rank: u8,
}

/// The segment indexes of all renditions of one manifest or progressive file.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SegmentIndex {
    renditions: Vec<Arc<RenditionIndex>>,
    /// Whether the index was built from the current content; if not, it is an approximation.
    pub(super) is_current: bool,
}

impl SegmentIndex {
    pub fn new(renditions: impl IntoIterator<Item = RenditionIndex>) -> Self {
        let mut renditions = Vec::from_iter(renditions.into_iter().map(Arc::new));
        renditions.shrink_to_fit();
        Self { renditions, is_current: true }
    }

    pub fn get(&self, id: UnitId) -> Option<&RenditionIndex> {
        self.renditions.iter().map(Arc::as_ref).find(|rendition| rendition.id == id)
    }

    pub fn replace(&mut self, new: RenditionIndex) {
        if let Some(old) = self.renditions.iter_mut().find(|old| old.id == new.id) {
            *old = Arc::new(new);
        }
    }

    pub fn needs_probe(&self, id: UnitId) -> bool {
        self.get(id).is_some_and(|rendition| rendition.needs_probe)
    }

    /// Whether the index is current and no rendition needs a probe.
    pub fn is_complete(&self) -> bool {
        self.is_current && self.renditions.iter().all(|rendition| !rendition.needs_probe)
    }

    pub(super) fn mark_outdated(&mut self) {
        self.is_current = false;
    }

    /// Copies missing renditions from `old`, an index of the same content.
    pub(super) fn merge_from(&mut self, old: &Self) {
        if !self.is_current {
            return self.clone_from(old);
        }
        for rendition in self.renditions.iter_mut().filter(|new| new.needs_probe && old.is_current)
        {
            if let Some(known) = old.renditions.iter().find(|known| known.id == rendition.id) {
                *rendition = known.clone();
            }
        }
    }

    /// The literal text from which the segment names are built.
    pub fn name_fragments(&self) -> impl Iterator<Item = &str> {
        self.renditions.iter().flat_map(|rendition| rendition.name_fragments())
    }

    pub(super) fn estimate_memory(&self) -> usize {
        self.renditions.iter().map(|rendition| rendition.estimate_memory()).sum()
    }

    /// Whether the index has per-segment data, and so dominates its title's memory use.
    pub(super) fn is_large(&self) -> bool {
        self.estimate_memory() > 2048 * self.renditions.len()
    }
}
