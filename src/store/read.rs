//! Looks up objects and reads their bytes. A corrupt block is a miss.

use std::io;
use std::sync::Arc;

use super::file::{BlockContents, BlockFile, FileStamp, ReadMode, build_corruption_error};
use super::object::{Block, BlockRef};
use super::thread_cache::{IndexHit, LookupQuery, StoreHit};
use super::{Chunk, Store};
use crate::http::{Head, Key, RangeSpec, Span};
use crate::util::clock;

/// The outcome of a lookup that does not wait for the disk.
pub(crate) enum LookupResult {
    StoreHit(StoreHit),
    Missing,
    /// A variant's `Head` is not in memory, and must be read from this block's file.
    ColdBlock(ColdBlock),
}

/// A block whose file must be opened before it can be read.
pub(crate) struct ColdBlock {
    block_ref: BlockRef,
    verified_stamp: FileStamp,
}

impl ColdBlock {
    fn new(key: Key, block: &Block) -> Self {
        Self { block_ref: BlockRef { key, id: block.id }, verified_stamp: block.file_stamp() }
    }
}

/// A block to read, with its state as copied under the index lock.
struct BlockRead {
    cold: ColdBlock,
    within: Span,
    contents: Option<Arc<BlockContents>>,
}

impl BlockRead {
    fn new(key: Key, block: &mut Block, span: &Span) -> Self {
        block.mark_used();
        Self {
            cold: ColdBlock::new(key, block),
            within: span.start - block.start..span.end.min(block.span().end) - block.start,
            contents: block.contents().cloned(),
        }
    }

    fn try_slice(&self, now: u64) -> Option<Chunk> {
        self.contents.as_ref()?.slice(self.within.clone(), now)
    }
}

impl Store {
    /// The newest variant that satisfies `matches_variant`, without waiting for the disk.
    pub fn lookup(
        &self,
        key: Key,
        range_spec: RangeSpec,
        now: u64,
        matches_variant: impl Fn(&Head) -> bool,
    ) -> LookupResult {
        let query = LookupQuery { key, range_spec, now, matches_variant };
        let mut lookup = self.lookup_stored_object(&query);
        if let LookupResult::StoreHit(found) = &mut lookup {
            self.expire_invalidated_head(&mut found.head);
        }
        lookup
    }

    fn lookup_stored_object(&self, query: &LookupQuery<impl Fn(&Head) -> bool>) -> LookupResult {
        if let Some(found) = self.thread_cache.lookup(query) {
            return LookupResult::StoreHit(found);
        }
        let cold = match self.lookup_in_memory(query) {
            LookupResult::ColdBlock(cold) => cold,
            found => return found,
        };
        if self.index.lock().should_bypass_memory(cold.block_ref)
            && let Some(found) = self.read_bypassing_memory(&cold, query.range_spec, query.now)
            && (query.matches_variant)(&found.head)
        {
            return LookupResult::StoreHit(found);
        }
        match self.try_open_block(&cold) {
            Some(_) => self.lookup_in_memory(query),
            None => LookupResult::ColdBlock(cold),
        }
    }

    /// Reads an object that is one small block from the page cache, bypassing the memory tier.
    fn read_bypassing_memory(
        &self,
        cold: &ColdBlock,
        range_spec: RangeSpec,
        now: u64,
    ) -> Option<StoreHit> {
        let file = self.try_open_file(cold)?;
        let head =
            self.read_head(&file).ok().filter(|head| head.length == Some(file.layout.span.end))?;
        let claimed = {
            let index = self.index.lock();
            index.contains_block(cold.block_ref, &head, &(0..head.length?)).then_some(())?;
            !index.entries.get(&head.key)?.claims.is_empty()
        };
        let contents = file.into_contents(&head.name, cold.verified_stamp, now).ok()?;
        let span = head.resolve_range(range_spec);
        let first = span.clone().and_then(|span| contents.slice(span, now));
        Some(StoreHit { head: Arc::new(head), span, first, claimed })
    }

    fn lookup_in_memory(&self, query: &LookupQuery<impl Fn(&Head) -> bool>) -> LookupResult {
        let LookupQuery { key, range_spec, now, ref matches_variant } = *query;
        let mut index = self.index.lock();
        let Some(entry) = index.entries.get_mut_for_lookup(&key) else {
            return LookupResult::Missing;
        };
        let (claimed, is_only_variant) = (!entry.claims.is_empty(), entry.objects.len() == 1);
        let complete = entry.objects.iter_mut().filter(|object| object.length.is_some());
        let candidates =
            complete.filter(|object| object.head.as_deref().is_none_or(matches_variant));
        let Some(object) = candidates.max_by_key(|object| object.validated) else {
            return LookupResult::Missing;
        };
        let Some(head) = object.head.clone() else {
            let cold = object.find_head_block().map(|block| ColdBlock::new(key, block));
            return cold.map_or(LookupResult::Missing, LookupResult::ColdBlock);
        };
        let span = head.resolve_range(range_spec);
        let block_read = span.as_ref().and_then(|span| {
            let at = object.find_block_at(span.start)?;
            let block = &object.blocks[at];
            if let Some(contents) = block.contents().filter(|_| is_only_variant) {
                let is_whole =
                    object.length.is_some_and(|length| object.find_run_end(&(0..length)) == length);
                let middle = block.start.midpoint(block.span().end);
                let claim =
                    entry.claims.iter().map(|it| it.span.clone()).find(|it| it.contains(&middle));
                let block = block.span();
                let hit = IndexHit { claim, head: &head, block, contents, claimed, is_whole };
                self.thread_cache.insert(hit, &mut entry.thread_mask);
            }
            Some(BlockRead::new(key, &mut object.blocks[at], span))
        });
        drop(index);
        let first = block_read.and_then(|block_read| block_read.try_slice(now));
        LookupResult::StoreHit(StoreHit { head, span, first, claimed })
    }

    /// As [`Self::lookup`], but reads heads from the disk as needed.
    pub async fn find_object(
        self: &Arc<Self>,
        key: Key,
        range_spec: RangeSpec,
        matches_variant: impl Fn(&Head) -> bool,
    ) -> Option<StoreHit> {
        let variants = self.index.lock().limits.variants;
        for _ in 0..variants + 2 {
            match self.lookup(key, range_spec, clock::now(), &matches_variant) {
                LookupResult::StoreHit(found) => return Some(found),
                LookupResult::Missing => return None,
                LookupResult::ColdBlock(cold) => drop(self.open_block(cold).await),
            }
        }
        None
    }

    /// The first bytes of `span` in the body that `head` describes, up to the end of their block.
    pub async fn read(self: &Arc<Self>, head: &Head, span: &Span) -> Option<Chunk> {
        let block_read = {
            let mut index = self.index.lock();
            let objects = &mut index.entries.get_mut_for_lookup(&head.key)?.objects;
            let object = objects.iter_mut().find(|object| object.matches_head(head))?;
            let at = object.find_block_at(span.start)?;
            BlockRead::new(head.key, &mut object.blocks[at], span)
        };
        match block_read.try_slice(clock::now()) {
            Some(bytes) => Some(bytes),
            None => self.open_block(block_read.cold).await?.slice(block_read.within, clock::now()),
        }
    }

    /// The unstored byte range at the start of `span`; empty if its first byte is stored.
    pub fn find_gap(&self, head: &Head, span: &Span) -> Span {
        let index = self.index.lock();
        let object = index.get_object(head);
        if object.is_some_and(|object| object.find_block_at(span.start).is_some()) {
            return span.start..span.start.min(span.end);
        }
        let next_start = object.and_then(|object| object.find_next_block_start(span.start));
        span.start..next_start.unwrap_or(u64::MAX).min(span.end)
    }

    /// The first `limit` contiguous stored ranges within `span`.
    pub fn list_stored_ranges(&self, head: &Head, span: &Span, limit: usize) -> Vec<Span> {
        let index = self.index.lock();
        let (mut ranges, mut at) = (Vec::new(), span.start);
        while let Some(object) =
            index.get_object(head).filter(|_| at < span.end && ranges.len() < limit)
        {
            let end = object.find_run_end(&(at..span.end));
            ranges.extend((end > at).then_some(at..end));
            at = object.find_next_block_start(end).unwrap_or(u64::MAX);
        }
        ranges
    }

    /// The validation and expiry times of a variant that has all of `span`, clamped to the
    /// object's length.
    pub fn get_fresh_period(&self, key: Key, span: &Span) -> Option<std::ops::Range<u64>> {
        let period = self
            .thread_cache
            .get_fresh_period(key)
            .or_else(|| self.get_indexed_fresh_period(key, span))?;
        Some(if self.needs_revalidation(period.start) { period.start..0 } else { period })
    }

    fn get_indexed_fresh_period(&self, key: Key, span: &Span) -> Option<std::ops::Range<u64>> {
        let index = self.index.lock();
        let whole = index.entries.get(&key)?.objects.iter().filter(|object| {
            let end = object.length.map(|length| span.end.min(length));
            end.is_some_and(|end| object.find_run_end(&(span.start.min(end)..end)) == end)
        });
        whole.max_by_key(|object| object.expires).map(|object| object.validated..object.expires)
    }

    async fn open_block(self: &Arc<Self>, cold: ColdBlock) -> Option<Arc<BlockContents>> {
        if let Some(contents) = self.try_open_block(&cold) {
            return Some(contents);
        }
        self.run_disk_task(move |store| {
            let opened = BlockFile::open(&store.directory.block_path(cold.block_ref.id))
                .and_then(|file| store.install_block(&cold, file));
            let opened = opened.inspect_err(|error| store.discard_block(cold.block_ref, error));
            store.clean_up_files();
            opened.ok()
        })
        .await?
    }

    /// Opens `cold` if that requires neither disk I/O nor checksumming a large body.
    fn try_open_block(&self, cold: &ColdBlock) -> Option<Arc<BlockContents>> {
        let contents = self.install_block(cold, self.try_open_file(cold)?).ok();
        self.close_files();
        contents
    }

    fn try_open_file(&self, cold: &ColdBlock) -> Option<BlockFile> {
        let file = self.directory.try_open_block(cold.block_ref.id).ok()?;
        BlockFile::from_file(file, ReadMode::PageCache).ok()
    }

    fn install_block(&self, cold: &ColdBlock, file: BlockFile) -> io::Result<Arc<BlockContents>> {
        let (head, stamp, span) =
            (Arc::new(self.read_head(&file)?), file.stamp, file.layout.span.clone());
        let contents =
            Arc::new(file.into_contents(&head.name, cold.verified_stamp, clock::now())?);
        let mut index = self.index.lock();
        if !index.contains_block(cold.block_ref, &head, &span) {
            return Err(build_corruption_error("file does not match the indexed block"));
        }
        index.set_contents(cold.block_ref, contents.clone(), stamp);
        index.set_head(&head);
        Ok(contents)
    }

    pub(super) fn discard_block(&self, block_ref: BlockRef, error: &io::Error) {
        if super::file::is_transient_error(error) {
            return;
        }
        let mut index = self.index.lock();
        // A block evicted since the lookup has no file, which is not corruption.
        if index.get_block_mut(block_ref).is_some() {
            index.remove(block_ref);
            drop(index);
            self.metrics.damaged.inc();
            tracing::warn!(file = ?self.directory.block_path(block_ref.id), %error, "dropped an unreadable block");
        }
    }
}
