//! The data directory: its lock, its format version and the names of its files.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::block_directories::{BLOCKS, BlockDirectories, create_directory};
use super::object::PAGE_BYTES;
use crate::util::disk::FileSystemStats;

const FORMAT: &str = "closer data directory, format 2\n";
/// The marker of format 1, which has the same block files as format 2 but no subdirectories.
const FORMAT_1: &str = "closer data directory, format 1\n";
const FORMAT_FILE: &str = "format";
const STATE_DIRECTORY: &str = "state";
const TEMP_FILE: &str = "new";

/// Why a data directory cannot be used. The directory is left unmodified.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DataDirError {
    #[error(
        "data_dir {0:?} is in use by another closer; stop that one, or give this one its own --data-dir"
    )]
    InUse(PathBuf),
    #[error(
        "data_dir {0:?} has a format that this release does not know ({1:?}) and was left untouched; \
         run the release that wrote it, or choose another --data-dir"
    )]
    UnknownFormat(PathBuf, String),
    #[error(
        "data_dir {0:?} contains the unrecognized file {1:?}; choose an empty or new directory as --data-dir"
    )]
    ForeignFile(PathBuf, PathBuf),
    #[error("data_dir {0:?} cannot be used: {1}; choose a writable directory as --data-dir")]
    Unusable(PathBuf, io::Error),
}

/// A data directory that this process has locked.
pub(super) struct DataDirectory {
    root: PathBuf,
    /// The open `root` directory, which holds the file lock.
    handle: File,
    block_directories: BlockDirectories,
}

impl DataDirectory {
    /// Creates and locks `root`. Also returns the ids of the block files, oldest first.
    pub fn open(root: &Path, capacity: u64) -> Result<(Self, Vec<u64>), DataDirError> {
        let unusable = |error| DataDirError::Unusable(root.to_owned(), error);
        create_directory(root).map_err(unusable)?;
        // The lock is on the directory itself, so it needs no write and survives file deletion.
        let lock = File::open(root).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => DataDirError::InUse(root.to_owned()),
            TryLockError::Error(error) => unusable(error),
        })?;
        let on_disk = |disk: FileSystemStats| disk.size.min(disk.inodes.saturating_mul(PAGE_BYTES));
        let block_directories = BlockDirectories::for_capacity(
            capacity.min(FileSystemStats::from_path(root).map_or(capacity, on_disk)),
        );
        let mut directory = Self { root: root.to_owned(), handle: lock, block_directories };
        let format = match fs::read(root.join(FORMAT_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.map_err(unusable)?,
        };
        let is_marked = if format == FORMAT_1.as_bytes() {
            // Write the format file first, so that an older release rejects a partial migration.
            directory.write_format_file().is_ok()
        } else {
            if format != FORMAT.as_bytes() {
                directory.validate_unmarked_directory(&format)?;
                directory
                    .create_parent_directories(&root.join(BLOCKS).join(TEMP_FILE))
                    .map_err(unusable)?;
            }
            true
        };
        let ids = directory.block_directories.scan_and_migrate_blocks(root, is_marked);
        Ok((directory, ids))
    }

    /// Accepts a missing or truncated format file, as after a crash. Each block is still verified.
    fn validate_unmarked_directory(&self, format: &[u8]) -> Result<(), DataDirError> {
        let unusable = |error| DataDirError::Unusable(self.root.clone(), error);
        if ![FORMAT, FORMAT_1].iter().any(|known| known.as_bytes().starts_with(format)) {
            let found = String::from_utf8_lossy(format).trim().chars().take(60).collect();
            return Err(DataDirError::UnknownFormat(self.root.clone(), found));
        }
        for entry in fs::read_dir(&self.root).map_err(unusable)? {
            let name = entry.map_err(unusable)?.file_name();
            let known_names = [FORMAT_FILE, BLOCKS, STATE_DIRECTORY, "lost+found"];
            if !known_names.iter().any(|known| name == *known) {
                return Err(DataDirError::ForeignFile(self.root.clone(), name.into()));
            }
        }
        Ok(())
    }

    /// Overwrites the format file in place, so it needs no free space and is never empty.
    fn write_format_file(&self) -> io::Result<()> {
        let path = self.root.join(FORMAT_FILE);
        if fs::read(&path).is_ok_and(|format| format == FORMAT.as_bytes()) {
            return Ok(());
        }
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        let is_change = file.metadata()?.len() > 0;
        file.write_all_at(FORMAT.as_bytes(), 0)?;
        if is_change { file.sync_data() } else { Ok(()) }
    }

    /// Creates the parent directory of `file`, the state directory and the format file if missing.
    pub fn create_parent_directories(&self, file: &Path) -> io::Result<()> {
        create_directory(&self.root.join(STATE_DIRECTORY))?;
        self.write_format_file()?;
        file.parent().map_or(Ok(()), create_directory)
    }

    pub fn stat_file_system(&self) -> Option<FileSystemStats> {
        FileSystemStats::from_path(&self.root)
    }

    pub fn block_path(&self, id: u64) -> PathBuf {
        self.root.join(self.block_directories.relative_path(id))
    }

    /// Opens the file of block `id` only if the path resolves without disk I/O.
    #[cfg(target_os = "linux")]
    pub fn try_open_block(&self, id: u64) -> io::Result<File> {
        use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};

        let path = self.block_directories.relative_path(id);
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOATIME | OFlags::NONBLOCK;
        let opened = openat2(&self.handle, path, flags, Mode::empty(), ResolveFlags::CACHED);
        let opened = opened.map(File::from).map_err(io::Error::from);
        opened.inspect_err(|error| super::fallback::OPEN.warn_once(error))
    }

    #[cfg(not(target_os = "linux"))]
    pub fn try_open_block(&self, _: u64) -> io::Result<File> {
        let _ = &self.handle;
        Err(io::ErrorKind::WouldBlock.into())
    }

    fn state_path(&self, name: &str) -> PathBuf {
        self.root.join(STATE_DIRECTORY).join(name)
    }

    pub fn temp_state_path(&self) -> PathBuf {
        self.state_path(TEMP_FILE)
    }

    /// The name and size of each state file. Removes a temporary file left by a crash.
    pub fn list_state_files(&self) -> Vec<(String, u64)> {
        let _ = fs::remove_file(self.temp_state_path());
        let name_and_size = |entry: fs::DirEntry| {
            Some((entry.file_name().into_string().ok()?, entry.metadata().ok()?.len()))
        };
        let entries = fs::read_dir(self.root.join(STATE_DIRECTORY)).into_iter().flatten().flatten();
        entries.filter_map(name_and_size).collect()
    }

    pub fn read_state(&self, name: &str) -> Option<Vec<u8>> {
        fs::read(self.state_path(name)).ok()
    }

    /// Replaces a state file atomically.
    pub fn write_state(&self, name: &str, content: &[u8]) -> io::Result<()> {
        let temp_path = self.temp_state_path();
        let write = || {
            let mut file = File::create(&temp_path)?;
            file.write_all(content)?;
            file.sync_data()?;
            fs::rename(&temp_path, self.state_path(name))?;
            // Makes the rename durable, where the file system supports that.
            let _ = File::open(self.root.join(STATE_DIRECTORY))
                .and_then(|directory| directory.sync_all());
            Ok(())
        };
        write().inspect_err(|_| drop(fs::remove_file(&temp_path)))
    }

    pub fn open_state_to_append(&self, name: &str) -> io::Result<File> {
        File::options().append(true).open(self.state_path(name))
    }

    pub fn remove_state(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.state_path(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}
