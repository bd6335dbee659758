//! The metrics of a simulation run.

use serde::Serialize;

use super::cache_cluster::{BytesBySource, ServedFrom, WindowCosts};
use super::peak::PeakBandwidth;
use super::{LinkDelays, SimulatedPolicy, SimulatedRequest};
use crate::policy::PlaybackStep;

/// The length at which `history` is downsampled by half.
const MAX_HISTORY_POINTS: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct CountsBySource {
    pub store: u64,
    pub sibling: u64,
    pub origin: u64,
}

impl CountsBySource {
    fn increment(&mut self, source: ServedFrom) {
        match source {
            ServedFrom::Store => self.store += 1,
            ServedFrom::Sibling => self.sibling += 1,
            ServedFrom::Origin => self.origin += 1,
        }
    }
}

/// Request, delay and byte totals since the run began with empty caches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) struct RunTotals {
    pub requests: u64,
    pub starts: u64,
    /// The total start-up delay, in seconds.
    #[serde(rename = "total_delay_seconds")]
    pub delay: f64,
    pub requests_by_source: CountsBySource,
    pub starts_by_source: CountsBySource,
    /// The total number of bytes that viewers received.
    pub requested_bytes: u64,
    pub delivery_bytes: BytesBySource,
    pub reopt_bytes: BytesBySource,
}

impl RunTotals {
    pub fn mean_delay(&self) -> f64 {
        self.delay / self.starts.max(1) as f64
    }

    /// The sum of `delivery_bytes` and `reopt_bytes`.
    pub fn fetched_bytes(&self) -> BytesBySource {
        self.delivery_bytes.saturating_add(self.reopt_bytes)
    }

    pub fn to_megabytes_per_request(self, bytes: u64) -> f64 {
        bytes as f64 / 1e6 / self.requests.max(1) as f64
    }

    pub fn to_percent_of_starts(self, starts: u64) -> f64 {
        100.0 * starts as f64 / self.starts.max(1) as f64
    }

    /// The origin bytes as a percentage of `requested_bytes`.
    pub fn backhaul_percent(&self) -> f64 {
        100.0 * self.fetched_bytes().origin as f64 / self.requested_bytes.max(1) as f64
    }

    /// Whether any request was not the first of its playback session.
    pub fn has_sessions(&self) -> bool {
        self.starts < self.requests
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RunOutcome {
    pub last_window: Option<WindowCosts>,
    pub policy: SimulatedPolicy,
    pub totals: RunTotals,
    pub peak: PeakBandwidth,
    pub peak_without_cache: PeakBandwidth,
    /// The totals after every `stride` requests.
    pub history: Vec<RunTotals>,
    pub(super) stride: u64,
}

impl RunOutcome {
    pub(super) fn new(policy: SimulatedPolicy) -> Self {
        Self {
            last_window: None,
            policy,
            totals: RunTotals::default(),
            peak: PeakBandwidth::default(),
            peak_without_cache: PeakBandwidth::default(),
            history: Vec::new(),
            stride: 1,
        }
    }

    pub(super) fn record_request(
        &mut self,
        source: ServedFrom,
        request: &SimulatedRequest,
        delay: LinkDelays,
    ) {
        let totals = &mut self.totals;
        if request.step == PlaybackStep::Start {
            totals.starts += 1;
            totals.starts_by_source.increment(source);
            totals.delay += match source {
                ServedFrom::Store => 0.0,
                ServedFrom::Sibling => delay.sibling,
                ServedFrom::Origin => delay.origin,
            };
        }
        totals.requests_by_source.increment(source);
        let before = totals.requested_bytes;
        totals.requested_bytes = before.saturating_add(request.object.size);
        self.peak_without_cache.record_bytes(request.time, before, totals.requested_bytes);
        totals.requests += 1;
        totals.delivery_bytes.add_bytes(source, request.object.size);
        if totals.requests == self.stride * (self.history.len() as u64 + 1) {
            self.history.push(*totals);
            if self.history.len() == MAX_HISTORY_POINTS {
                self.history = self.history.iter().skip(1).step_by(2).copied().collect();
                self.stride *= 2;
            }
        }
    }

    pub(super) fn record_prefetch(&mut self, bytes: u64) {
        self.totals.delivery_bytes.add_bytes(ServedFrom::Origin, bytes);
    }

    pub(super) fn record_moves(&mut self, bytes: BytesBySource) {
        self.totals.reopt_bytes = self.totals.reopt_bytes.saturating_add(bytes);
    }
}
