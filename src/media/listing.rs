//! The segment lists of a rendition, from a manifest or a media file's index. The catalog stores
//! these lists in compressed form.

use std::time::Duration;

use url::Url;

use super::{ByteRange, MediaPart};

/// Consecutive segments with one addressing scheme.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum SegmentListing {
    /// Segments whose URLs differ in one decimal number, zero-padded to `width` digits.
    Template {
        /// The template's expansions for the numbers 1 and 2.
        samples: Box<[MediaPart; 2]>,
        width: usize,
        /// Each segment's number and duration.
        segments: Vec<(u64, Duration)>,
    },
    List(Vec<TimedPart>),
    /// A single file whose segments only a probe can find.
    File(Box<TimedPart>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TimedPart {
    pub part: MediaPart,
    pub duration: Duration,
}

impl TimedPart {
    pub(super) fn estimate_memory(&self) -> usize {
        self.part.urls().map(|url| size_of::<Self>() + url.as_str().len()).sum()
    }
}

/// The metadata of a whole file, which a probe collects while it finds the opening.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FileContents {
    pub url: Url,
    pub length: u64,
    pub duration: Option<Duration>,
    /// Each segment's byte range and duration; empty unless a single index lists every segment.
    pub segments: Vec<(ByteRange, Duration)>,
}
