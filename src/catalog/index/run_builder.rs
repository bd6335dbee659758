//! Compresses a rendition's segments into a few runs.

use std::sync::Arc;
use std::time::Duration;

use super::irregular::{IrregularSegments, NamedSegment};
use super::pattern::NamePattern;
use super::segment_run::{RunAddresses, SegmentRun};
use super::series::PeriodicSeries;
use crate::catalog::{FULL_SPAN, NameMapper, OpeningPart, PartRole};
use crate::http::{RANGE_ALIGNMENT_BYTES, Span};
use crate::media::{self, ByteRange, FileContents, SegmentListing, TimedPart};

/// The run limit for a segment list, as lookups scan every run; the rest form one sorted run.
const MAX_LIST_RUNS: usize = 256;
/// A rendition that exceeds `MAX_RUNS` or `MAX_INDEX_BYTES` is not indexed.
const MAX_RUNS: usize = 2048;
const MAX_INDEX_BYTES: usize = 1 << 20;
/// The minimum segment count of a run; shorter runs use less memory as `IrregularSegments`.
const MIN_RUN_SEGMENTS: usize = 3;
/// The chunk size for a file with no segment index; raised if `MAX_CHUNKS` would be exceeded.
const CHUNK_BYTES: u64 = 1 << 20;
const MAX_CHUNKS: u64 = 4096;

#[derive(Default)]
pub(super) struct SegmentRunBuilder {
    runs: Vec<SegmentRun>,
    length: u32,
}

impl SegmentRunBuilder {
    /// Adds the proxied segments of `listing`. `files` is the metadata from the probe, and
    /// `opening` has the parts of the rendition's opening.
    pub fn add_listing(
        &mut self,
        listing: &SegmentListing,
        files: &[FileContents],
        opening: &[OpeningPart],
        mapper: &NameMapper,
    ) {
        let name = |part: &media::MediaPart| part.urls().find_map(|url| mapper.map_url(url));
        let listed = |TimedPart { part, duration }: &TimedPart| {
            Some(NamedSegment {
                name: name(part)?,
                object_span: part.range.map_or(FULL_SPAN, range_to_span),
                duration: *duration,
            })
        };
        match listing {
            SegmentListing::Template { samples, width, segments } => {
                let names = name(&samples[0]).zip(name(&samples[1]));
                let pattern =
                    names.and_then(|(one, two)| NamePattern::from_template(&one, &two, *width));
                if let Some(pattern) = pattern {
                    segments
                        .chunk_by(|a, b| a.0 < b.0)
                        .for_each(|run| self.add_numbered_run(&pattern, run));
                }
            }
            SegmentListing::List(list) => {
                self.add_segment_list(&Vec::from_iter(list.iter().filter_map(listed)))
            }
            SegmentListing::File(file) => {
                let Some(whole) = listed(file) else { return };
                match files.iter().find(|contents| contents.url == file.part.url) {
                    None => self.add_segment_list(&[whole]),
                    Some(contents) if contents.segments.is_empty() => {
                        let mut own = opening.iter().filter(|part| part.name == whole.name);
                        let bytes =
                            own.find_map(|part| part.view_offset).unwrap_or(0)..contents.length;
                        let duration = contents.duration.unwrap_or(whole.duration);
                        self.split_file(&whole.name, bytes, duration, opening);
                    }
                    Some(contents) => {
                        let ranges =
                            contents.segments.iter().map(|&(range, duration)| NamedSegment {
                                name: whole.name.clone(),
                                object_span: range_to_span(range),
                                duration,
                            });
                        self.add_segment_list(&Vec::from_iter(ranges));
                    }
                }
            }
        }
    }

    /// Splits the range `bytes` into equal, aligned chunks, with a boundary at the end of
    /// `opening`. A trailing index is excluded.
    pub fn split_file(
        &mut self,
        name: &Arc<str>,
        bytes: Span,
        duration: Duration,
        opening: &[OpeningPart],
    ) {
        let own = || opening.iter().filter(|part| part.name == *name);
        let first_media = own().find(|part| part.role == PartRole::Media);
        let middle =
            first_media.map_or(0, |part| part.aligned_span().end).min(bytes.end).max(bytes.start);
        let is_tail =
            |part: &&OpeningPart| part.role == PartRole::Header && part.span.end >= bytes.end;
        let end =
            own().find(is_tail).map_or(bytes.end, |part| part.aligned_span().start).max(middle);
        let size = CHUNK_BYTES.max(bytes.end / MAX_CHUNKS);
        let ms_per_byte = duration.as_secs_f64() * 1000.0 / (end - bytes.start).max(1) as f64;
        for Span { start, end } in [bytes.start..middle, middle..end] {
            if start == end {
                continue;
            }
            let step = (end - start)
                .div_ceil((end - start).div_ceil(size))
                .next_multiple_of(RANGE_ALIGNMENT_BYTES);
            let count = (end - start).div_ceil(step);
            let durations_ms = [step, end - start - (count - 1) * step]
                .map(|bytes| (bytes as f64 * ms_per_byte).round() as u32);
            let starts = PeriodicSeries::with_constant_step(start, step);
            let addresses = RunAddresses::Ranges { name: name.clone(), starts, end };
            self.push_run(count as u32, durations_ms, addresses);
        }
    }

    pub fn segment_count(&self) -> u32 {
        self.length
    }

    /// Returns no runs if `MAX_RUNS` or `MAX_INDEX_BYTES` is exceeded.
    pub fn finish(self) -> Box<[SegmentRun]> {
        let memory_bytes: usize = self.runs.iter().map(SegmentRun::estimate_memory).sum();
        if self.runs.len() > MAX_RUNS || memory_bytes > MAX_INDEX_BYTES {
            Box::default()
        } else {
            self.runs.into()
        }
    }

    fn add_segment_list(&mut self, segments: &[NamedSegment]) {
        // The segments from `unassigned_start` to `next` are not yet in a run.
        let (mut unassigned_start, mut next) = (0, 0);
        while next < segments.len() && self.runs.len() < MAX_LIST_RUNS {
            let rest = &segments[next..];
            let (numbered, ranges) = (find_numbered_run(rest), count_contiguous_ranges(rest));
            let count = numbered.as_ref().map_or(ranges, |(_, numbers)| numbers.len());
            if count < MIN_RUN_SEGMENTS {
                next += 1;
                continue;
            }
            self.add_irregular_run(&segments[unassigned_start..next]);
            match numbered {
                Some((pattern, numbers)) => self.add_numbered_run(&pattern, &numbers),
                None => self.add_ranges(&rest[..count]),
            }
            next += count;
            unassigned_start = next;
        }
        self.add_irregular_run(&segments[unassigned_start..]);
    }

    /// Adds runs for the names that match `pattern`. Numbers in `segments` must strictly increase.
    fn add_numbered_run(&mut self, pattern: &NamePattern, segments: &[(u64, Duration)]) {
        let numbers = Vec::from_iter(segments.iter().map(|(number, _)| *number));
        let mut next = 0;
        while next < numbers.len() && self.runs.len() <= MAX_RUNS {
            let (series, count) = PeriodicSeries::fit_prefix(&numbers[next..]);
            let durations = segments[next..next + count].iter().map(|(_, duration)| *duration);
            self.push_timed_run(durations, RunAddresses::Numbered(pattern.clone(), series));
            next += count;
        }
    }

    fn add_ranges(&mut self, segments: &[NamedSegment]) {
        let offsets = Vec::from_iter(segments.iter().map(|segment| segment.object_span.start));
        let mut next = 0;
        while next < offsets.len() && self.runs.len() <= MAX_RUNS {
            let (starts, count) = PeriodicSeries::fit_prefix(&offsets[next..]);
            let run = &segments[next..next + count];
            let (name, end) = (segments[0].name.clone(), run[count - 1].object_span.end);
            let durations = run.iter().map(|segment| segment.duration);
            self.push_timed_run(durations, RunAddresses::Ranges { name, starts, end });
            next += count;
        }
    }

    fn add_irregular_run(&mut self, segments: &[NamedSegment]) {
        if !segments.is_empty() {
            let addresses = RunAddresses::Irregular(IrregularSegments::new(segments).into());
            self.push_timed_run(segments.iter().map(|segment| segment.duration), addresses);
        }
    }

    fn push_timed_run(
        &mut self,
        durations: impl ExactSizeIterator<Item = Duration>,
        addresses: RunAddresses,
    ) {
        let count = durations.len() as u32;
        let durations_ms = durations.map(|duration| duration.as_secs_f64() * 1000.0);
        let (earlier, last) = durations_ms.fold((0.0, 0.0), |(sum, last), next| (sum + last, next));
        let mean = earlier / f64::from(count.max(2) - 1);
        self.push_run(count, [mean.round() as u32, last.round() as u32], addresses);
    }

    fn push_run(&mut self, count: u32, durations_ms: [u32; 2], addresses: RunAddresses) {
        let (position, [mean_duration_ms, last_duration_ms]) = (self.length, durations_ms);
        self.runs.push(SegmentRun {
            position,
            count,
            mean_duration_ms,
            last_duration_ms,
            addresses,
        });
        self.length += count;
    }
}

fn range_to_span(range: ByteRange) -> Span {
    range.first..range.last + 1
}

/// The longest prefix of `segments` that are whole files with an increasing number in their names.
fn find_numbered_run(segments: &[NamedSegment]) -> Option<(NamePattern, Vec<(u64, Duration)>)> {
    let [first, second, ..] = segments else { return None };
    if first.object_span != FULL_SPAN {
        return None;
    }
    let pattern = NamePattern::from_adjacent_names(&first.name, &second.name)?;
    let mut previous = None;
    let numbers = Vec::from_iter(segments.iter().map_while(|segment| {
        let number =
            pattern.parse_number(&segment.name).filter(|_| segment.object_span == FULL_SPAN)?;
        (previous.replace(number) < Some(number)).then_some((number, segment.duration))
    }));
    Some((pattern, numbers))
}

/// The length of the longest prefix of `segments` that are contiguous ranges of one file.
fn count_contiguous_ranges(segments: &[NamedSegment]) -> usize {
    let mut runs =
        segments.chunk_by(|a, b| a.object_span.end == b.object_span.start && a.name == b.name);
    runs.next().map_or(0, <[_]>::len)
}
