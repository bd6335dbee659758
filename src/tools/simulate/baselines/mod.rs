//! The baseline policies for comparison.
//!
//! Each is modelled optimistically: querying all siblings is free and never stale.

mod lru;
mod min_uses;
mod s3_fifo;
mod sharded;
mod sieve;
mod windowed;

pub(super) use min_uses::MinUses;
pub(super) use s3_fifo::S3Fifo;
pub(super) use sharded::ShardedCluster;
pub(super) use sieve::Sieve;
pub(super) use windowed::{Ranking, WindowedCache};

use super::cache_cluster::{CacheCluster, ServedFrom};
use super::model::build_nodes;
use super::{ClusterSetup, SimulatedRequest};
use crate::placement::{Node, home};
use lru::LruCache;

/// Each node runs LRU on its own viewers' requests.
pub(super) struct IndependentLru {
    stores: Vec<LruCache>,
    sharing: bool,
}

impl IndependentLru {
    pub fn new(setup: &ClusterSetup, sharing: bool) -> Self {
        Self {
            stores: setup.capacities.iter().map(|&bytes| LruCache::new(bytes)).collect(),
            sharing,
        }
    }
}

impl CacheCluster for IndependentLru {
    fn serve_request(&mut self, node: usize, request: &SimulatedRequest) -> ServedFrom {
        let unit = request.object;
        if self.stores[node].touch(unit.id) {
            return ServedFrom::Store;
        }
        let shared = self.sharing && self.stores.iter().any(|store| store.contains(unit.id));
        self.stores[node].insert(unit);
        if shared { ServedFrom::Sibling } else { ServedFrom::Origin }
    }
}

/// One owner per unit, chosen by rendezvous hashing, with LRU at the owner.
pub(super) struct HashedLru {
    nodes: Vec<Node>,
    owned: Vec<LruCache>,
    /// Each node's LRU cache of units that other nodes own.
    hot: Vec<LruCache>,
    random: fastrand::Rng,
}

impl HashedLru {
    pub fn new(setup: &ClusterSetup, keeps_hot: bool) -> Self {
        let hot = |bytes: u64| if keeps_hot && setup.capacities.len() > 1 { bytes / 9 } else { 0 };
        Self {
            nodes: build_nodes(&setup.capacities),
            owned: setup.capacities.iter().map(|&bytes| LruCache::new(bytes)).collect(),
            hot: setup.capacities.iter().map(|&bytes| LruCache::new(hot(bytes))).collect(),
            random: fastrand::Rng::with_seed(1),
        }
    }
}

impl CacheCluster for HashedLru {
    fn serve_request(&mut self, node: usize, request: &SimulatedRequest) -> ServedFrom {
        let unit = request.object;
        if self.hot[node].touch(unit.id) {
            return ServedFrom::Store;
        }
        let owner = home(unit.id.0, &self.nodes).unwrap_or(node);
        let is_hit = self.owned[owner].access_unit(unit);
        if owner != node && self.random.u8(..10) == 0 {
            self.hot[node].insert(unit);
            // `owned` gets the capacity that `hot` does not use.
            self.owned[node].set_capacity(self.nodes[node].capacity - self.hot[node].used_bytes());
        }
        ServedFrom::from_owner_lookup(is_hit, owner == node)
    }
}
