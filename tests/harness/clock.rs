//! A node's clock, set by libfaketime.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use super::Setup;

/// A clock whose offset the test changes while nodes run.
pub struct FakeClock(TempDir);

impl FakeClock {
    /// A clock that is `seconds` ahead of real time.
    pub fn with_offset(seconds: i64) -> Self {
        let clock = Self(TempDir::new().unwrap());
        clock.set_offset(seconds);
        clock
    }

    /// Sets the offset from real time to `seconds`.
    pub fn set_offset(&self, seconds: i64) {
        let temporary_path = self.0.path().join("draft");
        fs::write(&temporary_path, format!("{seconds:+}")).unwrap();
        fs::rename(temporary_path, self.0.path().join("offset")).unwrap();
    }

    /// Applies the offset to both the monotonic clock and the wall clock of the node.
    pub fn fake_all_clocks(&self, setup: Setup) -> Setup {
        let library = find_library().expect("libfaketime is missing; .ci/run installs it");
        let setup =
            setup.preload_library(&library.to_string_lossy()).env_var("FAKETIME_NO_CACHE", 1);
        setup.env_var("FAKETIME_TIMESTAMP_FILE", self.0.path().join("offset").display())
    }

    /// Applies the offset to the wall clock only, like an NTP step.
    pub fn fake_wall_clock(&self, setup: Setup) -> Setup {
        self.fake_all_clocks(setup).env_var("FAKETIME_DONT_FAKE_MONOTONIC", 1)
    }
}

/// Finds libfaketime's path without the `faketime` wrapper, which fails if a killed process with
/// the same pid has left a stale semaphore.
fn find_library() -> Option<PathBuf> {
    let directories = fs::read_dir("/usr/lib").ok()?.flatten();
    let mut candidates = directories.map(|entry| entry.path().join("faketime/libfaketimeMT.so.1"));
    candidates.find(|path| path.exists())
}
