//! The link reports that nodes exchange, and the estimate derived from them. Rates are bit/s.

use serde::{Deserialize, Serialize};

/// The maximum age in milliseconds of the newest capacity sample for an estimate to be made.
const SAMPLE_TTL_MS: u64 = 24 * 3_600_000;
/// The maximum age of a capacity sample relative to the newest one.
const MAX_SAMPLE_LAG_MS: u64 = 15_000;

/// One node's measurements of a link. Sent to siblings and saved to disk as JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LinkReport {
    /// The id of the route.
    pub origin: u64,
    pub capacity: Option<CapacitySample>,
    pub usage: LinkUsage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CapacitySample {
    pub rate: u64,
    pub age_ms: u64,
}

/// A link's traffic over the last 4 to 8 s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LinkUsage {
    pub total: u64,
    /// The bitrate of the title with the most traffic, in bit/s.
    pub busiest: u64,
    /// The number of titles with more than a tenth of the busiest title's traffic.
    pub streams: u64,
    /// The bitrate of the fastest completed transfer, in bit/s.
    pub fastest: u64,
}

/// The cluster-wide estimate for a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LinkEstimate {
    pub capacity: u64,
    pub spare: u64,
    pub share: u64,
}

impl LinkEstimate {
    /// Assumes that all nodes share one link. `None` if no report has a recent capacity sample.
    pub fn from_reports(reports: &[LinkReport]) -> Option<Self> {
        let usages = || reports.iter().map(|report| report.usage);
        let sum = |field: fn(LinkUsage) -> u64| usages().map(field).fold(0, u64::saturating_add);
        let max_of = |field: fn(LinkUsage) -> u64| usages().map(field).max().unwrap_or(0);
        // Sum `busiest` across nodes, since one title's segments are fetched by several homes.
        let (total, busiest) = (sum(|usage| usage.total), sum(|usage| usage.busiest));
        // Nodes that fetch concurrently each measure only their part of the capacity.
        let capacity = Self::select_capacity(reports)?.max(total);
        // On a link that is never idle, samples measure the load and not the capacity, but fast
        // single transfers still reveal spare bandwidth.
        let fastest = max_of(|usage| usage.fastest);
        let spare = (capacity - total).max(fastest.saturating_sub(busiest));
        // Exclude the busiest title's traffic: a buffering player must not reduce its own share.
        let share = (capacity - total.saturating_sub(busiest))
            .max(capacity / max_of(|usage| usage.streams).max(1))
            .max(fastest);
        Some(Self { capacity: capacity.max(fastest), spare, share })
    }

    /// The highest recent capacity sample in `reports`.
    pub fn select_capacity(reports: &[LinkReport]) -> Option<u64> {
        let samples = || reports.iter().filter_map(|report| report.capacity);
        let newest =
            samples().map(|sample| sample.age_ms).min().filter(|age| *age < SAMPLE_TTL_MS)?;
        let recent = samples().filter(|sample| sample.age_ms <= newest + MAX_SAMPLE_LAG_MS);
        recent.map(|sample| sample.rate).max()
    }
}
