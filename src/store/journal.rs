//! Journals: state files that grow by appended records.
//!
//! A frame is an XXH3-64 of the next two fields, an 8-byte length, and one record. A file with one
//! frame is an ordinary state file, so a journal is replaced like any other.

use std::io;

use bytes::Bytes;

use super::Store;
use super::object::PAGE_BYTES;
use super::state::{prepend_checksum, verify_checksum};

const HEADER_BYTES: usize = 16;

pub(crate) fn compute_frame_size(record: &[u8]) -> usize {
    HEADER_BYTES + record.len()
}

pub(crate) fn encode_frame(record: &[u8]) -> Vec<u8> {
    prepend_checksum(&prepend_length(record))
}

/// The records before the first frame that is torn or corrupt.
pub(crate) fn decode_frames(mut file: &[u8]) -> Vec<Vec<u8>> {
    let next_record = || {
        let length = u64::from_le_bytes(*file.get(8..)?.first_chunk()?);
        let frame_bytes = usize::try_from(length).ok()?.checked_add(HEADER_BYTES)?;
        Some(verify_checksum(file.split_off(..frame_bytes)?)?[8..].to_vec())
    };
    std::iter::from_fn(next_record).collect()
}

fn prepend_length(record: &[u8]) -> Vec<u8> {
    [&(record.len() as u64).to_le_bytes(), record].concat()
}

impl Store {
    /// Reads the valid records of the journal `name`. Performs blocking I/O.
    pub fn read_journal(&self, name: &str) -> Vec<Vec<u8>> {
        let file = self.directory.read_state(name).unwrap_or_default();
        let records = decode_frames(&file);
        let ignored_bytes =
            file.len() - records.iter().map(|it| compute_frame_size(it)).sum::<usize>();
        if ignored_bytes > 0 {
            tracing::warn!(file = name, ignored_bytes, "a journal ends in an incomplete record");
        }
        records
    }

    /// Replaces the journal `name` with `record`. A failed write is retried. Blocking I/O.
    pub fn replace_journal(&self, name: &str, record: &[u8]) {
        self.save_state(name, &prepend_length(record));
    }

    /// Appends `records` to the journal `name`, or to its pending failed save. After an error the
    /// file may end in a partial frame, and must be replaced. Performs blocking I/O.
    pub fn append_journal(&self, name: &str, records: &[Bytes]) -> io::Result<()> {
        let frames = Vec::from_iter(records.iter().flat_map(|record| encode_frame(record)));
        let mut failed_saves = self.failed_saves.lock();
        if let Some(save) = failed_saves.get_mut(name) {
            save.append(&frames);
            return Ok(());
        }
        let mut file = self.directory.open_state_to_append(name)?;
        let charge = (file.metadata()?.len() + frames.len() as u64).next_multiple_of(PAGE_BYTES);
        let old_charge = self.quota.lock().state_file_sizes().get(name).copied();
        let growth = charge.saturating_sub(old_charge.ok_or(io::ErrorKind::NotFound)?);
        if growth > 0 {
            if !self.reserve_bytes(growth) {
                return Err(io::ErrorKind::StorageFull.into());
            }
            self.quota.lock().record_state_file_growth(name, charge);
        }
        io::Write::write_all(&mut file, &frames)?;
        file.sync_data()
    }
}
