//! Black-box inspection and corruption of a data directory.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// Lists the files under `directory` with their lengths, sorted. Tolerates concurrent changes.
pub fn list_files(directory: &Path) -> Vec<(PathBuf, u64)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        match entry.metadata() {
            Ok(metadata) if metadata.is_dir() => found.extend(list_files(&entry.path())),
            Ok(metadata) => found.push((entry.path(), metadata.len())),
            Err(_) => {}
        }
    }
    found.sort();
    found
}

/// Returns the total size in bytes of the files under `directory`.
///
/// A directory walk is not atomic, and could count both an evicted file and its replacement. So
/// each file is checked twice: files found in both passes existed at the same time.
pub fn measure_disk_usage(directory: &Path) -> u64 {
    let recheck_length =
        |(path, length): (PathBuf, u64)| Some(length.min(fs::metadata(path).ok()?.len()));
    list_files(directory).into_iter().filter_map(recheck_length).sum()
}

/// Returns the files under `directory` that contain `needle`.
pub fn find_files_containing(directory: &Path, needle: &[u8]) -> Vec<PathBuf> {
    let contains = |path: &PathBuf| {
        let bytes = fs::read(path).unwrap_or_default();
        bytes.windows(needle.len()).any(|window| window[0] == needle[0] && window == needle)
    };
    list_files(directory).into_iter().map(|(path, _)| path).filter(contains).collect()
}

/// A kind of file corruption.
#[derive(Clone, Copy, Debug)]
pub enum FileCorruption {
    /// The file is removed.
    Deleted,
    /// The file is truncated to half its length.
    Truncated,
    /// The file is truncated to zero bytes.
    Emptied,
    /// The file is replaced by a directory, which unlike `chmod` also stops root from reading.
    Unreadable,
    /// One byte is inverted, at the given percentage of the file's length.
    Flipped(u64),
}

impl FileCorruption {
    /// Corrupts the file at `path`. Fails if the file no longer exists.
    pub fn corrupt_file(self, path: &Path) -> std::io::Result<()> {
        let file = fs::OpenOptions::new().read(true).write(true).open(path)?;
        let length = file.metadata()?.len();
        match self {
            Self::Deleted => fs::remove_file(path),
            Self::Truncated => file.set_len(length / 2),
            Self::Emptied => file.set_len(0),
            Self::Unreadable => fs::remove_file(path).and_then(|()| fs::create_dir(path)),
            Self::Flipped(percent) => {
                let (mut byte, offset) = ([0], length.saturating_sub(1) * percent / 100);
                file.read_exact_at(&mut byte, offset)?;
                file.write_all_at(&[!byte[0]], offset)
            }
        }
    }
}

/// Samples the disk usage of directories on a background thread.
pub struct UsageSampler {
    stop: Sender<()>,
    sampler: JoinHandle<u64>,
}

impl UsageSampler {
    /// Starts sampling `directories`.
    pub fn start(directories: impl IntoIterator<Item = PathBuf>) -> Self {
        let directories: Vec<PathBuf> = directories.into_iter().collect();
        let (stop, stopped) = mpsc::channel();
        let sampler = thread::spawn(move || {
            let (mut peak, mut interval) = (0, Duration::ZERO);
            loop {
                let is_stopped = stopped.recv_timeout(interval) != Err(RecvTimeoutError::Timeout);
                let start_time = Instant::now();
                peak = directories
                    .iter()
                    .map(|directory| measure_disk_usage(directory))
                    .fold(peak, u64::max);
                // Limit the sampler to about 10% of a core, so that it does not starve the node.
                interval = (start_time.elapsed() * 10)
                    .clamp(Duration::from_millis(5), Duration::from_millis(250));
                if is_stopped {
                    return peak;
                }
            }
        });
        Self { stop, sampler }
    }

    /// Stops sampling, and returns the highest usage in bytes of any one directory.
    pub fn into_peak_bytes(self) -> u64 {
        drop(self.stop);
        self.sampler.join().unwrap()
    }
}
