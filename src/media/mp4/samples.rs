//! Finds the byte ranges of a progressive MP4's first samples, from the tables in its `moov`.

use std::time::Duration;

use super::boxes::{self, FullBox};

use crate::media::part::duration_to_ticks;
use crate::media::sparse::{FieldReader, build_truncation_error};
use crate::media::{ByteRange, Error, limits};

/// Sample ranges with at most this gap are merged, since a player reads the gap sequentially.
pub(super) const MAX_GAP_BYTES: u64 = 256 << 10;

/// Returns the sorted byte ranges of every track's samples within the initial duration `span`.
pub(super) fn find_opening_ranges(moov: &[u8], span: Duration) -> Result<Vec<ByteRange>, Error> {
    let mut chunks = Vec::new();
    for track in boxes::find_boxes(moov, b"trak") {
        let timescale =
            FullBox::from_path(track, &[b"mdia", b"mdhd"])?.read_field_after_timestamps()?;
        if let Some(tables) = boxes::find_box(track, &[b"mdia", b"minf", b"stbl"]) {
            let sample_count = count_samples_before(tables, duration_to_ticks(span, timescale))?;
            add_chunks(tables, sample_count, &mut chunks)?;
        }
    }
    chunks.sort_unstable();
    chunks.dedup_by(|next, merged| {
        let is_mergeable = next.first <= merged.end() + MAX_GAP_BYTES;
        if is_mergeable {
            *merged = merged.union(*next);
        }
        is_mergeable
    });
    Ok(chunks)
}

/// Counts the samples whose decode time is before `end`, in ticks.
fn count_samples_before(tables: &[u8], end: u64) -> Result<u64, Error> {
    let mut entries = FullBox::from_path(tables, &[b"stts"])?.fields;
    let (mut samples, mut remaining_ticks) = (0u64, end);
    for _ in 0..entries.read_uint(4)? {
        let (count, delta) = (entries.read_uint(4)?, entries.read_uint(4)?);
        if remaining_ticks == 0 {
            break;
        }
        samples += if delta == 0 { count } else { count.min(remaining_ticks.div_ceil(delta)) };
        remaining_ticks = remaining_ticks.saturating_sub(count * delta);
    }
    Ok(samples)
}

/// Appends to `chunks` the byte ranges of the track's first `samples` samples, one per chunk.
fn add_chunks(tables: &[u8], mut samples: u64, chunks: &mut Vec<ByteRange>) -> Result<(), Error> {
    if samples == 0 {
        return Ok(());
    }
    let mut sizes = SampleSizes::new(tables)?;
    let (name, width) =
        if boxes::find_box(tables, &[b"co64"]).is_some() { (b"co64", 8) } else { (b"stco", 4) };
    let mut offsets = FullBox::from_path(tables, &[name])?.fields;
    let mut groups = FullBox::from_path(tables, &[b"stsc"])?.fields;
    let mut remaining_groups = groups.read_uint(4)?;
    let mut per_chunk = 0;

    for chunk in 1..=offsets.read_uint(4)? {
        // An `stsc` entry has a first chunk, a sample count per chunk and a description index.
        while remaining_groups > 0 && groups.peek_uint(4)? <= chunk {
            let (_first, samples, _description) =
                (groups.take(4)?, groups.read_uint(4)?, groups.take(4)?);
            per_chunk = samples;
            remaining_groups -= 1;
        }
        let (first, count) = (offsets.read_uint(width)?, per_chunk.min(samples));
        let len = sizes.sum_next_sizes(count)?;
        if len > 0 {
            chunks.push(
                ByteRange::from_offset_and_len(first, len).ok_or_else(build_truncation_error)?,
            );
        }
        Error::check_limit("chunks of samples in its opening", chunks.len(), limits::MAX_CHUNKS)?;
        samples -= count;
        if samples == 0 {
            break;
        }
    }
    Ok(())
}

/// The sizes of a track's samples, in order.
enum SampleSizes<'a> {
    Equal(u64),
    Listed { table: FieldReader<'a>, width: u64 },
}

impl<'a> SampleSizes<'a> {
    fn new(tables: &'a [u8]) -> Result<Self, Error> {
        let is_compact = boxes::find_box(tables, &[b"stz2"]).is_some();
        let mut table =
            FullBox::from_path(tables, &[if is_compact { b"stz2" } else { b"stsz" }])?.fields;
        let (size, _count) = (table.read_uint(4)?, table.read_uint(4)?);
        match (is_compact, size) {
            (false, 0) => Ok(Self::Listed { table, width: 4 }),
            (false, size) => Ok(Self::Equal(size)),
            (true, 8 | 16) => Ok(Self::Listed { table, width: size / 8 }),
            // With 4-bit size fields, 15 bytes is an upper bound on the sample size.
            (true, _) => Ok(Self::Equal(15)),
        }
    }

    /// The total size of the next `count` samples, in bytes.
    fn sum_next_sizes(&mut self, count: u64) -> Result<u64, Error> {
        match self {
            Self::Equal(size) => Ok(*size * count),
            Self::Listed { table, width } => (0..count).map(|_| table.read_uint(*width)).sum(),
        }
    }
}
