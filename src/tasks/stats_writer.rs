//! Updates a node's statistics, and saves them to disk.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::capacity::{CapacityController, compute_headroom};
use super::runner::BackgroundRunner;
use crate::cluster::{Cluster, PeerState};
use crate::metrics::Metrics;
use crate::stats::{self, EventKind, NodeStats, saved};
use crate::store::Store;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
/// A killed node loses the statistics since its last save. Saves are as frequent as this write
/// rate allows, within `SAVE_INTERVAL_BOUNDS`.
const MAX_WRITE_BYTES_PER_SECOND: u32 = 10_000;
const SAVE_INTERVAL_BOUNDS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_mins(1));
/// The minimum size limit of the stats file (one page); otherwise `headroom / HEADROOM_DIVISOR`.
const MIN_FILE_LIMIT_BYTES: u64 = 4000;
const HEADROOM_DIVISOR: u64 = 8;

pub(crate) struct StatsWriter {
    pub metrics: Arc<Metrics>,
    pub cluster: Arc<Cluster>,
    pub store: Arc<Store>,
    pub capacity: Arc<CapacityController>,
    pub stats: Arc<NodeStats>,
    pub runner: Arc<BackgroundRunner>,
    /// Locked while the statistics are written to disk.
    pub save_lock: parking_lot::Mutex<()>,
}

impl StatsWriter {
    /// Samples the traffic, and records an event when a sibling goes down or recovers.
    pub async fn sample_stats_periodically(self: Arc<Self>) {
        let (mut alive, mut down) = (BTreeSet::new(), BTreeSet::new());
        loop {
            let (stats, now) = (&self.stats, stats::now_seconds());
            stats.history.sample_metrics(&self.metrics, now);
            stats.titles.rotate_weeks(now);
            stats.tail.expire_listeners(Instant::now());
            let siblings = self.cluster.siblings().into_iter().map(|(_, hello)| hello.name.clone());
            let previously_alive = std::mem::replace(&mut alive, siblings.collect());
            for name in previously_alive.difference(&alive) {
                let reason = self.get_down_reason(name);
                stats.events.add_for_sibling(Some(name), EventKind::NodeDown, &reason);
                down.insert(name.clone());
            }
            for name in alive.iter().filter(|name| down.remove(*name)) {
                let text = "it passes health checks again";
                stats.events.add_for_sibling(Some(name), EventKind::NodeUp, text);
            }
            // Limit the size of `down`, which would leak if replacement nodes have new names.
            if down.len() > crate::placement::MAX_NODES {
                down.pop_first();
            }
            tokio::time::sleep(SAMPLE_INTERVAL).await;
        }
    }

    fn get_down_reason(&self, name: &str) -> String {
        let peers = self.cluster.peers();
        let named = peers.iter().find(|peer| self.cluster.get_peer_name(peer) == name);
        match named.map(|peer| peer.health().state) {
            Some(PeerState::Down(reason)) => reason,
            _ => "it is no longer a peer".to_owned(),
        }
    }

    pub async fn save_stats_periodically(self: Arc<Self>) {
        let mut saved_version = None;
        loop {
            let (version, mut interval) =
                (Some(saved::get_version(&self.stats)), SAVE_INTERVAL_BOUNDS.0);
            if version != saved_version {
                let size = self.save_stats().await;
                interval = size.map_or(SAVE_INTERVAL_BOUNDS.1, |size| {
                    Duration::from_secs(size) / MAX_WRITE_BYTES_PER_SECOND
                });
                saved_version = version.filter(|_| size.is_some());
            }
            tokio::time::sleep(interval.clamp(SAVE_INTERVAL_BOUNDS.0, SAVE_INTERVAL_BOUNDS.1))
                .await;
        }
    }

    /// Returns the size of the file, unless it could not be encoded or another save is in progress.
    pub async fn save_stats(self: &Arc<Self>) -> Option<u64> {
        let this = self.clone();
        let saving = self.runner.run(move || {
            // Serialize saves, so that an older snapshot cannot overwrite a newer one.
            let _guard = this.save_lock.try_lock_for(this.cluster.timeout)?;
            this.stats.history.sample_metrics(&this.metrics, stats::now_seconds());
            this.stats.titles.merge_orphan_entries();
            let max_bytes = (compute_headroom(this.capacity.effective_bytes()) / HEADROOM_DIVISOR)
                .max(MIN_FILE_LIMIT_BYTES);
            saved::save_stats(&this.store, &this.stats, max_bytes)
        });
        saving.await?
    }
}
