//! The in-memory index of stored bytes and their cost. No I/O: a removed block moves to
//! `to_delete`, and counts against the quota until its file is deleted.

mod claims;
mod eviction;

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::entry_table::EntryTable;
use super::file::{BlockContents, FileStamp};
use super::object::{Block, BlockRef, ObjectIdentity, StoredObject};
use super::thread_cache::ThreadCache;
use crate::http::{Head, Key, Span};

/// The approximate memory use of one cached `Head`, in bytes.
const HEAD_COST_BYTES: u64 = 1792;

pub(super) struct StoreIndex {
    pub entries: EntryTable,
    /// The keys that each unit claims. Omitted if the only key equals the unit's id.
    units: HashMap<u64, Box<[Key]>>,
    /// Maps the key of a live file's range (its URL, a space and the range) to the key of its URL.
    pub live_ranges: HashMap<Key, Key>,
    /// The eviction queue of blocks on disk that may have unclaimed bytes. Entries may be obsolete.
    disk_queue: VecDeque<BlockRef>,
    /// The eviction queue of blocks that are in memory or have an open file.
    memory_queue: VecDeque<BlockRef>,
    /// Claimed blocks that exist only in memory and must be written to disk.
    to_write: HashSet<BlockRef>,
    /// Partly claimed blocks whose unclaimed bytes are being evicted.
    to_trim: HashSet<BlockRef>,
    to_delete: Vec<Block>,
    to_close: Vec<Arc<BlockContents>>,
    pub block_count: usize,
    memory_bytes: u64,
    /// Counts the reads of small blocks while the memory tier is full.
    bypass_clock: u32,
    pub limits: IndexLimits,
}

#[derive(Clone, Copy)]
pub(super) struct IndexLimits {
    pub memory: u64,
    /// The bytes charged against `memory` per open file, which bounds the open file count.
    pub open_file_cost: u64,
    pub variants: usize,
}

impl StoreIndex {
    pub fn new(limits: IndexLimits, thread_cache: Arc<ThreadCache>) -> Self {
        Self {
            entries: EntryTable::new(thread_cache),
            units: HashMap::default(),
            live_ranges: HashMap::default(),
            disk_queue: VecDeque::new(),
            memory_queue: VecDeque::new(),
            to_write: HashSet::default(),
            to_trim: HashSet::default(),
            to_delete: Vec::new(),
            to_close: Vec::new(),
            block_count: 0,
            memory_bytes: 0,
            bypass_clock: 0,
            limits,
        }
    }

    pub fn get_object(&self, head: &Head) -> Option<&StoredObject> {
        self.entries.get(&head.key)?.objects.iter().find(|object| object.matches_head(head))
    }

    /// Whether a file with `head` and `span` is the block `block_ref`. A valid file under the wrong
    /// file name would otherwise be served as that block.
    pub fn contains_block(&self, block_ref: BlockRef, head: &Head, span: &Span) -> bool {
        let is_same = |block: &Block| block.id == block_ref.id && block.span() == *span;
        head.key == block_ref.key
            && self.get_object(head).is_some_and(|object| object.blocks.iter().any(is_same))
    }

    pub fn get_block_mut(&mut self, block_ref: BlockRef) -> Option<&mut Block> {
        let entry = self.entries.get_mut(&block_ref.key)?;
        let (object, block) = entry.find_block(block_ref.id)?;
        Some(&mut entry.objects[object].blocks[block])
    }

    /// Inserts `block`, unless the index has a newer version or a block that contains its span.
    pub fn insert(&mut self, identity: &ObjectIdentity, mut block: Block) -> Option<BlockRef> {
        let key = Key::from_name(identity.name);
        let Some(at) = self.get_or_insert_object(key, identity) else {
            self.queue_deletion(block);
            return None;
        };
        let entry = self.entries.get_mut(&key)?;
        let object = &mut entry.objects[at];
        object.merge_identity(identity);
        if object.is_redundant(&block) {
            self.queue_deletion(block);
            return None;
        }
        let block_ref = BlockRef { key, id: block.id };
        let is_within_claim = entry.claims.iter().any(|claim| block.is_within(&claim.span));
        if block.pages > 0 && !is_within_claim && block.on_disk.mark_queued() {
            self.disk_queue.push_back(block_ref);
        }
        let replaced = object.insert_block(block);
        self.block_count += 1;
        for id in replaced {
            self.remove(BlockRef { key, id });
        }
        self.compact_queues();
        Some(block_ref)
    }

    /// Finds or creates the object. Evicts an older version or, at the limit, the oldest variant.
    fn get_or_insert_object(&mut self, key: Key, new: &ObjectIdentity) -> Option<usize> {
        let objects = self.entries.get(&key).map_or(&[][..], |entry| &entry.objects);
        let victim = match objects.iter().position(|old| old.variant == new.variant) {
            Some(at) if objects[at].matches_body(new.version, new.length) => return Some(at),
            Some(at) if objects[at].validated > new.validated => return None,
            Some(at) => Some(&objects[at]),
            None if objects.len() < self.limits.variants => None,
            None => objects.iter().min_by_key(|old| old.validated),
        };
        if let Some(variant) = victim.map(|object| object.variant) {
            self.remove_objects(key, |object| object.variant == variant);
        }
        self.live_ranges
            .extend(new.name.split_once(' ').map(|(url, _)| (key, Key::from_name(url))));
        Some(self.entries.get_or_insert(key).add_object(new))
    }

    /// Updates the cached `Head` of the matching object, unless the cached one is newer.
    pub fn set_head(&mut self, head: &Arc<Head>) {
        let Some(entry) = self.entries.get_mut(&head.key) else { return };
        if let Some(object) = entry.objects.iter_mut().find(|object| object.matches_head(head)) {
            object.update_head(head);
        }
    }

    /// Caches the `contents` of a block, evicting other blocks to stay within the memory limit.
    pub fn set_contents(
        &mut self,
        block_ref: BlockRef,
        contents: Arc<BlockContents>,
        stamp: FileStamp,
    ) {
        let cost = self.compute_memory_cost(&contents);
        self.shrink_memory_to(self.limits.memory.saturating_sub(cost));
        let Some(block) = self.get_block_mut(block_ref) else {
            return self.to_close.push(contents);
        };
        let old = block.replace_contents(contents, stamp);
        if block.in_memory.mark_queued() {
            self.memory_queue.push_back(block_ref);
        }
        self.memory_bytes += cost;
        self.close_contents(old);
    }

    fn close_contents(&mut self, contents: Option<Arc<BlockContents>>) {
        if let Some(contents) = contents {
            self.memory_bytes -= self.compute_memory_cost(&contents);
            self.to_close.push(contents);
        }
    }

    fn compute_memory_cost(&self, contents: &BlockContents) -> u64 {
        match contents {
            BlockContents::Memory(bytes) => bytes.len() as u64 + HEAD_COST_BYTES,
            BlockContents::File { .. } => self.limits.open_file_cost,
        }
    }

    pub fn remove(&mut self, block_ref: BlockRef) {
        let Some(entry) = self.entries.get_mut(&block_ref.key) else { return };
        let Some((contents, block)) = entry.remove_block(block_ref.id) else { return };
        self.block_count -= 1;
        self.to_write.remove(&block_ref);
        self.to_trim.remove(&block_ref);
        self.close_contents(contents);
        self.queue_deletion(block);
        self.remove_empty_entry(block_ref.key);
    }

    /// Queues the file of `block` for deletion, if it has one. `block` must not be in the index.
    pub fn queue_deletion(&mut self, block: Block) {
        if block.pages > 0 {
            self.to_delete.push(block);
        }
    }

    pub fn has_blocks_to_delete(&self) -> bool {
        !self.to_delete.is_empty()
    }

    pub fn take_blocks_to_delete(&mut self) -> Vec<Block> {
        mem::take(&mut self.to_delete)
    }

    pub fn take_contents_to_close(&mut self) -> Vec<Arc<BlockContents>> {
        mem::take(&mut self.to_close)
    }

    /// Removes the objects of `key` that satisfy `should_remove`, and returns their count.
    pub fn remove_objects(
        &mut self,
        key: Key,
        should_remove: impl Fn(&StoredObject) -> bool,
    ) -> usize {
        let objects = self.entries.get(&key).into_iter().flat_map(|entry| &entry.objects);
        let count = objects.filter(|object| should_remove(object)).count();
        self.remove_blocks(key, |object, _| should_remove(object));
        count
    }

    pub fn remove_blocks(
        &mut self,
        key: Key,
        should_remove: impl Fn(&StoredObject, &Block) -> bool,
    ) {
        let Some(entry) = self.entries.get(&key) else { return };
        let blocks = entry.iter_blocks().filter(|(object, block)| should_remove(object, block));
        let ids = Vec::from_iter(blocks.map(|(_, block)| block.id));
        for id in ids {
            self.remove(BlockRef { key, id });
        }
    }

    fn remove_empty_entry(&mut self, key: Key) {
        let entry = self.entries.get(&key);
        if entry.is_some_and(|entry| entry.objects.is_empty() && entry.claims.is_empty()) {
            self.entries.remove(&key);
            self.live_ranges.remove(&key);
        }
    }
}
