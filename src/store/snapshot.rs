//! The index snapshot: a saved list of the blocks, so that a large store does not read every file
//! at start-up.
//!
//! It is only an optimization. A listed block is loaded only if its file exists, and is verified on
//! its first read; an unlisted file is read as if there were no snapshot.
//!
//! New blocks are appended as a new part. Once most records refer to deleted blocks, all parts are
//! rewritten, so the cost is proportional to the writes and not to the size of the store.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::Store;
use super::deflate::Deflater;
use super::entry_table::{IndexEntry, SHARD_COUNT};
use super::index::StoreIndex;
use super::object::{Block, ObjectIdentity, PAGE_BYTES};
use super::snapshot_state::SnapshotUpdate;
use crate::http::{BodyVersion, Key, Span};

/// Parts are named `blocks-<number>`. Format 1 has a single part named `blocks`.
const PART_NAME_PREFIX: &str = "blocks";
/// The approximate maximum record count of one snapshot part.
const MAX_RECORDS_PER_PART: usize = 20_000;
/// An upper bound on the output bytes that the deflater buffers until `finish`.
const DEFLATE_BUFFER_BYTES: u64 = 128 * 1024;
/// The number of names encoded per acquisition of the index lock, which delays cache hits.
const NAMES_PER_LOCK: usize = 32;

/// One block's snapshot record. This is an on-disk format: add variants, never change one.
#[derive(Serialize, Deserialize)]
enum SnapshotRecord<'a> {
    V1 {
        id: u64,
        span: Span,
        pages: u16,
        name: &'a str,
        variant: u64,
        version: BodyVersion,
        length: u64,
        validated: u64,
        expires: u64,
    },
}

/// A key and one block id, or `None` for all of the key's blocks.
type BlockSelector = (Key, Option<u64>);

impl Store {
    /// Updates the index snapshot within `max_bytes`, and returns its size in bytes. A missing
    /// snapshot only slows the next start-up. Performs blocking I/O.
    pub fn save_snapshot(&self, max_bytes: u64) -> u64 {
        let _ = self.update_snapshot(max_bytes);
        self.count_snapshot_bytes()
    }

    fn update_snapshot(&self, max_bytes: u64) -> io::Result<()> {
        let parts = self.list_snapshot_parts();
        let block_count = self.index.lock().block_count;
        let update = self.snapshot_state.lock().begin_update(block_count, parts.len());
        let first =
            parts.iter().filter_map(|(name, _)| parse_part_number(name)).max().unwrap_or(0) + 1;
        match update {
            Some(SnapshotUpdate::Rewrite) => {
                let keys = (0..SHARD_COUNT)
                    .flat_map(|shard| self.index.lock().entries.list_shard_keys(shard));
                let record_count =
                    self.write_parts(keys.map(|key| (key, None)), first, max_bytes)?.0;
                parts.iter().for_each(|(name, _)| self.remove_state(name));
                self.snapshot_state.lock().record_rewrite(record_count);
            }
            Some(SnapshotUpdate::Append(new)) => {
                let selectors = new.iter().map(|block_ref| (block_ref.key, Some(block_ref.id)));
                let max_bytes = max_bytes.saturating_sub(self.count_snapshot_bytes());
                let (record_count, selector_count) =
                    self.write_parts(selectors, first, max_bytes)?;
                self.snapshot_state.lock().record_parts(record_count, selector_count);
            }
            None => {}
        }
        Ok(())
    }

    fn count_snapshot_bytes(&self) -> u64 {
        self.list_snapshot_parts().iter().map(|(_, size)| size).sum()
    }

    /// Returns the file name and size in bytes of each snapshot part.
    pub(super) fn list_snapshot_parts(&self) -> Vec<(String, u64)> {
        let quota = self.quota.lock();
        let parts =
            quota.state_file_sizes().iter().filter(|(name, _)| parse_part_number(name).is_some());
        parts.map(|(name, size)| (name.clone(), *size)).collect()
    }

    /// Writes parts numbered from `first`. Returns the counts of records and selectors written.
    fn write_parts(
        &self,
        selectors: impl Iterator<Item = BlockSelector>,
        first: u64,
        mut max_bytes: u64,
    ) -> io::Result<(usize, usize)> {
        let (mut selectors, mut saved) = (selectors.peekable(), (0, 0));
        for number in first.. {
            let (mut deflater, mut record_count, mut selector_count) = (Deflater::new(), 0, 0);
            while record_count < MAX_RECORDS_PER_PART
                && deflater.bytes_written() + DEFLATE_BUFFER_BYTES.min(max_bytes / 2) < max_bytes
                && selectors.peek().is_some()
            {
                let batch = Vec::from_iter(selectors.by_ref().take(NAMES_PER_LOCK));
                let (bytes, count) = encode_records(&self.index.lock(), &batch)?;
                deflater.write(&bytes)?;
                (record_count, selector_count) =
                    (record_count + count, selector_count + batch.len());
            }
            let file = deflater.finish()?;
            let charge = (file.len() as u64 + 8).next_multiple_of(PAGE_BYTES);
            if selector_count == 0 || charge > max_bytes {
                break;
            }
            if !self.save_state(&format!("{PART_NAME_PREFIX}-{number}"), &file) {
                return Err(io::Error::other("a part of the index snapshot was not saved"));
            }
            (max_bytes, saved) =
                (max_bytes - charge, (saved.0 + record_count, saved.1 + selector_count));
        }
        Ok(saved)
    }

    /// Loads the blocks of `part` into the index, and marks them in `is_listed`, which is parallel
    /// to the sorted file `ids`. Performs blocking I/O.
    pub(super) fn load_snapshot_part(&self, part: &str, ids: &[u64], is_listed: &[AtomicBool]) {
        let bytes = self.read_deflated_state(part).unwrap_or_default();
        let (mut remaining, mut record_count, mut blocks) = (&bytes[..], 0, Vec::new());
        while let Ok((record, after)) = postcard::take_from_bytes(remaining) {
            let SnapshotRecord::V1 {
                id,
                span,
                pages,
                name,
                variant,
                version,
                length,
                validated,
                expires,
            } = record;
            (remaining, record_count) = (after, record_count + 1);
            // A block id in the snapshot must not be reused, even if its file was deleted.
            self.next_id.fetch_max(id + 1, Relaxed);
            if ids.binary_search(&id).is_ok_and(|at| !is_listed[at].swap(true, Relaxed)) {
                let length = Some(length);
                let identity =
                    ObjectIdentity { name, variant, version, length, validated, expires };
                blocks.push((identity, Block::new(id, &span, u64::from(pages) * PAGE_BYTES)));
            }
        }
        self.snapshot_state.lock().record_parts(record_count, 0);
        self.register_blocks(blocks);
    }
}

fn parse_part_number(name: &str) -> Option<u64> {
    match name.strip_prefix(PART_NAME_PREFIX)? {
        "" => Some(0),
        remaining => remaining.strip_prefix('-')?.parse().ok().filter(|number| *number < 1 << 63),
    }
}

/// The encoded records of `selectors`, and their count.
fn encode_records(index: &StoreIndex, selectors: &[BlockSelector]) -> io::Result<(Vec<u8>, usize)> {
    let (mut bytes, mut count) = (Vec::new(), 0);
    let select_records =
        |&(key, block_id): &BlockSelector| iter_records(key, block_id, index.entries.get(&key)?);
    for record in selectors.iter().filter_map(select_records).flatten() {
        postcard::to_extend(&record, &mut bytes).map_err(io::Error::other)?;
        count += 1;
    }
    Ok((bytes, count))
}

/// Iterates over the snapshot records of `entry`; `None` if its indexed name is truncated.
fn iter_records(
    key: Key,
    block_id: Option<u64>,
    entry: &IndexEntry,
) -> Option<impl Iterator<Item = SnapshotRecord<'_>>> {
    let name = entry.name.as_deref().filter(|name| Key::from_name(name) == key)?;

    let is_selected =
        move |block: &Block| block.pages > 0 && block_id.is_none_or(|id| id == block.id);
    Some(entry.iter_blocks().filter(move |(_, block)| is_selected(block)).filter_map(
        move |(object, block)| {
            Some(SnapshotRecord::V1 {
                id: block.id,
                span: block.span(),
                pages: block.pages,
                name,
                variant: object.variant,
                version: object.version,
                length: object.length?,
                validated: object.validated,
                expires: object.expires,
            })
        },
    ))
}
