//! One week of a node's traffic, and its total across restarts. Samples are taken from the metrics,
//! so they add no work to the request path.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::WEEK_SECONDS;
use crate::http::failure::Failure;
use crate::metrics::{ByteSource, Metrics, TransferPurpose};

const HOUR_SECONDS: u64 = 3600;
/// Sample resolution for the latest hour, and for older traffic.
const FINE_STEP_SECONDS: u64 = 10;
const COARSE_STEP_SECONDS: u64 = 300;
/// The maximum sample count, reached only if the system clock moves backwards.
const MAX_SAMPLES: usize =
    2 * (WEEK_SECONDS / COARSE_STEP_SECONDS + HOUR_SECONDS / FINE_STEP_SECONDS) as usize;

/// The traffic of one interval. Stored on disk and sent to siblings in postcard: a change needs a
/// new variant and a new route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TrafficSample {
    /// Playback start and request counts by [`ByteSource`]. Origin failures count as `Origin`.
    pub starts: [u64; 3],
    pub requests: [u64; 3],
    /// The sum of the playback start delays of all `starts`, in microseconds.
    pub delay_micros: u64,
    pub delivered_bytes: u64,
    /// Bytes fetched from the origin for any purpose, each counted once.
    pub origin_bytes: u64,
    pub stalls: u64,
}

/// An aggregation interval for samples, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SampleStep(pub u64);

#[derive(Default)]
pub(crate) struct TrafficHistory(Mutex<HistoryState>);

#[derive(Default)]
struct HistoryState {
    /// The metric values at the previous sampling.
    last_reading: TrafficSample,
    total: TrafficSample,
    /// Traffic samples keyed by start time in Unix seconds. Idle intervals have no sample.
    samples: BTreeMap<u64, TrafficSample>,
}

impl TrafficSample {
    fn from_metrics(metrics: &Metrics) -> Self {
        let delays =
            ByteSource::ALL.map(|source| metrics.session_start_delay[source].merge_shards());
        let delivered = ByteSource::ALL
            .map(|source| metrics.byte_counter(source, TransferPurpose::Delivery).get());
        let mut requests = ByteSource::ALL.map(|source| metrics.requests[source].get());
        requests[ByteSource::Origin as usize] +=
            metrics.failures.sum_matching_counters(Failure::is_origin_failure);
        Self {
            starts: delays.map(|delay| delay.get_sample_count()),
            requests,
            delay_micros: delays.iter().map(|delay| (1e6 * delay.get_sample_sum()) as u64).sum(),
            delivered_bytes: delivered.iter().sum(),
            origin_bytes: metrics.from_origins.get(),
            stalls: metrics.player_stalls.get(),
        }
    }

    fn zip_with(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        let zip_arrays = |own: [u64; 3], other: [u64; 3]| {
            [0, 1, 2].map(|index| combine(own[index], other[index]))
        };
        Self {
            starts: zip_arrays(self.starts, other.starts),
            requests: zip_arrays(self.requests, other.requests),
            delay_micros: combine(self.delay_micros, other.delay_micros),
            delivered_bytes: combine(self.delivered_bytes, other.delivered_bytes),
            origin_bytes: combine(self.origin_bytes, other.origin_bytes),
            stalls: combine(self.stalls, other.stalls),
        }
    }
}

impl AddAssign for TrafficSample {
    fn add_assign(&mut self, other: Self) {
        *self = self.zip_with(other, u64::saturating_add);
    }
}

impl SampleStep {
    /// Returns the smallest step that divides `period` seconds into about 360 points at most.
    pub fn for_period(period: u64) -> Self {
        Self(if period <= HOUR_SECONDS {
            FINE_STEP_SECONDS
        } else {
            (period / 360).max(1).next_multiple_of(COARSE_STEP_SECONDS)
        })
    }

    pub fn floor_time(self, time: u64) -> u64 {
        time - time % self.0.max(1)
    }
}

impl TrafficHistory {
    /// Records the increase of `metrics` since the last call. Returns the total across restarts.
    pub fn sample_metrics(&self, metrics: &Metrics, now: u64) -> TrafficSample {
        let mut state = self.0.lock();
        state.record_reading(TrafficSample::from_metrics(metrics), now);
        state.total
    }

    /// The traffic total as of the last [`Self::sample_metrics`] call.
    pub fn total(&self) -> TrafficSample {
        self.0.lock().total
    }

    /// Sums the samples at or after `since` into intervals of `step`, omitting empty intervals.
    pub fn aggregate_samples_since(
        &self,
        since: u64,
        step: SampleStep,
    ) -> BTreeMap<u64, TrafficSample> {
        let mut sums = BTreeMap::<u64, TrafficSample>::new();
        for (time, sample) in self.0.lock().samples.range(since..) {
            *sums.entry(step.floor_time(*time)).or_default() += *sample;
        }
        sums
    }

    /// Returns the traffic total, and the samples sorted newest first.
    pub(super) fn to_snapshot(&self) -> (TrafficSample, Vec<(u64, TrafficSample)>) {
        let state = self.0.lock();
        (state.total, state.samples.iter().rev().map(|(time, sample)| (*time, *sample)).collect())
    }

    pub(super) fn restore(&self, total: TrafficSample, samples: Vec<(u64, TrafficSample)>) {
        let mut state = self.0.lock();
        (state.total, state.samples) = (total, samples.into_iter().take(MAX_SAMPLES).collect());
    }
}

impl HistoryState {
    fn record_reading(&mut self, reading: TrafficSample, now: u64) {
        let delta = reading
            .zip_with(std::mem::replace(&mut self.last_reading, reading), u64::saturating_sub);
        if delta == TrafficSample::default() {
            return;
        }
        self.total += delta;
        let step = SampleStep(FINE_STEP_SECONDS).floor_time(now);
        if !self.samples.contains_key(&step) {
            self.downsample_history(now);
        }
        *self.samples.entry(step).or_default() += delta;
    }

    fn downsample_history(&mut self, now: u64) {
        let coarse = SampleStep(COARSE_STEP_SECONDS);
        let oldest = now.saturating_sub(WEEK_SECONDS);
        let fine_from = now.saturating_sub(HOUR_SECONDS + FINE_STEP_SECONDS);
        self.samples = self.samples.split_off(&coarse.floor_time(oldest));
        let old = self.samples.range(..coarse.floor_time(fine_from)).map(|(time, _)| *time);
        for time in Vec::from_iter(old.filter(|time| time % COARSE_STEP_SECONDS > 0)) {
            let sample = self.samples.remove(&time).unwrap_or_default();
            *self.samples.entry(coarse.floor_time(time)).or_default() += sample;
        }
        while self.samples.len() >= MAX_SAMPLES {
            self.samples.pop_last();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn downsamples_week_and_keeps_latest_hour_at_fine_resolution() {
        let (history, end) = (TrafficHistory::default(), 8 * 86_400);
        // Simulate origin traffic of one byte per second.
        for now in (0..end).step_by(60).chain(end..end + HOUR_SECONDS) {
            let origin_bytes = if now < end { now + 60 } else { now + 1 };
            let reading = TrafficSample { origin_bytes, ..TrafficSample::default() };
            history.0.lock().record_reading(reading, now);
        }
        assert!(history.0.lock().samples.len() < MAX_SAMPLES / 2 + 60);
        assert_eq!(history.total().origin_bytes, end + HOUR_SECONDS);
        for period in [HOUR_SECONDS, 86_400, WEEK_SECONDS] {
            let step = SampleStep::for_period(period);
            let points = history.aggregate_samples_since(end + HOUR_SECONDS - period, step);
            assert!((280..=360).contains(&points.len()), "{} for {period}", points.len());
            assert_eq!(points.len() as u64 * step.0, period);
            assert!(points.values().all(|sample| sample.origin_bytes == step.0));
        }
        let hours = history.aggregate_samples_since(0, SampleStep(HOUR_SECONDS));
        assert!(hours.keys().all(|time| *time >= end - WEEK_SECONDS));
    }
}
