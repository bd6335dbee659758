//! Estimates the capacity of one origin's link from the bytes received. It reads no clock: times
//! are microseconds since the Unix epoch, and rates are bit/s.
//!
//! A rate measures capacity only while the link is the bottleneck. So sample time advances only
//! while some transfer waits for bytes that the origin has ready, and the bytes of all transfers in
//! that time are summed.

use std::collections::VecDeque;

use super::load::{LinkLoad, compute_bitrate};
use super::report::{CapacitySample, LinkEstimate, LinkReport};

/// The minimum duration of a capacity sample in microseconds; it also needs `MIN_SAMPLE_BYTES`.
const MIN_SAMPLE_MICROS: u64 = 500_000;
const MIN_SAMPLE_BYTES: u64 = 16 * 1024;
const MIN_SAMPLES: usize = 2;
const MAX_SAMPLES: usize = 16;
/// Reads less than `BURST_MICROS` apart form one burst of already buffered data. A capacity sample
/// neither begins nor ends inside a burst.
const BURST_MICROS: u64 = 10_000;
/// The maximum interval between reads. A longer interval is a stall, and discards the sample.
const MAX_GAP_MICROS: u64 = 2_000_000;
/// The minimum body size for a completed transfer to count as a rate measurement.
pub(super) const MIN_BODY_BYTES: u64 = 64 * 1024;

#[derive(Default)]
pub(super) struct LinkEstimator {
    /// The number of transfers blocked on the link, as of `updated_at`.
    waiting_transfers: u32,
    updated_at: u64,
    /// The duration of the current capacity sample, in microseconds.
    time: u64,
    bytes: u64,
    /// The time in microseconds since the current sample reached its minimum duration and size.
    overrun: u64,
    /// The remaining microseconds of a burst to exclude, since its waiting time was not measured.
    skip_micros: u64,
    samples: VecDeque<u64>,
    /// The timestamp of the latest capacity sample, in microseconds since the Unix epoch.
    sampled_at: u64,
    load: LinkLoad,
    /// The cluster-wide capacity estimate in bit/s, which may come from a sibling's report.
    cluster_capacity: Option<u64>,
}

impl LinkEstimator {
    /// Records that one more transfer is blocked on the link.
    pub fn record_wait_start(&mut self, now: u64) {
        self.advance_clock(now);
        self.waiting_transfers += 1;
    }

    pub fn record_wait_end(&mut self, now: u64) {
        self.advance_clock(now);
        self.waiting_transfers = self.waiting_transfers.saturating_sub(1);
    }

    /// Records `bytes` of any transfer. A waiting transfer calls `record_wait_end` afterwards.
    pub fn record_bytes(&mut self, title: u64, bytes: u64, now: u64) {
        self.advance_clock(now);
        self.load.record_bytes(title, bytes, now);
        if self.waiting_transfers == 0 {
            self.skip_micros = BURST_MICROS;
        } else if self.skip_micros == 0 {
            self.bytes += bytes;
        }
    }

    /// Records a body of `bytes` that took `time` microseconds from its request. Its rate is a
    /// lower bound on capacity, and replaces a low estimate, since a fast link yields no samples.
    pub fn record_completion(&mut self, bytes: u64, time: u64, now: u64) {
        let rate = compute_bitrate(bytes, time);
        self.load.record_transfer(rate, now);
        let estimated = self.estimate_capacity().max(self.cluster_capacity);
        if estimated.is_some_and(|estimated| rate > estimated.saturating_add(estimated / 4)) {
            self.reset_capacity(rate, now);
        }
    }

    /// Replaces all capacity samples with `MIN_SAMPLES` samples of `rate`, in bit/s.
    pub fn reset_capacity(&mut self, rate: u64, sampled_at: u64) {
        self.samples = [rate; MIN_SAMPLES].into();
        (self.time, self.bytes, self.sampled_at) = (0, 0, sampled_at);
    }

    /// Combines this node's measurements of `origin` with the siblings' reports.
    pub fn update_estimate(
        &mut self,
        origin: u64,
        sibling_reports: &[LinkReport],
        now: u64,
    ) -> Option<LinkEstimate> {
        let of_origin = sibling_reports.iter().copied().filter(|report| report.origin == origin);
        let reports = Vec::from_iter(of_origin.chain([self.build_report(origin, now)]));
        self.cluster_capacity = LinkEstimate::select_capacity(&reports);
        LinkEstimate::from_reports(&reports)
    }

    pub fn build_report(&mut self, origin: u64, now: u64) -> LinkReport {
        let age_ms = now.saturating_sub(self.sampled_at) / 1000;
        let capacity = self.estimate_capacity().map(|rate| CapacitySample { rate, age_ms });
        LinkReport { origin, capacity, usage: self.load.compute_usage(now) }
    }

    /// The upper quartile of the samples, since slow objects lower some and bursts raise a few.
    fn estimate_capacity(&self) -> Option<u64> {
        let mut sorted = Vec::from_iter(self.samples.iter().copied());
        sorted.sort_unstable();
        (sorted.len() >= MIN_SAMPLES).then(|| sorted[(sorted.len() - 1) * 3 / 4])
    }

    fn advance_clock(&mut self, now: u64) {
        let elapsed = now.saturating_sub(self.updated_at);
        self.updated_at = self.updated_at.max(now);
        if self.waiting_transfers == 0 {
            return;
        }
        if elapsed < self.skip_micros {
            self.skip_micros -= elapsed;
            return;
        }
        self.skip_micros = 0;
        if self.time >= MIN_SAMPLE_MICROS && self.bytes >= MIN_SAMPLE_BYTES {
            self.overrun += elapsed;
            if self.overrun >= BURST_MICROS {
                self.take_sample(now);
            }
        }
        if elapsed > MAX_GAP_MICROS {
            (self.time, self.bytes, self.skip_micros) = (0, 0, BURST_MICROS);
        } else {
            self.time += elapsed;
        }
    }

    fn take_sample(&mut self, now: u64) {
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(compute_bitrate(self.bytes, self.time));
        (self.time, self.bytes, self.overrun, self.sampled_at) = (0, 0, 0, now);
    }
}
