//! The specification of a warm list, and one node's progress on it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::FetchHours;

/// A warm list's titles and options. Sent to siblings as JSON, and persisted to disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WarmListSpec {
    pub id: u64,
    /// For the same `id`, a higher version supersedes a lower one.
    pub version: u64,
    /// The titles to warm; empty once the list has ended.
    pub titles: Arc<[Arc<str>]>,
    pub options: WarmOptions,
    /// The list's remaining lifetime in milliseconds when the spec was sent.
    pub milliseconds: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct WarmOptions {
    pub whole: bool,
    /// The renditions to cache completely; empty means all.
    pub renditions: Vec<String>,
    pub between: Option<FetchHours>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct WarmProgress {
    pub id: u64,
    pub version: u64,
    /// The number of warmed titles. `failed` is also a title count.
    pub done: usize,
    pub failed: usize,
    /// The bytes reserved by the list, including `bytes_to_fetch`.
    pub bytes: u64,
    pub bytes_to_fetch: u64,
    /// Whether titles are pending while the current time is outside the list's `between` range.
    pub waiting: bool,
    /// The first titles that failed, each with the cause.
    pub failures: Vec<(Arc<str>, Arc<str>)>,
}

impl WarmListSpec {
    /// A hash of `titles` that is independent of their order.
    pub fn compute_id(titles: &[Arc<str>]) -> u64 {
        let hashes = titles.iter().map(|title| xxh3_64_with_seed(title.as_bytes(), 1));
        hashes.fold(0, u64::wrapping_add) >> 16
    }
}
