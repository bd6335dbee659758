//! Disk usage accounting. Bytes are reserved before a file is written and released after it is
//! deleted, so the data directory never exceeds the capacity.

use foldhash::HashMap;

use super::format::MAX_BLOCK_BYTES;
use super::object::PAGE_BYTES;
use crate::metrics::StoreMetrics;
use crate::util::clock;
use crate::util::disk::DiskUsage;

/// The duration for which disk writes are skipped after a write error.
const WRITE_BACKOFF_MS: u64 = 2000;
/// The duration for which the usage at an `EDQUOT` error is reported as the maximum capacity.
const QUOTA_CEILING_TTL_MS: u64 = 300_000;
/// The total bytes of the preamble and header slots in a block file with typical response headers.
const TYPICAL_PREFIX_BYTES: u64 = 1024;

/// The approximate disk usage of `bytes` contiguous bytes of an object.
pub(crate) fn estimate_disk_bytes(bytes: u64) -> u64 {
    let (whole, rest) = (bytes / MAX_BLOCK_BYTES, bytes % MAX_BLOCK_BYTES);
    let last = if rest > 0 || whole == 0 {
        (rest + TYPICAL_PREFIX_BYTES).next_multiple_of(PAGE_BYTES)
    } else {
        0
    };
    whole.saturating_mul(MAX_BLOCK_BYTES + PAGE_BYTES).saturating_add(last)
}

/// The part of `capacity` reserved for the directories, the format file, and the directory entries
/// of as many one-page files as could fit.
pub(crate) fn compute_overhead(capacity: u64) -> u64 {
    4 * PAGE_BYTES + capacity / 80
}

/// The capacity and usage of the data directory. Its mutex is held during file deletion.
pub(super) struct DiskQuota {
    pub capacity: u64,
    pub usage: DiskUsage,
    state_file_sizes: HashMap<String, u64>,
    backoff_until: u64,
    /// The usage in bytes at the last `EDQUOT`, and the time at which that limit expires.
    quota_byte_limit: (u64, u64),
    metrics: StoreMetrics,
}

impl DiskQuota {
    pub fn new(capacity: u64, metrics: StoreMetrics) -> Self {
        let (usage, state_file_sizes, backoff_until, quota_byte_limit) = Default::default();
        Self { capacity, usage, state_file_sizes, backoff_until, quota_byte_limit, metrics }
    }

    pub fn set_capacity(&mut self, capacity: u64) {
        // Clears the write backoff, since a disk that was full may accept writes again.
        (self.capacity, self.backoff_until) = (capacity, 0);
        self.metrics.capacity.set(capacity as i64);
        self.update_metrics();
    }

    /// Adds one file of `charge` bytes to the usage.
    pub fn charge_file(&mut self, charge: u64) {
        self.usage = DiskUsage { bytes: self.usage.bytes + charge, files: self.usage.files + 1 };
        self.update_metrics();
    }

    pub fn release_file(&mut self, charge: u64) {
        self.usage = DiskUsage { bytes: self.usage.bytes - charge, files: self.usage.files - 1 };
        self.update_metrics();
    }

    /// Records `charge`, already in `usage`, as the size of `name`, and releases the old size.
    pub fn record_state_file(&mut self, name: &str, charge: u64) {
        if let Some(previous) = self.state_file_sizes.insert(name.to_owned(), charge) {
            self.release_file(previous);
        }
    }

    /// Sets the size of state file `name` after an append that was charged as a separate file.
    pub fn record_state_file_growth(&mut self, name: &str, size: u64) {
        self.release_file(0);
        self.state_file_sizes.insert(name.to_owned(), size);
    }

    pub fn release_state_file(&mut self, name: &str) {
        if let Some(charge) = self.state_file_sizes.remove(name) {
            self.release_file(charge);
        }
    }

    pub fn state_file_sizes(&self) -> &HashMap<String, u64> {
        &self.state_file_sizes
    }

    /// Updates the usage gauges, excluding the bytes reserved for block directory growth.
    fn update_metrics(&self) {
        self.metrics.bytes.set((self.usage.bytes + compute_overhead(0)) as i64);
        self.metrics.files.set(self.usage.files as i64);
    }

    /// The bytes to evict before `charge` more bytes fit.
    pub fn compute_excess_bytes(&self, charge: u64) -> u64 {
        (self.usage.bytes + compute_overhead(self.capacity) + charge).saturating_sub(self.capacity)
    }

    /// False during write backoff, or if `charge` bytes cannot fit even after evicting everything.
    pub fn can_attempt_write(&self, charge: u64) -> bool {
        charge + compute_overhead(self.capacity) <= self.capacity
            && clock::now() >= self.backoff_until
    }

    pub fn start_backoff(&mut self, error: &std::io::Error) {
        self.metrics.write_errors.inc();
        if clock::now() >= self.backoff_until {
            tracing::warn!(%error, backoff_ms = WRITE_BACKOFF_MS, "write to data_dir failed; caching in memory");
        }
        self.backoff_until = clock::now() + WRITE_BACKOFF_MS;
    }

    /// Records the current usage as a disk limit that `statvfs` omits, such as a user quota.
    pub fn record_quota_exceeded(&mut self) {
        self.quota_byte_limit = (self.usage.bytes, clock::now() + QUOTA_CEILING_TTL_MS);
    }

    pub fn quota_byte_limit(&self) -> u64 {
        if clock::now() < self.quota_byte_limit.1 { self.quota_byte_limit.0 } else { u64::MAX }
    }
}
