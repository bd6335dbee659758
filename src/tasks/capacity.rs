//! The effective capacity: the configured `capacity`, or less if the disk has less space.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::cluster::Cluster;
use crate::coordinator::UnitCoordinator;
use crate::route::LiveConfig;
use crate::store::{self, Store};
use crate::util::disk;

const DISK_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// While free space exceeds both this value and the store's usage, the disk limit is ignored: it
/// fluctuates with other programs' files, and each change reassigns some home nodes.
const AMPLE_FREE_BYTES: u64 = 1 << 30;

#[derive(Default)]
struct AppliedCapacity {
    /// The last applied values of `capacity`, `reserve` and `limits.tracked_units`.
    settings: (u64, u64, usize),
    is_disk_limited: bool,
    has_warned: bool,
}

/// The part of `capacity` that units may not use, reserved for saved state, blocks being written
/// and later segments.
pub(super) fn compute_headroom(capacity: u64) -> u64 {
    (capacity / 30).max(16 * 1024)
}

/// `capacity` minus the store's overhead and the headroom for saved state.
pub(crate) fn compute_usable_bytes(capacity: u64) -> u64 {
    capacity.saturating_sub(store::compute_overhead(capacity) + compute_headroom(capacity))
}

/// Applies the effective capacity to the policy and the store.
pub(crate) struct CapacityController {
    config: Arc<LiveConfig>,
    cluster: Arc<Cluster>,
    store: Arc<Store>,
    coordinator: Arc<UnitCoordinator>,
    effective_bytes: AtomicU64,
    disk_limit_bytes: AtomicU64,
    /// Locked for the duration of a capacity change.
    last: Mutex<AppliedCapacity>,
}

impl CapacityController {
    pub fn new(
        config: Arc<LiveConfig>,
        cluster: Arc<Cluster>,
        store: Arc<Store>,
        coordinator: Arc<UnitCoordinator>,
    ) -> Self {
        Self {
            config,
            cluster,
            store,
            coordinator,
            effective_bytes: 0.into(),
            disk_limit_bytes: 0.into(),
            last: Mutex::default(),
        }
    }

    pub fn effective_bytes(&self) -> u64 {
        self.effective_bytes.load(Relaxed)
    }

    /// The maximum bytes that the file system can provide to the store.
    pub fn disk_limit_bytes(&self) -> u64 {
        self.disk_limit_bytes.load(Relaxed)
    }

    /// Applies `capacity` and the disk limit to the policy and the store. Performs blocking I/O.
    pub fn apply_limits(&self) {
        let Self { coordinator, store, .. } = self;
        let mut last = self.last.lock();
        let (config, (usage, disk_limit)) = (self.config.get(), store.measure_disk_usage());
        self.disk_limit_bytes.store(disk_limit, Relaxed);
        let settings = (config.capacity, config.reserve, config.limits.tracked_units);
        let is_new = std::mem::replace(&mut last.settings, settings) != settings;
        if is_new {
            last.has_warned = false;
            coordinator.set_limits(config.limits.tracked_units, config.capacity);
        }
        if let Some(warning) =
            disk::format_capacity_warning(config.capacity, disk_limit).filter(|_| !last.has_warned)
        {
            last.has_warned = true;
            tracing::warn!("{warning}");
        }
        let is_near_limit =
            disk_limit.saturating_sub(usage.bytes) < usage.bytes.max(AMPLE_FREE_BYTES);
        last.is_disk_limited =
            disk_limit < config.capacity && (is_near_limit || last.is_disk_limited);
        let old = self.effective_bytes();
        let new = if last.is_disk_limited { disk_limit } else { config.capacity };
        // Ignore a disk limit change below 1%, which the store's overhead allowance absorbs.
        if !is_new && (new == old || (last.is_disk_limited && new.abs_diff(old) < old / 100)) {
            return;
        }
        self.effective_bytes.store(new, Relaxed);
        let reserve =
            (u128::from(config.reserve) * u128::from(new) / u128::from(config.capacity)) as u64;
        coordinator.set_capacity(compute_usable_bytes(new).saturating_sub(reserve));
        store.set_capacity(new);
        self.cluster.notify_membership_change();
    }

    /// Adjusts the capacity as free disk space changes, and retries failed saves.
    pub async fn monitor_disk(self: Arc<Self>) {
        loop {
            tokio::time::sleep(DISK_POLL_INTERVAL).await;
            let this = self.clone();
            let check_disk = move || {
                this.apply_limits();
                this.store.retry_failed_saves(crate::util::clock::now());
            };
            let _ = tokio::task::spawn_blocking(check_disk).await;
        }
    }
}
