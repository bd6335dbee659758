//! One owner for each object, chosen by rendezvous hashing, with any eviction policy at the owner.

use crate::placement::{Node, home};
use crate::policy::Unit;
use crate::tools::simulate::cache_cluster::{CacheCluster, ServedFrom};
use crate::tools::simulate::model::build_nodes;
use crate::tools::simulate::{ClusterSetup, SimulatedRequest};

/// One node's cache.
pub(in crate::tools::simulate) trait Shard: Send {
    fn new(capacity: u64) -> Self;

    /// Returns whether `object` was a hit. A miss may insert it.
    fn access_object(&mut self, object: Unit) -> bool;
}

pub(in crate::tools::simulate) struct ShardedCluster<S> {
    nodes: Vec<Node>,
    shards: Vec<S>,
}

impl<S: Shard> ShardedCluster<S> {
    pub fn new(setup: &ClusterSetup) -> Self {
        let shards = setup.capacities.iter().copied().map(S::new).collect();
        Self { nodes: build_nodes(&setup.capacities), shards }
    }
}

impl<S: Shard> CacheCluster for ShardedCluster<S> {
    fn serve_request(&mut self, node: usize, request: &SimulatedRequest) -> ServedFrom {
        let owner = home(request.object.id.0, &self.nodes).unwrap_or(node);
        let is_hit = self.shards[owner].access_object(request.object);
        ServedFrom::from_owner_lookup(is_hit, owner == node)
    }
}
