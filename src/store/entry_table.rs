//! The store index's hash table, sharded so that resizing or listing it barely delays cache hits.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::file::BlockContents;
use super::object::{Block, ObjectIdentity, StoredObject};
use super::thread_cache::{ThreadCache, ThreadMask};
use crate::http::{Key, Span};
use crate::util::text;

pub(super) const SHARD_COUNT: usize = 256;
/// The length to which indexed names are truncated, to bound memory use for long URLs.
pub(crate) const MAX_INDEXED_NAME_BYTES: usize = 256;

/// The objects and claimed byte ranges of one key. Claims may exist before any bytes are stored.
#[derive(Default)]
pub(super) struct IndexEntry {
    pub name: Option<Arc<str>>,
    pub objects: SmallVec<StoredObject, 1>,
    pub claims: SmallVec<SpanClaim, 1>,
    pub thread_mask: ThreadMask,
}

pub(super) struct SpanClaim {
    pub unit: u64,
    pub span: Span,
}

impl IndexEntry {
    pub fn is_claimed(&self, block: &Block) -> bool {
        self.claims.iter().any(|claim| block.overlaps(&claim.span))
    }

    pub fn add_claim(&mut self, unit: u64, span: Span) {
        self.claims.push(SpanClaim { unit, span });
    }

    /// Removes and returns the claims of `unit`.
    pub fn take_claims(&mut self, unit: u64) -> SmallVec<SpanClaim, 1> {
        // Partition in one pass: a file may have one claim and one block per segment.
        let taken;
        (taken, self.claims) =
            std::mem::take(&mut self.claims).into_iter().partition(|claim| claim.unit == unit);
        taken
    }

    /// Adds an object with no blocks, and returns its index.
    pub fn add_object(&mut self, identity: &ObjectIdentity) -> usize {
        self.name.get_or_insert_with(|| {
            text::truncate_text(identity.name, MAX_INDEXED_NAME_BYTES).into()
        });
        self.objects.push(StoredObject::new(identity));
        self.objects.len() - 1
    }

    pub fn iter_blocks(&self) -> impl Iterator<Item = (&StoredObject, &Block)> {
        self.objects
            .iter()
            .flat_map(|object| object.blocks.iter().map(move |block| (object, block)))
    }

    /// The index of the object that has block `id`, and the block's index in that object.
    pub fn find_block(&self, id: u64) -> Option<(usize, usize)> {
        let mut objects = self.objects.iter().enumerate();
        objects.find_map(|(index, object)| {
            Some((index, object.blocks.iter().position(|it| it.id == id)?))
        })
    }

    /// Removes block `id`, and its object if that has no other block.
    pub fn remove_block(&mut self, id: u64) -> Option<(Option<Arc<BlockContents>>, Block)> {
        let (object, block) = self.find_block(id)?;
        let removed = self.objects[object].remove_block(block);
        if self.objects[object].blocks.is_empty() {
            self.objects.remove(object);
        }
        Some(removed)
    }
}

/// Every method that can modify an entry first invalidates it in [`ThreadCache`].
pub(super) struct EntryTable {
    shards: Box<[HashMap<Key, Box<IndexEntry>>; SHARD_COUNT]>,
    thread_cache: Arc<ThreadCache>,
}

fn select_shard(key: Key) -> usize {
    key.0 as usize % SHARD_COUNT
}

impl EntryTable {
    pub fn new(thread_cache: Arc<ThreadCache>) -> Self {
        Self { shards: Box::new(std::array::from_fn(|_| HashMap::default())), thread_cache }
    }

    pub fn get(&self, key: &Key) -> Option<&IndexEntry> {
        self.shards[select_shard(*key)].get(key).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, key: &Key) -> Option<&mut IndexEntry> {
        let entry = self.shards[select_shard(*key)].get_mut(key)?;
        self.thread_cache.invalidate(*key, &mut entry.thread_mask);
        Some(entry)
    }

    /// Skips `ThreadCache` invalidation. Only for setting `used` bits and `thread_mask`.
    pub fn get_mut_for_lookup(&mut self, key: &Key) -> Option<&mut IndexEntry> {
        self.shards[select_shard(*key)].get_mut(key).map(Box::as_mut)
    }

    pub fn get_or_insert(&mut self, key: Key) -> &mut IndexEntry {
        let entry = self.shards[select_shard(key)].entry(key).or_default();
        self.thread_cache.invalidate(key, &mut entry.thread_mask);
        entry
    }

    pub fn remove(&mut self, key: &Key) {
        self.get_mut(key);
        self.shards[select_shard(*key)].remove(key);
    }

    pub fn list_shard_keys(&self, shard: usize) -> Vec<Key> {
        self.shards[shard].keys().copied().collect()
    }
}
