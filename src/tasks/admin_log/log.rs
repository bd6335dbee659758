//! The replicated log: the entries that a node has applied, and deltas for siblings. No I/O.
//!
//! A change has three steps: [`ReplicatedLog::select_new_entries`] selects a delta's new entries,
//! the caller applies them, and [`ReplicatedLog::commit_delta`] records them. The version vector
//! therefore never includes a pending purge.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::entry::{AdminAction, AdminLogEntry, EntryId, LogDelta, LogGap, VersionVector};
use crate::cluster::wire;

/// The maximum number of ids retained from siblings' imports.
const MAX_IMPORTED_IDS: usize = 16_384;

#[derive(Clone, Copy)]
pub(super) struct LogLimits {
    /// The maximum count and total encoded size of the entries retained for siblings.
    pub entries: usize,
    pub bytes: usize,
    /// The maximum number of active writers, and separately of retired writers.
    pub writers: usize,
}

pub(super) struct ReplicatedLog {
    limits: LogLimits,
    writers: BTreeMap<u64, WriterState>,
    /// The retained entries by log index, which counts this process's committed entries and gaps.
    retained: BTreeMap<u64, RetainedEntry>,
    retained_bytes: usize,
    last_index: u64,
    own_writer: Option<u64>,
    imports: ImportedEntries,
    /// Copies that were validated before this time may match a missed purge.
    revalidation_cutoff: u64,
}

#[derive(Default)]
struct WriterState {
    sequence: u64,
    /// Indexes of the writer's retained entries, which are consecutive and end at `sequence`.
    indexes: VecDeque<u64>,
    /// An upper bound on the issue time of the writer's dropped entries.
    dropped_issued_by: u64,
    /// The log index at which the writer last changed.
    last_index: u64,
    /// A retired writer is not sent to siblings, and is kept only to detect their duplicates.
    is_retired: bool,
}

struct RetainedEntry {
    entry: Arc<AdminLogEntry>,
    bytes: usize,
    removed_objects: usize,
}

/// The part of a delta that is new to a node.
#[derive(Default)]
pub(super) struct LogUpdate {
    pub delta: LogDelta,
    /// The purges and pins of `delta` that must be applied.
    pub to_apply: Vec<Arc<AdminLogEntry>>,
    /// An upper bound on the issue time of entries that this node missed and cannot retrieve.
    pub missed_by: Option<u64>,
    /// [`ReplicatedLog::last_index`] once the update is committed.
    pub last_index: u64,
}

/// The on-disk form of a whole log.
#[derive(Serialize, Deserialize)]
pub(super) struct LogSnapshot {
    /// Each writer's last entry that is not in `entries`, and whether it is retired.
    writers: Vec<(EntryId, bool)>,
    entries: Vec<Arc<AdminLogEntry>>,
    imports: ImportedEntries,
    revalidate_before: u64,
}

/// The imported entries that a node has applied, from its own file or through a sibling.
#[derive(Clone, Default, Serialize, Deserialize)]
struct ImportedEntries {
    ids: BTreeSet<u64>,
    /// The oldest entry's time if `state/orders` was full. Earlier entries count as applied.
    applied_before: u64,
}

impl ImportedEntries {
    fn contains(&self, entry: &AdminLogEntry) -> bool {
        let is_applied = |id| self.ids.contains(&id) || entry.issued_at < self.applied_before;
        entry.imported_id.is_some_and(is_applied)
    }

    fn insert(&mut self, entry: &AdminLogEntry) {
        if !matches!(entry.action, AdminAction::TruncatedImport)
            && self.ids.len() < MAX_IMPORTED_IDS
        {
            self.ids.extend(entry.imported_id);
        }
    }
}

impl ReplicatedLog {
    pub fn new(limits: LogLimits) -> Self {
        Self {
            limits,
            writers: BTreeMap::new(),
            retained: BTreeMap::new(),
            retained_bytes: 0,
            last_index: 0,
            own_writer: None,
            imports: ImportedEntries::default(),
            revalidation_cutoff: 0,
        }
    }

    pub fn last_index(&self) -> u64 {
        self.last_index
    }

    pub fn revalidation_cutoff(&self) -> u64 {
        self.revalidation_cutoff
    }

    pub fn raise_revalidation_cutoff(&mut self, time: u64) {
        self.revalidation_cutoff = self.revalidation_cutoff.max(time);
    }

    pub fn lower_revalidation_cutoff(&mut self, time: u64) {
        self.revalidation_cutoff = self.revalidation_cutoff.min(time);
    }

    pub fn has_imported(&self, imported_id: u64) -> bool {
        self.imports.ids.contains(&imported_id)
    }

    /// Records the `ids` imported from `state/orders`, and `applied_before` if the file was full.
    pub fn record_import(&mut self, ids: impl Iterator<Item = u64>, applied_before: Option<u64>) {
        self.imports.ids.extend(ids);
        self.imports.applied_before = applied_before.unwrap_or(self.imports.applied_before);
    }

    pub fn version_vector(&self) -> VersionVector {
        self.writers.iter().map(|(id, writer)| (*id, writer.sequence)).collect()
    }

    /// Hashes the version vector of the active writers. Returns 0 for an empty log.
    pub fn compute_digest(&self) -> u64 {
        let hash = |(id, writer): (&u64, &WriterState)| {
            xxh3_64_with_seed(&writer.sequence.to_le_bytes(), *id)
        };
        self.active_writers().map(hash).fold(0, |digest, hash| digest ^ hash)
    }

    pub fn has_applied(&self, id: EntryId) -> bool {
        id.sequence <= self.get_sequence(id.writer)
    }

    /// Returns the number of local objects that entry `id` removed, or 0 if it is not retained.
    pub fn get_removed_object_count(&self, id: EntryId) -> usize {
        self.find_index(id).map_or(0, |index| self.retained[&index].removed_objects)
    }

    pub fn set_removed_count(&mut self, id: EntryId, count: usize) {
        if let Some(retained) = self.find_index(id).and_then(|index| self.retained.get_mut(&index))
        {
            retained.removed_objects = count;
        }
    }

    /// Returns this node's next entry id, using `unused_writer` if the node has no active writer.
    pub fn allocate_entry_id(&mut self, unused_writer: u64) -> EntryId {
        let is_active = |id: &u64| self.writers.get(id).is_some_and(|writer| !writer.is_retired);
        let writer = self.own_writer.filter(is_active).unwrap_or(unused_writer);
        self.own_writer = Some(writer);
        EntryId { writer, sequence: self.get_sequence(writer) + 1 }
    }

    /// The entry `id` with `action`, followed by entries that retire the least recently used
    /// writers beyond the limit.
    pub fn create_entries(&self, id: EntryId, action: AdminAction, now: u64) -> LogDelta {
        let others = self.active_writers().filter(|(writer, _)| **writer != id.writer);
        let mut others = Vec::from_iter(others);
        let excess = (others.len() + 1).saturating_sub(self.limits.writers);
        others.sort_unstable_by_key(|(_, writer)| writer.last_index);
        let retirements = others[..excess].iter().map(|(writer, state)| {
            AdminAction::Retire(EntryId { writer: **writer, sequence: state.sequence })
        });
        let actions = [action].into_iter().chain(retirements);
        let entries = actions.zip(id.sequence..).map(|(action, sequence)| {
            let id = EntryId { sequence, ..id };
            Arc::new(AdminLogEntry {
                id,
                issued_at: now,
                issued_by: now,
                imported_id: None,
                action,
            })
        });
        LogDelta { gaps: Vec::new(), entries: entries.collect() }
    }

    /// The delta that a node with `vector` lacks. Runs in O(writer count + delta size).
    pub fn compute_delta_since(&self, vector: &VersionVector) -> LogDelta {
        let (mut gaps, mut indexes) = (Vec::new(), Vec::new());
        for (id, writer) in self.active_writers() {
            let missing = writer.count_entries_after(vector.get(id));
            if missing > writer.indexes.len() {
                let last = EntryId { writer: *id, sequence: writer.last_dropped_sequence() };
                gaps.push(LogGap { last, issued_by: writer.dropped_issued_by });
            }
            indexes.extend(writer.indexes.iter().rev().take(missing).copied());
        }
        indexes.sort_unstable();
        let entries = indexes.iter().map(|index| self.retained[index].entry.clone());
        LogDelta { gaps, entries: entries.collect() }
    }

    /// Returns the log index up to which a node with `vector` has applied every local entry.
    pub fn compute_confirmed_index(&self, vector: &VersionVector) -> u64 {
        let confirm =
            |(id, writer): (&u64, &WriterState)| match writer.count_entries_after(vector.get(id)) {
                0 => self.last_index,
                missing => writer.indexes.iter().nth_back(missing - 1).map_or(0, |index| index - 1),
            };
        let index = self.active_writers().map(confirm).min().unwrap_or(self.last_index);
        // A node that has applied a retirement has applied that writer's entries, or revalidated.
        let lacks_retired = self.writers.iter().any(|(id, writer)| {
            writer.is_retired
                && writer.last_index > index
                && writer.count_entries_after(vector.get(id)) > 0
        });
        if lacks_retired { 0 } else { index }
    }

    /// Filters `delta`, dropping duplicates and entries whose predecessors have not arrived.
    pub fn select_new_entries(&self, delta: LogDelta) -> LogUpdate {
        let (mut update, mut vector) = (LogUpdate::default(), self.version_vector());
        let mut skip_to = |vector: &mut VersionVector, last: EntryId, issued_by: u64| {
            let sequence = vector.entry(last.writer).or_default();
            let is_missed = *sequence < last.sequence;
            if is_missed {
                *sequence = last.sequence;
                update.missed_by = update.missed_by.max(Some(issued_by));
            }
            is_missed
        };
        let mut gaps = delta.gaps;
        gaps.retain(|gap| skip_to(&mut vector, gap.last, gap.issued_by));
        let (mut entries, mut truncated_by) = (Vec::new(), None);
        for entry in delta.entries {
            let sequence = vector.entry(entry.id.writer).or_default();
            if sequence.checked_add(1) != Some(entry.id.sequence) {
                continue;
            }
            *sequence = entry.id.sequence;
            match entry.action {
                _ if self.imports.contains(&entry) => {}
                AdminAction::Retire(last) => _ = skip_to(&mut vector, last, entry.issued_by),
                AdminAction::TruncatedImport => {
                    truncated_by = truncated_by.max(Some(entry.issued_by))
                }
                AdminAction::Purge(_) | AdminAction::Warm { .. } => {
                    update.to_apply.push(entry.clone())
                }
            }
            entries.push(entry);
        }
        update.missed_by = update.missed_by.max(truncated_by);
        update.last_index = self.last_index + (gaps.len() + entries.len()) as u64;
        update.delta = LogDelta { gaps, entries };
        update
    }

    /// Records the delta of a [`LogUpdate`]. No commit may intervene after `select_new_entries`.
    pub fn commit_delta(&mut self, delta: &LogDelta) {
        for gap in &delta.gaps {
            self.last_index += 1;
            self.drop_entries(gap.last, gap.issued_by).is_retired = false;
        }
        for entry in &delta.entries {
            self.last_index += 1;
            let writer = self.writers.entry(entry.id.writer).or_default();
            (writer.sequence, writer.last_index) = (entry.id.sequence, self.last_index);
            writer.is_retired = false;
            writer.indexes.push_back(self.last_index);
            let bytes = wire::to_binary(entry).len();
            let retained = RetainedEntry { entry: entry.clone(), bytes, removed_objects: 0 };
            self.retained.insert(self.last_index, retained);
            self.retained_bytes += bytes;
            self.imports.insert(entry);
            if let AdminAction::Retire(last) = entry.action
                && self.get_sequence(last.writer) <= last.sequence
            {
                self.drop_entries(last, entry.issued_by).is_retired = true;
            }
        }
        self.enforce_limits();
    }

    /// A snapshot with as many of the latest entries as fit in `max_entry_bytes`.
    pub fn to_snapshot(&self, max_entry_bytes: usize) -> LogSnapshot {
        let mut total_bytes = 0;
        let latest = self.retained.iter().rev().take_while(|(_, retained)| {
            total_bytes += retained.bytes;
            total_bytes <= max_entry_bytes
        });
        let first_index = latest.last().map_or(u64::MAX, |(index, _)| *index);
        let mut writers = Vec::from_iter(&self.writers);
        writers.sort_unstable_by_key(|(_, writer)| writer.last_index);
        let writers = writers.into_iter().map(|(id, writer)| {
            let omitted = writer.indexes.partition_point(|index| *index < first_index);
            let sequence = writer.last_dropped_sequence() + omitted as u64;
            (EntryId { writer: *id, sequence }, writer.is_retired)
        });
        LogSnapshot {
            writers: writers.collect(),
            entries: self.retained.range(first_index..).map(|(_, it)| it.entry.clone()).collect(),
            imports: self.imports.clone(),
            revalidate_before: self.revalidation_cutoff,
        }
    }

    pub fn from_snapshot(limits: LogLimits, snapshot: LogSnapshot, now: u64) -> Self {
        let LogSnapshot { writers, entries, imports, revalidate_before } = snapshot;
        let mut log = Self { imports, ..Self::new(limits) };
        for (last, is_retired) in writers {
            log.last_index += 1;
            log.drop_entries(last, now).is_retired = is_retired;
        }
        log.replay_change(LogDelta { gaps: Vec::new(), entries }, revalidate_before, now);
        log
    }

    /// Commits a `delta` that was applied and saved before the last restart.
    pub fn replay_change(&mut self, mut delta: LogDelta, revalidate_before: u64, now: u64) {
        self.revalidation_cutoff = revalidate_before;
        delta.reset_time_bounds(now);
        self.commit_delta(&self.select_new_entries(delta).delta);
    }

    fn active_writers(&self) -> impl Iterator<Item = (&u64, &WriterState)> {
        self.writers.iter().filter(|(_, writer)| !writer.is_retired)
    }

    fn get_sequence(&self, writer: u64) -> u64 {
        self.writers.get(&writer).map_or(0, |writer| writer.sequence)
    }

    fn find_index(&self, id: EntryId) -> Option<u64> {
        let writer = self.writers.get(&id.writer)?;
        let later_count = writer.sequence.checked_sub(id.sequence)?;
        writer.indexes.iter().nth_back(later_count as usize).copied()
    }

    /// Advances `last.writer` to `last.sequence`, and drops all of its retained entries.
    fn drop_entries(&mut self, last: EntryId, issued_by: u64) -> &mut WriterState {
        let writer = self.writers.entry(last.writer).or_default();
        for index in std::mem::take(&mut writer.indexes) {
            self.retained_bytes -= self.retained.remove(&index).map_or(0, |it| it.bytes);
        }
        (writer.sequence, writer.last_index) = (last.sequence, self.last_index);
        writer.dropped_issued_by = writer.dropped_issued_by.max(issued_by);
        writer
    }

    fn enforce_limits(&mut self) {
        while (self.retained.len() > self.limits.entries || self.retained_bytes > self.limits.bytes)
            && let Some((_, RetainedEntry { entry, bytes, .. })) = self.retained.pop_first()
        {
            self.retained_bytes -= bytes;
            let writer = self.writers.entry(entry.id.writer).or_default();
            writer.indexes.pop_front();
            writer.dropped_issued_by = writer.dropped_issued_by.max(entry.issued_by);
        }
        let retired = self.writers.iter().filter(|(_, writer)| writer.is_retired);
        let mut retired = Vec::from_iter(retired.map(|(id, writer)| (writer.last_index, *id)));
        retired.sort_unstable();
        for (_, id) in &retired[..retired.len().saturating_sub(self.limits.writers)] {
            self.writers.remove(id);
        }
    }
}

impl WriterState {
    /// The sequence number of the writer's last dropped entry.
    fn last_dropped_sequence(&self) -> u64 {
        self.sequence - self.indexes.len() as u64
    }

    fn count_entries_after(&self, sequence: Option<&u64>) -> usize {
        let count = self.sequence.saturating_sub(sequence.copied().unwrap_or(0));
        usize::try_from(count).unwrap_or(usize::MAX)
    }
}
