//! Hit-for-miss: the objects whose recent responses could not be shared. Requests for them go
//! directly to the origin, and are not collapsed.

use std::time::Duration;

use crate::http::Key;
use crate::util::TtlMap;

const TTL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HitForMissReason {
    /// The response was specific to one viewer.
    Personal,
    /// The origin denied an anonymous probe, which is not repeated until this entry expires.
    AuthRequired,
    /// A request with an unsafe method changed the object, and siblings may not be notified yet.
    Invalidated,
}

pub(super) struct HitForMiss(TtlMap<Key, HitForMissReason>);

impl HitForMiss {
    pub fn new() -> Self {
        Self(TtlMap::new(TTL))
    }

    pub fn get(&self, key: Key) -> Option<HitForMissReason> {
        self.0.get(key)
    }

    /// Whether the origin's latest response for `key` could not be shared.
    pub fn is_unshareable(&self, key: Key) -> bool {
        self.get(key).is_some_and(|reason| reason != HitForMissReason::Invalidated)
    }

    /// Records `reason` for `key`, unless its entry is [`HitForMissReason::AuthRequired`].
    pub fn insert(&self, key: Key, reason: HitForMissReason) {
        if self.get(key) != Some(HitForMissReason::AuthRequired) {
            self.0.insert(key, reason);
        }
    }

    pub fn remove(&self, key: Key) {
        self.0.remove(key);
    }
}
