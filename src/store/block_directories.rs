//! Maps each block file to a subdirectory of `blocks`.
//!
//! The subdirectory depends on the block id and the directory count. At start-up all subdirectories
//! are scanned, and misplaced files are renamed. That is also the whole migration from format 1,
//! and it is safe to interrupt at any point.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use foldhash::HashMap;

pub(super) const BLOCKS: &str = "blocks";
const MAX_DIRECTORIES: u64 = 256;
/// The store capacity in bytes per subdirectory, since each subdirectory occupies one disk page.
const BYTES_PER_DIRECTORY: u64 = 4 << 20;
/// The number of consecutive block ids that share a subdirectory.
const BLOCKS_PER_RUN: u64 = 64;

/// A subdirectory's number, or `None` for the `blocks` directory itself.
type Subdirectory = Option<u8>;

pub(super) struct BlockDirectories {
    count: u64,
    /// Files that could not be moved, as on a full or read-only disk.
    misplaced_files: HashMap<u64, Subdirectory>,
}

impl BlockDirectories {
    /// The subdirectory layout for a store whose capacity is `bytes`.
    pub fn for_capacity(bytes: u64) -> Self {
        let count = 1 << (bytes / BYTES_PER_DIRECTORY).clamp(1, MAX_DIRECTORIES).ilog2();
        Self { count, misplaced_files: HashMap::default() }
    }

    /// The path of block `id`, relative to the data directory.
    pub fn relative_path(&self, id: u64) -> String {
        let misplaced = self.misplaced_files.get(&id).copied();
        format_block_path(misplaced.unwrap_or_else(|| self.select_directory(id)), id)
    }

    fn select_directory(&self, id: u64) -> Subdirectory {
        (self.count > 1).then_some((id / BLOCKS_PER_RUN % self.count) as u8)
    }

    /// Returns all block ids, oldest first. With `may_move`, renames misplaced files.
    pub fn scan_and_migrate_blocks(&mut self, root: &Path, may_move: bool) -> Vec<u64> {
        let (mut ids, mut misplaced) = (Vec::new(), Vec::new());
        for directory in [None].into_iter().chain((0..=u8::MAX).map(Some)) {
            let path = root.join(format_directory_path(directory));
            let entries = fs::read_dir(path).into_iter().flatten().flatten();
            for id in entries.filter_map(|entry| parse_block_id(entry.file_name().to_str()?)) {
                ids.push(id);
                misplaced
                    .extend((directory != self.select_directory(id)).then_some((id, directory)));
            }
        }
        if may_move && !misplaced.is_empty() {
            tracing::info!(files = misplaced.len(), "moving block files to their subdirectories");
        }
        misplaced.sort_unstable();
        for (id, directory) in misplaced {
            if !(may_move && self.move_block_file(root, id, directory)) {
                self.misplaced_files.insert(id, directory);
            }
        }
        let unused = (0..=u8::MAX).filter(|n| self.count == 1 || u64::from(*n) >= self.count);
        unused.for_each(|directory| {
            drop(fs::remove_dir(root.join(format_directory_path(Some(directory)))))
        });
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    fn move_block_file(&self, root: &Path, id: u64, from: Subdirectory) -> bool {
        let to = self.select_directory(id);
        let [source, target] = [from, to].map(|it| root.join(format_block_path(it, id)));
        let rename = || fs::rename(&source, &target);
        let create = || create_directory(&root.join(format_directory_path(to)));
        rename().or_else(|_| create().and_then(|()| rename())).is_ok()
    }
}

fn format_directory_path(directory: Subdirectory) -> String {
    directory.map_or_else(|| BLOCKS.to_owned(), |directory| format!("{BLOCKS}/{directory:02x}"))
}

fn format_block_path(directory: Subdirectory, id: u64) -> String {
    match directory {
        Some(directory) => format!("{BLOCKS}/{directory:02x}/{id:016x}"),
        None => format!("{BLOCKS}/{id:016x}"),
    }
}

fn parse_block_id(name: &str) -> Option<u64> {
    u64::from_str_radix(name, 16).ok().filter(|id| name.len() == 16 && *id < 1 << 63)
}

pub(super) fn create_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
