//! The file format of the node's statistics.

use serde::{Deserialize, Serialize};

use super::title_stats::{StatsPeriod, TitleStatsEntry};
use super::{NodeEvent, NodeStats, TrafficSample};
use crate::store::{StateEncoding, StateFile, Store};

const STATE_FILE: StateFile<SavedStats> =
    StateFile::new("records", StateEncoding::DeflatedPostcard);

/// On-disk format: add variants, never change one. Each list is sorted by descending priority.
#[derive(Serialize, Deserialize)]
enum SavedStats {
    V1 {
        total: TrafficSample,
        period: StatsPeriod,
        events: Vec<NodeEvent>,
        samples: Vec<(u64, TrafficSample)>,
        titles: Vec<TitleStatsEntry>,
    },
}

/// Returns a version value that changes whenever traffic or an event is recorded.
pub(crate) fn get_version(stats: &NodeStats) -> impl PartialEq + Send + use<> {
    (stats.history.total(), stats.events.version())
}

/// Saves a file of at most `max_bytes`, truncating the longest lists to fit. Returns its size in
/// bytes. Performs blocking I/O.
pub(crate) fn save_stats(store: &Store, stats: &NodeStats, max_bytes: u64) -> Option<u64> {
    let ((total, samples), (period, titles)) =
        (stats.history.to_snapshot(), stats.titles.to_snapshot());
    let mut saved = SavedStats::V1 {
        total,
        period,
        events: stats.events.list_events_since(0),
        samples,
        titles,
    };
    loop {
        let file_bytes =
            STATE_FILE.save_within_limit(store, STATE_FILE.serialize(&saved), max_bytes)?;
        if file_bytes <= max_bytes {
            return Some(file_bytes);
        }
        let SavedStats::V1 { events, samples, titles, .. } = &mut saved;
        let max_length = events.len().max(samples.len()).max(titles.len());
        let new_length = (max_length as u64 * max_bytes / file_bytes)
            .clamp(max_length as u64 / 4, max_length as u64 * 7 / 8);
        if max_length == 0 {
            return None;
        }
        events.truncate(new_length as usize);
        samples.truncate(new_length as usize);
        titles.truncate(new_length as usize);
    }
}

/// Loads the saved traffic history, events and title counters. Performs blocking I/O.
pub(crate) fn restore_stats(store: &Store, stats: &NodeStats) {
    let Some(SavedStats::V1 { total, period, events, samples, titles }) = STATE_FILE.load(store)
    else {
        return;
    };
    stats.history.restore(total, samples);
    stats.events.restore(events);
    stats.titles.restore(period, titles);
}
