//! Ranges of a large file that has no strong validator. Two such ranges may be of different bodies,
//! so each is stored under its own name, and serves only requests that it contains.

use std::sync::Arc;

use moka::sync::Cache;

use crate::coordinator::MAX_STANDALONE_UNIT_BYTES;
use crate::http::{Head, Key, RangeSpec, Span};
use crate::util::build_lru;

/// The maximum number of tracked byte ranges, in total and per file.
const MAX_TOTAL_RANGES: u64 = 200_000;
const MAX_RANGES_PER_FILE: usize = 4096;
/// The maximum number of ranges that one lookup tries.
const MAX_CANDIDATES: usize = 4;
/// The cache weight of a file entry's memory overhead, where one range has weight 1.
const FILE_WEIGHT: u32 = 8;

pub(super) struct UnvalidatedRanges(Cache<Key, Arc<FileRanges>>);

struct FileRanges {
    length: u64,
    /// The byte ranges and their cache keys, newest first. The store may have evicted any of them.
    spans: Vec<(Span, Key)>,
}

/// The head under which `span` is stored, if it is an unvalidated range. A range at offset 0 keeps
/// the file's name, and a small file is fetched whole instead.
pub(super) fn derive_range_head(head: &Head, span: &Span) -> Option<Arc<Head>> {
    let is_unvalidated =
        !head.version.strong && span.start > 0 && head.length > Some(MAX_STANDALONE_UNIT_BYTES);
    // Append the range after a space, since a purge matches the name up to the first space.
    let name = || format!("{} excerpt={}-{}", head.name, span.start, span.end).into();
    is_unvalidated.then(|| Arc::new(head.with_name(name())))
}

impl UnvalidatedRanges {
    pub fn new() -> Self {
        let weigh = |_: &Key, file: &Arc<FileRanges>| FILE_WEIGHT + file.spans.len() as u32;
        Self(build_lru(MAX_TOTAL_RANGES).weigher(weigh).build())
    }

    /// Records a range of the file `key`. Discards ranges recorded for a different file length.
    pub fn record_range(&self, key: Key, range_head: &Head, span: &Span) {
        let length = range_head.length.unwrap_or(0);
        self.0.entry(key).and_upsert_with(|old| {
            let old = old.map(|old| old.into_value()).filter(|old| old.length == length);
            let others = old.iter().flat_map(|old| &old.spans).filter(|(old, _)| old != span);
            let spans = [(span.clone(), range_head.key)].into_iter().chain(others.cloned());
            Arc::new(FileRanges { length, spans: spans.take(MAX_RANGES_PER_FILE).collect() })
        });
    }

    /// The keys of the recorded ranges that contain all of `range_spec`.
    pub fn find_containing_ranges(&self, key: Key, range_spec: RangeSpec) -> Vec<Key> {
        let file = (!range_spec.is_whole_body()).then(|| self.0.get(&key)).flatten();
        let Some((requested, file)) =
            file.and_then(|file| Some((range_spec.resolve_span(file.length)?, file)))
        else {
            return Vec::new();
        };
        let contains =
            |(span, _): &&(Span, Key)| span.start <= requested.start && requested.end <= span.end;
        file.spans.iter().filter(contains).take(MAX_CANDIDATES).map(|(_, key)| *key).collect()
    }

    /// Removes the ranges of the file `key`, and returns their keys.
    pub fn remove_file(&self, key: Key) -> Vec<Key> {
        let file = self.0.remove(&key);
        file.iter().flat_map(|file| &file.spans).map(|(_, key)| *key).collect()
    }

    /// Removes the file's ranges if `head.length` differs from the recorded length.
    pub fn check_length(&self, head: &Head) {
        if self.0.get(&head.key).is_some_and(|file| Some(file.length) != head.length) {
            self.0.invalidate(&head.key);
        }
    }
}
