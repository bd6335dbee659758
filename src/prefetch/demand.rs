//! Tracks when a viewer last requested each unit that this node caches.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use crate::http::Key;
use crate::util::clock;
use crate::util::per_thread::BatchedMutex;

/// The last request time, by the key of a unit's first media object. Only keys passed to
/// [`Self::set_tracked_keys`] have entries, so requests cannot grow the map.
pub(crate) struct DemandTracker(BatchedMutex<HashMap<Key, u64>, (Key, u64)>);

impl DemandTracker {
    pub(super) fn new() -> Self {
        Self(BatchedMutex::new(HashMap::default(), |times: &mut HashMap<Key, u64>, requests| {
            for (key, time) in requests {
                if let Some(latest) = times.get_mut(key) {
                    *latest = (*latest).max(*time);
                }
            }
        }))
    }

    pub(super) fn record_request(&self, key: Key) {
        self.0.push_event((key, clock::now()));
    }

    /// Replaces the set of tracked keys. A new key's last request time is the current time, since a
    /// view or a move has just stored its unit on this node.
    pub fn set_tracked_keys(&self, mut keys: HashSet<Key>) {
        // The difference is computed on a copy, so that hits do not wait for the lock.
        let previous = self.0.lock().clone();
        let removed = Vec::from_iter(previous.into_keys().filter(|key| !keys.remove(key)));
        let (mut times, now) = (self.0.lock(), clock::now());
        removed.iter().for_each(|key| _ = times.remove(key));
        times.extend(keys.into_iter().map(|key| (key, now)));
    }

    /// The time since the latest request for `key`; zero if `key` is not tracked yet.
    pub fn get_idle_time(&self, key: Key) -> Duration {
        let latest = self.0.lock().get(&key).copied();
        Duration::from_millis(latest.map_or(0, |time| clock::now().saturating_sub(time)))
    }
}
