//! Infers playback sessions from an access log, which has only URLs, sizes, clients and times.

mod manifests;
#[cfg(test)]
mod tests;
mod title;
mod url;

use std::collections::VecDeque;

use self::manifests::{ManifestPrefixes, strip_rendition_directories};
use self::title::InferredTitle;
use self::url::{NumberedName, UrlKind, UrlParts};
use super::row::{LoggedDownload, MAX_SEGMENTS, TraceOptions, derive_part_id};
use super::segments::classify_request;
use crate::policy::{PlaybackStep, SegmentPosition, SessionTracker, Unit, UnitId};
use crate::store::estimate_disk_bytes;
use crate::tools::simulate::SimulatedRequest;
use crate::util::GenerationalMap;
use crate::util::quantity::MAX_SIZE_BYTES;
use crate::util::table::format_thousands;

/// The number of titles, renditions or viewers in one generation of each table.
const TABLE_CAPACITY: usize = 200_000;
/// A file that is not a segment is split into chunks of this size. The first is its opening.
const CHUNK_BYTES: u64 = 1 << 20;
/// The maximum number of chunk requests generated from one log line.
const MAX_CHUNKS_PER_LINE: u64 = 1 << 16;
/// The minimum bytes in a media range. A shorter range is a probe, or init data and an index.
const MIN_MEDIA_RANGE_BYTES: u64 = 4096;
/// The time without a request after which a playback session ends.
const IDLE_TIMEOUT_SECONDS: f64 = 300.0;

pub(super) struct SessionInference {
    options: TraceOptions,
    manifests: ManifestPrefixes,
    /// The title id of each rendition. The first inferred id is kept, so the mapping is stable.
    title_ids: GenerationalMap<UnitId, UnitId>,
    titles: GenerationalMap<UnitId, InferredTitle>,
    /// The `NumberedName::style` hashes for which a segment number 0 was logged.
    zero_based_styles: GenerationalMap<u64, ()>,
    sessions: SessionTracker,
    /// The most recently requested segments for each (viewer hash, title id) key.
    recent_segments: GenerationalMap<(u64, UnitId), RecentSegments>,
    /// The end offset and time of the last response, for each (viewer hash, file id) key.
    cursors: GenerationalMap<(u64, UnitId), (u64, f64)>,
    /// The time of the last read of any of a title's files, for each (viewer hash, title id) key.
    last_read_times: GenerationalMap<(u64, UnitId), f64>,
    counts: InferenceCounters,
}

/// The (rendition id, position) of a viewer's last three segments, most recent first.
type RecentSegments = [Option<(UnitId, u32)>; 3];

#[derive(Default)]
struct InferenceCounters {
    titles: u64,
    starts: u64,
    segments: u64,
    file_lines: u64,
    without_range: u64,
    small: u64,
    unknown: u64,
}

impl SessionInference {
    pub fn new(options: TraceOptions) -> Self {
        Self {
            options,
            manifests: ManifestPrefixes::new(),
            title_ids: GenerationalMap::new(TABLE_CAPACITY),
            titles: GenerationalMap::new(TABLE_CAPACITY),
            zero_based_styles: GenerationalMap::new(TABLE_CAPACITY),
            sessions: SessionTracker::default(),
            recent_segments: GenerationalMap::new(TABLE_CAPACITY),
            cursors: GenerationalMap::new(TABLE_CAPACITY),
            last_read_times: GenerationalMap::new(TABLE_CAPACITY),
            counts: InferenceCounters::default(),
        }
    }

    /// Appends the requests that `line` represents to `out`.
    pub fn infer_requests(
        &mut self,
        line: &LoggedDownload,
        node: i64,
        time: f64,
        out: &mut VecDeque<SimulatedRequest>,
    ) {
        let (url, id) = (UrlParts::new(&line.name), UnitId::from_name(&line.name));
        let size = self.options.size.unwrap_or(line.bytes);
        let unit = Unit { id, size, origin: self.options.select_origin(id) };
        let view = SimulatedRequest::from_view(unit, node, time);
        let kind = url.classify_url();
        if kind == UrlKind::Manifest {
            self.manifests.add_manifest(&url);
        }
        let before = out.len();
        match (kind, self.parse_segment_name(&url, line)) {
            (UrlKind::Unknown, _) => {
                self.counts.unknown += 1;
                out.push_back(view);
            }
            (UrlKind::Media, Some(numbered)) => {
                out.push_back(self.infer_segment_request(&url, &numbered, line.viewer, view));
            }
            (UrlKind::Media, None) if !line.is_partial || line.bytes >= MIN_MEDIA_RANGE_BYTES => {
                self.infer_chunk_requests(&url, line, view, out);
            }
            _ => {
                self.counts.small += 1;
                let (unit, step) = (Unit { size: line.bytes, ..unit }, PlaybackStep::Other);
                out.push_back(SimulatedRequest { unit, object: unit, step, ..view });
            }
        }
        self.counts.starts +=
            u64::from(out.get(before).is_some_and(|it| it.step == PlaybackStep::Start));
    }

    /// Returns user-facing messages that state the assumptions of session inference.
    pub fn collect_notes(&self) -> Vec<String> {
        let counts = &self.counts;
        let summary = format!(
            "titles ({}) and starts ({}) were inferred from URLs, clients and times; with --match, \
             each matching line is a start instead",
            format_thousands(counts.titles),
            format_thousands(counts.starts)
        );
        let as_segments = format!(
            "lines are segments, ordered by the last number in their name; a rendition's first {} \
             are its opening (--opening-segments)",
            self.options.opening_segments
        );
        let notes = [
            (counts.segments, &*as_segments),
            (counts.file_lines, "lines are of whole files, which are replayed in chunks of 1 MiB"),
            (
                counts.without_range,
                "of those have no range logged, and continue from their client's last offset",
            ),
            (
                counts.small,
                "lines are manifests, init data or other small objects, and are not starts",
            ),
            (counts.unknown, "lines are of no known type, and each is a start of its URL"),
        ];
        [summary].into_iter().chain(super::counters::format_counted_notes(&notes)).collect()
    }

    fn parse_segment_name(&self, url: &UrlParts, line: &LoggedDownload) -> Option<NumberedName> {
        let numbered = url.parse_numbered_name().filter(|_| line.offset.unwrap_or(0) == 0)?;
        let is_listed = || !line.is_partial && self.manifests.find_title(url).is_some();
        (url.has_segment_name() || is_listed()).then_some(numbered)
    }

    /// The title of `rendition`. Uses `fallback_name` if no manifest matches `url`.
    fn resolve_title_id(
        &mut self,
        url: &UrlParts,
        rendition: UnitId,
        fallback_name: &str,
    ) -> UnitId {
        let find =
            || self.manifests.find_title(url).unwrap_or_else(|| UnitId::from_name(fallback_name));
        *self.title_ids.get_or_insert_with(rendition, find)
    }

    fn infer_segment_request(
        &mut self,
        url: &UrlParts,
        name: &NumberedName,
        viewer: u64,
        view: SimulatedRequest,
    ) -> SimulatedRequest {
        self.counts.segments += 1;
        if name.number == 0 {
            self.zero_based_styles.get_or_insert_with(name.style, || ());
        }
        let first = u64::from(self.zero_based_styles.get(&name.style).is_none());
        let id =
            self.resolve_title_id(url, name.rendition, strip_rendition_directories(url.directory));
        self.counts.titles += u64::from(self.titles.get(&id).is_none());
        let title = self.titles.get_or_insert_with(id, || InferredTitle::new(id));
        let index = title.intern_rendition(name.rendition, url.is_side_track());
        let rendition = title.rendition_mut(index);
        rendition.record_segment(view.object.size);
        let (position, typical_bytes) =
            (rendition.numbering.infer_position(name.number, first), rendition.bytes);

        let recent = self.recent_segments.get_or_insert_with((viewer, id), Default::default);
        if let [Some(other), Some(own), Some(other_before)] = *recent
            && (own, other_before.0) == ((name.rendition, position.wrapping_sub(1)), other.0)
            && other.0 != name.rendition
            && other.1.abs_diff(position) <= 2
        {
            title.record_interleaving([name.rendition, other.0]);
        }
        *recent = [Some((name.rendition, position)), recent[0], recent[1]];

        let segment = title.build_position(index, position, self.options.opening_segments.max(1));
        let step = classify_request(&mut self.sessions, viewer, &segment, view.time);
        let opening =
            estimate_disk_bytes(typical_bytes as u64).saturating_mul(segment.opening.into());
        self.attach_position(SimulatedRequest { step, ..view }, segment, opening)
    }

    /// Splits a response from a progressive file or a single-file rendition into chunk requests.
    fn infer_chunk_requests(
        &mut self,
        url: &UrlParts,
        line: &LoggedDownload,
        view: SimulatedRequest,
        out: &mut VecDeque<SimulatedRequest>,
    ) {
        let (file, now) = (view.object.id, view.time);
        self.counts.file_lines += 1;
        self.counts.without_range += u64::from(line.is_partial && line.offset.is_none());
        let cursor = self.cursors.get_or_insert_with((line.viewer, file), || (0, f64::MIN));
        let previous_end =
            (line.is_partial && now < cursor.1 + IDLE_TIMEOUT_SECONDS).then_some(cursor.0);
        let max_bytes = u64::from(MAX_SEGMENTS) * CHUNK_BYTES;
        let start = line.offset.or(previous_end).unwrap_or(0).min(max_bytes - 1);
        let end = (start + view.object.size.min(MAX_CHUNKS_PER_LINE * CHUNK_BYTES)).min(max_bytes);
        let (is_restart, is_continuation) =
            (start == 0 && now < cursor.1 + IDLE_TIMEOUT_SECONDS, previous_end == Some(start));
        *cursor = (end, now);

        // Only a player that has read a manifest requests ranges of several files of one title.
        let id = self.resolve_title_id(url, file, url.path);
        let id = if line.is_partial { id } else { UnitId::from_name(url.path) };
        let last_read = self.last_read_times.get_or_insert_with((line.viewer, id), || f64::MIN);
        let is_start =
            now >= std::mem::replace(last_read, now) + IDLE_TIMEOUT_SECONDS || is_restart;
        self.counts.titles += u64::from(self.titles.get(&id).is_none());
        let title = self.titles.get_or_insert_with(id, || InferredTitle::new(id));
        let index = title.intern_rendition(file, url.is_side_track());
        let rendition = title.rendition_mut(index);
        rendition.record_file_offset(end);
        // A range does not give the file's length, so its last chunk counts as full size.
        let length = if line.is_partial { max_bytes } else { rendition.bytes as u64 };
        let last = title.build_position(index, ((end - 1) / CHUNK_BYTES) as u32, 1);

        // The chunk in which the previous response ended has already been counted.
        let first = if is_continuation { start.div_ceil(CHUNK_BYTES) } else { start / CHUNK_BYTES };
        for chunk in first..=last.position.into() {
            let step = match chunk == first {
                true if is_start => PlaybackStep::Start,
                true if !is_continuation => PlaybackStep::Other,
                _ if last.is_main => PlaybackStep::Next,
                _ => PlaybackStep::Other,
            };
            let size = CHUNK_BYTES.min(length - chunk * CHUNK_BYTES);
            let object = Unit { id: derive_part_id(file, chunk), size, ..view.object };
            let segment = SegmentPosition { position: chunk as u32, ..last };
            let request = SimulatedRequest { object, step, ..view };
            out.push_back(self.attach_position(request, segment, estimate_disk_bytes(size)));
        }
    }

    /// Sets the position of `request`, and the unit that a node would store, at its on-disk size.
    fn attach_position(
        &self,
        request: SimulatedRequest,
        segment: SegmentPosition,
        opening_bytes: u64,
    ) -> SimulatedRequest {
        let object = Unit { origin: self.options.select_origin(segment.title), ..request.object };
        let unit = match segment.is_in_opening() {
            true => {
                Unit { id: segment.rendition, size: opening_bytes.min(MAX_SIZE_BYTES), ..object }
            }
            false => Unit { size: estimate_disk_bytes(object.size), ..object },
        };
        SimulatedRequest { unit, object, position: Some(segment), ..request }
    }
}
