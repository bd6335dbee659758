//! The catalog behind its lock. Queries return owned values, so callers never hold the lock.

use std::sync::Arc;

use crossbeam_utils::sync::{ShardedLockReadGuard, ShardedLockWriteGuard};
use parking_lot::RwLock;

use crate::catalog::{
    Catalog, LadderEntry, LiveListing, ObjectClassification, Opening, Segment, Title,
    TitleContents, TitleKind,
};
use crate::http::{Key, RangeSpec, RequestTarget, strip_query};
use crate::media::{PathPattern, PlaylistImports};
use crate::policy::UnitId;
use crate::route::RoutedRequest;
use crate::util::GenerationalMap;
use crate::util::per_thread::ReadMostlyLock;

const NAME_GENERATION_BYTES: usize = 4 << 20;
const NAME_OVERHEAD_BYTES: usize = 72;

pub(crate) struct SharedCatalog {
    catalog: ReadMostlyLock<Catalog>,
    /// The names of recently requested standalone objects, which reports identify only by hash.
    standalone_names: RwLock<GenerationalMap<Key, Arc<str>>>,
}

/// The fields of a title that are cheap to copy.
pub(crate) struct CatalogSummary {
    pub name: Arc<str>,
    pub kind: TitleKind,
    pub digest: u64,
    pub changed_at: u64,
    pub lacks_index: bool,
}

impl SharedCatalog {
    pub fn new(catalog: Catalog) -> Self {
        let standalone_names = RwLock::new(GenerationalMap::new(NAME_GENERATION_BYTES));
        Self { catalog: ReadMostlyLock::new(catalog), standalone_names }
    }

    pub(super) fn read(&self) -> ShardedLockReadGuard<'_, Catalog> {
        self.catalog.read()
    }

    pub(super) fn write(&self) -> ShardedLockWriteGuard<'_, Catalog> {
        self.catalog.write()
    }

    pub fn classify_request(
        &self,
        request: &RoutedRequest,
        range_spec: RangeSpec,
    ) -> ObjectClassification {
        let (origin, rules) = (request.context.route().index, &request.context.config().units);
        self.read().classify_target(&request.target(), range_spec, origin, rules)
    }

    /// The media segment that contains byte `offset` of the object of `request`, whether in or
    /// after the opening. `None` for initialization data.
    pub fn locate_segment(&self, request: &RoutedRequest, offset: u64) -> Option<Segment> {
        self.read().locate_segment(request.name(), request.key(), offset)
    }

    pub fn get_segment(&self, rendition: UnitId, position: u32) -> Option<Segment> {
        self.read().get_segment(rendition, position)
    }

    /// The renditions of a root manifest or a file, in the manifest's order.
    pub fn build_ladder(&self, title: Key) -> Vec<LadderEntry> {
        self.read().build_ladder(title)
    }

    /// The name of the root manifest that references the object `name`; `None` if `name` is a root.
    pub fn find_root_manifest(&self, name: &str, key: Key) -> Option<Arc<str>> {
        let target = RequestTarget {
            name: name.into(),
            forwarded: name.into(),
            path: strip_query(name),
            cmcd: None,
            key,
        };
        Some(self.read().find_root_manifest(&target)?.name.clone())
    }

    pub fn get_contents(&self, title: Key) -> Option<TitleContents> {
        TitleContents::from_catalog(&self.read(), title)
    }

    /// The name of the root manifest of the opening `id`, and the label of its rendition.
    pub fn get_title_and_label(&self, id: UnitId) -> Option<(Arc<str>, String)> {
        let catalog = self.read();
        let (root, _) = catalog.list_titles_for_unit(id).next()?;
        let mut renditions =
            TitleContents::from_catalog(&catalog, root.key())?.renditions.into_iter();
        Some((root.name.clone(), renditions.find(|it| it.unit == Some(id))?.info.format_label()))
    }

    /// The titles to parse again so that the object of `request` can be located, root first.
    pub fn list_unindexed_titles(
        &self,
        request: &RoutedRequest,
        range_spec: RangeSpec,
    ) -> Vec<(Arc<str>, TitleKind)> {
        self.read().list_unindexed_titles(&request.target(), range_spec)
    }

    /// Records a reindex attempt for `key`, to bound the retries for an unindexable title.
    pub fn record_reindex_attempt(&self, key: Key) {
        self.read().record_reindex_attempt(key);
    }

    pub fn get_title(&self, key: Key) -> Option<Title> {
        self.read().get_title(key).cloned()
    }

    pub fn get_summary(&self, key: Key) -> Option<CatalogSummary> {
        let catalog = self.read();
        let title @ &Title { ref name, kind, digest, changed_at, .. } = catalog.get_title(key)?;
        Some(CatalogSummary {
            name: name.clone(),
            kind,
            digest,
            changed_at,
            lacks_index: title.lacks_index(),
        })
    }

    /// The digest of an on-demand manifest, if a digest change implies changed media.
    pub fn get_stable_digest(&self, key: Key) -> Option<u64> {
        self.read().get_stable_digest(key)
    }

    /// Clears the digest of a per-viewer manifest, which varies even if the media is unchanged.
    pub fn clear_digest(&self, key: Key) {
        self.write().clear_digest(key);
    }

    pub fn get_opening(&self, id: UnitId) -> Option<Arc<Opening>> {
        self.read().get_opening(id).cloned()
    }

    /// Lists the openings of the manifest `key` and of its child playlists.
    pub fn list_openings(&self, key: Key) -> Vec<Arc<Opening>> {
        self.read().list_openings(key).cloned().collect()
    }

    /// The name of the multivariant playlist that references playlist `name`, and `name`'s imports.
    pub fn find_parent(&self, name: &str) -> Option<(Arc<str>, PlaylistImports)> {
        let (catalog, keys) = (self.read(), [name, strip_query(name)].map(Key::from_name));
        let parent = keys.iter().find_map(|key| catalog.get_parent(*key))?;
        let child = parent.children.iter().find(|child| keys.contains(&child.key));
        Some((parent.name.clone(), child.map(|child| child.to_imports()).unwrap_or_default()))
    }

    /// The keys of a title's manifests and opening parts, and the path patterns of its segments.
    pub fn list_objects(&self, key: Key) -> (Vec<Key>, Vec<PathPattern>) {
        let catalog = self.read();
        let children = catalog.get_title(key).into_iter().flat_map(|title| &title.children);
        let mut keys: Vec<_> = [key].into_iter().chain(children.map(|child| child.key)).collect();
        let titles = keys.iter().filter_map(|key| catalog.get_title(*key));
        let patterns = titles.flat_map(|title| title.segment_patterns.iter().copied()).collect();
        keys.extend(
            catalog.list_openings(key).flat_map(|opening| &opening.parts).map(|part| part.key),
        );
        (keys, patterns)
    }

    /// Records a live playlist fetched at `fetched_at`. Returns the update to send to siblings.
    pub fn record_live_listing(
        &self,
        listing: LiveListing,
        fetched_at: u64,
        now: u64,
    ) -> Option<LiveListing> {
        self.write().record_live_listing(listing, fetched_at, now)
    }

    /// Records the name of a standalone object, which the store may not have.
    pub fn record_standalone_name(&self, name: Arc<str>) {
        let weight = NAME_OVERHEAD_BYTES + name.len();
        self.standalone_names.write().insert_weighted(Key::from_name(&name), name, weight);
    }

    pub fn get_recent_name(&self, id: UnitId) -> Option<Arc<str>> {
        self.standalone_names.read().get(&Key(id.0)).cloned()
    }
}
