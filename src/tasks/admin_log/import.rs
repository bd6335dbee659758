//! `state/orders`: the pins, and the log entries of releases up to 0.2.0.
//!
//! Those entries have random ids, and every node has its own copy of most of them. Each node
//! imports its copies under its own writer, and recognises a sibling's by their ids.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::entry::{AdminAction, AdminLogEntry, EntryId, LogDelta};
use super::log::ReplicatedLog;
use crate::tasks::PurgeScope;

/// The entry count at which the file was truncated, so earlier entries may be missing.
const FULL_FILE_ENTRIES: usize = 1024;

/// A pinned title's name, and the pin's start and end timestamps.
pub(super) type PinInterval = (String, u64, u64);

/// The JSON file `state/orders`. `entries` is written back unchanged, for 0.2.0 compatibility.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct OrdersFile {
    #[serde(rename = "orders")]
    pub entries: Arc<[FileEntry]>,
    #[serde(rename = "holds")]
    pub pins: Vec<PinInterval>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct FileEntry {
    id: u64,
    at: u64,
    what: FileAction,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum FileAction {
    Purge(PurgeScope),
    Warm { title: String, milliseconds: u64 },
}

/// Commits the `entries` (oldest first) that `log` lacks, which this node applied before saving
/// them. Returns whether any were committed.
pub(super) fn import_entries(
    log: &mut ReplicatedLog,
    entries: &[FileEntry],
    unused_writer: u64,
    now: u64,
) -> bool {
    let is_new = |entry: &&FileEntry| !log.has_imported(entry.id);
    let new_entries = Vec::from_iter(entries.iter().filter(is_new));
    let Some(oldest) = new_entries.first().copied() else { return false };
    let is_full = new_entries.len() >= FULL_FILE_ENTRIES;
    let truncation = is_full.then_some((oldest, AdminAction::TruncatedImport));
    let actions = new_entries.iter().map(|entry| match entry.what.clone() {
        FileAction::Purge(scope) => (*entry, AdminAction::Purge(vec![scope])),
        FileAction::Warm { title, milliseconds } => {
            (*entry, AdminAction::Warm { title, milliseconds })
        }
    });
    let EntryId { writer, sequence } = log.allocate_entry_id(unused_writer);
    let numbered = truncation.into_iter().chain(actions).zip(sequence..);
    let entries = numbered.map(|((entry, action), sequence)| {
        let (id, imported_id) = (EntryId { writer, sequence }, Some(entry.id));
        Arc::new(AdminLogEntry { id, issued_at: entry.at, issued_by: now, imported_id, action })
    });
    log.commit_delta(&LogDelta { gaps: Vec::new(), entries: entries.collect() });
    log.record_import(new_entries.iter().map(|entry| entry.id), is_full.then_some(oldest.at));
    true
}
