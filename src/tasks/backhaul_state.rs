//! Origin link estimates: merged from siblings' reports, and persisted across restarts.

use serde::{Deserialize, Serialize};

use crate::cluster::Cluster;
use crate::store::{StateEncoding, StateFile, Store};
use crate::upstream::{Backhaul, LinkReport};
use crate::util::clock;

const STATE_FILE: StateFile<SavedBackhaul> = StateFile::new("links", StateEncoding::Json);

#[derive(Serialize, Deserialize)]
struct SavedBackhaul {
    at_ms: u64,
    reports: Vec<LinkReport>,
}

pub(crate) fn refresh_estimates(cluster: &Cluster, backhaul: &Backhaul) {
    let siblings = cluster.siblings();
    let sibling_reports: Vec<_> =
        siblings.iter().flat_map(|(_, hello)| &hello.links).copied().collect();
    backhaul.update_estimates(&sibling_reports);
}

/// Performs blocking I/O.
pub(super) fn save_estimates(store: &Store, backhaul: &Backhaul) {
    let mut reports = backhaul.build_reports();
    reports.retain(|report| report.capacity.is_some());
    if !reports.is_empty() {
        STATE_FILE.save(store, &SavedBackhaul { at_ms: clock::now(), reports });
    }
}

/// Performs blocking I/O.
pub(crate) fn restore_estimates(store: &Store, backhaul: &Backhaul) {
    if let Some(SavedBackhaul { at_ms, reports }) = STATE_FILE.load(store) {
        backhaul.restore_reports(&reports, at_ms);
    }
}
