//! Unit popularity: moving averages of views at several time scales, and their weighted mix.
//!
//! Time is counted in the cluster's views, not in seconds, so counts do not decay while it is idle.

mod counts;
mod estimator;
mod table;

use serde::{Deserialize, Serialize};

pub(crate) use counts::{DecayedCounts, PackedCounts, SCALE_COUNT, is_valid_count};
pub(crate) use estimator::{DecayMode, PopularityEstimator, ScaleMix, ViewCounters};
pub(crate) use table::{SlotIndex, SlotTable};

/// A unit's identity, the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct UnitId(#[serde(with = "fixed_width")] pub u64);

impl UnitId {
    pub fn from_name(name: &str) -> Self {
        Self(xxhash_rust::xxh3::xxh3_64(name.as_bytes()))
    }
}

/// Serializes a hash as 8 bytes, since a varint would take up to 10.
mod fixed_width {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(id: &u64, serializer: S) -> Result<S::Ok, S::Error> {
        id.to_le_bytes().serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
        <[u8; 8]>::deserialize(deserializer).map(u64::from_le_bytes)
    }
}
