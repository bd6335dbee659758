//! Removes outdated objects from this node and its siblings.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::fill::FillRegistry;
use super::hit_for_miss::{HitForMiss, HitForMissReason};
use super::unvalidated_ranges::UnvalidatedRanges;
use crate::cluster::rpc::SiblingRpc;
use crate::cluster::{Cluster, wire};
use crate::http::Key;
use crate::store::Store;

/// The limit on background invalidation broadcasts. Above it, the caller awaits its broadcast.
const MAX_PENDING_INVALIDATIONS: usize = 1024;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DropRequest {
    pub names: Vec<String>,
    /// The id of the only object version to invalidate; `None` invalidates all versions.
    pub version: Option<u64>,
}

impl SiblingRpc for DropRequest {
    type Response = ();

    const ROUTE: &str = wire::DROP;
}

pub(crate) struct CacheInvalidator {
    store: Arc<Store>,
    cluster: Arc<Cluster>,
    fills: Arc<FillRegistry>,
    hit_for_miss: Arc<HitForMiss>,
    unvalidated_ranges: Arc<UnvalidatedRanges>,
    permits: Arc<Semaphore>,
}

impl CacheInvalidator {
    pub(super) fn new(
        store: &Arc<Store>,
        cluster: &Arc<Cluster>,
        fills: &Arc<FillRegistry>,
        hit_for_miss: &Arc<HitForMiss>,
        unvalidated_ranges: &Arc<UnvalidatedRanges>,
    ) -> Self {
        Self {
            store: store.clone(),
            cluster: cluster.clone(),
            fills: fills.clone(),
            hit_for_miss: hit_for_miss.clone(),
            unvalidated_ranges: unvalidated_ranges.clone(),
            permits: Arc::new(Semaphore::new(MAX_PENDING_INVALIDATIONS)),
        }
    }

    /// Removes `names`, or one `version` of them, on this node. Returns whether any was present.
    pub async fn invalidate_local_copies(&self, names: &[String], version: Option<u64>) -> bool {
        let mut had_any = false;
        for key in names.iter().map(|name| Key::from_name(name)) {
            had_any |= self.fills.cancel_fills(key, version);
            let range_keys = version.is_none().then(|| self.unvalidated_ranges.remove_file(key));
            for key in range_keys.into_iter().flatten().chain([key]) {
                had_any |= self.store.remove(key, version).await > 0;
            }
        }
        had_any
    }

    /// Removes `names` on every node. Waits for siblings only if the objects are known to be
    /// stored: most `POST`s are DRM licence requests, which an unresponsive sibling must not delay.
    pub async fn invalidate_cluster(
        &self,
        names: Vec<String>,
        version: Option<u64>,
        is_stored: bool,
    ) {
        let is_stored = self.invalidate_local_copies(&names, version).await || is_stored;
        if self.cluster.siblings().is_empty() {
            return;
        }
        let keys: Vec<_> = names.iter().map(|name| Key::from_name(name)).collect();
        let cluster = self.cluster.clone();
        let broadcast =
            async move { cluster.notify_siblings(DropRequest { names, version }).await };
        let Some(permit) = self.permits.clone().try_acquire_owned().ok().filter(|_| !is_stored)
        else {
            return broadcast.await;
        };
        keys.into_iter()
            .for_each(|key| self.hit_for_miss.insert(key, HitForMissReason::Invalidated));
        tokio::spawn(async move { (broadcast.await, permit) });
    }
}
