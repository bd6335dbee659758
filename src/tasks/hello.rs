//! This node's response to a health check.

use std::sync::Arc;

use super::admin_log::AdminLog;
use super::capacity::CapacityController;
use super::warming::WarmLists;
use crate::cluster::{Cluster, HelloMessage};
use crate::coordinator::UnitCoordinator;
use crate::metrics::Metrics;
use crate::proxy::NodeLifecycle;
use crate::route::LiveConfig;
use crate::stats::NodeStats;
use crate::upstream::Backhaul;

pub(crate) struct HelloBuilder {
    pub config: Arc<LiveConfig>,
    pub lifecycle: Arc<NodeLifecycle>,
    pub metrics: Arc<Metrics>,
    pub cluster: Arc<Cluster>,
    pub capacity: Arc<CapacityController>,
    pub coordinator: Arc<UnitCoordinator>,
    pub backhaul: Arc<Backhaul>,
    pub admin_log: Arc<AdminLog>,
    pub warm_lists: Arc<WarmLists>,
    pub stats: Arc<NodeStats>,
}

impl HelloBuilder {
    pub fn build(&self) -> HelloMessage {
        let (config, plan) = (self.config.get(), self.coordinator.plan());
        let traffic = self.stats.history.total();
        HelloMessage {
            name: self.cluster.name.to_string(),
            instance: self.cluster.instance,
            unit_capacity: self.coordinator.advertised_capacity(),
            capacity: config.capacity,
            disk: Some(self.capacity.disk_limit_bytes())
                .filter(|disk_bytes| *disk_bytes < config.capacity),
            stored: self.metrics.store.bytes.get() as u64,
            window: plan.as_ref().map_or(0, |plan| plan.window),
            digest: plan.as_ref().map_or(0, |plan| plan.digest),
            settings: config.collect_shared_settings(),
            moves_pending: self.metrics.moves_pending.get() as u64,
            admin_log: self.admin_log.digest(),
            warm_lists: self.warm_lists.compute_digest(),
            draining: self.coordinator.is_draining(),
            leaving: self.lifecycle.is_draining(),
            delivered_bytes: traffic.delivered_bytes,
            origin_bytes: traffic.origin_bytes,
            links: self.backhaul.build_reports(),
        }
    }
}
