//! Models the server's behaviour outside `PolicyEngine`: prefetching, and small objects in memory.

use super::baselines::IndependentLru;
use super::cache_cluster::{BytesBySource, CacheCluster, ServedFrom, WindowCosts};
use super::cluster::SimulatedCluster;
use super::read_ahead::ReadAheadModel;
use super::{ClusterSetup, SimulatedRequest};
use crate::policy::{PlaybackStep, PolicyKind, UnitId};
use crate::util::GenerationalMap;

/// The default value of the `memory` setting.
const DEFAULT_MEMORY_BYTES: u64 = 64 << 20;
/// The time to live, in seconds, of a prefetched segment that the policy has not admitted.
const PREFETCH_TTL_SECONDS: f64 = 60.0;
/// The number of openings in one generation of the map.
const OPENING_CAPACITY: usize = 500_000;
/// The maximum opening length in segments, limited by the `u64` bitmasks in `OpeningState`.
pub(crate) const MAX_OPENING_SEGMENTS: u32 = 64;

pub(super) struct ServerModel {
    cluster: SimulatedCluster,
    small_objects: IndependentLru,
    openings: GenerationalMap<UnitId, OpeningState>,
    /// The read-ahead model; `None` if prefetching is disabled.
    read_ahead: Option<ReadAheadModel>,
    prefetched: u64,
}

/// Per-segment state of an opening: `PolicyEngine` caches it atomically, but segments arrive
/// separately.
#[derive(Default)]
struct OpeningState {
    /// A bitmask of segments not yet fetched from the origin, even if the opening is cached.
    missing: u64,
    /// A bitmask of segments prefetched at `prefetched_at` and not yet requested.
    unclaimed: u64,
    prefetched_at: f64,
}

impl ServerModel {
    pub fn new(setup: &ClusterSetup, kind: PolicyKind) -> Self {
        let usable_bytes = |&bytes: &u64| {
            if setup.on_disk { crate::node::compute_usable_bytes(bytes) } else { bytes }
        };
        let capacities = setup.capacities.iter().map(usable_bytes).collect();
        let disks = ClusterSetup { capacities, ..setup.clone() };
        let memory = ClusterSetup::new(setup.capacities.len(), DEFAULT_MEMORY_BYTES);
        Self {
            cluster: SimulatedCluster::new(&disks, kind),
            small_objects: IndependentLru::new(&memory, true),
            openings: GenerationalMap::new(OPENING_CAPACITY),
            read_ahead: setup.prefetch.then(|| ReadAheadModel::new(setup.capacities.len())),
            prefetched: 0,
        }
    }
}

impl CacheCluster for ServerModel {
    fn serve_request(&mut self, node: usize, request: &SimulatedRequest) -> ServedFrom {
        if request.position.is_none() && request.step != PlaybackStep::Start {
            return self.small_objects.serve_request(node, request);
        }
        let served = self.cluster.serve_request(node, request);
        if let Some(read_ahead) = &mut self.read_ahead {
            self.prefetched = read_ahead.record_request(node, request, served);
        }
        let opening_segment =
            request.position.filter(|segment| segment.is_in_opening() && segment.opening > 1);
        let Some(segment) = opening_segment else { return served };
        let opening = self.openings.get_or_insert_with(request.unit.id, OpeningState::default);
        let segment_bit = 1 << segment.position;
        let was_prefetched = opening.unclaimed & segment_bit != 0
            && request.time < opening.prefetched_at + PREFETCH_TTL_SECONDS;
        opening.unclaimed &= !segment_bit;
        match served {
            ServedFrom::Origin if was_prefetched => return ServedFrom::Store,
            ServedFrom::Origin => {
                opening.missing = u64::MAX >> (MAX_OPENING_SEGMENTS - segment.opening)
            }
            _ if opening.missing & segment_bit == 0 => return served,
            _ => {}
        }
        opening.missing &= !segment_bit;
        if segment.position == 0 && self.read_ahead.is_some() {
            self.prefetched =
                request.object.size.saturating_mul(opening.missing.count_ones().into());
            let (unclaimed, prefetched_at) = (opening.missing, request.time);
            *opening = OpeningState { missing: 0, unclaimed, prefetched_at };
        }
        ServedFrom::Origin
    }

    fn take_prefetched_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.prefetched)
    }

    fn close_window(&mut self) -> BytesBySource {
        self.cluster.close_window()
    }

    fn measure_window_costs(&self) -> Option<WindowCosts> {
        self.cluster.measure_window_costs()
    }
}
