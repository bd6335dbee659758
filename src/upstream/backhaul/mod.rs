//! The capacity and spare bandwidth of each origin link. See `docs/reference/backhaul.md`.

mod link;
mod load;
mod meter;
mod report;
#[cfg(test)]
mod tests;
mod transfer;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

pub(crate) use meter::TransferMeter;
pub(crate) use report::LinkReport;

use crate::http::Key;
use crate::metrics::Metrics;
use crate::route::{Route, RouteTable};
use crate::util::clock::to_epoch_micros;
use link::LinkEstimator;
use transfer::MeteredTransfer;

const UNKNOWN_RATE: u64 = u64::MAX;
/// The limit on links reported to siblings, which keeps a health check small.
const MAX_REPORTED_LINKS: usize = 64;

/// Link estimates by route index. A reload moves each estimate to its route's new index.
pub(crate) struct Backhaul {
    origins: RwLock<Vec<OriginLink>>,
    /// Viewer bandwidth in bit/s by route index. Outside `origins`, so that reads need no lock.
    viewer_rates: [AtomicU64; 256],
    metrics: Arc<Metrics>,
}

struct OriginLink {
    id: u64,
    label: String,
    link: Arc<Mutex<LinkEstimator>>,
}

impl Backhaul {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self {
            origins: RwLock::default(),
            viewer_rates: [const { AtomicU64::new(UNKNOWN_RATE) }; 256],
            metrics,
        }
    }

    pub(super) fn set_routes(&self, routes: &RouteTable) {
        let mut origins = self.origins.write();
        let origin = |route: &Route| {
            let previous_index = origins.iter().position(|origin| origin.id == route.id);
            let share =
                previous_index.map_or(UNKNOWN_RATE, |index| self.viewer_rates[index].load(Relaxed));
            let link = previous_index.map(|index| origins[index].link.clone()).unwrap_or_default();
            (OriginLink { id: route.id, label: route.label.clone(), link }, share)
        };
        let (links, shares): (Vec<_>, Vec<_>) = routes.as_slice().iter().map(origin).unzip();
        self.viewer_rates.iter().zip(shares).for_each(|(slot, share)| slot.store(share, Relaxed));
        *origins = links;
    }

    /// The bit/s available to one viewer on `route`, including what the viewer already uses.
    pub fn get_viewer_bandwidth(&self, route: u8) -> Option<u64> {
        Some(self.viewer_rates[usize::from(route)].load(Relaxed))
            .filter(|rate| *rate != UNKNOWN_RATE)
    }

    /// Starts measuring a response body. `is_ready` is false if the body may be generated live.
    pub fn start_meter(
        &self,
        route: u8,
        title: Key,
        is_ready: bool,
        requested_at: Instant,
    ) -> Option<TransferMeter> {
        let [requested_at, now] = [requested_at, Instant::now()].map(to_epoch_micros);
        let link = self.origins.read().get(usize::from(route))?.link.clone();
        Some(TransferMeter {
            link,
            transfer: MeteredTransfer::new(title.0, is_ready, requested_at, now),
        })
    }

    /// Builds reports of this node's measurements, for at most `MAX_REPORTED_LINKS` links.
    pub fn build_reports(&self) -> Vec<LinkReport> {
        let now = to_epoch_micros(Instant::now());
        let origins = self.origins.read();
        let reports = origins.iter().map(|origin| origin.link.lock().build_report(origin.id, now));
        let non_empty = reports.filter(|it| it.capacity.is_some() || it.usage.total > 0);
        non_empty.take(MAX_REPORTED_LINKS).collect()
    }

    /// Recomputes the estimates from local measurements and `sibling_reports`.
    pub fn update_estimates(&self, sibling_reports: &[LinkReport]) {
        let now = to_epoch_micros(Instant::now());
        for (origin, slot) in self.origins.read().iter().zip(&self.viewer_rates) {
            let mut link = origin.link.lock();
            let estimate = link.update_estimate(origin.id, sibling_reports, now);
            let rates = estimate.map(|it| [it.capacity, it.spare, it.share]);
            let [.., share] = rates.unwrap_or([UNKNOWN_RATE; 3]);
            slot.store(share, Relaxed);
            self.metrics.routes.set_link_rates(&origin.label, rates.unwrap_or_default());
        }
    }

    /// Loads the `reports` of an earlier run, saved at `saved_ms` since the Unix epoch.
    pub fn restore_reports(&self, reports: &[LinkReport], saved_ms: u64) {
        for report in reports {
            let origins = self.origins.read();
            let origin = origins.iter().find(|origin| origin.id == report.origin);
            if let Some((origin, sample)) = origin.zip(report.capacity) {
                let sampled_at = saved_ms.saturating_sub(sample.age_ms).saturating_mul(1000);
                origin.link.lock().reset_capacity(sample.rate, sampled_at);
            }
        }
        self.update_estimates(&[]);
    }
}
