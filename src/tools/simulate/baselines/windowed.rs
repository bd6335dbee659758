//! The baselines of the paper's section 5.5, whose caches change only between planning windows.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use super::lru::LruCache;
use crate::policy::{Unit, UnitId};
use crate::tools::simulate::cache_cluster::{BytesBySource, CacheCluster, ServedFrom};
use crate::tools::simulate::{ClusterSetup, SimulatedRequest};

/// The decayed view count at which an uncached unit is removed from `views`.
const MIN_TRACKED_VIEWS: f64 = 1e-4;

/// The order in which a node selects units to cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::tools::simulate) enum Ranking {
    /// Ranks units by the most recent request from the node's own viewers.
    Recency,
    /// Ranks units by the cluster's decayed view count (the paper's equation 4).
    Frequency,
    /// Ranks units by views per byte, with no sibling requests: the paper's Phase I.
    Density,
}

pub(in crate::tools::simulate) struct WindowedCache {
    ranking: Ranking,
    alpha: f64,
    capacities: Vec<u64>,
    stores: Vec<HashSet<UnitId>>,
    recent: Vec<LruCache>,
    views: HashMap<UnitId, (Unit, f64)>,
}

impl WindowedCache {
    pub fn new(setup: &ClusterSetup, ranking: Ranking) -> Self {
        Self {
            ranking,
            alpha: setup.alpha,
            capacities: setup.capacities.clone(),
            stores: vec![HashSet::default(); setup.capacities.len()],
            recent: setup.capacities.iter().map(|&bytes| LruCache::new(bytes)).collect(),
            views: HashMap::default(),
        }
    }

    fn select_source(&self, id: UnitId) -> ServedFrom {
        let sharing = self.ranking != Ranking::Density;
        match sharing && self.stores.iter().any(|store| store.contains(&id)) {
            true => ServedFrom::Sibling,
            false => ServedFrom::Origin,
        }
    }

    /// The units that each node should cache in the next planning window.
    fn compute_target_contents(&self) -> Vec<Vec<Unit>> {
        if self.ranking == Ranking::Recency {
            return self.recent.iter().map(|recent| recent.units().collect()).collect();
        }
        let mut ranked: Vec<_> = self.views.values().collect();
        ranked.sort_by_cached_key(|(unit, views)| {
            let bytes = if self.ranking == Ranking::Density { unit.size as f64 } else { 1.0 };
            (Reverse((views / bytes).to_bits()), unit.id)
        });
        let fill = |mut free: u64| {
            let fits = |unit: &Unit| free.checked_sub(unit.size).map(|left| free = left).is_some();
            ranked.iter().map(|(unit, _)| *unit).filter(fits).collect()
        };
        self.capacities.iter().copied().map(fill).collect()
    }
}

impl CacheCluster for WindowedCache {
    fn serve_request(&mut self, node: usize, request: &SimulatedRequest) -> ServedFrom {
        let unit = request.object;
        if self.ranking != Ranking::Recency {
            self.views.entry(unit.id).or_insert((unit, 0.0)).1 += 1.0;
        } else {
            self.recent[node].access_unit(unit);
        }
        if self.stores[node].contains(&unit.id) {
            ServedFrom::Store
        } else {
            self.select_source(unit.id)
        }
    }

    fn close_window(&mut self) -> BytesBySource {
        let targets = self.compute_target_contents();
        let mut moved = BytesBySource::default();
        // All nodes copy before any evicts, which minimises the bytes from the origin.
        for (node, units) in targets.iter().enumerate() {
            for unit in units {
                if !self.stores[node].contains(&unit.id) {
                    moved.add_bytes(self.select_source(unit.id), unit.size);
                    self.stores[node].insert(unit.id);
                }
            }
        }
        self.stores = targets.iter().map(|units| units.iter().map(|u| u.id).collect()).collect();
        self.views.retain(|id, (_, views)| {
            *views *= 1.0 - self.alpha;
            *views > MIN_TRACKED_VIEWS || self.stores.iter().any(|store| store.contains(id))
        });
        moved
    }
}
