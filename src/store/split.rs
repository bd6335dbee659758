//! Splits blocks at claim boundaries. A claimed block must be on disk, and its unclaimed bytes must
//! remain evictable.
//!
//! A claim never rewrites a file. A partly claimed block is trimmed only when eviction reaches it.
//! Blocks are trimmed one at a time, which bounds memory use to one block.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::Store;
use super::entry_table::IndexEntry;
use super::file::{BlockContents, BlockFile, FileStamp, build_corruption_error};
use super::format::BlockLayout;
use super::object::{Block, BlockRef, ObjectIdentity};
use crate::http::{Head, Key, Span};

impl Store {
    /// Queues the claimed, memory-only blocks in `parts` for the writer thread.
    pub fn schedule_claimed_writes(self: &Arc<Self>, parts: &[(Key, Span)]) {
        let queued =
            parts.iter().filter(|(key, span)| self.index.lock().queue_unwritten_blocks(*key, span));
        if queued.count() > 0 {
            self.wake_writer();
        }
    }

    /// Whether all of the claimed `span` is in files, after attempting to write its memory-only
    /// blocks.
    pub async fn ensure_span_on_disk(self: &Arc<Self>, key: Key, span: Span) -> bool {
        if self.index.lock().queue_unwritten_blocks(key, &span) {
            self.run_disk_task(Self::process_queued_blocks).await;
        }
        let index = self.index.lock();
        let mut objects = index.entries.get(&key).into_iter().flat_map(|entry| &entry.objects);
        objects.any(|object| object.is_span_on_disk(&span))
    }

    /// Writes the blocks in `to_write`, and trims those in `to_trim`. Performs blocking I/O.
    pub(super) fn process_queued_blocks(&self) {
        let _guard = self.claim_write_lock.lock();
        let unwritten = self.index.lock().take_blocks_to_write();
        unwritten.into_iter().for_each(|block_ref| self.write_memory_block(block_ref));
        self.trim_queued_blocks();
    }

    /// Trims the blocks in `to_trim`, and returns whether there were any. Blocking I/O.
    pub(super) fn trim_queued_blocks(&self) -> bool {
        let _guard = self.trim_lock.lock();
        let queued = self.index.lock().take_blocks_to_trim();
        queued.iter().for_each(|block_ref| self.trim_block(*block_ref));
        !queued.is_empty()
    }

    /// Writes a block of the memory tier as files, split at claim boundaries.
    fn write_memory_block(&self, block_ref: BlockRef) {
        let Ok((head, span, bytes)) = self.read_whole_block(block_ref) else { return };
        let mut subranges = self.index.lock().split_at_claims(block_ref.key, &span);
        // Claimed parts are written first, in case the capacity is exhausted.
        subranges.sort_by_key(|(_, claimed)| !claimed);
        let (mut written, mut is_complete) = (Vec::new(), true);
        for (subrange, claimed) in subranges {
            let block = self.write_block(&head, &subrange, &[slice_span(&bytes, &span, &subrange)]);
            is_complete &= block.is_some() || !claimed;
            written.extend(block);
        }
        self.replace_block(block_ref, &head, written, is_complete);
    }

    /// Replaces a block file with files of only its claimed bytes. They reuse its reserved
    /// capacity, so nothing is evicted. During the rewrite the block is served from memory.
    fn trim_block(&self, block_ref: BlockRef) {
        let (head, span, bytes) = match self.read_whole_block(block_ref) {
            Ok(block) => block,
            Err(error) => return self.discard_block(block_ref, &error),
        };
        let subranges = self.index.lock().split_at_claims(block_ref.key, &span);
        let files = subranges.into_iter().filter(|(_, claimed)| *claimed).map(|(subrange, _)| {
            let chunks = [slice_span(&bytes, &span, &subrange)];
            let prefix = BlockLayout::encode_prefix(&head, &subrange, &chunks)?;
            let file_size = (prefix.len() + chunks[0].len()) as u64;
            let block = Block::new(self.allocate_block_id(), &subrange, file_size);
            Some((block, Bytes::from(prefix), chunks))
        });
        let Some(files) = files.collect::<Option<Vec<_>>>() else { return };
        let charge: u64 = files.iter().map(|(block, ..)| block.disk_bytes()).sum();

        let (mut quota, mut index) = (self.quota.lock(), self.index.lock());
        let is_smaller =
            index.get_block_mut(block_ref).is_some_and(|old| charge < old.disk_bytes());
        if !is_smaller {
            return;
        }
        index.remove(block_ref);
        let block = Block::new(self.allocate_block_id(), &span, 0);
        let in_memory = index.insert(&ObjectIdentity::from_head(&head), block);
        if let Some(in_memory) = in_memory {
            let contents = Arc::new(BlockContents::Memory(bytes));
            index.set_contents(in_memory, contents, FileStamp::default());
            index.set_head(&head);
        }
        drop(index);
        let usage = quota.usage.bytes;
        self.close_files();
        self.delete_removed_files(&mut quota);
        // A file that could not be deleted still counts against the quota.
        let Some(in_memory) = in_memory.filter(|_| quota.usage.bytes + charge <= usage) else {
            return;
        };
        files.iter().for_each(|(block, ..)| quota.charge_file(block.disk_bytes()));
        drop(quota);

        let file_count = files.len();
        let written = Vec::from_iter(files.into_iter().filter_map(|(block, prefix, chunks)| {
            self.write_reserved_block(block_ref.key, block, &prefix, &chunks)
        }));
        let is_complete = written.len() == file_count;
        self.replace_block(in_memory, &head, written, is_complete);
    }

    /// Replaces the in-memory block `old` with `written`, if `is_complete`.
    fn replace_block(&self, old: BlockRef, head: &Head, written: Vec<Block>, is_complete: bool) {
        let mut index = self.index.lock();
        // If `old` is no longer in the index, it may have been purged.
        if is_complete && index.get_block_mut(old).is_some() {
            index.remove(old);
            for block in written {
                index.insert(&ObjectIdentity::from_head(head), block);
            }
        } else {
            written.into_iter().for_each(|block| index.queue_deletion(block));
        }
        drop(index);
        self.clean_up_files();
    }

    fn read_whole_block(&self, block_ref: BlockRef) -> io::Result<(Arc<Head>, Span, Bytes)> {
        let invalid = || build_corruption_error("invalid head or body");
        let (head, length, span, contents) = {
            let index = self.index.lock();
            let mut blocks =
                index.entries.get(&block_ref.key).into_iter().flat_map(IndexEntry::iter_blocks);
            let (object, block) =
                blocks.find(|(_, it)| it.id == block_ref.id).ok_or_else(invalid)?;
            (object.head.clone(), object.length, block.span(), block.contents().cloned())
        };
        if let (Some(head), Some(BlockContents::Memory(bytes))) = (&head, contents.as_deref()) {
            return Ok((head.clone(), span, bytes.clone()));
        }
        let file = BlockFile::open(&self.directory.block_path(block_ref.id))?;
        let file_head = Head { length, ..self.read_head(&file)? };
        if file_head.key != block_ref.key
            || file.layout.span != span
            || head.as_ref().is_some_and(|head| !head.has_same_body(&file_head))
        {
            return Err(invalid());
        }
        let body = match file.into_contents(&file_head.name, FileStamp::default(), 0)? {
            BlockContents::Memory(bytes) => Ok(bytes),
            BlockContents::File { body, .. } => body.read().map_err(|_| invalid()),
        };
        Ok((head.unwrap_or_else(|| Arc::new(file_head)), span, body?))
    }
}

/// Slices `bytes`, which covers `span`, to `subrange`.
fn slice_span(bytes: &Bytes, span: &Span, subrange: &Span) -> Bytes {
    bytes.slice((subrange.start - span.start) as usize..(subrange.end - span.start) as usize)
}
