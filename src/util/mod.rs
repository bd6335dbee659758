//! Small utilities that are independent of HTTP and video.

pub(crate) mod clock;
pub(crate) mod cooperative_yield;
pub(crate) mod descriptors;
mod direct_mapped_cache;
pub(crate) mod disk;
pub(crate) mod fair_share;
mod generational_map;
mod lru;
pub(crate) mod per_thread;
pub(crate) mod quantity;
pub(crate) mod random;
pub(crate) mod table;
pub(crate) mod text;
pub(crate) mod throttle;
mod ttl_map;

pub(crate) use direct_mapped_cache::DirectMappedCache;
pub(crate) use generational_map::GenerationalMap;
pub(crate) use lru::build_lru;
pub(crate) use ttl_map::TtlMap;
