//! The position of a segment in a title.

use serde::{Deserialize, Serialize};

use super::UnitId;

/// A segment of one rendition of an on-demand title. A file that lists no segments is split into
/// equal ones. Sent to siblings as JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SegmentPosition {
    /// The key of the topmost manifest, or of the file.
    pub title: UnitId,
    /// The id of the rendition's opening.
    pub rendition: UnitId,
    /// The bit rate rank among the title's renditions of the same track kind; 0 is the lowest.
    pub rank: u8,
    /// Whether the track is video, or the title has no video. Only such tracks start a session.
    pub is_main: bool,
    /// The zero-based segment index, less than `length`.
    pub position: u32,
    /// The rendition's segment count.
    pub length: u32,
    /// The segment count of the rendition's opening.
    pub opening: u32,
}

impl SegmentPosition {
    /// A segment of the lowest main rendition, whose opening is one segment.
    pub fn new(title: UnitId, rendition: UnitId, position: u32, length: u32) -> Self {
        Self { title, rendition, rank: 0, is_main: true, position, length, opening: 1 }
    }

    pub fn is_in_opening(&self) -> bool {
        self.position < self.opening
    }

    /// Maps `position`, in a rendition with `length` segments, to this rendition, which may be
    /// segmented differently.
    pub fn scale_position(&self, position: u32, length: u32) -> u32 {
        let scaled = u64::from(position) * u64::from(self.length) / u64::from(length.max(1));
        u32::try_from(scaled).unwrap_or(u32::MAX)
    }

    /// Validates a position, which may come from a sibling or from disk.
    pub(super) fn is_valid(&self) -> bool {
        self.position < self.length
    }
}
