//! Resource limits for untrusted input. `docs/reference/streams.md` lists them for operators.

use std::time::Duration;

/// The length of the body prefix that [`sniff_format`](super::sniff_format) inspects.
pub(crate) const SNIFF_BYTES: usize = 4096;
/// The maximum manifest size, before and after decompression.
pub(crate) const MAX_MANIFEST_BYTES: usize = 8 << 20;

pub(super) const MAX_XML_DEPTH: usize = 32;
pub(super) const MAX_XML_ELEMENTS: usize = 400_000;
pub(super) const MAX_XML_ATTRIBUTES: usize = 128;

pub(super) const MAX_URL_BYTES: usize = 8192;
/// The maximum number of alternative BaseURLs per rendition; the rest are ignored.
pub(super) const MAX_BASE_URLS: usize = 8;
pub(super) const MAX_RENDITIONS: usize = 1024;
pub(super) const MAX_VARIABLES: usize = 256;
/// The maximum segment count per period and rendition: eight weeks of 0.5 s segments.
pub(super) const MAX_SEGMENTS: u64 = 10_000_000;
pub(super) const MAX_OPENING_PARTS: usize = 4096;
/// The maximum number of path patterns per manifest; unmatched segments are standalone objects.
pub(super) const MAX_PATH_PATTERNS: usize = 16_384;
/// The maximum number of key URLs, and of hosts, recorded per manifest; the rest are ignored.
pub(super) const MAX_LISTED_URLS: usize = 64;
/// The number of most recent segments per live rendition that are checked for name reuse.
pub(super) const MAX_LIVE_SEGMENTS: usize = 256;
/// The parsing budget of one manifest, in bytes of URL resolved or the equivalent CPU time.
pub(super) const MAX_WORK_BYTES: usize = 64 << 20;
/// The memory limit for one manifest's openings, and separately for its segment listings.
pub(super) const MAX_RETAINED_BYTES: usize = 16 << 20;

/// The maximum number of reads per probe. `MAX_PROBE_BYTES` limits their total size.
pub(super) const MAX_PROBE_READS: usize = 48;
pub(super) const MAX_PROBE_BYTES: u64 = 64 << 20;
pub(super) const MAX_PROBE_URL_BYTES: usize = 1 << 20;
/// The maximum number of boxes visited in one traversal of a file.
pub(super) const MAX_BOXES: usize = 16_384;
pub(super) const MAX_INDEX_DEPTH: usize = 8;
/// The maximum number of indexed WebM clusters, equal to the entry limit of a `sidx`.
pub(super) const MAX_CUES: usize = 65_535;
/// The maximum number of sample chunks in the opening of a progressive MP4.
pub(super) const MAX_CHUNKS: usize = 1 << 20;

pub(super) const MAX_CMCD_BYTES: usize = 4096;
pub(super) const MAX_CMCD_HINTS: usize = 4;

/// The minimum opening duration, which ensures that the first segment is included.
pub(super) const MIN_OPENING: Duration = Duration::from_millis(1);
