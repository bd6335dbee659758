//! A per-thread cache of index lookups, so that a repeated hit takes no shared lock.
//!
//! An entry is inserted under the index lock, and invalidated under it before its `IndexEntry` can
//! change. So it is never stale, and retains no memory that the index does not. Eviction also
//! invalidates the entries that it visits, so the next hit goes to the index and sets `used`.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::chunk::Chunk;
use super::file::BlockContents;

use crate::http::{Head, Key, RangeSpec, Span};
use crate::util::per_thread::{self, PerThread};

/// The hit count at which a thread clones the head, since a shared reference count would cause
/// cache-line contention between cores.
const HOT_ENTRY_HITS: u32 = 64;
/// The maximum number of cloned heads per thread.
const MAX_HEAD_COPIES: usize = 256;
/// The maximum entry count, summed over all threads.
const MAX_ENTRIES: usize = 1 << 18;
const MAX_BLOCKS_PER_ENTRY: usize = 8;

pub(super) struct LookupQuery<F> {
    pub key: Key,
    pub range_spec: RangeSpec,
    pub now: u64,
    pub matches_variant: F,
}

/// A successful lookup. It requires only that some part of the object is stored.
pub(crate) struct StoreHit {
    pub head: Arc<Head>,
    /// The requested range; `None` if it is unsatisfiable.
    pub span: Option<Span>,
    /// The first chunk of `span`, if it is available without disk I/O.
    pub first: Option<Chunk>,
    /// Whether any unit claims a byte range of this object.
    pub claimed: bool,
}

/// A bitmask of the [`ThreadCache`] shards that contain an entry for a key.
#[derive(Default)]
pub(super) struct ThreadMask(u64);

#[derive(Default)]
pub(super) struct ThreadCache(PerThread<Mutex<ThreadCacheShard>>);

#[derive(Default)]
struct ThreadCacheShard {
    entries: HashMap<Key, ThreadCacheEntry>,
    head_copy_count: usize,
}

/// The only variant of a key, with some of its blocks.
struct ThreadCacheEntry {
    head: Arc<Head>,
    blocks: SmallVec<(Span, Arc<BlockContents>), 1>,
    /// The claims that contain the midpoints of `blocks`.
    claims: SmallVec<Span, 1>,
    claimed: bool,
    /// Whether the entire body is stored.
    is_whole: bool,
    hits: u32,
    is_copy: bool,
}

/// The result of an index lookup, for insertion into the [`ThreadCache`].
pub(super) struct IndexHit<'a> {
    pub head: &'a Arc<Head>,
    pub block: Span,
    pub contents: &'a Arc<BlockContents>,
    pub claim: Option<Span>,
    pub claimed: bool,
    pub is_whole: bool,
}

impl ThreadCache {
    /// Looks up `query` in this thread's shard. On `None`, the caller must query the index.
    pub fn lookup(&self, query: &LookupQuery<impl Fn(&Head) -> bool>) -> Option<StoreHit> {
        let LookupQuery { key, range_spec, now, ref matches_variant } = *query;
        let ThreadCacheShard { entries, head_copy_count } = &mut *self.0.get_local_shard().lock();
        let entry = entries.get_mut(&key).filter(|entry| matches_variant(&entry.head))?;
        entry.hits = entry.hits.wrapping_add(1);
        if entry.hits.is_multiple_of(HOT_ENTRY_HITS)
            && !entry.is_copy
            && *head_copy_count < MAX_HEAD_COPIES
        {
            entry.copy_to_thread();
            *head_copy_count += 1;
        }
        let span = entry.head.resolve_range(range_spec)?;
        let contains_span = |block: &Span| block.start <= span.start && span.end <= block.end;
        let (block, contents) = entry.blocks.iter().find(|(block, _)| contains_span(block))?;
        let first = contents.slice(span.start - block.start..span.end - block.start, now)?;
        let (head, claimed) = (entry.head.clone(), entry.claimed);
        Some(StoreHit { head, span: Some(span), first: Some(first), claimed })
    }

    /// The validation and expiry times of `key`, if this thread has it cached as fully stored.
    pub fn get_fresh_period(&self, key: Key) -> Option<std::ops::Range<u64>> {
        let shard = self.0.get_local_shard().lock();
        let freshness = shard.entries.get(&key).filter(|entry| entry.is_whole)?.head.freshness;
        Some(freshness.timing.validated..freshness.expires)
    }

    /// Whether a cached claim contains `offset`. On `false`, the caller must query the index.
    pub fn is_claimed(&self, key: Key, offset: u64) -> bool {
        let shard = self.0.get_local_shard().lock();
        let entry = shard.entries.get(&key);
        entry.is_some_and(|entry| entry.claims.iter().any(|claim| claim.contains(&offset)))
    }

    /// Inserts into the calling thread's shard, and sets its bit in `mask`.
    pub fn insert(&self, hit: IndexHit, mask: &mut ThreadMask) {
        let IndexHit { head, block, contents, claim, claimed, is_whole } = hit;
        mask.0 |= 1 << per_thread::get_shard_index();
        let mut shard = self.0.get_local_shard().lock();
        if shard.entries.len() >= MAX_ENTRIES / per_thread::get_shard_count()
            && !shard.entries.contains_key(&head.key)
        {
            return;
        }
        let entry = shard.entries.entry(head.key).or_insert_with(|| {
            let (head, blocks, claims) = (head.clone(), SmallVec::new(), SmallVec::new());
            ThreadCacheEntry { head, blocks, claims, claimed, is_whole, hits: 0, is_copy: false }
        });
        if entry.blocks.iter().all(|(span, _)| *span != block) {
            entry.blocks.insert(0, (block, contents.clone()));
            entry.blocks.truncate(MAX_BLOCKS_PER_ENTRY);
            entry.claims.splice(..0, claim);
            entry.claims.truncate(MAX_BLOCKS_PER_ENTRY);
        }
    }

    /// Removes `key` from the shards in `mask`, and clears `mask`. Closes no file: the index still
    /// has the contents.
    pub fn invalidate(&self, key: Key, mask: &mut ThreadMask) {
        if mask.0 == 0 {
            return;
        }
        for mut shard in self.0.iter_masked_shards(std::mem::take(&mut mask.0)).map(Mutex::lock) {
            shard.head_copy_count -=
                usize::from(shard.entries.remove(&key).is_some_and(|it| it.is_copy));
        }
    }
}

impl ThreadCacheEntry {
    fn copy_to_thread(&mut self) {
        (self.head, self.is_copy) = (Arc::new(Head::clone(&self.head)), true);
        for (_, contents) in &mut self.blocks {
            if let BlockContents::Memory(shared) = &**contents {
                *contents = Arc::new(BlockContents::Memory(Bytes::from_owner(shared.clone())));
            }
        }
    }
}
