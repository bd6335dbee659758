//! The parsed form of a manifest, common to DASH and HLS.

use std::collections::BTreeMap;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

use super::{MediaPart, OpeningProbe, PathPattern, SegmentListing};

/// One DASH manifest or HLS playlist.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Manifest {
    /// The live timing; `None` for an on-demand manifest and for any multivariant playlist.
    pub live: Option<LiveTiming>,
    /// The on-demand renditions; empty for a live manifest and for a multivariant playlist.
    pub renditions: Vec<Rendition>,
    /// The deduplicated playlists that a multivariant playlist references.
    pub children: Vec<ChildPlaylist>,
    /// The HTTP URLs of decryption keys and DRM licences, which are excluded from openings.
    pub keys: Vec<Url>,
    /// The HTTP URLs from which a player reads the current time.
    pub clock_urls: Vec<Url>,
    /// The first absolute URL of media or a manifest on each host: players fetch these directly.
    pub absolute_urls: Vec<Url>,
    /// Sorted path patterns that match all media and init segments of every period and BaseURL.
    pub segment_patterns: Vec<PathPattern>,
    /// The manifest's position in its broadcast; valid only if `live` is `Some`.
    pub progress: LiveProgress,
    /// The files that a live manifest references by byte range and that are still being written.
    pub growing_files: Vec<Url>,
    /// The newest segments that a live manifest lists by name, oldest first in each rendition.
    pub live_segments: Vec<LiveSegment>,
}

/// A live segment file that the manifest references whole, or by a range starting at byte 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LiveSegment {
    pub url: Url,
    /// The media sequence number, or the time on a DASH timeline.
    pub position: u64,
    /// The total duration of the segments between this segment and the live edge.
    pub distance_from_edge: Duration,
}

/// The position of a live manifest's sliding segment window within its broadcast.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LiveProgress {
    /// A hash of the fields that are constant within one broadcast.
    pub epoch: u64,
    /// The number of the oldest segment, and a hash of its date and duration.
    pub first_number: u64,
    pub first_segment_hash: Option<u64>,
    /// The end of the newest segment, in ticks of at most `tick_ms` milliseconds.
    pub end: Option<u64>,
    pub tick_ms: u64,
}

/// The segment and part durations of a live manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LiveTiming {
    pub segment: Duration,
    /// The duration of an HLS part or a DASH chunk, when the stream is low-latency.
    pub part: Option<Duration>,
}

impl LiveTiming {
    /// The segment duration assumed for a manifest that specifies none.
    pub(super) const DEFAULT_SEGMENT_DURATION: Duration = Duration::from_secs(2);
}

/// One rendition of an on-demand title.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Rendition {
    /// An id that is unique per manifest and stable across parses; empty for an HLS media playlist.
    pub label: String,
    pub track: TrackKind,
    /// The opening's parts in playback order; incomplete while `probe` is `Some`.
    pub parts: Vec<MediaPart>,
    /// The probe to run if the media file must be read. Its result replaces `parts`.
    pub probe: Option<OpeningProbe>,
    /// Bits per second.
    pub bandwidth: Option<u64>,
    pub resolution: Option<Resolution>,
    /// Listings of all segments; empty if the segment count is unbounded or exceeds the limit.
    pub listings: Vec<SegmentListing>,
}

impl Rendition {
    /// The name of this rendition's unit, given the name of its `manifest`.
    pub(crate) fn format_unit_name(&self, manifest: &str) -> String {
        if self.label.is_empty() {
            manifest.to_owned()
        } else {
            format!("{manifest}#{}", self.label)
        }
    }
}

/// A frame size in pixels. It is only displayed, so an unparsable value is not an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Resolution {
    pub width: u16,
    pub height: u16,
}

impl Resolution {
    pub(super) fn parse(width: &str, height: &str) -> Option<Self> {
        Some(Self { width: width.trim().parse().ok()?, height: height.trim().parse().ok()? })
    }
}

/// The media type of a rendition, in descending order of importance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum TrackKind {
    /// Video, with or without audio; also the default if the type is not stated.
    #[default]
    Video,
    Audio,
    Text,
    /// Thumbnails and trick play.
    Image,
}

impl TrackKind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Audio => "audio",
            Self::Text => "text",
            Self::Image => "image",
        }
    }
}

/// A media playlist that a multivariant playlist references.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ChildPlaylist {
    pub url: Url,
    /// The `imports` argument of [`parse_manifest`](super::parse_manifest) for this playlist.
    pub imports: PlaylistImports,
}

/// The values that a media playlist inherits from its multivariant playlist.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PlaylistImports {
    pub variables: Arc<BTreeMap<String, String>>,
    /// Bits per second.
    pub bandwidth: Option<u64>,
    pub track: Option<TrackKind>,
    pub resolution: Option<Resolution>,
}

impl PlaylistImports {
    /// Copies `bandwidth` and `resolution` from `other` where they are `None` in `self`.
    pub(super) fn merge_missing_fields(&mut self, other: Self) {
        self.bandwidth = self.bandwidth.or(other.bandwidth);
        self.resolution = self.resolution.or(other.resolution);
    }
}
