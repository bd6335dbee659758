//! Video formats: finds openings in manifests and MP4 files, and parses CMCD.
//!
//! Nothing here does I/O or reads a clock, and all work is bounded by [`limits`].
//!
//! - [`guess_content`] classifies by path and content type; [`sniff_format`] by a body's prefix.
//! - [`parse_manifest`] turns DASH or HLS into a [`Manifest`]: the opening of each [`Rendition`],
//!   a [`SegmentListing`] of all its segments, and the [`PathPattern`]s that match requests for them.
//! - A [`OpeningProbe`] finds an opening that only the media itself describes. It returns the next byte
//!   range to read, and its caller fetches that range.
//! - [`CmcdData`] holds a player's hints.
//! - `editor` rewrites a manifest's URLs, appends a token to them, and removes renditions.
//!
//! URLs are returned for any host; the caller decides which ones to fetch.

mod builder;
mod cmcd;
mod dash;
mod editor;
mod encoding;
mod error;
mod framing;
mod hls;
mod kind;
pub(crate) mod limits;
mod listing;
mod live_match;
mod manifest;
mod mp4;
mod parse;
mod part;
mod path_pattern;
mod probe;
mod sparse;
#[cfg(test)]
mod tests;
mod url_evidence;
mod webm;

pub(crate) use cmcd::{CmcdData, CmcdScan, PlaybackStatus};
pub(crate) use editor::{append_query, rewrite_urls, trim_renditions};
pub(crate) use encoding::{decode_document, inflate_body};
pub(crate) use error::Error;
pub(crate) use framing::FramingChecker;
pub(crate) use kind::{
    ContentGuess, MediaFormat, guess_content, is_declared_video, is_document_body, is_segment_name,
    may_be_video, sniff_format,
};
pub(crate) use listing::{FileContents, SegmentListing, TimedPart};
pub(crate) use live_match::is_same_live_stream;
pub(crate) use manifest::{
    ChildPlaylist, LiveProgress, LiveSegment, LiveTiming, Manifest, PlaylistImports, Rendition,
    Resolution, TrackKind,
};
pub(crate) use parse::parse_manifest;
pub(crate) use part::{ByteRange, DEFAULT_BANDWIDTH, MAX_ESTIMATE_BYTES, MediaPart, MediaRole};
pub(crate) use path_pattern::PathPattern;
pub(crate) use probe::{OpeningProbe, ProbeStep};
pub(crate) use url_evidence::UrlEvidence;
