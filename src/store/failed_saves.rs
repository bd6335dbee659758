//! The state files whose latest save failed, and when to retry each.

use std::collections::BTreeMap;

use crate::util::clock;

/// The first retry's delay. It doubles with each failure, up to `MAX_RETRY_DELAY_MS`.
const MIN_RETRY_DELAY_MS: u64 = 500;
const MAX_RETRY_DELAY_MS: u64 = 30_000;

/// Failed saves, keyed by file name. The map's mutex is held during every save.
pub(super) type FailedSaves = BTreeMap<String, FailedSave>;

pub(super) struct FailedSave {
    /// The complete file contents, including the checksum.
    file: Vec<u8>,
    retry_at: u64,
    retry_delay_ms: u64,
}

impl FailedSave {
    /// Creates a failed save whose retry delay is twice `previous_delay_ms`, or else the minimum.
    pub fn new(file: Vec<u8>, previous_delay_ms: Option<u64>) -> Self {
        let retry_delay_ms =
            previous_delay_ms.map_or(MIN_RETRY_DELAY_MS, |ms| (2 * ms).min(MAX_RETRY_DELAY_MS));
        Self { file, retry_at: clock::now() + retry_delay_ms, retry_delay_ms }
    }

    /// A pending save of an evicted `file`, with no initial retry delay.
    pub fn from_evicted(file: Vec<u8>) -> Self {
        Self { retry_at: clock::now(), ..Self::new(file, None) }
    }

    pub fn retry_delay_ms(&self) -> u64 {
        self.retry_delay_ms
    }

    pub fn append(&mut self, bytes: &[u8]) {
        self.file.extend(bytes);
    }

    /// Returns the file contents if `retry_at` is at most `due_by`, leaving `file` empty.
    pub fn take_due_file(&mut self, due_by: u64) -> Option<Vec<u8>> {
        (self.retry_at <= due_by).then(|| std::mem::take(&mut self.file))
    }
}
