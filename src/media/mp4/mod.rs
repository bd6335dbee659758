//! Finds the opening of an MP4 file from its sample tables, its `sidx` or its fragment headers.

mod boxes;
mod contents;
mod fragment;
mod samples;

use std::time::Duration;

use self::boxes::{FullBox, TopLevelBox, ticks_to_duration};
pub(super) use self::contents::read_contents;
use self::fragment::ReferenceTrack;
use super::sparse::{OpeningLayout, ParseInterruption, SparseFile, build_truncation_error};
use super::{ByteRange, Error, MediaRole, limits};

/// Finds the byte ranges needed to play the initial duration `span`. `index` is the `sidx` range.
pub(super) fn find_opening_layout(
    file: &SparseFile,
    index: Option<ByteRange>,
    span: Duration,
) -> Result<OpeningLayout, ParseInterruption> {
    let mut walker = BoxWalker {
        file,
        remaining: span,
        ranges: Vec::new(),
        reference_track: None,
        box_count: 0,
    };
    let result = match index {
        Some(index) => walker.walk_fragments(index.first, Duration::ZERO),
        None => walker.walk_file(),
    };
    match result {
        // If the probe's read limit is reached, return the media ranges found so far.
        Err(ParseInterruption::Missing(_)) if file.is_read_limit_reached && walker.has_media() => {
            Ok(walker.ranges)
        }
        result => result.map(|()| walker.ranges),
    }
}

struct BoxWalker<'a> {
    file: &'a SparseFile,
    /// The duration of the opening that is still to be found.
    remaining: Duration,
    ranges: OpeningLayout,
    reference_track: Option<ReferenceTrack>,
    box_count: usize,
}

impl BoxWalker<'_> {
    fn walk_file(&mut self) -> Result<(), ParseInterruption> {
        let first = self.read_box(0).map_err(|_| Error::Unrecognised)?;
        let mut moov = first;
        while &moov.name != b"moov" {
            if &moov.name == b"moof" || moov.range.end() == self.file.total_len {
                return Err(Error::malformed("the MP4 has no moov box").into());
            }
            moov = self.read_box(moov.range.end())?;
        }
        let body = moov.read_body(self.file)?;
        let samples = samples::find_opening_ranges(body, self.remaining)?;
        let is_fragmented = boxes::find_box(body, &[b"mvex"]).is_some();
        if samples.is_empty() && !is_fragmented {
            return Err(Error::Unrecognised.into());
        }
        let track = if is_fragmented { Some(ReferenceTrack::new(body)?) } else { None };
        // A fragmented file may describe its first fragment in the `moov`.
        let moov_duration = track.as_ref().map_or(Duration::MAX, |track| track.moov_duration);
        let is_complete = moov_duration >= self.remaining;
        if samples.first().is_some_and(|range| range.first < moov.range.first || is_complete) {
            return Ok(self.add_progressive_ranges(first, moov, samples)?);
        }
        self.reference_track = track;
        self.add_range(MediaRole::Init, 0, moov.range.end());
        self.walk_fragments(moov.range.end(), moov_duration)
    }

    /// Adds a progressive MP4's opening ranges, including small gaps that players read through.
    fn add_progressive_ranges(
        &mut self,
        first: TopLevelBox,
        moov: TopLevelBox,
        samples: Vec<ByteRange>,
    ) -> Result<(), Error> {
        let (total, start) = (self.file.total_len, samples[0].first);
        if samples.iter().any(|range| range.last >= total) {
            return Err(build_truncation_error());
        }
        let is_small_gap = |from: u64, to: u64| {
            to.checked_sub(from).is_some_and(|gap| gap <= samples::MAX_GAP_BYTES)
        };
        let ftyp_end = if &first.name == b"ftyp" { first.range.end() } else { 0 };
        let moov_first = moov.range.first < start;
        let init_end = if moov_first && is_small_gap(ftyp_end, moov.range.first) {
            moov.range.first
        } else {
            ftyp_end
        };
        let index_end = if !moov_first && is_small_gap(moov.range.end(), total) {
            total
        } else {
            moov.range.end()
        };
        self.add_range(MediaRole::Init, 0, init_end);
        self.add_range(MediaRole::Index, moov.range.first, index_end);

        let before = if moov_first { index_end } else { init_end };
        for range in samples {
            let is_adjacent = range.first == start && is_small_gap(before, start);
            self.add_range(
                MediaRole::Media,
                if is_adjacent { before } else { range.first },
                range.end(),
            );
        }
        Ok(())
    }

    /// Walks indexes and fragments from the offset `next` until the opening is complete.
    ///
    /// `mdat_duration` is the duration of the next `mdat`.
    fn walk_fragments(
        &mut self,
        mut next: u64,
        mut mdat_duration: Duration,
    ) -> Result<(), ParseInterruption> {
        // The offset of the first byte that is not yet assigned to a part.
        let mut unassigned_start = next;

        while !self.remaining.is_zero() && self.file.total_len.saturating_sub(next) >= 8 {
            let found = self.read_box(next)?;
            next = found.range.end();
            match (&found.name, &self.reference_track) {
                (b"sidx", _) => {
                    next = self.walk_index(found, unassigned_start, 1)?;
                    unassigned_start = next;
                }
                (b"moof", Some(track)) => {
                    mdat_duration = track.compute_fragment_duration(found.read_body(self.file)?)?
                }
                (b"moof" | b"mfra", _) => break,
                (b"mdat", _) => {
                    self.add_range(MediaRole::Media, unassigned_start, next);
                    self.remaining =
                        self.remaining.saturating_sub(std::mem::take(&mut mdat_duration));
                    unassigned_start = next;
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Traverses `sidx`, whose part begins at `from`. Returns the end offset of the indexed data.
    fn walk_index(
        &mut self,
        mut sidx: TopLevelBox,
        mut from: u64,
        depth: usize,
    ) -> Result<u64, ParseInterruption> {
        if depth > limits::MAX_INDEX_DEPTH {
            return Err(
                Error::TooDeep { what: "sidx boxes", limit: limits::MAX_INDEX_DEPTH }.into()
            );
        }
        // If the last entry of an index is the next index, iterate instead of increasing `depth`.
        'chain: loop {
            let FullBox { width, mut fields, .. } = FullBox::new(sidx.read_body(self.file)?)?;
            let (_track, timescale) = (fields.read_uint(4)?, fields.read_uint(4)?);
            let (_earliest, first_offset) = (fields.read_uint(width)?, fields.read_uint(width)?);
            let count = fields.read_uint(4)? & 0xffff;
            let anchor = sidx.range.end().checked_add(first_offset);
            let mut next = anchor
                .filter(|&next| next <= self.file.total_len)
                .ok_or_else(build_truncation_error)?;
            // The `first_offset` gap usually contains the index of another track.
            let end = if first_offset <= samples::MAX_GAP_BYTES { next } else { sidx.range.end() };
            self.add_range(MediaRole::Index, from, end);

            for entry in 1..=count {
                if self.remaining.is_zero() {
                    break;
                }
                let (reference, ticks, _access) =
                    (fields.read_uint(4)?, fields.read_uint(4)?, fields.take(4)?);
                let (is_media, size) = (reference >> 31 == 0, reference & 0x7fff_ffff);
                let range = ByteRange::from_offset_and_len(next, size);
                let range = range
                    .filter(|range| range.last < self.file.total_len)
                    .ok_or_else(build_truncation_error)?;
                if is_media {
                    self.count_box()?;
                    self.add_range(MediaRole::Media, range.first, range.end());
                    self.remaining =
                        self.remaining.saturating_sub(ticks_to_duration(ticks, timescale)?);
                } else if entry == count {
                    (sidx, from) = (self.read_nested_index(next)?, next);
                    continue 'chain;
                } else {
                    let nested = self.read_nested_index(next)?;
                    self.walk_index(nested, next, depth + 1)?;
                }
                next = range.end();
            }
            return Ok(next);
        }
    }

    fn read_nested_index(&mut self, first: u64) -> Result<TopLevelBox, ParseInterruption> {
        let found = self.read_box(first)?;
        if &found.name != b"sidx" {
            return Err(Error::malformed("a sidx refers to a missing nested sidx").into());
        }
        Ok(found)
    }

    fn read_box(&mut self, first: u64) -> Result<TopLevelBox, ParseInterruption> {
        self.count_box()?;
        TopLevelBox::read_at(self.file, first)
    }

    fn count_box(&mut self) -> Result<(), Error> {
        self.box_count += 1;
        Error::check_limit("boxes before the end of its opening", self.box_count, limits::MAX_BOXES)
    }

    fn add_range(&mut self, role: MediaRole, first: u64, end: u64) {
        self.ranges.extend(ByteRange::from_bounds(first, end).map(|range| (role, range)));
    }

    fn has_media(&self) -> bool {
        self.ranges.iter().any(|(role, _)| *role == MediaRole::Media)
    }
}
