//! The segment times of one representation, run-length encoded and never expanded.

use std::num::NonZeroU64;
use std::time::Duration;

use super::scope::AddressingElements;
use super::time::Timescale;
use super::xml::Element;
use crate::media::{Error, limits};

/// A segment that starts within this margin of the period end is omitted: durations are rounded.
const ROUNDING_TOLERANCE: Duration = Duration::from_micros(999);

/// The segments of one representation in one period.
pub(super) struct Timeline {
    scale: Timescale,
    /// The `presentationTimeOffset`: the media time, in ticks, at which the period begins.
    offset: u64,
    runs: Vec<TimelineRun>,
}

pub(super) struct TimelineSegment {
    /// The segment's index in a SegmentList.
    pub position: u64,
    pub number: u64,
    pub time: u64,
    pub duration: Duration,
}

/// Consecutive segments of equal duration.
struct TimelineRun {
    position: u64,
    number: u64,
    time: u64,
    ticks: u64,
    /// The number of segments in the run; `None` if the run is unbounded.
    count: Option<u64>,
}

impl Timeline {
    /// Builds the timeline from `addressing`. `period` is the period's duration, if known.
    pub(super) fn new(
        addressing: &AddressingElements,
        period: Option<Duration>,
    ) -> Result<Self, Error> {
        let scale = NonZeroU64::new(addressing.parse_number("timescale")?.unwrap_or(1))
            .map(Timescale)
            .ok_or_else(|| Error::malformed("a timescale is 0"))?;
        let offset = addressing.parse_number("presentationTimeOffset")?.unwrap_or(0);
        let number = addressing.parse_number("startNumber")?.unwrap_or(1);
        let end = period.map(|period| {
            offset.saturating_add(scale.to_ticks(period.saturating_sub(ROUNDING_TOLERANCE)))
        });

        let listed = addressing
            .find_timing_element()
            .and_then(|element| element.find_child("SegmentTimeline"));
        let mut runs = if let Some(timeline) = listed {
            parse_timeline_runs(timeline, number, end)?
        } else if let Some(ticks) = parse_fixed_duration(addressing)? {
            let count = end.map(|end| (end - offset).div_ceil(ticks));
            vec![TimelineRun { position: 0, number, time: offset, ticks, count }]
        } else {
            let ticks = end.map_or(1, |end| end - offset).max(1);
            vec![TimelineRun { position: 0, number, time: offset, ticks, count: Some(1) }]
        };
        if let Some(last) = addressing.parse_number("endNumber")? {
            for run in &mut runs {
                let remaining = last.saturating_add(1).saturating_sub(run.number);
                run.count = Some(run.count.map_or(remaining, |count| count.min(remaining)));
            }
        }
        Ok(Self { scale, offset, runs })
    }

    /// Fails if the timeline has more than `MAX_SEGMENTS` segments.
    pub(super) fn check_length(&self) -> Result<(), Error> {
        let count = self.runs.iter().filter_map(|run| run.count).fold(0, u64::saturating_add);
        if count > limits::MAX_SEGMENTS {
            return Err(Error::too_large("segments in one rendition", limits::MAX_SEGMENTS));
        }
        Ok(())
    }

    /// Returns the segments that start within `span` of the first frame.
    pub(super) fn take_first_segments(
        &self,
        span: Duration,
    ) -> impl Iterator<Item = TimelineSegment> {
        let start = self.runs.first().map_or(0, |run| run.time).max(self.offset);
        let end = start.saturating_add(self.scale.to_ticks(span));
        self.runs.iter().flat_map(move |run| {
            // Segments that end before the period begins are never played.
            let from = self.offset.saturating_sub(run.time) / run.ticks;
            let to = end.saturating_sub(run.time).div_ceil(run.ticks);
            (from..to.min(run.count.unwrap_or(u64::MAX))).map(move |step| TimelineSegment {
                position: run.position.saturating_add(step),
                number: run.number.saturating_add(step),
                time: run.time + step * run.ticks,
                duration: self.scale.to_duration(run.ticks),
            })
        })
    }

    /// The first segment's number, and the last segment's end time within the period.
    pub(super) fn compute_extent(&self) -> Option<(u64, Option<Duration>)> {
        let last = self.runs.last()?;
        let end =
            last.count.map(|count| last.time.saturating_add(count.saturating_mul(last.ticks)));
        let end = end.map(|end| self.scale.to_duration(end.saturating_sub(self.offset)));
        Some((self.runs.first()?.number, end))
    }

    pub(super) fn is_unbounded(&self) -> bool {
        self.runs.iter().any(|run| run.count.is_none())
    }

    /// The median segment duration, which ignores an outlier at a splice point.
    pub(super) fn compute_median_duration(&self) -> Option<Duration> {
        let weight = |run: &TimelineRun| u128::from(run.count.unwrap_or(limits::MAX_SEGMENTS));
        let mut runs: Vec<&TimelineRun> = self.runs.iter().collect();
        runs.sort_by_key(|run| run.ticks);
        let half = runs.iter().map(|run| weight(run)).sum::<u128>() / 2;
        let mut cumulative_weight = 0;
        let median = runs.into_iter().find(|run| {
            cumulative_weight += weight(run);
            cumulative_weight > half
        })?;
        Some(self.scale.to_duration(median.ticks))
    }
}

fn parse_fixed_duration(addressing: &AddressingElements) -> Result<Option<u64>, Error> {
    match addressing.parse_number("duration")? {
        Some(0) => Err(Error::malformed("a segment duration is 0")),
        ticks => Ok(ticks),
    }
}

fn parse_timeline_runs(
    timeline: &Element,
    mut number: u64,
    end: Option<u64>,
) -> Result<Vec<TimelineRun>, Error> {
    let mut runs = Vec::new();
    let (mut position, mut time) = (0u64, 0u64);
    let mut entries = timeline.find_children("S").peekable();
    while let Some(entry) = entries.next() {
        time = entry.parse_number("t")?.unwrap_or(time);
        number = entry.parse_number("n")?.unwrap_or(number);
        let ticks = entry.parse_number::<u64>("d")?.filter(|&ticks| ticks > 0);
        let ticks = ticks.ok_or_else(|| Error::malformed("an S element has no duration"))?;
        let count_until = |end: u64| end.saturating_sub(time).div_ceil(ticks);
        let count = match u64::try_from(entry.parse_number::<i64>("r")?.unwrap_or(0)) {
            Ok(repeats) => Some(repeats + 1),
            // A negative `r` repeats until the next entry's `t`, or else the end of the period.
            Err(_) => {
                let next = entries.peek().map(|next| next.parse_number("t")).transpose()?.flatten();
                next.or(end).map(count_until)
            }
        };
        runs.push(TimelineRun { position, number, time, ticks, count });
        let Some(count) = count else { break };
        position = position.saturating_add(count);
        number = number.saturating_add(count);
        time = time.saturating_add(count.saturating_mul(ticks));
    }
    Ok(runs)
}
