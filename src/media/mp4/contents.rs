//! Extracts an MP4's duration and segment ranges from the boxes that a probe has already read.

use std::time::Duration;

use super::boxes::{self, FullBox, TopLevelBox, ticks_to_duration};
use super::samples;
use crate::media::sparse::SparseFile;
use crate::media::{ByteRange, limits};

/// The file's duration and segments, from its `moov` and first `sidx`. `index` is the manifest's
/// `sidx` range.
pub(in crate::media) fn read_contents(
    file: &SparseFile,
    index: Option<ByteRange>,
) -> (Option<Duration>, Vec<(ByteRange, Duration)>) {
    let (mut next, mut duration) = (index.map_or(0, |index| index.first), None);
    for _ in 0..limits::MAX_BOXES {
        let Ok(top_level_box) = TopLevelBox::read_at(file, next) else { break };
        match &top_level_box.name {
            b"moov" => duration = top_level_box.read_body(file).ok().and_then(parse_movie_duration),
            b"sidx" => {
                let segments = parse_sidx_segments(file, top_level_box).unwrap_or_default();
                let total = segments.iter().map(|it| it.1).reduce(Duration::saturating_add);
                return (total.or(duration), segments);
            }
            b"moof" => break,
            _ => {}
        }
        next = top_level_box.range.end();
    }
    (duration, Vec::new())
}

fn parse_movie_duration(moov: &[u8]) -> Option<Duration> {
    let FullBox { width, mut fields, .. } = FullBox::from_path(moov, &[b"mvhd"]).ok()?;
    fields.take(2 * width).ok()?;
    let (timescale, mut ticks) = (fields.read_uint(4).ok()?, fields.read_uint(width).ok()?);
    // In a fragmented file the `mvhd` duration excludes the fragments, so use the `mehd` duration.
    if boxes::find_box(moov, &[b"mvex"]).is_some() {
        let mut mehd = FullBox::from_path(moov, &[b"mvex", b"mehd"]).ok()?;
        ticks = mehd.fields.read_uint(mehd.width).ok()?;
    }
    let is_unknown = [0, u32::MAX.into(), u64::MAX].contains(&ticks);
    ticks_to_duration(ticks, timescale).ok().filter(|_| !is_unknown)
}

/// Returns `None` for a nested `sidx`, or if over `MAX_GAP_BYTES` or 1/8 of `file` is unindexed.
fn parse_sidx_segments(file: &SparseFile, sidx: TopLevelBox) -> Option<Vec<(ByteRange, Duration)>> {
    let FullBox { width, mut fields, .. } = FullBox::new(sidx.read_body(file).ok()?).ok()?;
    let mut read_uint = |len| fields.read_uint(len).ok();
    let (_track, timescale) = (read_uint(4)?, read_uint(4)?);
    let (_earliest, first_offset) = (read_uint(width)?, read_uint(width)?);
    let mut next = sidx.range.end().checked_add(first_offset)?;
    let mut segments = Vec::new();
    for _ in 0..read_uint(4)? & 0xffff {
        let (reference, ticks, _access) = (read_uint(4)?, read_uint(4)?, read_uint(4)?);
        let range =
            ByteRange::from_offset_and_len(next, reference).filter(|_| reference >> 31 == 0)?;
        segments.push((range, ticks_to_duration(ticks, timescale).ok()?));
        next = range.end();
    }
    let unindexed_bytes = file.total_len.checked_sub(next)?;
    (unindexed_bytes <= samples::MAX_GAP_BYTES.min(file.total_len / 8)).then_some(segments)
}
