//! State files: small named files beside the blocks, each replaced atomically.
//!
//! [`StateFile`] is the typed interface. A save that fails is logged, and its content is kept
//! until a retry succeeds or a later save replaces it.

use std::io;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

use super::Store;
use super::deflate::{self, Deflater};
use super::failed_saves::{FailedSave, FailedSaves};
use super::object::PAGE_BYTES;

/// The state file `name`, which contains one `T`. All its methods may block.
pub(crate) struct StateFile<T> {
    name: &'static str,
    encoding: StateEncoding,
    content: PhantomData<T>,
}

#[derive(PartialEq)]
pub(crate) enum StateEncoding {
    Json,
    Postcard,
    DeflatedPostcard,
}

impl<T: Serialize + DeserializeOwned> StateFile<T> {
    pub const fn new(name: &'static str, encoding: StateEncoding) -> Self {
        Self { name, encoding, content: PhantomData }
    }

    /// `None` if the file is missing, corrupt or cannot be decoded.
    pub fn load(&self, store: &Store) -> Option<T> {
        let bytes = match self.encoding {
            StateEncoding::DeflatedPostcard => store.read_deflated_state(self.name)?,
            _ => store.read_state(self.name)?,
        };
        let value = match self.encoding {
            StateEncoding::Json => serde_json::from_slice(&bytes).ok(),
            _ => postcard::from_bytes(&bytes).ok(),
        };
        if value.is_none() {
            tracing::warn!(file = self.name, "a state file cannot be decoded; starting without it");
        }
        value
    }

    pub fn save(&self, store: &Store, value: &T) {
        self.save_within_limit(store, self.serialize(value), u64::MAX);
    }

    /// Serializes `value`, without compression.
    pub fn serialize(&self, value: &T) -> Vec<u8> {
        match self.encoding {
            StateEncoding::Json => serde_json::to_vec(value).unwrap_or_default(),
            _ => postcard::to_vec(value).unwrap_or_default(),
        }
    }

    /// Saves the result of [`Self::serialize`], unless the file would exceed `max_bytes`. Returns
    /// the file's size in either case, or `None` if compression fails.
    pub fn save_within_limit(
        &self,
        store: &Store,
        mut bytes: Vec<u8>,
        max_bytes: u64,
    ) -> Option<u64> {
        if self.encoding == StateEncoding::DeflatedPostcard {
            let mut deflater = Deflater::new();
            bytes = deflater.write(&bytes).and_then(|()| deflater.finish()).ok()?;
        }
        if bytes.len() as u64 <= max_bytes {
            store.save_state(self.name, &bytes);
        }
        Some(bytes.len() as u64)
    }
}

/// `content`, preceded by its XXH3-64.
pub(super) fn prepend_checksum(content: &[u8]) -> Vec<u8> {
    [&xxh3_64(content).to_le_bytes(), content].concat()
}

/// The inverse of [`prepend_checksum`]; `None` if the checksum does not match.
pub(super) fn verify_checksum(bytes: &[u8]) -> Option<&[u8]> {
    let (checksum, content) = bytes.split_first_chunk()?;
    (u64::from_le_bytes(*checksum) == xxh3_64(content)).then_some(content)
}

impl Store {
    /// Reads what [`Self::save_state`] wrote; `None` if missing or corrupt. Blocking I/O.
    fn read_state(&self, name: &str) -> Option<Vec<u8>> {
        let file = self.directory.read_state(name)?;
        let content = verify_checksum(&file);
        if content.is_none() {
            tracing::warn!(file = name, "a state file fails its checksum; starting without it");
        }
        content.map(Vec::from)
    }

    /// Reads and decompresses the state file `name`. Performs blocking I/O.
    pub(super) fn read_deflated_state(&self, name: &str) -> Option<Vec<u8>> {
        deflate::inflate_file(&self.read_state(name)?)
    }

    /// Replaces the state file `name` if capacity allows. Returns whether the write succeeded; if
    /// not, [`Self::retry_failed_saves`] retries it. Performs blocking I/O.
    pub(super) fn save_state(&self, name: &str, content: &[u8]) -> bool {
        self.save_file(&mut self.failed_saves.lock(), name, prepend_checksum(content))
    }

    /// Retries the failed saves whose retry time is at most `due_by`. Performs blocking I/O.
    pub fn retry_failed_saves(&self, due_by: u64) {
        let mut failed_saves = self.failed_saves.lock();
        let due = failed_saves
            .iter_mut()
            .filter_map(|(name, save)| save.take_due_file(due_by).map(|file| (name.clone(), file)));
        for (name, file) in Vec::from_iter(due) {
            self.save_file(&mut failed_saves, &name, file);
        }
    }

    fn save_file(&self, failed_saves: &mut FailedSaves, name: &str, file: Vec<u8>) -> bool {
        let previous_delay_ms = failed_saves.remove(name).map(|save| save.retry_delay_ms());
        let Err(error) = self.write_state_file(name, &file) else {
            if previous_delay_ms.is_some() {
                tracing::info!(file = name, "saved a state file after an earlier failure");
            }
            return true;
        };
        if previous_delay_ms.is_none() {
            tracing::warn!(file = name, %error, "saving a state file failed; retrying");
        }
        failed_saves.insert(name.to_owned(), FailedSave::new(file, previous_delay_ms));
        false
    }

    fn write_state_file(&self, name: &str, file: &[u8]) -> io::Result<()> {
        let charge = (file.len() as u64).next_multiple_of(PAGE_BYTES);
        if !self.reserve_bytes(charge) {
            let cause = format!("data_dir has no capacity for {charge} bytes, or rejects writes");
            return Err(io::Error::new(io::ErrorKind::StorageFull, cause));
        }
        let write = || self.directory.write_state(name, file);
        let written = self.write_with_recovery(&self.directory.temp_state_path(), charge, write);
        let mut quota = self.quota.lock();
        match written {
            Ok(()) => quota.record_state_file(name, charge),
            Err(_) => quota.release_file(charge),
        }
        written
    }

    /// Deletes the state file `name`, and cancels its pending retry. Performs blocking I/O.
    pub(super) fn remove_state(&self, name: &str) {
        let mut failed_saves = self.failed_saves.lock();
        failed_saves.remove(name);
        self.delete_state_file(name);
    }

    /// Deletes the state file `name` to free capacity. Its content stays in memory until it fits
    /// again or a later save replaces it. Performs blocking I/O.
    pub(super) fn evict_state(&self, name: &str) {
        let mut failed_saves = self.failed_saves.lock();
        if let Some(file) = self.directory.read_state(name) {
            tracing::warn!(file = name, "a state file exceeds the capacity; keeping it in memory");
            failed_saves.entry(name.to_owned()).or_insert(FailedSave::from_evicted(file));
        }
        self.delete_state_file(name);
    }

    fn delete_state_file(&self, name: &str) {
        let mut quota = self.quota.lock();
        if self.directory.remove_state(name).is_ok() {
            quota.release_state_file(name);
        }
    }
}
