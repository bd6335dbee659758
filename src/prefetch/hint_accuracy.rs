//! Tracks, per directory, whether players request the objects that their CMCD hints name.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::http::Key;
use crate::util::build_lru;

const MAX_DIRECTORIES: u64 = 4096;
const IDLE_TIMEOUT: Duration = Duration::from_mins(5);
/// The maximum number of consecutive unconfirmed CMCD hints before hints are no longer prefetched.
const MAX_UNCONFIRMED: usize = 8;
/// The number of recent hints per directory that a request can confirm.
const MAX_RECENT_HINTS: usize = 32;

/// An object key and a range start offset.
type HintTarget = (Key, u64);

pub(super) struct HintAccuracy(moka::sync::Cache<Key, Arc<Mutex<DirectoryHints>>>);

#[derive(Default)]
struct DirectoryHints {
    recent: VecDeque<HintTarget>,
    unconfirmed_count: usize,
}

impl HintAccuracy {
    pub fn new() -> Self {
        Self(build_lru(MAX_DIRECTORIES).time_to_idle(IDLE_TIMEOUT).build())
    }

    /// Records that a request for `requested`, at `path`, hinted at `hinted`. Returns whether the
    /// hints of its directory are reliable.
    pub fn record_hint(&self, path: &str, requested: HintTarget, hinted: HintTarget) -> bool {
        let directory = self.get_directory(path);
        let mut directory = directory.lock();
        if let Some(index) = directory.recent.iter().position(|target| *target == requested) {
            directory.recent.remove(index);
            directory.unconfirmed_count = 0;
        }
        if !directory.recent.contains(&hinted) {
            if directory.recent.len() == MAX_RECENT_HINTS {
                directory.recent.pop_front();
            }
            directory.recent.push_back(hinted);
            directory.unconfirmed_count = directory.unconfirmed_count.saturating_add(1);
        }
        directory.unconfirmed_count <= MAX_UNCONFIRMED
    }

    /// Records that a hint in the directory of `path` led to no storable object.
    pub fn record_failure(&self, path: &str) {
        self.get_directory(path).lock().unconfirmed_count = MAX_UNCONFIRMED + 1;
    }

    fn get_directory(&self, path: &str) -> Arc<Mutex<DirectoryHints>> {
        self.0.get_with(Key::from_name(path.rsplit_once('/').unwrap_or_default().0), Arc::default)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn disables_hints_after_mispredictions_or_failure_until_confirmed() {
        let accuracy = HintAccuracy::new();
        let record = |requested, hinted| {
            accuracy.record_hint("/film/a.ts", (Key(requested), 0), (Key(hinted), 0))
        };
        assert!((0..100).all(|number| record(number, number + 1)));
        let followed_count = (200..300).filter(|number| record(*number, number + 1000)).count();
        assert_eq!(followed_count, MAX_UNCONFIRMED - 1);
        assert!(accuracy.record_hint("/other/a.ts", (Key(1), 0), (Key(2), 0)));

        assert!(!record(400, 401) && record(401, 402));
        accuracy.record_failure("/film/b.ts");
        assert!(!record(500, 501) && record(501, 502));
    }
}
