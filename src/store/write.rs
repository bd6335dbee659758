//! Writes commits as blocks, to the disk or the memory tier.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::Store;
use super::chunk::take_bytes;
use super::file::{BlockContents, BlockFile};
use super::format::BlockLayout;
use super::object::{Block, BlockRef, ObjectIdentity};
use super::queue::{BlockWrite, StorageTier};
use crate::http::{Head, Key, Span};
use crate::util::clock;

/// The minimum remaining TTL for which a revalidation is written to disk.
const MIN_PERSISTED_TTL_MS: u64 = 10_000;

impl Store {
    /// See [`WriteQueue::apply_backpressure`](super::queue::WriteQueue::apply_backpressure).
    pub fn apply_backpressure(&self) -> impl Future<Output = ()> {
        self.queue.apply_backpressure()
    }

    /// Returns once `commit` has been stored or dropped.
    pub async fn put(self: &Arc<Self>, commit: BlockWrite) {
        let is_claimed = || {
            let subranges = self.index.lock().split_at_claims(commit.head.key, &commit.span);
            subranges.iter().any(|(_, claimed)| *claimed)
        };
        if commit.tier != StorageTier::Disk && !is_claimed() {
            return self.put_commit_in_memory(commit);
        }
        let Some(written) = self.queue.push(commit) else { return self.metrics.write_errors.inc() };
        self.wake_writer();
        let _ = written.await;
    }

    /// Starts the writer task, or notifies the running one of new work.
    pub(super) fn wake_writer(self: &Arc<Self>) {
        if self.queue.notify_writer() {
            let store = self.clone();
            tokio::spawn(async move {
                // Lets other ready fills add their commits to this batch.
                tokio::task::yield_now().await;
                store.run_disk_task(Self::drain_write_queue).await
            });
        }
    }

    fn put_commit_in_memory(self: &Arc<Self>, commit: BlockWrite) {
        let part = (commit.head.key, commit.span.clone());
        self.insert_commit(commit);
        self.close_files();
        self.schedule_claimed_writes(&[part]);
        if self.index.lock().has_blocks_to_delete() {
            self.wake_writer();
        }
    }

    fn drain_write_queue(&self) {
        while let Some(batch) = self.queue.take_batch() {
            let (commits, senders): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
            // A panic must lose only this batch, and not leave the queue without a writer.
            let write_batch = || {
                commits.into_iter().for_each(|commit| self.put_commit_blocking(commit));
                self.process_queued_blocks();
                self.clean_up_files();
            };
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(write_batch));
            drop(senders);
        }
    }

    /// Stores `commit` on the calling thread. Performs blocking I/O.
    pub(super) fn put_commit_blocking(&self, commit: BlockWrite) {
        let (key, span) = (commit.head.key, commit.span.clone());
        self.insert_commit(commit);
        // Claims may have changed during the write, so queue any newly claimed memory blocks.
        self.index.lock().queue_unwritten_blocks(key, &span);
        self.process_queued_blocks();
        self.clean_up_files();
    }

    /// Inserts `commit` as blocks, split at claim boundaries. Blocks if it writes to disk.
    fn insert_commit(&self, commit: BlockWrite) {
        let BlockWrite { head, span, mut chunks, tier, cancelled } = commit;
        let (subranges, memory) = {
            let index = self.index.lock();
            (index.split_at_claims(head.key, &span), index.limits.memory)
        };
        for (span, claimed) in subranges {
            let chunks = take_bytes(&mut chunks, span.end - span.start);
            let written = (claimed || tier == StorageTier::Disk)
                .then(|| self.write_block(&head, &span, &chunks))
                .flatten();
            let block = written.unwrap_or_else(|| Block::new(self.allocate_block_id(), &span, 0));
            // Load a disk block into memory only on its first cache hit; many get none.
            let in_memory = block.pages == 0
                && (claimed || tier != StorageTier::Discard)
                && span.end - span.start <= memory / 2;
            let contents =
                in_memory.then(|| Arc::new(BlockContents::Memory(chunks.concat().into())));
            let stamp = block.file_stamp();

            let mut index = self.index.lock();
            if cancelled.load(Ordering::SeqCst) || (block.pages == 0 && contents.is_none()) {
                index.queue_deletion(block);
                continue;
            }
            if let Some((block_ref, contents)) =
                index.insert(&ObjectIdentity::from_head(&head), block).zip(contents)
            {
                index.set_contents(block_ref, contents, stamp);
            }
            index.set_head(&head);
        }
    }

    pub(super) fn allocate_block_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) fn write_block(&self, head: &Head, span: &Span, chunks: &[Bytes]) -> Option<Block> {
        let id = self.allocate_block_id();
        let prefix = Bytes::from(BlockLayout::encode_prefix(head, span, chunks)?);
        let block = Block::new(id, span, prefix.len() as u64 + (span.end - span.start));
        self.reserve_bytes(block.disk_bytes())
            .then(|| self.write_reserved_block(head.key, block, &prefix, chunks))?
    }

    /// Writes the file of a block whose disk space has been reserved.
    pub(super) fn write_reserved_block(
        &self,
        key: Key,
        block: Block,
        prefix: &Bytes,
        chunks: &[Bytes],
    ) -> Option<Block> {
        let path = self.directory.block_path(block.id);
        let create = || BlockFile::create(&path, prefix, chunks);
        match self.write_with_recovery(&path, block.disk_bytes(), create) {
            Ok(stamp) => {
                self.snapshot_state.lock().record_unlisted_block(BlockRef { key, id: block.id });
                Some(block.with_stamp(stamp))
            }
            Err(error) => {
                self.index.lock().queue_deletion(block);
                self.quota.lock().start_backoff(&error);
                None
            }
        }
    }

    /// Replaces the head of a stored object with the revalidated `head`.
    pub async fn refresh_head(self: &Arc<Self>, head: Arc<Head>) {
        let id = {
            let mut index = self.index.lock();
            index.set_head(&head);
            index.get_object(&head).and_then(|object| Some(object.find_head_block()?.id))
        };
        let Some(id) = id.filter(|_| head.freshness.expires > clock::now() + MIN_PERSISTED_TTL_MS)
        else {
            return;
        };
        // If the write fails, the file keeps its old `Head`, costing one extra revalidation.
        let path = self.directory.block_path(id);
        self.run_disk_task(move |_| BlockFile::update_head(&path, &head)).await;
    }
}
