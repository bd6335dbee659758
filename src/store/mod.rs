//! The object store: a disk tier with a hard capacity limit, and a memory tier.
//!
//! An object is a head and any number of blocks, each in a file of its own. Units *claim* byte
//! ranges, and claimed blocks are never evicted; all other blocks share the remaining capacity by
//! recency. The policy decides the claims, which are the store's only dependency on it.
//!
//! The lock order is `claim_write_lock`, `failed_saves`, `trim_lock`, `quota`, `index`,
//! `thread_cache`. Only the last two are taken on the runtime's threads, and never during disk I/O.

mod block_directories;
mod capacity;
mod chunk;
mod deflate;
mod directory;
mod disk_quota;
mod entry_table;

mod failed_saves;
mod fallback;
mod file;
mod format;
mod index;
mod invalidation;
pub(crate) mod journal;
mod load;
mod object;
mod queue;
mod read;
mod snapshot;
mod snapshot_state;
mod split;
mod state;
mod thread_cache;
mod write;
mod zero_copy;

#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crossbeam_utils::CachePadded;
use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(crate) use chunk::{Chunk, take_bytes};
pub(crate) use directory::DataDirError;
pub(crate) use disk_quota::{compute_overhead, estimate_disk_bytes};
pub(crate) use entry_table::MAX_INDEXED_NAME_BYTES;
pub(crate) use format::MAX_BLOCK_BYTES;
pub(crate) use queue::{BlockWrite, StorageTier};
pub(crate) use read::LookupResult;
pub(crate) use state::{StateEncoding, StateFile};
pub(crate) use thread_cache::StoreHit;
pub(crate) use zero_copy::{FileFailure, SendError, SendfileWrite};

use crate::http::{Key, Span};
use crate::metrics::StoreMetrics;
use crate::util::disk::DiskUsage;

use directory::DataDirectory;
use disk_quota::DiskQuota;
use entry_table::IndexEntry;
use index::{IndexLimits, StoreIndex};
use object::PAGE_BYTES;
use queue::WriteQueue;
use snapshot_state::SnapshotState;
use thread_cache::ThreadCache;

/// The minimum memory budget: open files and cached headers need it even without a memory tier.
const MIN_MEMORY_BYTES: u64 = 1 << 20;
/// The maximum tolerated clock skew between the previous process and this one.
const MAX_CLOCK_SKEW_MS: u64 = 2000;
const NAMES_PER_LOCK: usize = 256;
/// The maximum concurrent disk tasks: half of the blocking pool, so a slow disk cannot exhaust it.
const MAX_DISK_TASKS: usize = 32;

pub(crate) struct StoreLimits {
    pub capacity: u64,
    pub memory: u64,
    pub open_files: u64,
    pub variants: usize,
}

pub(crate) struct Store {
    directory: DataDirectory,
    index: CachePadded<Mutex<StoreIndex>>,
    thread_cache: Arc<ThreadCache>,
    quota: Mutex<DiskQuota>,
    queue: WriteQueue,
    failed_saves: Mutex<failed_saves::FailedSaves>,
    claim_write_lock: Mutex<()>,
    trim_lock: Mutex<()>,
    disk_tasks: Arc<Semaphore>,
    next_id: AtomicU64,
    /// The latest valid timestamp in existing files; a later one means the clock moved backwards.
    max_valid_time: u64,
    has_earlier_blocks: bool,
    /// Objects validated before this timestamp are stale.
    revalidate_before: AtomicU64,
    snapshot_state: Mutex<SnapshotState>,
    metrics: StoreMetrics,
}

/// Estimates the disk usage of the blocks in `data_dir` without opening the store. Blocking I/O.
pub(crate) fn estimate_usage(data_dir: &Path) -> DiskUsage {
    DiskUsage::estimate(&data_dir.join(block_directories::BLOCKS))
}

impl Store {
    /// Locks and reads a data directory. Performs blocking I/O.
    ///
    /// Nothing is evicted until [`Self::set_capacity`], so that units can be claimed first.
    pub fn open(
        path: &Path,
        limits: &StoreLimits,
        metrics: StoreMetrics,
    ) -> Result<Self, DataDirError> {
        let memory = limits.memory.max(MIN_MEMORY_BYTES);
        let open_file_cost = (memory / limits.open_files.max(1)).max(PAGE_BYTES);
        let (directory, ids) = DataDirectory::open(path, limits.capacity)?;
        let index_limits = IndexLimits { memory, open_file_cost, variants: limits.variants };
        let thread_cache = Arc::<ThreadCache>::default();
        let store = Self {
            directory,
            index: Mutex::new(StoreIndex::new(index_limits, thread_cache.clone())).into(),
            thread_cache,
            quota: Mutex::new(DiskQuota::new(limits.capacity, metrics.clone())),
            queue: WriteQueue::default(),
            failed_saves: Mutex::default(),
            claim_write_lock: Mutex::new(()),
            trim_lock: Mutex::new(()),
            disk_tasks: Arc::new(Semaphore::new(MAX_DISK_TASKS)),
            next_id: AtomicU64::new(1),
            max_valid_time: crate::util::clock::now() + MAX_CLOCK_SKEW_MS,
            has_earlier_blocks: !ids.is_empty(),
            revalidate_before: AtomicU64::new(0),
            snapshot_state: Mutex::default(),
            metrics,
        };
        store.load_index(&ids);
        Ok(store)
    }

    /// Protects `parts` from eviction, replacing the previous claims of `unit`.
    pub fn set_claims(&self, unit: u64, parts: &[(Key, Span)]) {
        self.index.lock().set_claims(unit, parts);
    }

    pub fn release_claims(&self, unit: u64) {
        self.index.lock().release_claims(unit);
    }

    /// Whether a unit claims the byte at `offset`.
    pub fn is_claimed(&self, key: Key, offset: u64) -> bool {
        let claims =
            |entry: &IndexEntry| entry.claims.iter().any(|claim| claim.span.contains(&offset));
        self.thread_cache.is_claimed(key, offset)
            || self.index.lock().entries.get(&key).is_some_and(claims)
    }

    /// The name, truncated to [`MAX_INDEXED_NAME_BYTES`], and the length of a stored object.
    pub fn get_name_and_length(&self, key: Key) -> Option<(Arc<str>, u64)> {
        let index = self.index.lock();
        let entry = index.entries.get(&key)?;
        Some((entry.name.clone()?, entry.objects.iter().find_map(|object| object.length)?))
    }

    /// A hash that changes whenever a block is committed under `key`.
    pub fn get_generation(&self, key: Key) -> u64 {
        let index = self.index.lock();
        let objects = index.entries.get(&key).into_iter().flat_map(|entry| &entry.objects);
        objects
            .flat_map(|object| object.blocks.iter().map(|block| block.id ^ object.validated))
            .fold(0, u64::wrapping_add)
    }

    /// Removes one `version` of `key`, or all for `None`. Returns the number of objects removed.
    pub async fn remove(self: &Arc<Self>, key: Key, version: Option<u64>) -> usize {
        let count = self
            .index
            .lock()
            .remove_objects(key, |object| version.is_none_or(|id| object.version.id == id));
        if count > 0 {
            self.run_disk_task(Self::clean_up_files).await;
        }
        count
    }

    /// Removes the objects of `urls` without scanning the whole index. Performs blocking I/O.
    pub fn remove_urls(&self, urls: &HashSet<Key>) -> usize {
        let mut keys = Vec::from_iter(urls.iter().copied());
        let index = self.index.lock();
        keys.extend(
            index.live_ranges.iter().filter(|(_, url)| urls.contains(url)).map(|(key, _)| *key),
        );
        drop(index);
        self.remove_keys(keys)
    }

    /// Removes objects whose name, truncated to [`MAX_INDEXED_NAME_BYTES`], matches. Blocking I/O.
    pub fn remove_matching_objects(&self, matches: impl Fn(Key, &str) -> bool) -> usize {
        let mut matching = Vec::new();
        for shard in 0..entry_table::SHARD_COUNT {
            let keys = self.index.lock().entries.list_shard_keys(shard);
            // Release the index lock every `NAMES_PER_LOCK` names, since cache hits need it.
            for keys in keys.chunks(NAMES_PER_LOCK) {
                let index = self.index.lock();
                let name = |key: &Key| Some((*key, index.entries.get(key)?.name.clone()?));
                let named = Vec::from_iter(keys.iter().filter_map(name));
                drop(index);
                matching.extend(named.iter().filter(|it| matches(it.0, &it.1)).map(|it| it.0));
            }
        }
        self.remove_keys(matching)
    }

    fn remove_keys(&self, keys: impl IntoIterator<Item = Key>) -> usize {
        let count =
            keys.into_iter().map(|key| self.index.lock().remove_objects(key, |_| true)).sum();
        self.clean_up_files();
        count
    }

    /// Drops the memory-only blocks within `span`, unless a unit claims `key`.
    pub fn drop_memory_blocks(&self, key: Key, span: &Span) {
        let mut index = self.index.lock();
        if index.entries.get(&key).is_some_and(|entry| entry.claims.is_empty()) {
            index.remove_blocks(key, |_, block| block.pages == 0 && block.is_within(span));
        }
    }

    /// Runs `work` on the blocking pool, with at most [`MAX_DISK_TASKS`] concurrent tasks. Returns
    /// `None` only during runtime shutdown.
    pub async fn run_disk_task<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        let (store, permit) = (self.clone(), self.disk_tasks.clone().acquire_owned().await.ok()?);
        let work = move || {
            let _permit = permit;
            work(&store)
        };
        tokio::task::spawn_blocking(work).await.ok()
    }
}
