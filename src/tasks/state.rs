//! Persists the placement policy's popularity estimates and the unit descriptions across restarts.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::capacity::{CapacityController, compute_headroom};
use super::runner::BackgroundRunner;
use crate::catalog::UnitDescriptions;
use crate::cluster::Cluster;
use crate::coordinator::UnitCoordinator;
use crate::coordinator::descriptions::{describe_units, import_descriptions};
use crate::policy::PolicySnapshot;
use crate::proxy::NodeLifecycle;
use crate::route::LiveConfig;
use crate::store::{StateEncoding, StateFile, Store};
use crate::upstream::Backhaul;
use crate::util::{clock, cooperative_yield};

const STATE_FILE: StateFile<SavedState> = StateFile::new("units", StateEncoding::DeflatedPostcard);
/// The approximate bytes of one unit's popularity estimate in the state file.
const BYTES_PER_UNIT: u64 = 64;
/// If the state exceeds this size, the next save waits `size / BYTES_PER_MILLISECOND` ms.
const LARGE_STATE_BYTES: usize = 16 << 20;
const BYTES_PER_MILLISECOND: u64 = 500;

/// The saved placement state. This is an on-disk format: add variants, never change one.
#[derive(Serialize, Deserialize)]
enum SavedState {
    V1 { policy: PolicySnapshot, descriptions: UnitDescriptions },
}

/// Loads the saved state, if any, and protects the cached units' bytes. Performs blocking I/O.
pub(crate) fn restore_state(store: &Store, coordinator: &UnitCoordinator) {
    let Some(SavedState::V1 { policy: snapshot, descriptions }) = STATE_FILE.load(store) else {
        return;
    };
    // The saved times are already on this node's clock.
    let now = clock::now();
    import_descriptions(coordinator, UnitDescriptions { now, ..descriptions }, now);
    coordinator.restore_snapshot(snapshot);
}

/// Saves the placement state to disk when it has changed.
pub(crate) struct StateWriter {
    pub config: Arc<LiveConfig>,
    pub lifecycle: Arc<NodeLifecycle>,
    pub cluster: Arc<Cluster>,
    pub store: Arc<Store>,
    pub capacity: Arc<CapacityController>,
    pub coordinator: Arc<UnitCoordinator>,
    pub backhaul: Arc<Backhaul>,
    pub runner: Arc<BackgroundRunner>,
    /// Locked for the duration of a save.
    pub last_save: Mutex<LastSave>,
}

#[derive(Default)]
pub(crate) struct LastSave {
    /// The hash of the last saved state.
    digest: u64,
    next_save_at: u64,
}

impl StateWriter {
    pub async fn save_state(self: &Arc<Self>) {
        let this = self.clone();
        self.runner.run(move || this.save_state_blocking()).await;
    }

    fn save_state_blocking(&self) {
        let lock_timeout = match self.lifecycle.is_draining() {
            true => self.config.get().drain_timeout.max(self.cluster.timeout),
            false => self.cluster.timeout,
        };
        let Some(mut last_save) = self.last_save.try_lock_for(lock_timeout) else { return };
        if self.lifecycle.is_draining() {
            self.store.retry_failed_saves(u64::MAX);
        }
        super::backhaul_state::save_estimates(&self.store, &self.backhaul);
        // Use half of the headroom, since the old and new files coexist during a save.
        let max_bytes = compute_headroom(self.capacity.effective_bytes()) / 2;
        let max_bytes = max_bytes.saturating_sub(self.store.save_snapshot(max_bytes / 2));
        if clock::now() < last_save.next_save_at && !self.lifecycle.is_draining() {
            return;
        }
        let snapshot = self.coordinator.take_snapshot((max_bytes / 2 / BYTES_PER_UNIT) as usize);
        let held = self.coordinator.list_cached_units();
        let plan = self.coordinator.plan();
        let planned =
            cooperative_yield::iter_with_yields(plan.iter().flat_map(|plan| plan.units()));
        let uncached =
            planned.filter(|planned| planned.held.is_empty()).map(|planned| planned.unit);
        let ids: Vec<_> =
            cooperative_yield::iter_with_yields(held).chain(uncached).map(|unit| unit.id).collect();
        let mut state =
            SavedState::V1 { policy: snapshot, descriptions: UnitDescriptions::default() };
        // Descriptions compress well. If the file still exceeds `max_bytes`, save fewer; the
        // omitted ones are rebuilt from the stored manifests.
        for limit in [max_bytes * 16, max_bytes * 2, 0] {
            let SavedState::V1 { descriptions, .. } = &mut state;
            *descriptions = describe_units(&self.coordinator, &ids, limit as usize, 0, |id| {
                self.coordinator.titles.get_recent_name(id)
            });
            let bytes = STATE_FILE.serialize(&state);
            if bytes.len() > LARGE_STATE_BYTES {
                let delay_ms = bytes.len() as u64 / BYTES_PER_MILLISECOND;
                last_save.next_save_at = clock::now() + delay_ms;
            }
            let digest = xxh3_64(&bytes);
            if digest == last_save.digest {
                return;
            }
            let Some(file_bytes) = STATE_FILE.save_within_limit(&self.store, bytes, max_bytes)
            else {
                return;
            };
            if file_bytes <= max_bytes {
                last_save.digest = digest;
                return;
            }
        }
    }
}
