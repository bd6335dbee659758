//! The report that a node publishes at the end of each planning window.

use serde::{Deserialize, Serialize};

use super::delays::SourceDelays;
use super::{Unit, UnitId};
use crate::policy::popularity::PackedCounts;
use crate::util::cooperative_yield;

/// The maximum number of units in a report, regardless of `max_reported`.
pub(super) const MAX_UNITS: usize = 2_000_000;
/// The maximum unit size or node capacity, so that cluster-wide sums cannot overflow.
pub(super) const MAX_BYTES: u64 = 1 << 55;
const MAX_NAME_BYTES: usize = 1024;

/// A node's local demand, cached units and measured delays.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PolicyReport {
    pub node: String,
    pub window: u64,
    pub capacity: u64,
    /// Whether the node runs the `paper` policy.
    pub(super) paper: bool,
    /// The view count since the node started; `window_views` covers only this planning window.
    pub(super) views: u64,
    pub(super) window_views: u64,
    /// The decayed view counts summed over all units, including those omitted from `units`.
    pub(super) totals: PackedCounts,
    pub(super) weights: PackedCounts,
    pub(super) delays: SourceDelays,
    #[serde(with = "cooperative_yield")]
    pub(super) units: Vec<ReportEntry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct ReportEntry {
    pub id: UnitId,
    pub size: u64,
    pub origin: u8,
    pub held: bool,
    pub counts: PackedCounts,
}

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("the report has {0}; run the same version on every node")]
pub(crate) struct InvalidReport(&'static str);

impl PolicyReport {
    /// Validates a received report. [`compute_plan`](super::compute_plan) ignores invalid ones.
    pub fn validate(&self) -> Result<(), InvalidReport> {
        let fault = if !(1..=MAX_NAME_BYTES).contains(&self.node.len()) {
            "a node name that is empty or too long"
        } else if self.units.len() > MAX_UNITS {
            "too many units"
        } else if self.capacity > MAX_BYTES {
            "a capacity above 2^55 bytes"
        } else if !self.units.iter().all(|entry| (1..=MAX_BYTES).contains(&entry.size)) {
            "a unit size outside 1 to 2^55 bytes"
        } else if !self.delays.is_valid() {
            "an out-of-range delay or over 256 origins"
        } else {
            return Ok(());
        };
        Err(InvalidReport(fault))
    }

    pub fn units(&self) -> impl ExactSizeIterator<Item = Unit> {
        self.units.iter().map(|entry| Unit { id: entry.id, size: entry.size, origin: entry.origin })
    }
}
