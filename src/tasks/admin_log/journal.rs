//! The log on disk: a snapshot, followed by one record for each later change. No I/O.
//!
//! The file is rewritten once the appended records reach the size limit of the snapshot's entries,
//! so the bytes written per change are amortised constant.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::entry::LogDelta;
use super::log::{LogLimits, LogSnapshot, ReplicatedLog};
use crate::cluster::wire;

/// One journal record. This is an on-disk format: add variants, never change one.
#[derive(Serialize, Deserialize)]
pub(super) enum JournalRecord {
    SnapshotV1(LogSnapshot),
    ChangeV1 { delta: LogDelta, revalidate_before: u64 },
}

#[derive(Default)]
pub(super) struct LogJournal {
    unsaved: Vec<Bytes>,
    /// The bytes that may be appended before the next snapshot. It is 0 at process start, so no
    /// record is ever appended after a partially written one.
    appendable_bytes: usize,
    is_snapshot_due: bool,
}

pub(super) enum JournalWrite {
    Append(Vec<Bytes>),
    Replace(JournalRecord),
}

impl LogJournal {
    /// Queues a change that has just been committed to `log`.
    pub fn queue_change(&mut self, log: &ReplicatedLog, delta: LogDelta) {
        let revalidate_before = log.revalidation_cutoff();
        self.unsaved.push(wire::to_binary(&JournalRecord::ChangeV1 { delta, revalidate_before }));
    }

    pub fn queue_snapshot(&mut self) {
        self.is_snapshot_due = true;
    }

    pub fn has_unsaved_changes(&self) -> bool {
        self.is_snapshot_due || !self.unsaved.is_empty()
    }

    /// Returns the append or snapshot that synchronizes the file with `log`.
    pub fn take_write(&mut self, log: &ReplicatedLog, max_entry_bytes: usize) -> JournalWrite {
        let records = std::mem::take(&mut self.unsaved);
        let bytes =
            records.iter().map(|record| crate::store::journal::compute_frame_size(record)).sum();
        match self.appendable_bytes.checked_sub(bytes) {
            Some(remaining) if !self.is_snapshot_due => {
                self.appendable_bytes = remaining;
                JournalWrite::Append(records)
            }
            _ => {
                (self.appendable_bytes, self.is_snapshot_due) = (max_entry_bytes, false);
                JournalWrite::Replace(JournalRecord::SnapshotV1(log.to_snapshot(max_entry_bytes)))
            }
        }
    }
}

/// Rebuilds the log by replaying `records`, stopping at the first that cannot be decoded.
pub(super) fn load_log(records: &[Vec<u8>], limits: LogLimits, now: u64) -> ReplicatedLog {
    let mut log = ReplicatedLog::new(limits);
    for record in records.iter().map_while(|record| wire::from_binary(record).ok()) {
        match record {
            JournalRecord::SnapshotV1(snapshot) => {
                log = ReplicatedLog::from_snapshot(limits, snapshot, now)
            }
            JournalRecord::ChangeV1 { delta, revalidate_before } => {
                log.replay_change(delta, revalidate_before, now)
            }
        }
    }
    // A `revalidation_cutoff` after `now` means that the clock has moved backwards.
    log.lower_revalidation_cutoff(now);
    log
}
