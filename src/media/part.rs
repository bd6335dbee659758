//! The objects, byte ranges and times that a rendition consists of.

use std::fmt;
use std::time::Duration;

use url::Url;

/// The bit rate, in bit/s, used to estimate segment sizes if a manifest specifies none.
pub(crate) const DEFAULT_BANDWIDTH: u64 = 2_000_000;
/// The estimated size in bytes of init data or an index whose size is unknown.
const DEFAULT_HEADER_BYTES: u64 = 2048;
/// The upper bound on size estimates, so that their sums cannot overflow.
pub(crate) const MAX_ESTIMATE_BYTES: u64 = 1 << 40;

/// One object of an opening, or one byte range of that object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MediaPart {
    pub url: Url,
    /// The object's URLs under the other BaseURLs, any of which a player may request.
    pub alternatives: Vec<Url>,
    /// The byte range within the object; `None` for the whole object.
    pub range: Option<ByteRange>,
    pub role: MediaRole,
    /// The size in bytes: exact if `range` is set, otherwise estimated from the bit rate.
    pub size: u64,
}

impl MediaPart {
    /// Creates a part for init data or an index.
    pub(super) fn new_header(url: Url, range: Option<ByteRange>, role: MediaRole) -> Self {
        let size = range.map_or(DEFAULT_HEADER_BYTES, ByteRange::len);
        Self { url, alternatives: Vec::new(), range, role, size }
    }

    /// Creates a part for a media segment of `duration` at `bandwidth` bits per second.
    pub(super) fn new_media(
        url: Url,
        range: Option<ByteRange>,
        duration: Duration,
        bandwidth: Option<u64>,
    ) -> Self {
        let bits = bandwidth.unwrap_or(DEFAULT_BANDWIDTH) as f64 * duration.as_secs_f64();
        let size = range.map_or(((bits / 8.0) as u64).clamp(1, MAX_ESTIMATE_BYTES), ByteRange::len);
        Self { url, alternatives: Vec::new(), range, role: MediaRole::Media, size }
    }

    /// Returns a copy of this part with the given `role` and `range`.
    pub(super) fn with_range(&self, role: MediaRole, range: ByteRange) -> Self {
        Self { range: Some(range), role, size: range.len(), ..self.clone() }
    }

    pub(crate) fn urls(&self) -> impl Iterator<Item = &Url> {
        [&self.url].into_iter().chain(&self.alternatives)
    }

    pub(super) fn is_same_bytes(&self, other: &Self) -> bool {
        self.range == other.range && self.url == other.url
    }
}

/// The role of a part in its rendition: init data, index or media.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MediaRole {
    Init,
    Index,
    Media,
}

impl MediaRole {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Init => "init",
            Self::Index => "index",
            Self::Media => "media",
        }
    }
}

/// An inclusive byte range, as in HTTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ByteRange {
    pub first: u64,
    pub last: u64,
}

impl ByteRange {
    /// The exclusive upper bound on offsets, so that sums over an opening cannot overflow.
    pub(super) const MAX_OFFSET: u64 = 1 << 50;

    pub(crate) fn len(self) -> u64 {
        self.last - self.first + 1
    }

    /// Creates a range of `len` bytes at offset `first`; `None` if empty or reaching `MAX_OFFSET`.
    pub(super) fn from_offset_and_len(first: u64, len: u64) -> Option<Self> {
        let last = first.checked_add(len.checked_sub(1)?)?;
        (last < Self::MAX_OFFSET).then_some(Self { first, last })
    }

    /// Creates the byte range from offset `first` (inclusive) to offset `end` (exclusive).
    pub(super) fn from_bounds(first: u64, end: u64) -> Option<Self> {
        Self::from_offset_and_len(first, end.checked_sub(first)?)
    }

    /// Parses an inclusive byte range in the format `first-last`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (first, last) = text.split_once('-')?;
        let end = last.trim().parse::<u64>().ok()?.checked_add(1)?;
        Self::from_bounds(first.trim().parse().ok()?, end)
    }

    /// The smallest range that contains both `self` and `other`.
    pub(super) fn union(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    /// The offset after the last byte.
    pub(super) fn end(self) -> u64 {
        self.last + 1
    }
}

impl fmt::Display for ByteRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)
    }
}

/// `duration` in ticks of `timescale` per second, rounded up.
pub(super) fn duration_to_ticks(duration: Duration, timescale: u64) -> u64 {
    let scaled = duration.as_nanos().saturating_mul(timescale.into());
    scaled.div_ceil(1_000_000_000).try_into().unwrap_or(u64::MAX)
}
