//! Buffers a fill's bytes into blocks for the store.

use std::sync::Arc;

use bytes::Bytes;

use super::job::FillJob;
use crate::cache::unvalidated_ranges;
use crate::catalog::ObjectClass;
use crate::http::{Head, RANGE_ALIGNMENT_BYTES, Span};
use crate::store::{self, BlockWrite, MAX_BLOCK_BYTES, StorageTier};

/// The store block size in bytes while the fill memory budget is exhausted.
const SMALL_BLOCK_BYTES: u64 = 256 * 1024;
/// The maximum number of bytes buffered while the share check is pending.
const MAX_PENDING_BYTES: u64 = 16 << 20;
/// The chunk count above which buffered chunks are concatenated, as with a slow origin.
const MAX_CHUNKS: usize = 16_384;

/// Writes a fill's body to the store in blocks. Uncommitted bytes are discarded on drop.
pub(super) struct StoreSink<'a> {
    job: &'a FillJob,
    head: Arc<Head>,
    tier: StorageTier,
    chunks: Vec<Bytes>,
    /// The byte range that `chunks` covers.
    span: Span,
    committed: bool,
    /// The head under which the body is stored, if it is a range without a strong validator.
    range_head: Option<Arc<Head>>,
}

impl<'a> StoreSink<'a> {
    pub fn new(job: &'a FillJob, head: Arc<Head>, span: &Span, tier: StorageTier) -> Self {
        let range_head = unvalidated_ranges::derive_range_head(&head, span);
        if let Some(range_head) = &range_head {
            job.context.unvalidated_ranges.record_range(head.key, range_head, span);
        }
        let span = span.start..span.start;
        Self { job, head, tier, chunks: Vec::new(), span, range_head, committed: false }
    }

    pub fn tier(&self) -> StorageTier {
        self.tier
    }

    /// Replaces the `head` and `tier` of the uncommitted blocks, once the body is complete.
    pub fn revise_metadata(&mut self, head: Option<Arc<Head>>, tier: Option<StorageTier>) {
        if let Some(head) = head {
            self.head = head;
        }
        self.tier = tier.unwrap_or(self.tier);
    }

    /// Buffers `bytes` without committing. Returns whether the buffer is still within its limit.
    pub fn buffer_chunk(&mut self, bytes: Bytes) -> bool {
        self.span.end += bytes.len() as u64;
        self.job.fill.budget.used.add(bytes.len() as i64);
        self.chunks.push(bytes);
        if self.chunks.len() > MAX_CHUNKS {
            self.chunks = vec![self.chunks.concat().into()];
        }
        self.span.end - self.span.start <= self.get_size_limit(MAX_PENDING_BYTES)
    }

    /// Returns `max_bytes`, or `SMALL_BLOCK_BYTES` while the fill memory budget is exhausted.
    fn get_size_limit(&self, max_bytes: u64) -> u64 {
        if self.job.fill.budget.is_exhausted() { SMALL_BLOCK_BYTES } else { max_bytes }
    }

    /// Discards the buffered bytes. No block may have been committed yet.
    pub fn clear(&mut self) {
        self.job.fill.budget.used.sub((self.span.end - self.span.start) as i64);
        (self.span.end, self.chunks) = (self.span.start, Vec::new());
    }

    /// Buffers `bytes` and commits full blocks but the last, as `head` may change until `finish`.
    pub async fn push(&mut self, bytes: Bytes) {
        self.buffer_chunk(bytes);
        loop {
            let size = self.get_size_limit(MAX_BLOCK_BYTES);
            if self.span.end - self.span.start <= size {
                return;
            }
            let end = (self.span.start + size) / RANGE_ALIGNMENT_BYTES * RANGE_ALIGNMENT_BYTES;
            self.commit_block(end).await;
        }
    }

    /// Commits the remainder of a complete response.
    pub async fn finish(mut self, head: Arc<Head>) {
        let revised = self.committed && !Arc::ptr_eq(&self.head, &head);
        self.head = head;
        self.commit_block(self.span.end).await;
        if revised {
            self.job.context.store.refresh_head(self.head.clone()).await;
        }
    }

    /// Commits the bytes received so far, after every reader has stopped reading the response.
    pub async fn commit_partial_body(mut self) {
        let end = self.span.end / RANGE_ALIGNMENT_BYTES * RANGE_ALIGNMENT_BYTES;
        if end > self.span.start && self.head.version.strong && self.head.length.is_some() {
            self.commit_block(end).await;
        } else {
            self.abort().await;
        }
    }

    /// Aborts the write. Committed blocks remain valid, and are kept, if `head.length` is known.
    pub async fn abort(self) {
        if self.head.length.is_none() {
            self.discard().await;
        }
    }

    /// Removes the committed blocks from the store.
    pub async fn discard(self) {
        if self.committed {
            self.job.context.store.remove(self.head.key, Some(self.head.version.id)).await;
        }
    }

    async fn commit_block(&mut self, end: u64) {
        let span = self.span.start..end;
        let FillJob { context, request, fill, .. } = self.job;
        let segment = request.segment_request.as_ref();
        let has_segments = segment.is_some()
            || matches!(request.class(), ObjectClass::Opening(..) | ObjectClass::LaterSegment);
        if has_segments && self.range_head.is_none() {
            context.coordinator.segments.admit_later_segments(request, segment, &self.head, &span);
        }
        let length = end - span.start;
        let chunks = store::take_bytes(&mut self.chunks, length);
        let head = self.range_head.as_ref().unwrap_or(&self.head).clone();
        let cancelled = fill.share_cancellation();
        context.store.put(BlockWrite { head, span, chunks, tier: self.tier, cancelled }).await;
        fill.budget.used.sub(length as i64);
        (self.span.start, self.committed) = (end, true);
    }
}

impl Drop for StoreSink<'_> {
    fn drop(&mut self) {
        self.job.fill.budget.used.sub((self.span.end - self.span.start) as i64);
    }
}
