//! Selects the titles that must be parsed again to build their segment index.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Catalog, CatalogEntry, TitleKind};
use crate::http::{Key, RangeSpec, RequestTarget};

/// After this many incomplete reindex attempts, a title is skipped until its next fetch.
const MAX_REINDEX_ATTEMPTS: u8 = 3;

impl Catalog {
    /// The names and kinds of the titles to parse again for `target`, root first.
    pub fn list_unindexed_titles(
        &self,
        target: &RequestTarget,
        range_spec: RangeSpec,
    ) -> Vec<(Arc<str>, TitleKind)> {
        let (_, key) = self.find_class_and_title(target, range_spec, 0, &[]);
        let entries = self.find_unindexed_entries(key);
        entries.map(|entry| (entry.title.name.clone(), entry.title.kind)).collect()
    }

    pub fn record_reindex_attempt(&self, key: Key) {
        if let Some(entry) = self.titles.get(&key) {
            entry
                .reindex_attempts
                .store(entry.reindex_attempts.load(Relaxed).saturating_add(1), Relaxed);
        }
    }

    /// The entries of the parent of `key` and of `key` itself, if they need reindexing.
    pub(super) fn find_unindexed_entries(&self, key: Key) -> impl Iterator<Item = &CatalogEntry> {
        let keys = self.parents.get(&key).copied().into_iter().chain([key]);
        keys.filter_map(|key| self.titles.get(&key)).filter(|entry| entry.needs_reindex())
    }
}

impl CatalogEntry {
    fn needs_reindex(&self) -> bool {
        self.lacks_index && self.reindex_attempts.load(Relaxed) < MAX_REINDEX_ATTEMPTS
    }
}
