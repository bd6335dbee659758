//! The admin log: the purges and pins that operators have issued to the cluster.
//!
//! The node that receives a request applies it, saves it and pushes it to its siblings. A node that
//! was down or partitioned sees a different digest in a health check, and pulls the entries that it
//! lacks. If the sibling no longer has them all, the node revalidates its objects.

mod entry;
mod import;
mod journal;
mod log;
pub(crate) mod replication;

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub(crate) use entry::AdminAction;

use super::pins::{PinRegistry, PinState};
use super::purge::{self, PurgeMatcher};
use crate::cache::Cache;
use crate::cluster::{Cluster, wire};
use crate::coordinator::UnitCoordinator;
use crate::store::{StateEncoding, StateFile, Store};
use crate::util::{clock, random};
use entry::{AdminLogEntry, EntryId, LogDelta, VersionVector};
use import::{FileEntry, OrdersFile, PinInterval};
use journal::{JournalWrite, LogJournal};
use log::{LogLimits, LogUpdate, ReplicatedLog};

const LIMITS: LogLimits = LogLimits { entries: 16_384, bytes: 4 << 20, writers: 256 };
const JOURNAL_FILE: &str = "admin-log";
const ORDERS_FILE: StateFile<OrdersFile> = StateFile::new("orders", StateEncoding::Json);
/// Snapshot entries and appended records may each use `capacity / CAPACITY_DIVISOR` bytes.
const CAPACITY_DIVISOR: u64 = 480;
const MIN_SNAPSHOT_ENTRY_BYTES: u64 = 1024;
/// Added to a purge cutoff, since a copy's age as reported by a sibling excludes transit time.
const AGE_MARGIN_MS: u64 = 2000;
/// The clock drift between nodes is assumed to be at most `1 / CLOCK_DRIFT_DIVISOR`.
const CLOCK_DRIFT_DIVISOR: u64 = 1000;
/// Up to `MAX_COUNTED_PURGES` purges younger than this are applied individually, since an operator
/// is waiting for each one's count. All others share one pass over the store.
const COUNTED_PURGE_AGE_MS: u64 = 10_000;
const MAX_COUNTED_PURGES: usize = 64;

/// The result of applying an entry on one node.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct ActionResult {
    pub objects: usize,
    pub units: usize,
    pub bytes: u64,
    pub error: Option<String>,
}

pub(crate) struct AdminLog {
    cache: Arc<Cache>,
    coordinator: Arc<UnitCoordinator>,
    store: Arc<Store>,
    cluster: Arc<Cluster>,
    pins: Arc<PinRegistry>,
    state: Mutex<AdminLogState>,
    /// Locked from `select_new_entries` until the update is committed.
    apply_lock: tokio::sync::Mutex<()>,
    /// Locked during a save. Changes committed concurrently are batched into the next save.
    save_lock: Arc<tokio::sync::Mutex<()>>,
}

struct AdminLogState {
    log: ReplicatedLog,
    journal: LogJournal,
    /// A lower bound on each sibling's version vector, keyed by instance id.
    sibling_vectors: HashMap<u64, VersionVector>,
    file_entries: Arc<[FileEntry]>,
    has_unsaved_pins: bool,
}

impl AdminLogState {
    fn record_vector(&mut self, cluster: &Cluster, instance: u64, vector: VersionVector) {
        cluster.purge_guard.confirm_index(instance, self.log.compute_confirmed_index(&vector));
        self.sibling_vectors.insert(instance, vector);
    }

    fn retain_siblings(&mut self, cluster: &Cluster, instances: &[u64]) {
        self.sibling_vectors.retain(|instance, _| instances.contains(instance));
        cluster.purge_guard.retain_siblings(instances);
    }
}

impl From<PinState> for ActionResult {
    fn from(PinState { units, bytes, error, .. }: PinState) -> Self {
        Self { objects: 0, units, bytes, error }
    }
}

impl AdminLog {
    pub fn new(
        cache: Arc<Cache>,
        coordinator: Arc<UnitCoordinator>,
        store: Arc<Store>,
        cluster: Arc<Cluster>,
        pins: Arc<PinRegistry>,
    ) -> Self {
        let state = Mutex::new(AdminLogState {
            log: ReplicatedLog::new(LIMITS),
            journal: LogJournal::default(),
            sibling_vectors: HashMap::default(),
            file_entries: Arc::default(),
            has_unsaved_pins: false,
        });
        let (apply_lock, save_lock) = Default::default();
        Self { cache, coordinator, store, cluster, pins, state, apply_lock, save_lock }
    }

    /// Loads the pins and the saved entries, which are already applied. Performs blocking I/O.
    pub fn restore_state(&self) {
        let (now, mut state) = (clock::now(), self.state.lock());
        state.log = journal::load_log(&self.store.read_journal(JOURNAL_FILE), LIMITS, now);
        let OrdersFile { entries, pins } = ORDERS_FILE.load(&self.store).unwrap_or_default();
        if import::import_entries(&mut state.log, &entries, random::generate_id(), now) {
            state.journal.queue_snapshot();
        }
        state.file_entries = entries;
        pins.iter().for_each(|(title, since, until)| self.pins.add_pin(title, *since, *until));
        self.store.invalidate_copies_before(state.log.revalidation_cutoff());
        let guard = &self.cluster.purge_guard;
        guard.add_unknown_purges(state.log.last_index(), now);
        guard.record_stale_cutoff(state.log.revalidation_cutoff());
    }

    pub fn digest(&self) -> u64 {
        self.state.lock().log.compute_digest()
    }

    /// Applies and saves `action` on this node. [`Self::push_entry`] sends it to the siblings.
    pub async fn issue_action(self: &Arc<Self>, action: AdminAction) -> (EntryId, ActionResult) {
        let title = action.warmed_title().map(String::from);
        let apply_guard = self.apply_lock.lock().await;
        let (id, delta) = {
            let log = &mut self.state.lock().log;
            let id = log.allocate_entry_id(random::generate_id());
            (id, log.create_entries(id, action, clock::now()))
        };
        self.apply_delta(delta, &[]).await;
        drop(apply_guard);
        self.save_changes().await;
        (id, self.complete_entry(id, title.as_deref()).await)
    }

    /// Returns the result of the applied entry `id`, after fetching `warmed_title` if it is set.
    async fn complete_entry(&self, id: EntryId, warmed_title: Option<&str>) -> ActionResult {
        match warmed_title {
            Some(title) => self.pins.warm_title(title).await.into(),
            None => ActionResult {
                objects: self.state.lock().log.get_removed_object_count(id),
                ..ActionResult::default()
            },
        }
    }

    /// Applies and commits the new entries in `delta`. If entries were missed, also adds the
    /// sender's `pins`. The caller must hold `apply_lock`.
    async fn apply_delta(&self, delta: LogDelta, pins: &[PinInterval]) {
        let update = self.state.lock().log.select_new_entries(delta);
        if update.delta.is_empty() {
            return;
        }
        let revalidate_before = self.handle_missed_entries(&update).await;
        let pins = if update.missed_by.is_some() { pins } else { &[] };
        pins.iter().for_each(|(title, since, until)| self.pins.add_pin(title, *since, *until));
        let mut has_changed_pins = !pins.is_empty();
        for entry in &update.to_apply {
            if let AdminAction::Warm { title, milliseconds } = &entry.action {
                let until = entry.issued_at.saturating_add(*milliseconds);
                self.pins.add_pin(title, entry.issued_at, until);
                has_changed_pins = true;
            }
        }
        let removed_counts = self.apply_purges(&update).await;

        let AdminLogState { log, journal, has_unsaved_pins, .. } = &mut *self.state.lock();
        log.commit_delta(&update.delta);
        log.raise_revalidation_cutoff(revalidate_before);
        removed_counts.into_iter().for_each(|(id, count)| log.set_removed_count(id, count));
        journal.queue_change(log, update.delta);
        *has_unsaved_pins |= has_changed_pins;
    }

    /// Marks as stale the copies that a lost purge may match. Returns the validation cutoff, or 0
    /// if there are no such copies.
    async fn handle_missed_entries(&self, update: &LogUpdate) -> u64 {
        let Some(missed_by) = update.missed_by else { return 0 };
        let now = clock::now();
        let cutoff =
            compute_purge_cutoff(missed_by, now, self.store.previous_run_time_bound()).min(now + 1);
        self.cluster.purge_guard.add_unknown_purges(update.last_index, cutoff);
        self.cache.cancel_fills();
        // A node with no copy older than `cutoff`, such as a new one, causes no revalidation.
        let has_older_copy =
            self.store.run_disk_task(move |store| store.has_object_validated_before(cutoff));
        if has_older_copy.await == Some(false) {
            return 0;
        }
        tracing::warn!(
            max_entries = LIMITS.entries,
            max_bytes = LIMITS.bytes,
            "this node missed admin log entries that its sibling no longer has; \
             each stored object will be revalidated before it is served"
        );
        self.cluster.purge_guard.record_stale_cutoff(cutoff);
        self.store.invalidate_copies_before(cutoff);
        cutoff
    }

    /// Returns the number of objects removed by each purge that an operator may be waiting for.
    async fn apply_purges(&self, update: &LogUpdate) -> Vec<(EntryId, usize)> {
        let now = clock::now();
        let is_purge = |entry: &&Arc<AdminLogEntry>| matches!(entry.action, AdminAction::Purge(_));
        let purges = Vec::from_iter(update.to_apply.iter().filter(is_purge).cloned());
        let is_recent = |entry: &&Arc<AdminLogEntry>| now < entry.issued_at + COUNTED_PURGE_AGE_MS;
        let recent = purges.iter().rev().take(MAX_COUNTED_PURGES).take_while(is_recent);
        let (merged, counted) = purges.split_at(purges.len() - recent.count());
        if !merged.is_empty() {
            self.purge_entries(merged, update.last_index).await;
        }
        let mut removed_counts = Vec::new();
        for entry in counted {
            let count = self.purge_entries(std::slice::from_ref(entry), update.last_index).await;
            removed_counts.push((entry.id, count));
        }
        removed_counts
    }

    async fn purge_entries(&self, entries: &[Arc<AdminLogEntry>], index: u64) -> usize {
        let (now, mut matcher) = (clock::now(), PurgeMatcher::default());
        for entry in entries {
            let cutoff =
                compute_purge_cutoff(entry.issued_by, now, self.store.previous_run_time_bound());
            for scope in entry.action.purged_scopes() {
                matcher
                    .add_scope(scope, cutoff, |title| self.coordinator.titles.list_objects(title));
            }
        }
        let matcher = Arc::new(matcher);
        // Must precede cancelling fills, so that a later fill cannot use a sibling's purged copy.
        self.cluster.purge_guard.add_purge(index, now, matcher.to_filter());
        purge::purge_matching_objects(matcher, &self.cache, &self.store).await
    }

    /// Returns once every committed change is on disk, or is queued for a retry.
    async fn save_changes(self: &Arc<Self>) {
        let save_guard = self.save_lock.clone().lock_owned().await;
        if self.state.lock().journal.has_unsaved_changes() {
            let this = self.clone();
            self.store.run_disk_task(move |_| (this.write_files(), drop(save_guard))).await;
        }
    }

    /// Writes the unsaved pins and journal records to disk. Performs blocking I/O.
    fn write_files(&self) {
        let max_entry_bytes = (self.store.capacity() / CAPACITY_DIVISOR)
            .clamp(MIN_SNAPSHOT_ENTRY_BYTES, LIMITS.bytes as u64);
        loop {
            let mut state = self.state.lock();
            let AdminLogState { log, journal, file_entries, has_unsaved_pins, .. } = &mut *state;
            let write = journal.take_write(log, max_entry_bytes as usize);
            let entries = std::mem::take(has_unsaved_pins).then(|| file_entries.clone());
            drop(state);
            // Write the pins first, so that the journal never lists a pin that a crash has lost.
            if let Some(entries) = entries {
                let file = OrdersFile { entries, pins: self.pins.list_intervals() };
                ORDERS_FILE.save(&self.store, &file);
            }
            match write {
                JournalWrite::Replace(record) => {
                    return self.store.replace_journal(JOURNAL_FILE, &wire::to_binary(&record));
                }
                JournalWrite::Append(records) => {
                    match self.store.append_journal(JOURNAL_FILE, &records) {
                        Ok(()) => return,
                        Err(error) => {
                            tracing::warn!(%error, "appending to the admin log failed; rewriting it");
                            self.state.lock().journal.queue_snapshot();
                        }
                    }
                }
            }
        }
    }
}

/// The earliest validation time at which a copy is newer than a purge issued by `issued_by`. At
/// least `earlier_runs_end`, since older timestamps come from a previous process's clock.
fn compute_purge_cutoff(issued_by: u64, now: u64, earlier_runs_end: u64) -> u64 {
    let drift = now.saturating_sub(issued_by) / CLOCK_DRIFT_DIVISOR;
    (issued_by + drift + AGE_MARGIN_MS).max(earlier_runs_end)
}
