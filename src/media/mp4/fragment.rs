//! Computes the duration of a movie fragment, for files that have no index.

use std::time::Duration;

use super::boxes::{self, FullBox, ticks_to_duration};
use crate::media::Error;

/// The `tfhd` flags that indicate which optional fields are present.
const BASE_OFFSET: u64 = 0x1;
const DESCRIPTION_INDEX: u64 = 0x2;
const DEFAULT_DURATION: u64 = 0x8;
/// The `trun` flags: data offset and first-sample flags; then, per sample, the duration, followed
/// by the size, flags and time offset.
const PRE_SAMPLE_FLAGS: u64 = 0x5;
const SAMPLE_DURATION: u64 = 0x100;
const POST_DURATION_FLAGS: u64 = 0xe00;

/// The track that determines fragment durations: the first video track, or else the first track.
pub(super) struct ReferenceTrack {
    track_id: u64,
    timescale: u64,
    sample_ticks: u64,
    /// The total duration of the samples that the `moov` itself lists.
    pub moov_duration: Duration,
}

impl ReferenceTrack {
    pub(super) fn new(moov: &[u8]) -> Result<Self, Error> {
        let is_video = |track: &&[u8]| {
            boxes::find_box(track, &[b"mdia", b"hdlr"]).and_then(|body| body.get(8..12))
                == Some(b"vide")
        };
        let chosen =
            boxes::find_boxes(moov, b"trak").find(is_video).or(boxes::find_box(moov, &[b"trak"]));
        let chosen = chosen.ok_or_else(|| Error::malformed("the MP4 has no track"))?;
        let track_id = FullBox::from_path(chosen, &[b"tkhd"])?.read_field_after_timestamps()?;
        let timescale =
            FullBox::from_path(chosen, &[b"mdia", b"mdhd"])?.read_field_after_timestamps()?;
        let mut sample_ticks = 0;
        for defaults in
            boxes::find_boxes(boxes::find_box(moov, &[b"mvex"]).unwrap_or_default(), b"trex")
        {
            let mut fields = FullBox::new(defaults)?.fields;
            if fields.read_uint(4)? == track_id {
                fields.take(4)?;
                sample_ticks = fields.read_uint(4)?;
            }
        }
        let mut times = FullBox::from_path(chosen, &[b"mdia", b"minf", b"stbl", b"stts"])?.fields;
        let mut ticks = 0u64;
        for _ in 0..times.read_uint(4)? {
            ticks = ticks.saturating_add(times.read_uint(4)? * times.read_uint(4)?);
        }
        let moov_duration = ticks_to_duration(ticks, timescale)?;
        Ok(Self { track_id, timescale, sample_ticks, moov_duration })
    }

    pub(super) fn compute_fragment_duration(&self, moof: &[u8]) -> Result<Duration, Error> {
        let mut ticks = 0u64;
        for fragment in boxes::find_boxes(moof, b"traf") {
            let FullBox { flags, mut fields, .. } = FullBox::from_path(fragment, &[b"tfhd"])?;
            if fields.read_uint(4)? != self.track_id {
                continue;
            }
            let has_flag = |flag: u64| flags & flag != 0;
            fields.take(
                8 * u64::from(has_flag(BASE_OFFSET)) + 4 * u64::from(has_flag(DESCRIPTION_INDEX)),
            )?;
            let default_ticks =
                if has_flag(DEFAULT_DURATION) { fields.read_uint(4)? } else { self.sample_ticks };
            for run in boxes::find_boxes(fragment, b"trun") {
                ticks = ticks.saturating_add(sum_run_ticks(run, default_ticks)?);
            }
        }
        ticks_to_duration(ticks, self.timescale)
    }
}

fn sum_run_ticks(run: &[u8], default_ticks: u64) -> Result<u64, Error> {
    let FullBox { flags, mut fields, .. } = FullBox::new(run)?;
    let count = fields.read_uint(4)?;
    if flags & SAMPLE_DURATION == 0 {
        return Ok(count * default_ticks);
    }
    let count_field_bytes = |mask: u64| 4 * u64::from((flags & mask).count_ones());
    fields.take(count_field_bytes(PRE_SAMPLE_FLAGS))?;
    let mut ticks = 0;
    for _ in 0..count {
        ticks += fields.read_uint(4)?;
        fields.take(count_field_bytes(POST_DURATION_FLAGS))?;
    }
    Ok(ticks)
}
