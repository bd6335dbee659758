//! Rebuilding the index from the block files at start-up. Bodies are checked when first read.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::{fs, io, thread};

use super::Store;
use super::file::BlockFile;

use super::object::{Block, BlockRef, ObjectIdentity, PAGE_BYTES};

use crate::http::{Head, Key};

/// The number of threads that read block files; a disk serves uncached reads in parallel.
const BLOCK_READER_THREADS: usize = 16;
/// Two threads, so that one decompresses a snapshot part while the other updates the index.
const SNAPSHOT_READER_THREADS: usize = 2;

impl Store {
    /// Rebuilds the index from the block files `ids`, which are in ascending order.
    pub(super) fn load_index(&self, ids: &[u64]) {
        self.next_id.store(ids.last().map_or(1, |id| id + 1), Relaxed);
        for (name, size) in self.directory.list_state_files() {
            let mut quota = self.quota.lock();
            quota.charge_file(size.next_multiple_of(PAGE_BYTES));
            quota.record_state_file(&name, size.next_multiple_of(PAGE_BYTES));
        }
        let is_listed = Vec::from_iter(ids.iter().map(|_| AtomicBool::new(false)));

        process_items_in_parallel(
            SNAPSHOT_READER_THREADS,
            &self.list_snapshot_parts(),
            |(part, _)| self.load_snapshot_part(part, ids, &is_listed),
        );
        let unlisted = ids.iter().zip(is_listed).filter(|(_, is_listed)| !is_listed.load(Relaxed));
        process_items_in_parallel(
            BLOCK_READER_THREADS,
            &Vec::from_iter(unlisted.map(|(id, _)| *id)),
            |id| self.load_block(*id),
        );

        let keys = Vec::from_iter(
            self.snapshot_state.lock().unlisted_blocks().iter().map(|block_ref| block_ref.key),
        );
        let mut index = self.index.lock();
        index.sort_disk_queue();
        // Remove chunked bodies that were incomplete at shutdown; the snapshot excludes them.
        for key in keys {
            index.remove_objects(key, |object| object.length.is_none());
        }
        drop(index);
        self.clean_up_files();
    }

    fn load_block(&self, id: u64) {
        let path = self.directory.block_path(id);
        let file = BlockFile::open(&path);
        let decoded =
            file.as_ref().ok().and_then(|it| Some((it, it.layout.decode_record(&it.prefix)?)));
        let Some((file, record)) = decoded else {
            // After a transient error the file is kept and charged to the quota.
            let is_damaged = !file.as_ref().is_err_and(super::file::is_transient_error);
            self.metrics.damaged.inc_by(is_damaged.into());
            if !(is_damaged && fs::remove_file(&path).is_ok()) {
                let size = fs::metadata(&path).map_or(0, |file| file.len());
                self.quota.lock().charge_file(size.next_multiple_of(PAGE_BYTES));
            }
            return;
        };
        let block = Block::new(id, &file.layout.span, file.layout.file_size());
        let identity = ObjectIdentity {
            name: record.name,
            variant: record.variant.id(),
            version: record.version,
            length: record.length,
            validated: record.freshness.timing.validated,
            expires: record.freshness.expires,
        };
        self.snapshot_state
            .lock()
            .record_unlisted_block(BlockRef { key: Key::from_name(record.name), id });
        self.register_blocks(vec![(identity, block)]);
    }

    /// Decodes the `Head` in `file`, expired if [`Self::register_blocks`] rejected its timestamp.
    pub(super) fn read_head(&self, file: &BlockFile) -> io::Result<Head> {
        let mut head = file.decode_head()?;
        let validated = head.freshness.timing.validated;
        if validated > self.max_valid_time
            && self
                .index
                .lock()
                .get_object(&head)
                .is_some_and(|indexed| indexed.validated < validated)
        {
            head.freshness.mark_unvalidated();
        }
        Ok(head)
    }

    /// Adds blocks whose files already exist to the index and the quota.
    pub(super) fn register_blocks(&self, blocks: Vec<(ObjectIdentity, Block)>) {
        let (mut quota, mut index) = (self.quota.lock(), self.index.lock());
        for (mut identity, block) in blocks {
            if identity.validated > self.max_valid_time {
                (identity.validated, identity.expires) = (0, 0);
            }
            quota.charge_file(block.disk_bytes());
            index.insert(&identity, block);
        }
    }
}

fn process_items_in_parallel<T: Sync>(threads: usize, items: &[T], work: impl Fn(&T) + Sync) {
    let next = AtomicUsize::new(0);
    let worker = || std::iter::from_fn(|| items.get(next.fetch_add(1, Relaxed))).for_each(&work);
    thread::scope(|scope| (0..threads.min(items.len())).for_each(|_| drop(scope.spawn(worker))));
}
