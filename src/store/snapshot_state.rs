//! The difference between the saved index snapshot and the index.

use super::object::BlockRef;

/// The minimum block count for a snapshot. Below it, reading every file is fast enough.
pub(super) const MIN_SNAPSHOT_BLOCKS: usize = 1000;
/// The part count at which the whole snapshot is rewritten.
const MAX_PARTS: usize = 8192;

#[derive(Default)]
pub(super) struct SnapshotState {
    unlisted_blocks: Vec<BlockRef>,
    record_count: usize,
    /// The number of blocks omitted from the snapshot since its last full rewrite.
    skipped_blocks: usize,
}

pub(super) enum SnapshotUpdate {
    Append(Vec<BlockRef>),
    Rewrite,
}

impl SnapshotState {
    pub fn unlisted_blocks(&self) -> &[BlockRef] {
        &self.unlisted_blocks
    }

    pub fn record_unlisted_block(&mut self, block_ref: BlockRef) {
        self.unlisted_blocks.push(block_ref);
    }

    /// Takes `unlisted` once it has `MIN_SNAPSHOT_BLOCKS` blocks, and selects the update type.
    pub fn begin_update(
        &mut self,
        block_count: usize,
        part_count: usize,
    ) -> Option<SnapshotUpdate> {
        if self.unlisted_blocks.len() < MIN_SNAPSHOT_BLOCKS {
            return None;
        }
        let new = std::mem::take(&mut self.unlisted_blocks);
        let is_outdated = self.record_count + new.len() > 2 * block_count
            || self.skipped_blocks > block_count / 10
            || part_count >= MAX_PARTS;
        // The new blocks count as skipped until their snapshot part is written.
        self.skipped_blocks += new.len();
        let update =
            if is_outdated { SnapshotUpdate::Rewrite } else { SnapshotUpdate::Append(new) };
        (block_count >= MIN_SNAPSHOT_BLOCKS).then_some(update)
    }

    /// Adds `record_count` to the total, and subtracts `unlisted_count` from `skipped_blocks`.
    pub fn record_parts(&mut self, record_count: usize, unlisted_count: usize) {
        self.record_count += record_count;
        self.skipped_blocks -= unlisted_count;
    }

    pub fn record_rewrite(&mut self, record_count: usize) {
        (self.record_count, self.skipped_blocks) = (record_count, 0);
    }
}
