//! A single-pass parser for HLS playlists (RFC 8216 and its second edition).

pub(super) mod tag;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use url::Url;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use self::tag::{Variables, find_attribute, require_attribute, split_lines};
use super::builder::ManifestBuilder;
use super::path_pattern::PathPatternBuilder;
use super::{
    ByteRange, ChildPlaylist, Error, LiveProgress, LiveSegment, LiveTiming, Manifest, MediaPart,
    MediaRole, PathPattern, PlaylistImports, Rendition, Resolution, SegmentListing, TimedPart,
    TrackKind, limits,
};

/// Default bit rates in bit/s for `EXT-X-MEDIA` renditions, which have no `BANDWIDTH`.
const DEFAULT_AUDIO_BANDWIDTH: u64 = 128_000;
const DEFAULT_TEXT_BANDWIDTH: u64 = 2000;
/// The maximum number of discontinuities that split a listing, which bounds the index size.
const MAX_DISCONTINUITIES: usize = 128;

pub(super) fn parse_playlist(
    text: &str,
    url: &Url,
    opening: Duration,
    imports: &PlaylistImports,
) -> Result<Manifest, Error> {
    let (has_ended, state) = (has_ended(text), PlaylistState::default());
    let mut parser = PlaylistParser { url, opening, imports, has_ended, state };
    for (index, line) in split_lines(text).enumerate() {
        parser.parse_line(line).map_err(|error| error.with_line(index + 1))?;
    }
    parser.finish()
}

fn has_ended(text: &str) -> bool {
    split_lines(text).any(|line| match line.strip_prefix("#EXT-X-PLAYLIST-TYPE:") {
        Some(kind) => kind.trim().eq_ignore_ascii_case("VOD"),
        None => line.starts_with("#EXT-X-ENDLIST"),
    })
}

struct PlaylistParser<'a> {
    url: &'a Url,
    opening: Duration,
    imports: &'a PlaylistImports,
    has_ended: bool,
    state: PlaylistState<'a>,
}

#[derive(Default)]
struct PlaylistState<'a> {
    builder: ManifestBuilder,
    variables: Variables,
    children: Vec<ChildPlaylist>,
    parts: Vec<MediaPart>,
    segment_patterns: PathPatternBuilder,
    /// The segments since the last discontinuity, while `listed_bytes <= MAX_RETAINED_BYTES`.
    listed_segments: Vec<TimedPart>,
    /// The segments before the latest discontinuity, as one listing per continuous run.
    earlier_listings: Vec<SegmentListing>,
    listed_bytes: usize,
    pending_tags: PendingTags<'a>,
    /// The attributes of the current `EXT-X-MAP`, until a segment of the opening has used them.
    map: Option<&'a str>,
    /// The default offset of the next `EXT-X-BYTERANGE`.
    next_byte: u64,
    elapsed: Duration,
    bitrate: Option<u64>,
    track: Option<TrackKind>,
    target_duration: Option<Duration>,
    max_duration: Option<Duration>,
    part_target: Option<Duration>,
    sequence: u64,
    /// The number of segments so far, including those that a delta update skips.
    segment_count: u64,
    /// A hash of the first segment's date and duration, unless that segment is skipped.
    first_segment_hash: Option<u64>,
    /// The URL of the latest segment or part, if that is a byte range.
    growing_file: Option<Url>,
    /// The URL, sequence number and ending `listed_duration` of each recent live segment file.
    live_files: VecDeque<(Url, u64, Duration)>,
    listed_duration: Duration,
}

impl PlaylistState<'_> {
    fn end_listing(&mut self) {
        if !self.listed_segments.is_empty() && self.earlier_listings.len() < MAX_DISCONTINUITIES {
            self.earlier_listings
                .push(SegmentListing::List(std::mem::take(&mut self.listed_segments)));
        }
    }

    /// Records `url` under the sequence number of the next segment.
    fn add_live_file(&mut self, url: &Url) {
        if self.live_files.len() == limits::MAX_LIVE_SEGMENTS {
            self.live_files.pop_front();
        }
        let sequence = self.sequence.saturating_add(self.segment_count);
        self.live_files.push_back((url.clone(), sequence, self.listed_duration));
    }
}

/// The values of the tags that apply to the next URI line.
#[derive(Default)]
struct PendingTags<'a> {
    variant: Option<&'a str>,
    duration: Option<Duration>,
    range: Option<ByteRange>,
    gap: bool,
    date: &'a str,
}

impl<'a> PlaylistParser<'a> {
    fn parse_line(&mut self, line: &'a str) -> Result<(), Error> {
        if let Some(tag) = line.strip_prefix('#') {
            let (name, value) = tag.split_once(':').unwrap_or((tag, ""));
            return self.parse_tag(name.trim_end(), value);
        }
        if line.is_empty() {
            return Ok(());
        }
        let tags = std::mem::take(&mut self.state.pending_tags);
        match (tags.variant, tags.duration) {
            (Some(list), _) => {
                let (track, bandwidth) =
                    (tag::detect_variant_track(list), tag::parse_bandwidth(list));
                self.add_child(line, track, bandwidth, parse_resolution(list))
            }
            (None, Some(duration)) => self.add_segment(line, duration, &tags),
            // Players skip a URI line with no preceding `EXTINF` or `EXT-X-STREAM-INF`.
            (None, None) => Ok(()),
        }
    }

    fn parse_tag(&mut self, name: &str, value: &'a str) -> Result<(), Error> {
        let state = &mut self.state;
        match name {
            "EXTINF" => {
                let duration = value.trim_start().split([',', ' ', '\t']).next().unwrap_or(value);
                state.pending_tags.duration = Some(tag::parse_seconds(name, duration)?);
            }
            "EXT-X-BYTERANGE" => {
                state.pending_tags.range = Some(tag::parse_byte_range(value, state.next_byte)?)
            }
            "EXT-X-MEDIA-SEQUENCE" => state.sequence = value.trim().parse().unwrap_or(0),
            "EXT-X-SKIP" => {
                let skipped =
                    find_attribute(value, "SKIPPED-SEGMENTS").and_then(|n| n.parse().ok());
                state.segment_count = state.segment_count.saturating_add(skipped.unwrap_or(0));
            }
            "EXT-X-PROGRAM-DATE-TIME" => state.pending_tags.date = value,
            "EXT-X-DISCONTINUITY" => state.end_listing(),
            "EXT-X-GAP" => state.pending_tags.gap = true,
            "EXT-X-BITRATE" => {
                state.bitrate = value.trim().parse().ok().map(|k: u64| k.saturating_mul(1000));
            }
            "EXT-X-TARGETDURATION" => {
                state.target_duration = Some(tag::parse_seconds(name, value)?)
            }
            "EXT-X-PART-INF" => {
                state.part_target =
                    Some(tag::parse_seconds(name, require_attribute(value, "PART-TARGET")?)?);
            }
            "EXT-X-I-FRAMES-ONLY" | "EXT-X-IMAGES-ONLY" => state.track = Some(TrackKind::Image),
            "EXT-X-DEFINE" => {
                // A short tag may scan the whole URL or copy a long imported value, so charge both.
                let value_len = state.variables.define_variable(value, self.url, self.imports)?;
                state.builder.charge_work(value_len.max(limits::MAX_URL_BYTES))?;
            }
            "EXT-X-KEY" | "EXT-X-SESSION-KEY" => {
                if let Some(uri) = find_attribute(value, "URI") {
                    let uri = state.variables.substitute_values(uri)?;
                    state.builder.charge_work(uri.len())?;
                    state.builder.add_key_url(self.url, &uri);
                }
            }
            "EXT-X-MAP" => {
                state.map = Some(value);
                let url = self.resolve_uri(require_attribute(value, "URI")?)?;
                self.state.builder.add_patterns([PathPattern::from_exact_path(url.path())]);
            }
            "EXT-X-PART" | "EXT-X-PRELOAD-HINT" => self.add_partial_segment(value)?,
            "EXT-X-STREAM-INF" => state.pending_tags.variant = Some(value),
            "EXT-X-I-FRAME-STREAM-INF" | "EXT-X-IMAGE-STREAM-INF" => {
                if let Some(uri) = find_attribute(value, "URI") {
                    self.add_child(uri, TrackKind::Image, tag::parse_bandwidth(value), None)?;
                }
            }
            "EXT-X-MEDIA" => self.add_alternate_rendition(value)?,
            _ => {}
        }
        Ok(())
    }

    fn add_segment(
        &mut self,
        uri: &str,
        duration: Duration,
        tags: &PendingTags,
    ) -> Result<(), Error> {
        let url = self.resolve_uri(uri)?;
        let state = &mut self.state;
        state.segment_patterns.add_path(url.path(), usize::from(!self.has_ended));
        if state.segment_count == 0 {
            state.first_segment_hash =
                Some(xxh3_64_with_seed(tags.date.as_bytes(), duration.as_millis() as u64));
        }
        state.listed_duration = state.listed_duration.saturating_add(duration);
        if !self.has_ended && tags.range.is_none_or(|range| range.first == 0) {
            state.add_live_file(&url);
        }
        state.segment_count = state.segment_count.saturating_add(1);
        state.growing_file = (tags.range.is_some() && !self.has_ended).then(|| url.clone());
        state.next_byte = tags.range.map_or(0, ByteRange::end);
        state.max_duration = state.max_duration.max(Some(duration));
        let bandwidth = state.bitrate.or(self.imports.bandwidth);
        let part = MediaPart::new_media(url, tags.range, duration, bandwidth);
        if self.has_ended && !tags.gap && state.listed_bytes <= limits::MAX_RETAINED_BYTES {
            let segment = TimedPart { part: part.clone(), duration };
            state.listed_bytes += segment.estimate_memory();
            state.listed_segments.push(segment);
        }
        // `EXT-X-GAP` segments have no data; leading gaps do not count toward the opening.
        if !self.has_ended || state.elapsed >= self.opening || (tags.gap && state.parts.is_empty())
        {
            return Ok(());
        }
        state.elapsed += duration;
        if tags.gap {
            return Ok(());
        }
        state.variables.check_references(uri)?;
        if let Some(map) = state.map.take() {
            self.add_init_part(map)?;
        }
        self.state.builder.push_part(&mut self.state.parts, part)
    }

    fn add_init_part(&mut self, map: &str) -> Result<(), Error> {
        let uri = require_attribute(map, "URI")?;
        self.state.variables.check_references(uri)?;
        let range = find_attribute(map, "BYTERANGE")
            .map(|text| tag::parse_byte_range(&self.state.variables.substitute_values(text)?, 0))
            .transpose()?;
        let part = MediaPart::new_header(self.resolve_uri(uri)?, range, MediaRole::Init);
        self.state.builder.push_part(&mut self.state.parts, part)
    }

    fn add_partial_segment(&mut self, list: &str) -> Result<(), Error> {
        let Some(uri) = find_attribute(list, "URI") else { return Ok(()) };
        let url = self.resolve_uri(uri)?;
        // An HLS part's URL has a segment and a part number, unless the part is a byte range.
        let is_range =
            find_attribute(list, "BYTERANGE").or(find_attribute(list, "BYTERANGE-START")).is_some();
        match find_attribute(list, "TYPE") {
            None | Some("PART") => {
                self.state.segment_patterns.add_path(url.path(), if is_range { 1 } else { 2 });
                if !is_range {
                    self.state.add_live_file(&url);
                }
                self.state.growing_file = is_range.then_some(url);
            }
            Some("MAP") => {
                self.state.builder.add_patterns([PathPattern::from_exact_path(url.path())])
            }
            Some(_) => self.state.builder.add_key_url(self.url, url.as_str()),
        }
        Ok(())
    }

    fn add_alternate_rendition(&mut self, list: &str) -> Result<(), Error> {
        let Some(uri) = find_attribute(list, "URI") else { return Ok(()) };
        match find_attribute(list, "TYPE") {
            Some("AUDIO") => {
                self.add_child(uri, TrackKind::Audio, Some(DEFAULT_AUDIO_BANDWIDTH), None)
            }
            Some("SUBTITLES") => {
                self.add_child(uri, TrackKind::Text, Some(DEFAULT_TEXT_BANDWIDTH), None)
            }
            _ => self.add_child(uri, TrackKind::Video, None, None),
        }
    }

    fn add_child(
        &mut self,
        uri: &str,
        track: TrackKind,
        bandwidth: Option<u64>,
        resolution: Option<Resolution>,
    ) -> Result<(), Error> {
        self.state.variables.check_references(uri)?;
        let url = self.resolve_uri(uri)?;
        let PlaylistState { children, builder, .. } = &mut self.state;
        builder.charge_search(children.len(), url.as_str())?;
        let imports =
            PlaylistImports { bandwidth, track: Some(track), resolution, ..<_>::default() };
        if let Some(existing) = children.iter_mut().find(|child| child.url == url) {
            existing.imports.merge_missing_fields(imports);
            return Ok(());
        }
        Error::check_limit("renditions", children.len() + 1, limits::MAX_RENDITIONS)?;

        children.push(ChildPlaylist { url, imports });
        Ok(())
    }

    fn resolve_uri(&mut self, uri: &str) -> Result<Url, Error> {
        self.state.builder.resolve_url(self.url, &self.state.variables.substitute_values(uri)?)
    }

    fn finish(self) -> Result<Manifest, Error> {
        let Self { mut state, imports, has_ended, .. } = self;
        state.builder.add_patterns(state.segment_patterns.into_patterns());
        let manifest = state.builder.finish();
        if !state.children.is_empty() {
            let variables = Arc::new(state.variables.0);
            let children =
                state.children.into_iter().map(|ChildPlaylist { url, imports }| ChildPlaylist {
                    url,
                    imports: PlaylistImports { variables: variables.clone(), ..imports },
                });
            return Ok(Manifest { children: children.collect(), ..manifest });
        }
        if has_ended {
            let is_complete = state.listed_bytes <= limits::MAX_RETAINED_BYTES;
            let listings = state
                .earlier_listings
                .into_iter()
                .chain([SegmentListing::List(state.listed_segments)]);
            let rendition = (!state.parts.is_empty()).then(|| Rendition {
                track: state.track.or(imports.track).unwrap_or_default(),
                parts: state.parts,
                bandwidth: imports.bandwidth.or(state.bitrate),
                resolution: imports.resolution,
                listings: listings.filter(|_| is_complete).collect(),
                ..Rendition::default()
            });
            return Ok(Manifest { renditions: Vec::from_iter(rendition), ..manifest });
        }
        if state.target_duration.or(state.max_duration).is_none() {
            return Err(Error::malformed("the playlist has no renditions and no segments"));
        }
        // `target_duration` is rounded, so it may be zero, and some packagers overstate it.
        let mut durations = [state.max_duration, state.target_duration].into_iter().flatten();
        let segment =
            durations.find(|it| !it.is_zero()).unwrap_or(LiveTiming::DEFAULT_SEGMENT_DURATION);
        let live_segments = state.live_files.into_iter().map(|(url, position, end)| LiveSegment {
            url,
            position,
            distance_from_edge: state.listed_duration - end,
        });
        Ok(Manifest {
            live: Some(LiveTiming { segment, part: state.part_target }),
            growing_files: Vec::from_iter(state.growing_file),
            live_segments: live_segments.collect(),
            progress: LiveProgress {
                epoch: 0,
                first_number: state.sequence,
                first_segment_hash: state.first_segment_hash,
                end: Some(state.sequence.saturating_add(state.segment_count)),
                tick_ms: segment.max(state.target_duration.unwrap_or_default()).as_millis() as u64,
            },
            ..manifest
        })
    }
}

fn parse_resolution(list: &str) -> Option<Resolution> {
    let (width, height) = find_attribute(list, "RESOLUTION")?.split_once(['x', 'X'])?;
    Resolution::parse(width, height)
}
