//! The shared dependencies of all fills.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock, Weak};

use super::registry::FillRegistry;
use crate::cache::body_digests::BodyDigests;
use crate::cache::content_rules::ContentRules;
use crate::cache::cors::CorsCache;
use crate::cache::header_check::HeaderChecks;
use crate::cache::hit_for_miss::HitForMiss;
use crate::cache::invalidation::CacheInvalidator;
use crate::cache::observer::FillObserver;
use crate::cache::origin_client::OriginClient;
use crate::cache::prefetch_backoff::PrefetchBackoff;
use crate::cache::public_objects::PublicObjects;
use crate::cache::unvalidated_ranges::UnvalidatedRanges;
use crate::cluster::Cluster;
use crate::coordinator::UnitCoordinator;
use crate::store::Store;

/// The dependencies of `fill`. A function that needs one or two fields takes them as arguments.
pub(in crate::cache) struct FillContext {
    pub store: Arc<Store>,
    pub coordinator: Arc<UnitCoordinator>,
    pub cluster: Arc<Cluster>,
    pub origin: Arc<OriginClient>,
    pub rules: Arc<dyn ContentRules>,
    pub fills: Arc<FillRegistry>,
    pub hit_for_miss: Arc<HitForMiss>,
    pub unvalidated_ranges: Arc<UnvalidatedRanges>,
    pub prefetch_backoff: Arc<PrefetchBackoff>,
    pub cors: Arc<CorsCache>,
    pub header_checks: Arc<HeaderChecks>,
    pub invalidator: Arc<CacheInvalidator>,
    pub public_objects: PublicObjects,
    pub body_digests: BodyDigests,
    /// By route index, the expiry time of the assumption that its servers' `ETag`s differ.
    pub etag_mismatch_until: [AtomicU64; 256],
    pub observer: OnceLock<Weak<dyn FillObserver>>,
}

impl FillContext {
    pub fn set_observer(&self, observer: Weak<dyn FillObserver>) {
        self.observer.get_or_init(|| observer);
    }

    pub(super) fn get_observer(&self) -> Option<Arc<dyn FillObserver>> {
        self.observer.get()?.upgrade()
    }
}
