//! The space and inodes available on a data directory's file system.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::util::quantity::format_size;

/// The maximum bytes and inodes reserved for other programs; otherwise 2% of each is reserved.
const MAX_RESERVED_BYTES: u64 = 1 << 30;
const MAX_RESERVED_INODES: u64 = 10_000;
/// The maximum number of files and subdirectories sampled to estimate a directory's disk usage.
const MAX_SAMPLED_FILES: usize = 500;
const MAX_SAMPLED_DIRECTORIES: usize = 4;

/// The result of `statvfs`. Bytes or inodes are `u64::MAX` if the file system does not limit them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FileSystemStats {
    pub size: u64,
    pub inodes: u64,
    free: u64,
    free_inodes: u64,
}

/// The disk usage of a store's files.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DiskUsage {
    pub bytes: u64,
    pub files: u64,
}

impl FileSystemStats {
    /// Calls `statvfs` on `path`, or on its nearest existing ancestor. Performs blocking I/O.
    pub fn from_path(path: &Path) -> Option<Self> {
        let path = std::path::absolute(path).ok()?;
        let system = path.ancestors().find_map(|path| rustix::fs::statvfs(path).ok())?;
        let scale_counts = |total: u64, free: u64, unit: u64| match total {
            0 => (u64::MAX, u64::MAX),
            _ => (total.saturating_mul(unit), free.saturating_mul(unit)),
        };
        let (size, free) = scale_counts(system.f_blocks, system.f_bavail, system.f_frsize);
        let (inodes, free_inodes) = scale_counts(system.f_files, system.f_favail, 1);
        Some(Self { size, inodes, free, free_inodes })
    }

    /// The maximum bytes that a store can grow to, assuming that its mean file size stays the same.
    pub fn compute_max_capacity(&self, DiskUsage { bytes, files }: DiskUsage) -> u64 {
        let by_bytes = bytes
            .saturating_add(self.free)
            .saturating_sub((self.size / 50).min(MAX_RESERVED_BYTES));
        let max_files = files
            .saturating_add(self.free_inodes)
            .saturating_sub((self.inodes / 50).clamp(2, MAX_RESERVED_INODES));
        // The mean file size is unreliable until `files` reaches a quarter of `max_files`.
        let is_known = files > 0 && files >= max_files / 4;
        if is_known { by_bytes.min((bytes / files).saturating_mul(max_files)) } else { by_bytes }
    }
}

impl DiskUsage {
    /// Estimates the disk usage of `directory` by sampling its files. Blocks on file I/O.
    pub fn estimate(directory: &Path) -> Self {
        let entries = fs::read_dir(directory).into_iter().flatten().flatten();
        let (mut sampled, mut files, mut directories) = (0, 0, Vec::new());
        for entry in entries {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                directories.push(entry.path());
                continue;
            }
            files += 1;
            if files <= MAX_SAMPLED_FILES {
                sampled += entry.metadata().map_or(0, |file| file.blocks() * 512);
            }
        }
        let scaled = |sum: u64, total: usize, sample_size: usize| {
            sum * total as u64 / total.clamp(1, sample_size) as u64
        };
        let inner = Vec::from_iter(
            directories.iter().take(MAX_SAMPLED_DIRECTORIES).map(|it| Self::estimate(it)),
        );
        let sum_subdirs = |get_field: fn(&Self) -> u64| {
            scaled(inner.iter().map(get_field).sum(), directories.len(), MAX_SAMPLED_DIRECTORIES)
        };
        Self {
            bytes: scaled(sampled, files, MAX_SAMPLED_FILES) + sum_subdirs(|it| it.bytes),
            files: files as u64 + sum_subdirs(|it| it.files),
        }
    }
}

/// Returns a warning if `capacity` exceeds `max_capacity`, the file system's limit in bytes.
pub(crate) fn format_capacity_warning(capacity: u64, max_capacity: u64) -> Option<String> {
    (capacity > max_capacity).then(|| {
        format!(
            "capacity is {}, but the file system of data_dir can give {}, so no more is stored; \
             free some space or inodes, or lower capacity",
            format_size(capacity),
            format_size(max_capacity)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_max_capacity_by_free_bytes_and_inodes() {
        let disk =
            FileSystemStats { size: 1_000_000, inodes: 1000, free: 400_000, free_inodes: 500 };
        let max_capacity = |bytes, files| disk.compute_max_capacity(DiskUsage { bytes, files });
        assert_eq!(max_capacity(0, 0), 380_000);
        assert_eq!(max_capacity(100, 1), 380_100);
        assert_eq!(max_capacity(50_000, 500), 98_000);
        assert_eq!(max_capacity(500_000, 500), 880_000);
    }

    #[test]
    fn estimates_usage_of_uniform_directories_by_sampling() {
        let root = tempfile::tempdir().unwrap();
        for (directory, file) in
            (0..8).flat_map(|directory| (0..3).map(move |file| (directory, file)))
        {
            let directory = root.path().join(directory.to_string());
            fs::create_dir_all(&directory).unwrap();
            fs::write(directory.join(file.to_string()), [1; 8192]).unwrap();
        }
        let file_bytes = root.path().join("0/0").metadata().unwrap().blocks() * 512;
        let usage = DiskUsage::estimate(root.path());
        assert_eq!((usage.files, usage.bytes), (24, 24 * file_bytes));
    }
}
