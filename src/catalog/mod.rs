//! The metadata of the titles that a node has proxied, within a memory limit. No I/O.

mod classify;
mod groups;
mod index;
mod kind;
mod lifetime;
mod live_names;
mod live_restart;
mod name_mapper;
mod opening;
mod reindex;
mod title;

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub(crate) use classify::{ObjectClass, ObjectClassification};
pub(crate) use index::{
    LadderEntry, RenditionEntry, RenditionInfo, Segment, SegmentIndex, SegmentSample, TitleContents,
};
pub(crate) use kind::TitleKind;
pub(crate) use lifetime::{ContentCategory, LifetimeEvidence, ManifestEvidence, assume_lifetime};
pub(crate) use live_names::LiveListing;
pub(crate) use live_restart::LastLiveState;
pub(crate) use name_mapper::NameMapper;
pub(crate) use opening::{FULL_SPAN, Opening, OpeningPart, PartRole, covers_view_offset};
pub(crate) use title::{ChildEntry, Title, UnprobedRendition};

use crate::http::Key;
use crate::media::PathPattern;
use crate::policy::UnitId;
use crate::util::cooperative_yield;
use live_names::LiveNames;
use title::{MAX_CONSECUTIVE_CHANGES, NO_DIGEST};

/// The catalog's memory budget per unit of `limits.tracked_units`.
pub(crate) const BYTES_PER_UNIT: usize = 1024;
/// Titles with cached units may raise the memory limit to this multiple of `limit_bytes`.
const MAX_LIMIT_MULTIPLIER: usize = 6;
/// The maximum number of units indexed under one shared object, such as a slate.
const MAX_UNITS_PER_OBJECT: usize = 32;
/// The maximum number of titles that one `evict_titles` call examines.
const MAX_EVICTION_STEPS: usize = 4096;

#[derive(Default)]
pub(crate) struct Catalog {
    titles: HashMap<Key, CatalogEntry>,
    units: HashMap<UnitId, Arc<Opening>>,
    /// The units that each object is a part of.
    objects: HashMap<Key, SmallVec<UnitId, 2>>,
    /// `patterns`, `parents` and `licences` map to the key of the referencing title.
    patterns: HashMap<PathPattern, Key>,
    parents: HashMap<Key, Key>,
    licences: HashMap<Key, Key>,
    /// Each title's key exactly once, in eviction order.
    eviction_queue: VecDeque<Key>,
    memory_bytes: usize,
    /// The sum of [`CatalogEntry::cached_memory_bytes`], which is a part of `memory_bytes`.
    cached_memory_bytes: usize,
    limit_bytes: usize,
    live_names: LiveNames,
}

struct CatalogEntry {
    title: Title,
    memory_bytes: usize,
    /// `memory_bytes` excluding a large index if the title had a cached unit when examined, else 0.
    cached_memory_bytes: usize,
    is_referenced: AtomicBool,
    lacks_index: bool,
    /// The number of times that the title was reparsed to build its index.
    reindex_attempts: AtomicU8,
}

/// The unit metadata that a node sends to siblings and persists across restarts.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct UnitDescriptions {
    /// The sender's time at serialization, in milliseconds since the epoch.
    pub now: u64,
    #[serde(with = "cooperative_yield")]
    pub titles: Vec<Title>,
    #[serde(with = "cooperative_yield")]
    pub standalone_names: Vec<Arc<str>>,
}

/// The changes that result from inserting a title.
#[derive(Debug, Default)]
pub(crate) struct CatalogUpdate {
    /// Whether to announce the title to siblings.
    pub should_announce: bool,
    pub openings: Vec<Arc<Opening>>,
    /// The ids of the units that no longer belong to any title.
    pub removed_units: Vec<UnitId>,
}

impl Catalog {
    /// `limit_bytes` is the base memory limit; see [`Self::compute_effective_limit`].
    pub fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, ..Self::default() }
    }

    pub fn set_limit(&mut self, limit: usize) {
        self.limit_bytes = limit;
    }

    /// Returns `cached_memory_bytes + limit_bytes / 4`, clamped to the base and maximum limits.
    fn compute_effective_limit(&self) -> usize {
        (self.cached_memory_bytes + self.limit_bytes / 4)
            .clamp(self.limit_bytes, self.limit_bytes.saturating_mul(MAX_LIMIT_MULTIPLIER))
    }

    pub fn get_title(&self, key: Key) -> Option<&Title> {
        let entry = self.titles.get(&key)?;
        // A write, even of the same value, would invalidate the cache line on other cores.
        if !entry.is_referenced.load(Relaxed) {
            entry.is_referenced.store(true, Relaxed);
        }
        Some(&entry.title)
    }

    /// Records a live playlist fetched at `fetched_at`. Returns the update to send to siblings.
    pub fn record_live_listing(
        &mut self,
        listing: LiveListing,
        fetched_at: u64,
        now: u64,
    ) -> Option<LiveListing> {
        self.live_names.record_listing(listing, fetched_at, now)
    }

    /// Returns a title without setting `is_referenced`.
    fn peek_title(&self, key: Key) -> Option<&Title> {
        self.titles.get(&key).map(|entry| &entry.title)
    }

    /// Returns the multivariant playlist that references the media playlist `key`.
    pub fn get_parent(&self, key: Key) -> Option<&Title> {
        self.get_title(*self.parents.get(&key)?)
    }

    pub fn get_opening(&self, id: UnitId) -> Option<&Arc<Opening>> {
        self.units.get(&id)
    }

    /// The openings of the manifest `key` and of its child playlists.
    pub fn list_openings(&self, key: Key) -> impl Iterator<Item = &Arc<Opening>> {
        let title = self.get_title(key);
        let children = title
            .into_iter()
            .flat_map(|title| &title.children)
            .filter_map(|child| self.get_title(child.key));
        title.into_iter().chain(children).flat_map(|title| &title.openings)
    }

    /// Returns the digest of the on-demand manifest `key`, if a digest change implies new media.
    pub fn get_stable_digest(&self, key: Key) -> Option<u64> {
        self.get_title(key)
            .filter(|title| {
                title.kind == TitleKind::OnDemand && title.change_count < MAX_CONSECUTIVE_CHANGES
            })
            .map(|title| title.digest)
            .filter(|digest| *digest != NO_DIGEST)
    }

    /// Clears the digest of `key`, so that the next parse is a change only if the media differs.
    pub fn clear_digest(&mut self, key: Key) {
        self.titles.get_mut(&key).into_iter().for_each(|entry| entry.title.clear_digest());
    }

    /// Inserts `title`, unless the catalog has a more recently fetched version.
    pub fn insert_title(
        &mut self,
        mut title: Title,
        is_cached: impl Fn(UnitId) -> bool,
    ) -> CatalogUpdate {
        if let (TitleKind::Group, [group]) = (title.kind, &title.openings[..]) {
            let existing = self.get_opening(group.id).map(Arc::as_ref);
            title = groups::merge_group(Opening::clone(group), existing);
        }
        let key = title.key();
        let should_announce = match self.titles.get(&key) {
            None => true,
            Some(old) => match title.merge_previous(&old.title) {
                Some(should_announce) => should_announce,
                None => return CatalogUpdate::default(),
            },
        };
        // An announced file title lacks only its duration, so build an approximate index now.
        if title.kind == TitleKind::File && !title.index.is_current {
            title.index_file(None);
            title.index.mark_outdated();
        }
        let openings = title.openings.clone();
        let mut removed_units = self.replace_title(title);
        removed_units.extend(self.evict_titles(key, is_cached));
        CatalogUpdate { should_announce, openings, removed_units }
    }

    /// Records the actual `length` of the object `key`. Returns the updated opening.
    pub fn record_length(
        &mut self,
        opening: &Opening,
        key: Key,
        length: u64,
        is_cached: impl Fn(UnitId) -> bool,
    ) -> CatalogUpdate {
        // A group's `opening` may have a part not yet stored; any other `opening` may be stale.
        let is_group = groups::is_group(opening);
        let current =
            if is_group { Some(opening) } else { self.get_opening(opening.id).map(Arc::as_ref) };
        let Some(mut opening) = current.cloned() else { return CatalogUpdate::default() };
        opening.record_length(key, length);
        if is_group {
            return self.insert_title(groups::merge_group(opening, None), is_cached);
        }
        let opening = Arc::new(opening);
        if let Some(entry) = self.titles.get_mut(&opening.title) {
            entry.title.replace_opening(&opening);
        }
        self.units.insert(opening.id, opening.clone());
        CatalogUpdate { openings: vec![opening], ..CatalogUpdate::default() }
    }

    /// The titles that describe the unit `id`, root first, each with its approximate size in bytes.
    pub fn list_titles_for_unit(&self, id: UnitId) -> impl Iterator<Item = (&Title, usize)> {
        let own = self.units.get(&id).map(|opening| &opening.title);
        let keys = own.and_then(|own| self.parents.get(own)).into_iter().chain(own);
        let entries = keys.filter_map(|key| self.titles.get(key));
        entries
            .map(|entry| (&entry.title, entry.memory_bytes - entry.title.index.estimate_memory()))
    }

    /// Stores `title`, and returns the ids of the units that only its previous version contained.
    fn replace_title(&mut self, title: Title) -> Vec<UnitId> {
        let key = title.key();
        if !self.titles.contains_key(&key) {
            self.eviction_queue.push_back(key);
        }
        let same = self.titles.get(&key).filter(|old| old.title.digest == title.digest);
        let lacks_index = title.lacks_index();
        let reindex_attempts =
            same.filter(|_| lacks_index).map_or(0, |old| old.reindex_attempts.load(Relaxed));
        let mut removed = self.remove_title(key);
        for opening in &title.openings {
            self.remove_unit(opening.id);
            for part in opening.parts.iter().filter(|part| part.role != PartRole::Manifest) {
                let units = self.objects.entry(part.key).or_default();
                if !units.contains(&opening.id) && units.len() < MAX_UNITS_PER_OBJECT {
                    units.push(opening.id);
                }
            }
            self.units.insert(opening.id, opening.clone());
        }
        self.patterns.extend(title.segment_patterns.iter().map(|pattern| (*pattern, key)));
        self.parents.extend(title.children.iter().map(|child| (child.key, key)));
        self.licences.extend(title.licences.iter().map(|licence| (*licence, key)));
        let memory_bytes = title.estimate_memory();
        self.memory_bytes += memory_bytes;
        let entry = CatalogEntry {
            title,
            memory_bytes,
            cached_memory_bytes: 0,
            is_referenced: true.into(),
            lacks_index,
            reindex_attempts: reindex_attempts.into(),
        };
        self.titles.insert(key, entry);
        removed.retain(|id| !self.units.contains_key(id));
        removed
    }

    fn remove_title(&mut self, key: Key) -> Vec<UnitId> {
        fn remove_mapping<K: std::hash::Hash + Eq>(map: &mut HashMap<K, Key>, from: &K, to: Key) {
            if map.get(from) == Some(&to) {
                map.remove(from);
            }
        }
        let Some(entry) = self.titles.remove(&key) else { return Vec::new() };
        self.memory_bytes -= entry.memory_bytes;
        self.cached_memory_bytes -= entry.cached_memory_bytes;
        let title = entry.title;
        title.segment_patterns.iter().for_each(|it| remove_mapping(&mut self.patterns, it, key));
        title.children.iter().for_each(|child| remove_mapping(&mut self.parents, &child.key, key));
        title.licences.iter().for_each(|licence| remove_mapping(&mut self.licences, licence, key));
        let ids: Vec<_> = self.list_owned_units(&title).collect();
        ids.iter().for_each(|id| self.remove_unit(*id));
        ids
    }

    /// Lists the units that `title` owns. A unit's owner is the last inserted title containing it.
    fn list_owned_units(&self, title: &Title) -> impl Iterator<Item = UnitId> {
        let is_own = |opening: &&Arc<Opening>| {
            self.units.get(&opening.id).is_some_and(|existing| existing.title == opening.title)
        };
        title.openings.iter().filter(is_own).map(|opening| opening.id)
    }

    fn remove_unit(&mut self, id: UnitId) {
        for part in self.units.remove(&id).iter().flat_map(|opening| &opening.parts) {
            if let Some(units) = self.objects.get_mut(&part.key) {
                units.retain(|unit| *unit != id);
                if units.is_empty() {
                    self.objects.remove(&part.key);
                }
            }
        }
    }

    /// Drops the rebuildable segment index of the title `key` if it is large; true if dropped.
    fn drop_large_index(&mut self, key: Key) -> bool {
        let entry = self.titles.get_mut(&key).filter(|entry| entry.title.index.is_large());
        let Some(entry) = entry else { return false };
        let freed = std::mem::take(&mut entry.title.index).estimate_memory();
        (entry.memory_bytes, entry.lacks_index) = (entry.memory_bytes - freed, true);
        self.memory_bytes -= freed;
        true
    }

    /// Evicts titles by CLOCK, in at most `MAX_EVICTION_STEPS` steps, and never `newest`. Titles
    /// with cached units are evicted only if they alone exceed the limit.
    fn evict_titles(&mut self, newest: Key, is_cached: impl Fn(UnitId) -> bool) -> Vec<UnitId> {
        let mut removed = Vec::new();
        for _ in 0..(2 * self.eviction_queue.len()).min(MAX_EVICTION_STEPS) {
            if self.memory_bytes <= self.compute_effective_limit() {
                break;
            }
            let Some(key) = self.eviction_queue.pop_front() else { break };
            let Some(entry) = self.titles.get(&key) else { continue };
            let is_used = entry.is_referenced.swap(false, Relaxed);
            let is_cached = self.list_owned_units(&entry.title).any(&is_cached);
            self.update_cached_memory(key, is_cached);
            let has_capacity = self.cached_memory_bytes + self.limit_bytes / 4
                <= self.limit_bytes.saturating_mul(MAX_LIMIT_MULTIPLIER);
            let is_retained = is_used || key == newest || (is_cached && has_capacity);
            if (!is_used && self.drop_large_index(key)) || is_retained {
                self.eviction_queue.push_back(key);
            } else {
                removed.extend(self.remove_title(key));
            }
        }
        removed
    }

    fn update_cached_memory(&mut self, key: Key, is_cached: bool) {
        let Some(entry) = self.titles.get_mut(&key) else { return };
        let index = &entry.title.index;
        let kept = entry.memory_bytes - if index.is_large() { index.estimate_memory() } else { 0 };
        let cached_bytes = if is_cached { kept } else { 0 };
        self.cached_memory_bytes = self.cached_memory_bytes
            - std::mem::replace(&mut entry.cached_memory_bytes, cached_bytes)
            + cached_bytes;
    }
}
