//! Reports the results of parsing to the catalog, the siblings, the metrics and the log.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::catalog::{LiveListing, UnitDescriptions};
use crate::cluster::rpc::SiblingRpc;
use crate::cluster::{Cluster, wire};
use crate::coordinator::UnitCoordinator;
use crate::http::Key;
use crate::metrics::Metrics;
use crate::util::clock;
use crate::util::throttle::KeyedThrottle;

/// The limit on concurrent title announcements. Further titles are sent with the placement plan.
const MAX_CONCURRENT_ANNOUNCEMENTS: usize = 64;

pub(super) struct ResultReporter {
    pub coordinator: Arc<UnitCoordinator>,
    pub metrics: Arc<Metrics>,
    cluster: Arc<Cluster>,
    announcements: Semaphore,
    unreadable_throttle: KeyedThrottle,
    bypass_throttle: KeyedThrottle,
}

impl SiblingRpc for LiveListing {
    type Response = ();

    const ROUTE: &str = wire::LIVE_LISTING;
}

impl SiblingRpc for UnitDescriptions {
    type Response = ();

    const ROUTE: &str = wire::LEARN;
}

impl ResultReporter {
    pub fn new(
        coordinator: Arc<UnitCoordinator>,
        cluster: Arc<Cluster>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let announcements = Semaphore::new(MAX_CONCURRENT_ANNOUNCEMENTS);
        Self {
            coordinator,
            metrics,
            cluster,
            announcements,
            unreadable_throttle: KeyedThrottle::without_expiry(),
            bypass_throttle: KeyedThrottle::without_expiry(),
        }
    }

    pub fn report_parse_error(&self, path: &str, cause: &str) {
        self.metrics.manifests_unreadable.inc();
        if self.unreadable_throttle.try_acquire(Key::from_name(path).0) {
            tracing::warn!(path, cause, "no opening could be read; the file is proxied unchanged");
        }
    }

    /// Warns that absolute URLs bypass the cache. `host` is their host, unless a configured origin.
    pub fn report_bypass(&self, path: &str, host: Option<&str>) {
        if self.bypass_throttle.try_acquire(Key::from_name(path).0) {
            tracing::warn!(
                path,
                host,
                "a manifest names media by absolute URL, so players will bypass this cache; \
                 for an origin's own URLs, set manifests.rewrite_origin_urls"
            );
        }
    }

    /// Sends all siblings a live playlist's reused segment names and its parent playlist's name.
    pub async fn announce_live_listing(&self, listing: LiveListing) {
        self.cluster.notify_siblings(listing).await;
    }

    /// Sends the description of the title `key` to all siblings.
    pub async fn announce_title(self: Arc<Self>, key: Key) {
        let Ok(_permit) = self.announcements.try_acquire() else { return };
        if !self.cluster.siblings().is_empty() {
            let titles = self.coordinator.titles.get_title(key).into_iter().collect();
            let (now, standalone_names) = (clock::now(), Vec::new());
            self.cluster.notify_siblings(UnitDescriptions { now, titles, standalone_names }).await;
        }
    }
}
