//! Second-chance eviction. A block that a unit claims is never evicted; any other is evicted if it
//! has not been used since it last reached the front of its queue.

use std::mem;

use foldhash::HashSet;

use super::StoreIndex;
use crate::store::file::MAX_SMALL_BLOCK_BYTES;
use crate::store::object::{Block, BlockRef};

impl StoreIndex {
    /// Moves unclaimed blocks to `to_delete` until they total `bytes` or the queue is empty. Also
    /// moves partly claimed blocks to `to_trim`, until their trimmable size totals `bytes`.
    pub fn evict_blocks(&mut self, bytes: u64) {
        let mut freed: u64 = self.to_delete.iter().map(|block| block.disk_bytes()).sum();
        let (mut trimmed, mut deferred) = (0, Vec::new());
        while freed < bytes
            && let Some(block_ref) = self.disk_queue.pop_front()
        {
            let Some(entry) = self.entries.get(&block_ref.key) else { continue };
            let Some((object, block)) = entry.find_block(block_ref.id) else { continue };
            let block = &entry.objects[object].blocks[block];
            let claimed = entry.is_claimed(block);
            let trimmable =
                claimed.then(|| self.count_trimmable_bytes(block_ref.key, &block.span())).flatten();
            let Some(block) = self.get_block_mut(block_ref) else { continue };
            if claimed && trimmable.is_none() {
                block.on_disk.mark_dequeued();
            } else if block.on_disk.take_used_bit() {
                self.disk_queue.push_back(block_ref);
            } else if !claimed {
                freed += block.disk_bytes();
                self.remove(block_ref);
            } else if trimmed < bytes {
                block.on_disk.mark_dequeued();
                trimmed += trimmable.unwrap_or(0);
                self.to_trim.insert(block_ref);
            } else {
                deferred.push(block_ref);
            }
        }
        self.disk_queue.extend(deferred);
    }

    pub fn take_blocks_to_trim(&mut self) -> HashSet<BlockRef> {
        mem::take(&mut self.to_trim)
    }

    /// Orders the eviction queue by block id, which is the order in which the blocks were written.
    pub fn sort_disk_queue(&mut self) {
        self.disk_queue.make_contiguous().sort_unstable_by_key(|block_ref| block_ref.id);
    }

    /// Whether a small block should be served without entering the memory tier. A full tier admits
    /// a block only if it was also read recently, so a scan causes no evictions.
    pub fn should_bypass_memory(&mut self, block_ref: BlockRef) -> bool {
        if self.memory_bytes + 2 * MAX_SMALL_BLOCK_BYTES <= self.limits.memory {
            return false;
        }
        self.bypass_clock = self.bypass_clock.wrapping_add(1);
        let (now, recency_window) = (self.bypass_clock, self.memory_queue.len() / 8 + 1);
        let is_small = |block: &&mut Block| u64::from(block.length) <= MAX_SMALL_BLOCK_BYTES;
        let Some(block) = self.get_block_mut(block_ref).filter(is_small) else { return false };
        block.record_bypass(now).is_none_or(|age| age as usize > recency_window)
    }

    /// Closes files and evicts from the memory tier until `memory_bytes` is at most `memory`.
    pub fn shrink_memory_to(&mut self, memory: u64) {
        while self.memory_bytes > memory {
            let Some(block_ref) = self.memory_queue.pop_front() else { return };
            let Some(entry) = self.entries.get_mut(&block_ref.key) else { continue };
            let Some((object, at)) = entry.find_block(block_ref.id) else { continue };
            let object = &mut entry.objects[object];
            let block = &mut object.blocks[at];
            if block.in_memory.take_used_bit() {
                self.memory_queue.push_back(block_ref);
            } else if block.pages == 0 {
                self.remove(block_ref);
            } else {
                let contents = object.unload_block(at);
                self.close_contents(contents);
            }
        }
    }

    /// Removes deleted blocks from each queue whose length exceeds twice `block_count`.
    pub fn compact_queues(&mut self) {
        for queue in [&mut self.disk_queue, &mut self.memory_queue] {
            if queue.len() > 2 * self.block_count + 64 {
                queue.retain(|it| {
                    self.entries.get(&it.key).and_then(|entry| entry.find_block(it.id)).is_some()
                });
            }
        }
    }
}
