//! Admin log entries, and the deltas that are sent to siblings and written to disk.
//!
//! All of this is stored in postcard: add variants at the end, and never change a field.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::tasks::PurgeScope;

/// For each writer, the sequence number up to which a node has applied every entry.
pub(crate) type VersionVector = BTreeMap<u64, u64>;

/// An entry's id. `writer` is unique per process, so ids never repeat after a crash or restore.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct EntryId {
    pub writer: u64,
    /// The entry's sequence number for its writer, starting at 1.
    pub sequence: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AdminLogEntry {
    pub id: EntryId,
    /// The estimated issue time, on this node's clock.
    pub issued_at: u64,
    /// An upper bound on the issue time, valid even after a clock adjustment.
    pub issued_by: u64,
    /// The id in `state/orders`. Each node imports that file, so several entries may share an id.
    pub imported_id: Option<u64>,
    pub action: AdminAction,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum AdminAction {
    Purge(Vec<PurgeScope>),
    Warm {
        title: String,
        milliseconds: u64,
    },
    /// Removes a writer that ends with this entry from the set of active writers.
    Retire(EntryId),
    /// The imported log was at its size limit, so entries before `imported_id` may be lost.
    TruncatedImport,
}

/// The entries of a writer up to `last`, which the sender no longer has.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct LogGap {
    pub last: EntryId,
    pub issued_by: u64,
}

/// The entries that one node has applied and another lacks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct LogDelta {
    pub gaps: Vec<LogGap>,
    /// The log entries, in the order in which the sender applied them.
    pub entries: Vec<Arc<AdminLogEntry>>,
}

impl LogDelta {
    pub fn is_empty(&self) -> bool {
        self.gaps.is_empty() && self.entries.is_empty()
    }

    /// Converts all times from the sender's clock to the local one, given that `sent_at` is `now`.
    pub fn convert_to_local_clock(&mut self, sent_at: u64, now: u64) {
        // If the sender's clock is ahead, the local clock may have been suspended, so local copies
        // are older than their timestamps. Never lower a bound below `min(time, now)`.
        let convert_bound =
            |time: u64| convert_to_local_time(time, sent_at, now).max(time.min(now));
        for gap in &mut self.gaps {
            gap.issued_by = convert_bound(gap.issued_by);
        }
        for entry in self.entries.iter_mut().map(Arc::make_mut) {
            entry.issued_at = convert_to_local_time(entry.issued_at, sent_at, now);
            entry.issued_by = convert_bound(entry.issued_by);
        }
    }

    /// Sets every `issued_by` to `now`, the only valid bound for a delta that an earlier run saved,
    /// since the clock may have been adjusted.
    pub fn reset_time_bounds(&mut self, now: u64) {
        self.gaps.iter_mut().for_each(|gap| gap.issued_by = now);
        self.entries.iter_mut().for_each(|entry| Arc::make_mut(entry).issued_by = now);
    }
}

/// Converts `time` from the sender's clock to the local one, given that `sent_at` is `now`.
pub(super) fn convert_to_local_time(time: u64, sent_at: u64, now: u64) -> u64 {
    now.saturating_add(time).saturating_sub(sent_at)
}

impl AdminAction {
    pub fn warmed_title(&self) -> Option<&str> {
        let Self::Warm { title, .. } = self else { return None };
        Some(title)
    }

    pub fn purged_scopes(&self) -> &[PurgeScope] {
        let Self::Purge(scopes) = self else { return &[] };
        scopes
    }
}
