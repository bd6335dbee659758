//! Keeps the data directory within its capacity: reserves space, evicts, and deletes files.

use std::path::Path;
use std::{fs, io};

use super::Store;
use super::disk_quota::DiskQuota;
use super::object::PAGE_BYTES;
use crate::util::disk::DiskUsage;

/// The maximum number of evict-and-retry attempts for a write that fails on a full disk.
const MAX_EVICTION_RETRIES: u32 = 4;

impl Store {
    /// Runs `write`, and retries after creating the missing directory of `file`, or after evicting
    /// if the disk is full.
    pub(super) fn write_with_recovery<T>(
        &self,
        file: &Path,
        charge: u64,
        write: impl Fn() -> io::Result<T>,
    ) -> io::Result<T> {
        let attempt = || match write() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.directory.create_parent_directories(file).and_then(|()| write())
            }
            result => result,
        };
        let is_full = |error: &io::Error| {
            matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
        };
        for retry_count in 0..MAX_EVICTION_RETRIES {
            match attempt() {
                Err(error) if is_full(&error) => {
                    let mut quota = self.quota.lock();
                    if retry_count == 0 && error.kind() == io::ErrorKind::QuotaExceeded {
                        quota.record_quota_exceeded();
                    }
                    let _ = fs::remove_file(file);
                    self.evict_bytes(&mut quota, charge << retry_count);
                }
                result => return result,
            }
        }
        attempt()
    }

    /// Evicts unclaimed bytes down to `capacity`, so release claims first. Blocking I/O.
    pub fn set_capacity(&self, capacity: u64) {
        let mut quota = self.quota.lock();
        quota.set_capacity(capacity);
        let mut states = Vec::from_iter(
            quota.state_file_sizes().iter().map(|(name, size)| (*size, name.clone())),
        );
        drop(quota);
        // State files may have been saved under a larger capacity; evict the largest first.
        states.sort_unstable();
        let fits = || self.evict_excess_bytes(&mut self.quota.lock(), 0);
        while !fits() && self.trim_queued_blocks() {}
        while !fits()
            && let Some((_, name)) = states.pop()
        {
            self.evict_state(&name);
        }
    }

    /// Returns the capacity in bytes. Blocks on the `quota` lock.
    pub fn capacity(&self) -> u64 {
        self.quota.lock().capacity
    }

    /// The disk usage, and the maximum capacity that the file system allows. Blocking I/O.
    pub fn measure_disk_usage(&self) -> (DiskUsage, u64) {
        let quota = self.quota.lock();
        let max_capacity = self
            .directory
            .stat_file_system()
            .map_or(u64::MAX, |disk| disk.compute_max_capacity(quota.usage));
        (quota.usage, max_capacity.min(quota.quota_byte_limit()))
    }

    pub(super) fn reserve_bytes(&self, charge: u64) -> bool {
        loop {
            let mut quota = self.quota.lock();
            if !quota.can_attempt_write(charge) {
                return false;
            }
            if self.evict_excess_bytes(&mut quota, charge) {
                quota.charge_file(charge);
                return true;
            }
            drop(quota);
            if !self.trim_queued_blocks() {
                return false;
            }
        }
    }

    fn evict_excess_bytes(&self, quota: &mut DiskQuota, charge: u64) -> bool {
        if let excess @ 1.. = quota.compute_excess_bytes(charge) {
            self.evict_bytes(quota, excess);
        }
        quota.compute_excess_bytes(charge) == 0
    }

    /// Evicts `bytes` in steps of `EVICTION_STEP_BYTES`, since cache hits need the index lock.
    fn evict_bytes(&self, quota: &mut DiskQuota, bytes: u64) {
        const EVICTION_STEP_BYTES: u64 = 1024 * PAGE_BYTES;
        let target_bytes = quota.usage.bytes.saturating_sub(bytes);
        while quota.usage.bytes > target_bytes {
            let before = quota.usage.bytes;
            self.index.lock().evict_blocks((before - target_bytes).min(EVICTION_STEP_BYTES));
            // A deleted file occupies disk space until it is closed.
            self.close_files();
            self.delete_removed_files(quota);
            if quota.usage.bytes == before {
                return;
            }
        }
    }

    /// Deletes and closes the files of blocks removed from the index. Performs blocking I/O.
    pub fn clean_up_files(&self) {
        self.close_files();
        self.delete_removed_files(&mut self.quota.lock());
    }

    pub(super) fn close_files(&self) {
        let closed = self.index.lock().take_contents_to_close();
        // Closes the files outside the index lock.
        drop(closed);
    }

    pub(super) fn delete_removed_files(&self, quota: &mut DiskQuota) {
        let removed = self.index.lock().take_blocks_to_delete();
        for block in removed {
            let path = self.directory.block_path(block.id);
            match fs::remove_file(&path) {
                // A file that still exists counts against the quota.
                Err(error) if path.symlink_metadata().is_ok() => quota.start_backoff(&error),
                _ => quota.release_file(block.disk_bytes()),
            }
        }
    }
}
