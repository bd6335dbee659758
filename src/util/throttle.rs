//! Rate-limits a warning or a background job by key.

use std::time::Duration;

use moka::sync::Cache;

const TTL: Duration = Duration::from_secs(10);
/// The maximum number of keys that one `KeyedThrottle` tracks.
const MAX_ENTRIES: u64 = 10_000;

pub(crate) struct KeyedThrottle(Cache<u64, ()>);

impl KeyedThrottle {
    /// Creates a throttle that allows each key once per `TTL`.
    pub fn with_default_ttl() -> Self {
        Self(Cache::builder().max_capacity(MAX_ENTRIES).time_to_live(TTL).build())
    }

    /// Creates a throttle that allows each key once, unless the key is evicted at `MAX_ENTRIES`.
    pub fn without_expiry() -> Self {
        Self(Cache::new(MAX_ENTRIES))
    }

    pub fn try_acquire(&self, key: u64) -> bool {
        self.0.entry(key).or_insert(()).is_fresh()
    }
}
