//! The warm lists of this node, and its progress on each title.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::spec::{WarmListSpec, WarmOptions, WarmProgress};
use crate::http::{Key, Span};
use crate::store::{StateEncoding, StateFile, Store};
use crate::tasks::pins::{PinCapacityExceeded, PinRegistry};
use crate::util::clock;

pub(crate) const MAX_LISTS: usize = 16;
pub(crate) const MAX_TITLES: usize = 100_000;
/// Size limit of a request that contains a list.
pub(crate) const MAX_LIST_BYTES: usize = 8 << 20;
/// The maximum number of failed titles per list that are reported by name; all are counted.
const MAX_REPORTED_FAILURES: usize = 1000;
/// The maximum number of tombstones, which prevent a rejoining node from restoring ended lists.
pub(super) const MAX_ENDED_LISTS: usize = 256;
const STATE_FILE: StateFile<SavedWarmLists> = StateFile::new("warm-lists", StateEncoding::Postcard);

pub(crate) struct WarmLists {
    pins: Arc<PinRegistry>,
    store: Arc<Store>,
    lists: Mutex<BTreeMap<u64, WarmListState>>,
    is_dirty: AtomicBool,
    /// Locked during a save, so that an older snapshot cannot overwrite a newer one.
    save_lock: Mutex<()>,
}

/// The saved warm lists. This is an on-disk format: add variants, never change one.
#[derive(Serialize, Deserialize)]
enum SavedWarmLists {
    V1(BTreeMap<u64, WarmListState>),
}

/// A warm list's specification, expiry time and per-title progress. Persisted to disk.
#[derive(Clone, Serialize, Deserialize)]
struct WarmListState {
    spec: WarmListSpec,
    /// Expiry time, on this node's clock.
    until: u64,
    /// One entry for each of `spec.titles`.
    entries: Vec<WarmListEntry>,
}

/// This node's state for one title of the list.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct WarmListEntry {
    pub state: WarmStatus,
    pub claims: Arc<[(Key, Span)]>,
    /// The number of leading `claims` that are manifests, which are not revalidated.
    pub manifest_count: usize,
    bytes: u64,
    #[serde(skip)]
    bytes_to_fetch: u64,
    /// When the title was last read, and the hash of its routing inputs at that time.
    pub read_at: u64,
    pub routing_hash: u64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum WarmStatus {
    #[default]
    Pending,
    Done,
    Failed(Arc<str>),
}

/// Identifies a title by warm list `id`, list `version` and title `index`.
#[derive(Clone, Copy)]
pub(super) struct WarmEntryRef {
    pub id: u64,
    pub version: u64,
    pub index: usize,
}

impl WarmLists {
    /// Loads the saved lists, and protects their bytes. Performs blocking I/O.
    pub fn restore(pins: Arc<PinRegistry>, store: Arc<Store>) -> Self {
        let saved = STATE_FILE.load(&store);
        let mut lists = saved.map_or_else(BTreeMap::new, |SavedWarmLists::V1(lists)| lists);
        lists.retain(|_, list| list.entries.len() == list.spec.titles.len());
        for list in lists.values_mut() {
            for index in 0..list.entries.len() {
                let WarmListEntry { claims, bytes, .. } = &list.entries[index];
                match pins.resize_reservation(0, *bytes) {
                    Ok(()) => store.set_claims(list.compute_claimant_id(index), claims),
                    // The reservation no longer fits, because the capacity was lowered.
                    Err(_) => list.entries[index] = WarmListEntry::default(),
                }
            }
        }
        let (is_dirty, save_lock) = Default::default();
        Self { pins, store, lists: Mutex::new(lists), is_dirty, save_lock }
    }

    /// Each list's id and version, including ended lists.
    pub fn list_versions(&self) -> Vec<(u64, u64)> {
        self.lists.lock().values().map(|list| (list.spec.id, list.spec.version)).collect()
    }

    pub fn compute_digest(&self) -> u64 {
        let hash = |WarmListState { spec, .. }: &WarmListState| {
            xxh3_64_with_seed(&spec.version.to_le_bytes(), spec.id)
        };
        self.lists.lock().values().map(hash).fold(0, |digest, hash| digest ^ hash)
    }

    pub fn list_active_specs(&self) -> Vec<WarmListSpec> {
        let (lists, now) = (self.lists.lock(), clock::now());
        lists.values().filter(|list| list.is_active()).map(|list| list.to_spec(now)).collect()
    }

    /// Returns a list whose id is missing from `known`, or has an older version there.
    pub fn find_newer_spec(&self, known: &[(u64, u64)]) -> Option<WarmListSpec> {
        let is_known = |WarmListSpec { id, version, .. }: &WarmListSpec| {
            known.iter().any(|known| known.0 == *id && known.1 >= *version)
        };
        let lists = self.lists.lock();
        lists.values().find(|list| !is_known(&list.spec)).map(|list| list.to_spec(clock::now()))
    }

    /// The progress of every list, or of the list `list_id` including its failures.
    pub fn collect_progress(&self, list_id: Option<u64>) -> Vec<WarmProgress> {
        let (lists, now) = (self.lists.lock(), clock::now());
        let selected = lists.values().filter(|list| list_id.is_none_or(|id| id == list.spec.id));
        selected
            .map(|list| list.compute_progress(now, list_id.map_or(0, |_| MAX_REPORTED_FAILURES)))
            .collect()
    }

    /// Creates a spec that supersedes all earlier ones with `id`. The version's low bits are
    /// random, so that specs created concurrently on different nodes differ.
    pub fn create_spec(
        &self,
        id: u64,
        titles: Arc<[Arc<str>]>,
        options: WarmOptions,
        milliseconds: u64,
    ) -> WarmListSpec {
        let last = self.lists.lock().get(&id).map_or(0, |list| list.spec.version);
        let version = (last | 0xffff).saturating_add(fastrand::u64(1..0xffff));
        WarmListSpec { id, version, titles, options, milliseconds }
    }

    /// Applies and saves `spec` unless a newer version is known. Fetches nothing.
    pub async fn accept_spec(self: &Arc<Self>, spec: WarmListSpec) {
        let this = self.clone();
        let accepting = move |_: &Store| {
            this.replace_list(spec);
            this.end_expired_lists();
            this.save_lists_blocking();
        };
        self.store.run_disk_task(accepting).await;
    }

    fn replace_list(&self, spec: WarmListSpec) {
        let mut lists = self.lists.lock();
        if lists.get(&spec.id).is_some_and(|known| known.spec.version >= spec.version) {
            return;
        }
        let until = clock::now().saturating_add(spec.milliseconds);
        let mut list = WarmListState {
            entries: vec![WarmListEntry::default(); spec.titles.len()],
            spec,
            until,
        };
        if let Some(mut old) = lists.remove(&list.spec.id) {
            // Cached bytes stay protected until their title is processed again.
            let indexes = BTreeMap::from_iter(old.spec.titles.iter().cloned().zip(0..));
            for (title, entry) in list.spec.titles.iter().zip(&mut list.entries) {
                if let Some(&index) = indexes.get(title) {
                    *entry = WarmListEntry {
                        state: WarmStatus::Pending,
                        ..std::mem::take(&mut old.entries[index])
                    };
                }
            }
            self.end_list(&mut old);
        }
        lists.insert(list.spec.id, list);
        self.is_dirty.store(true, Relaxed);
    }

    /// Ends the expired lists. May block the calling thread.
    pub(super) fn end_expired_lists(&self) {
        let (mut lists, now) = (self.lists.lock(), clock::now());
        let expired = lists.values_mut().filter(|list| list.is_active() && list.until <= now);
        expired.for_each(|list| self.end_list(list));
        let ended = || lists.values().filter(|list| !list.is_active());
        let oldest =
            ended().min_by_key(|list| list.until).filter(|_| ended().count() > MAX_ENDED_LISTS);
        if let Some(id) = oldest.map(|list| list.spec.id) {
            lists.remove(&id);
        }
    }

    fn end_list(&self, list: &mut WarmListState) {
        let claimed = list.entries.iter().enumerate().filter(|(_, entry)| !entry.claims.is_empty());
        claimed.for_each(|(index, _)| self.store.release_claims(list.compute_claimant_id(index)));
        self.pins.resize_reservation(list.entries.iter().map(|entry| entry.bytes).sum(), 0).ok();
        list.entries = Vec::new();
        list.spec = WarmListSpec { titles: Arc::default(), ..list.spec.clone() };
        self.is_dirty.store(true, Relaxed);
    }

    /// Calls `update` with the list of `entry_ref`. `None` if that list has ended or been replaced.
    fn with_list<T>(
        &self,
        entry_ref: WarmEntryRef,
        update: impl FnOnce(&mut WarmListState) -> T,
    ) -> Option<T> {
        let mut lists = self.lists.lock();
        let is_current =
            |list: &&mut WarmListState| list.spec.version == entry_ref.version && list.is_active();
        lists.get_mut(&entry_ref.id).filter(is_current).map(update)
    }

    pub(super) fn get_entry(&self, entry_ref: WarmEntryRef) -> Option<WarmListEntry> {
        self.with_list(entry_ref, |list| list.entries[entry_ref.index].clone())
    }

    /// Whether the list of `entry_ref` is current, unexpired, and within its `FetchHours`.
    pub(super) fn may_fetch(&self, entry_ref: WarmEntryRef) -> bool {
        let now = clock::now();
        self.with_list(entry_ref, |list| list.until > now && list.is_within_hours(now))
            == Some(true)
    }

    pub(super) fn set_bytes_to_fetch(&self, entry_ref: WarmEntryRef, bytes: u64) {
        self.with_list(entry_ref, |list| list.entries[entry_ref.index].bytes_to_fetch = bytes);
    }

    /// Records the result of warming a title, whose routing inputs had `routing_hash`.
    pub(super) fn record_result(
        &self,
        entry_ref: WarmEntryRef,
        status: WarmStatus,
        routing_hash: u64,
    ) {
        self.with_list(entry_ref, |list| {
            let entry = &mut list.entries[entry_ref.index];
            (entry.state, entry.bytes_to_fetch) = (status, 0);
            (entry.read_at, entry.routing_hash) = (clock::now(), routing_hash);
        });
        self.is_dirty.store(true, Relaxed);
    }

    pub(super) fn is_dirty(&self) -> bool {
        self.is_dirty.load(Relaxed)
    }

    /// Sets a title's reservation to `bytes`. `claims`, if given, replaces the protected ranges and
    /// the number of leading ranges that are manifests.
    pub(super) fn set_reservation(
        &self,
        entry_ref: WarmEntryRef,
        bytes: u64,
        claims: Option<(Vec<(Key, Span)>, usize)>,
    ) -> Result<(), PinCapacityExceeded> {
        let result = self.with_list(entry_ref, |list| {
            let (claimant, entry) =
                (list.compute_claimant_id(entry_ref.index), &mut list.entries[entry_ref.index]);
            self.pins.resize_reservation(entry.bytes, bytes)?;
            entry.bytes = bytes;
            if let Some((claims, manifest_count)) = claims {
                match claims.is_empty() {
                    true => self.store.release_claims(claimant),
                    false => self.pins.protect_claims(claimant, &claims),
                }
                (entry.claims, entry.manifest_count) = (claims.into(), manifest_count);
            }
            self.is_dirty.store(true, Relaxed);
            Ok(())
        });
        result.unwrap_or(Ok(()))
    }

    /// Saves the warm lists to disk if they have changed.
    pub async fn save_lists(self: &Arc<Self>) {
        let this = self.clone();
        self.store.run_disk_task(move |_| this.save_lists_blocking()).await;
    }

    fn save_lists_blocking(&self) {
        let _guard = self.save_lock.lock();
        if !self.is_dirty.swap(false, Relaxed) {
            return;
        }
        let saved = SavedWarmLists::V1(self.lists.lock().clone());
        STATE_FILE.save(&self.store, &saved);
    }
}

impl WarmListState {
    fn is_active(&self) -> bool {
        !self.entries.is_empty()
    }

    fn is_within_hours(&self, now: u64) -> bool {
        self.spec.options.between.is_none_or(|hours| hours.contains(clock::to_wall_clock_ms(now)))
    }

    /// The store's claimant id for the title at `index`, distinct from every unit's.
    fn compute_claimant_id(&self, index: usize) -> u64 {
        xxh3_64_with_seed(self.spec.titles[index].as_bytes(), !self.spec.id)
    }

    fn to_spec(&self, now: u64) -> WarmListSpec {
        WarmListSpec { milliseconds: self.until.saturating_sub(now), ..self.spec.clone() }
    }

    fn compute_progress(&self, now: u64, max_failures: usize) -> WarmProgress {
        let WarmListSpec { id, version, .. } = self.spec;
        let failures = self.spec.titles.iter().zip(&self.entries).filter_map(|(title, entry)| {
            let WarmStatus::Failed(cause) = &entry.state else { return None };
            Some((title, cause))
        });
        let count = |status| self.entries.iter().filter(|entry| entry.state == status).count();
        WarmProgress {
            id,
            version,
            done: count(WarmStatus::Done),
            failed: failures.clone().count(),
            bytes: self.entries.iter().map(|entry| entry.bytes).sum(),
            bytes_to_fetch: self.entries.iter().map(|entry| entry.bytes_to_fetch).sum(),
            waiting: count(WarmStatus::Pending) > 0 && !self.is_within_hours(now),
            failures: failures
                .take(max_failures)
                .map(|(title, cause)| (title.clone(), cause.clone()))
                .collect(),
        }
    }
}
