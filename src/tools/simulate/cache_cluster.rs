//! The policy-independent interface of a simulated cluster.

use serde::Serialize;

use super::SimulatedRequest;

/// All the nodes of a cluster, under one policy.
pub(super) trait CacheCluster: Send {
    fn serve_request(&mut self, node: usize, request: &SimulatedRequest) -> ServedFrom;

    /// Returns and resets the bytes that the last request prefetched from the origin.
    fn take_prefetched_bytes(&mut self) -> u64 {
        0
    }

    /// Ends the current planning window, and returns the bytes transferred by moves.
    fn close_window(&mut self) -> BytesBySource {
        BytesBySource::default()
    }

    /// The last planning window's cost; `None` if the policy has no reports or none has closed.
    fn measure_window_costs(&self) -> Option<WindowCosts> {
        None
    }
}

/// The source that served a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ServedFrom {
    Store,
    Sibling,
    Origin,
}

impl ServedFrom {
    /// The source for a lookup at the object's owner. `is_local` means the viewer's node owns it.
    pub fn from_owner_lookup(is_hit: bool, is_local: bool) -> Self {
        match (is_hit, is_local) {
            (true, true) => Self::Store,
            (true, false) => Self::Sibling,
            (false, _) => Self::Origin,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct BytesBySource {
    pub sibling: u64,
    pub origin: u64,
}

impl BytesBySource {
    pub(super) fn add_bytes(&mut self, source: ServedFrom, bytes: u64) {
        match source {
            ServedFrom::Store => {}
            ServedFrom::Sibling => self.sibling = self.sibling.saturating_add(bytes),
            ServedFrom::Origin => self.origin = self.origin.saturating_add(bytes),
        }
    }

    pub(super) fn saturating_add(self, other: Self) -> Self {
        Self {
            sibling: self.sibling.saturating_add(other.sibling),
            origin: self.origin.saturating_add(other.origin),
        }
    }

    pub fn total_bytes(self) -> u64 {
        self.sibling.saturating_add(self.origin)
    }
}

/// The report size and computation time of closing one planning window in a real cluster.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct WindowCosts {
    /// The total encoded size of all nodes' reports, in bytes.
    pub report_bytes: usize,
    pub plan_seconds: f64,
    pub units: usize,
}
