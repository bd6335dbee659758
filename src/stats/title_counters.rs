//! The traffic counters of one title.

use serde::{Deserialize, Serialize};

use crate::media::PlaybackStatus;

/// The number of equal intervals (columns) into which a title's duration is divided.
pub(crate) const COLUMN_COUNT: usize = 40;
/// Fixed-point scale: a column's increment when one playback session plays all of it.
const COLUMN_SCALE: u64 = 256;

/// The increments to a title's counters from one request or body chunk.
#[derive(Clone, Copy, Default)]
pub(crate) struct CounterDelta {
    pub is_start: bool,
    pub delivered_bytes: u64,
    pub origin_bytes: u64,
    pub segment: Option<RequestedSegment>,
    pub playback: PlaybackStatus,
}

/// A segment of a main rendition that a viewer has requested.
#[derive(Clone, Copy)]
pub(crate) struct RequestedSegment {
    pub position: u32,
    pub length: u32,
    /// The segment is the first of both the title and the playback session.
    pub is_first_segment: bool,
}

/// One title's counters. Saved and sent in postcard, so a change needs a new variant and route.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TitleCounters {
    pub starts: u64,
    pub delivered_bytes: u64,
    pub origin_bytes: u64,
    pub stalls: u64,
    /// The number of requests that reported a bit rate, and the sum of those rates.
    bitrate_samples: u64,
    bitrate_sum_kbps: u64,
    first_segment_starts: u64,
    /// Scaled playback session counts per column; empty until a segment is requested.
    column_counts: Vec<u32>,
}

impl TitleCounters {
    pub(super) fn apply_delta(&mut self, delta: &CounterDelta) {
        self.starts += u64::from(delta.is_start);
        self.delivered_bytes += delta.delivered_bytes;
        self.origin_bytes += delta.origin_bytes;
        self.stalls += u64::from(delta.playback.has_stalled);
        if let Some(kilobits) = delta.playback.bitrate_kbps {
            self.bitrate_samples += 1;
            self.bitrate_sum_kbps += u64::from(kilobits);
        }
        delta.segment.into_iter().for_each(|segment| self.record_segment(segment));
    }

    /// Adds a segment request to each column that it overlaps, in proportion to the overlap.
    fn record_segment(
        &mut self,
        RequestedSegment { position, length, is_first_segment }: RequestedSegment,
    ) {
        self.first_segment_starts += u64::from(is_first_segment);
        self.column_counts.resize(COLUMN_COUNT, 0);
        let to_scaled_offset =
            |position| position * COLUMN_COUNT as u64 * COLUMN_SCALE / u64::from(length.max(1));
        let (mut offset, end) =
            (to_scaled_offset(position.into()), to_scaled_offset(u64::from(position) + 1));
        while let Some(column) =
            self.column_counts.get_mut((offset / COLUMN_SCALE) as usize).filter(|_| offset < end)
        {
            let next = end.min((offset + 1).next_multiple_of(COLUMN_SCALE));
            *column = column.saturating_add((next - offset) as u32);
            offset = next;
        }
    }

    /// Adds the counters of another period or node.
    pub fn merge(&mut self, other: &Self) {
        for (sum, addend) in [
            (&mut self.starts, other.starts),
            (&mut self.delivered_bytes, other.delivered_bytes),
            (&mut self.origin_bytes, other.origin_bytes),
            (&mut self.stalls, other.stalls),
            (&mut self.bitrate_samples, other.bitrate_samples),
            (&mut self.bitrate_sum_kbps, other.bitrate_sum_kbps),
            (&mut self.first_segment_starts, other.first_segment_starts),
        ] {
            *sum = sum.saturating_add(addend);
        }
        if !other.column_counts.is_empty() {
            self.column_counts.resize(COLUMN_COUNT, 0);
        }
        let columns = self.column_counts.iter_mut().zip(&other.column_counts);
        columns.for_each(|(sum, addend)| *sum = sum.saturating_add(*addend));
    }

    /// The mean of the video bit rates that players reported, in bit/s.
    pub fn mean_bitrate(&self) -> Option<u64> {
        (self.bitrate_samples > 0).then(|| {
            (1000.0 * self.bitrate_sum_kbps as f64 / self.bitrate_samples as f64).round() as u64
        })
    }

    /// The retention curve: for each column, the fraction of playback sessions that requested it.
    /// If resumed sessions make a column exceed the first segment's count, that column is 1.0.
    pub fn compute_retention_curve(&self) -> Option<Vec<f64>> {
        let peak = self.column_counts.iter().copied().max().filter(|peak| *peak > 0)?;
        let denominator =
            f64::from(peak).max(self.first_segment_starts as f64 * COLUMN_SCALE as f64);
        Some(self.column_counts.iter().map(|column| f64::from(*column) / denominator).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn computes_same_retention_curve_for_any_segment_count() {
        for length in [2, 6, 40, 50, 1800, 30_000] {
            let mut counters = TitleCounters::default();
            for watched in [length, length / 2, length / 2, length / 2] {
                for position in 0..watched {
                    let segment =
                        RequestedSegment { position, length, is_first_segment: position == 0 };
                    counters.apply_delta(&CounterDelta {
                        segment: Some(segment),
                        ..CounterDelta::default()
                    });
                }
            }
            let expected = [[1.0; COLUMN_COUNT / 2], [0.25; COLUMN_COUNT / 2]].concat();
            assert_eq!(counters.compute_retention_curve(), Some(expected), "{length}");
        }
    }
}
