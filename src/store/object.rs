//! The index's metadata for one object and its blocks.

use std::mem;
use std::num::NonZeroU32;
use std::sync::Arc;

use smallvec::SmallVec;

use super::file::{BlockContents, FileStamp};
use crate::http::{BodyVersion, Head, Key, Span};

/// Files occupy whole pages, so disk usage is rounded up to this size.
pub(super) const PAGE_BYTES: u64 = 4096;

/// One variant of a cached object. `head` is `Some` only while a block has `contents`.
pub(super) struct StoredObject {
    pub variant: u64,
    pub version: BodyVersion,
    /// `None` while a chunked body is being received; the object is not served until then.
    pub length: Option<u64>,
    pub validated: u64,
    pub expires: u64,
    pub head: Option<Arc<Head>>,
    /// Sorted by `start`. Blocks may overlap, but none contains another.
    pub blocks: SmallVec<Block, 1>,
}

/// A contiguous range of an object: in a file, in memory, or both.
pub(super) struct Block {
    pub id: u64,
    pub start: u64,
    pub length: u32,
    /// The file size in pages; 0 for a memory-only block.
    pub pages: u16,
    file_stamp: FileStamp,
    contents: Option<Arc<BlockContents>>,
    pub on_disk: ClockBits,
    pub in_memory: ClockBits,
    /// The index's `bypass_clock` when the block last bypassed the memory tier.
    bypassed_at: Option<NonZeroU32>,
}

/// A block's state in a second-chance queue.
#[derive(Clone, Copy, Default)]
pub(super) struct ClockBits {
    queued: bool,
    used: bool,
}

/// Identifies a block for as long as it exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct BlockRef {
    pub key: Key,
    pub id: u64,
}

/// Identifies the object to which a new block belongs.
pub(super) struct ObjectIdentity<'a> {
    pub name: &'a str,
    pub variant: u64,
    pub version: BodyVersion,
    pub length: Option<u64>,
    pub validated: u64,
    pub expires: u64,
}

impl<'a> ObjectIdentity<'a> {
    pub fn from_head(head: &'a Head) -> Self {
        let Head { name, version, length, freshness, .. } = head;
        Self {
            name,
            variant: head.variant.id(),
            version: *version,
            length: *length,
            validated: freshness.timing.validated,
            expires: freshness.expires,
        }
    }
}

impl ClockBits {
    /// Returns whether the caller must add the block to the queue, since it is not there yet.
    pub fn mark_queued(&mut self) -> bool {
        !mem::replace(&mut self.queued, true)
    }

    pub fn mark_dequeued(&mut self) {
        self.queued = false;
    }

    /// Clears the `used` bit, and returns whether it was set.
    pub fn take_used_bit(&mut self) -> bool {
        mem::take(&mut self.used)
    }
}

impl Block {
    /// `file_size` is zero for a block that has no file.
    pub fn new(id: u64, span: &Span, file_size: u64) -> Self {
        Self {
            id,
            start: span.start,
            length: (span.end - span.start) as u32,
            pages: file_size.div_ceil(PAGE_BYTES) as u16,
            file_stamp: FileStamp::default(),
            contents: None,
            on_disk: ClockBits::default(),
            in_memory: ClockBits::default(),
            bypassed_at: None,
        }
    }

    pub fn with_stamp(self, file_stamp: FileStamp) -> Self {
        Self { file_stamp, ..self }
    }

    /// The block file's stamp when its checksum was last known to be valid.
    pub fn file_stamp(&self) -> FileStamp {
        self.file_stamp
    }

    pub fn contents(&self) -> Option<&Arc<BlockContents>> {
        self.contents.as_ref()
    }

    /// Sets `contents` and `stamp`, and returns the previous contents.
    pub fn replace_contents(
        &mut self,
        contents: Arc<BlockContents>,
        stamp: FileStamp,
    ) -> Option<Arc<BlockContents>> {
        self.file_stamp = stamp;
        self.contents.replace(contents)
    }

    pub fn mark_used(&mut self) {
        (self.on_disk.used, self.in_memory.used) = (true, true);
    }

    /// Sets `bypassed_at` to `now`, and returns the `bypass_clock` ticks since the last bypass.
    pub fn record_bypass(&mut self, now: u32) -> Option<u32> {
        mem::replace(&mut self.bypassed_at, NonZeroU32::new(now))
            .map(|previous| now.wrapping_sub(previous.get()))
    }

    pub fn span(&self) -> Span {
        self.start..self.start + u64::from(self.length)
    }

    pub fn disk_bytes(&self) -> u64 {
        u64::from(self.pages) * PAGE_BYTES
    }

    pub fn is_within(&self, span: &Span) -> bool {
        span.start <= self.start && self.span().end <= span.end
    }

    /// Whether the block overlaps `span`. An empty body's block is treated as `0..1`.
    pub fn overlaps(&self, span: &Span) -> bool {
        self.start < span.end && span.start < self.span().end.max(1)
    }
}

impl StoredObject {
    /// Creates an object with no blocks. [`Self::merge_identity`] sets its freshness.
    pub fn new(identity: &ObjectIdentity) -> Self {
        let ObjectIdentity { variant, version, length, .. } = *identity;
        let blocks = SmallVec::new();
        Self { variant, version, length, validated: 0, expires: 0, head: None, blocks }
    }

    /// Caches `head`, if a block has `contents` and the object has no newer head.
    pub fn update_head(&mut self, head: &Arc<Head>) {
        let validated = head.freshness.timing.validated;
        self.merge_identity(&ObjectIdentity::from_head(head));
        if self.has_contents()
            && self.head.as_ref().is_none_or(|old| old.freshness.timing.validated <= validated)
        {
            self.head = Some(if head.length == self.length {
                head.clone()
            } else {
                Arc::new(Head { length: self.length, ..Head::clone(head) })
            });
        }
    }

    fn has_contents(&self) -> bool {
        self.blocks.iter().any(|block| block.contents.is_some())
    }

    /// Whether a block already covers `new`. A block on disk replaces an in-memory block with the
    /// same span.
    pub fn is_redundant(&self, new: &Block) -> bool {
        let is_replaced = |old: &Block| old.pages == 0 && new.pages > 0 && old.span() == new.span();
        self.blocks.iter().any(|old| new.is_within(&old.span()) && !is_replaced(old))
    }

    /// Returns the ids of the blocks that `block` contains, which the caller must remove.
    pub fn insert_block(&mut self, block: Block) -> SmallVec<u64, 2> {
        let span = block.span();
        let replaced =
            self.blocks.iter().filter(|old| old.is_within(&span)).map(|old| old.id).collect();
        self.blocks.insert(self.blocks.partition_point(|old| old.start < span.start), block);
        replaced
    }

    /// Removes the block at `index`. Returns its contents separately, for separate release.
    pub fn remove_block(&mut self, index: usize) -> (Option<Arc<BlockContents>>, Block) {
        let mut block = self.blocks.remove(index);
        (block.contents.take(), block)
    }

    /// Takes the `contents` of block `index`, and drops `head` if no other block has contents.
    pub fn unload_block(&mut self, index: usize) -> Option<Arc<BlockContents>> {
        self.blocks[index].in_memory.mark_dequeued();
        let contents = self.blocks[index].contents.take();
        if !self.has_contents() {
            self.head = None;
        }
        contents
    }

    pub fn matches_head(&self, head: &Head) -> bool {
        self.variant == head.variant.id() && self.matches_body(head.version, head.length)
    }

    pub fn matches_body(&self, version: BodyVersion, length: Option<u64>) -> bool {
        self.version == version && self.length.zip(length).is_none_or(|(a, b)| a == b)
    }

    /// Copies the length from `identity` if unknown, and its timestamps unless they are older.
    pub fn merge_identity(&mut self, identity: &ObjectIdentity) {
        self.length = self.length.or(identity.length);
        if identity.validated >= self.validated {
            (self.validated, self.expires) = (identity.validated, identity.expires);
        }
    }

    /// The index of the block that contains `offset` and extends furthest.
    pub fn find_block_at(&self, offset: u64) -> Option<usize> {
        let at = self.blocks.partition_point(|block| block.start <= offset).checked_sub(1)?;
        (offset < self.blocks[at].span().end).then_some(at)
    }

    /// The end of the contiguous stored range that begins at `span.start`, at most `span.end`.
    pub fn find_run_end(&self, span: &Span) -> u64 {
        let mut end = span.start;
        while let Some(at) = self.find_block_at(end).filter(|_| end < span.end) {
            end = self.blocks[at].span().end;
        }
        end.min(span.end)
    }

    /// Whether block files on disk cover all of `span`, clamped to the object's length.
    pub fn is_span_on_disk(&self, span: &Span) -> bool {
        let Some(length) = self.length else { return false };
        let files = self.blocks.iter().filter(|block| block.pages > 0);
        let extend_end =
            |at: u64, block: &Block| if block.start <= at { at.max(block.span().end) } else { at };
        files.fold(span.start, extend_end) >= span.end.min(length)
    }

    /// The start of the first block after `offset`.
    pub fn find_next_block_start(&self, offset: u64) -> Option<u64> {
        self.blocks
            .get(self.blocks.partition_point(|block| block.start <= offset))
            .map(|block| block.start)
    }

    /// The first block on disk, whose file stores the object's authoritative `Head`.
    pub fn find_head_block(&self) -> Option<&Block> {
        self.blocks.iter().find(|block| block.pages > 0)
    }
}
