//! Reads and writes one block file. Everything may block, except [`BlockContents::slice`] and
//! reads with [`ReadMode::PageCache`].

use std::fs::{File, Metadata, OpenOptions};
use std::io::{self, IoSlice, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::chunk::{Chunk, take_bytes};
use super::format::BlockLayout;
use super::zero_copy::{self, FileMapping, FileRange};

use crate::http::{Head, Span};

/// The maximum block size for which sending from memory is faster than `sendfile`.
pub(super) const MAX_SMALL_BLOCK_BYTES: u64 = 32 * 1024;
/// The maximum bytes per `write` call. Linux backs a larger write with huge pages, which a virtual
/// machine has often returned to the host, making the write four times as expensive.
const MAX_WRITE_BYTES: u64 = 512 * 1024;
/// How long the result of a page cache residency check is reused.
const RESIDENCY_TTL_MS: u64 = 1000;

/// A block's body, either in memory or as a range of an open file.
pub(super) enum BlockContents {
    Memory(Bytes),
    File { body: FileRange, stamp: FileStamp, resident_at: AtomicU64 },
}

/// A file's ctime and size, which change on every write. The checksum is verified once per stamp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct FileStamp(u64);

impl FileStamp {
    fn from_metadata(file: &Metadata) -> Self {
        let changed = file.ctime().wrapping_mul(1_000_000_000).wrapping_add(file.ctime_nsec());
        Self(changed as u64 ^ file.len().rotate_left(40))
    }
}

impl BlockContents {
    /// The bytes at offsets `within` in the block. `None` if the file must be reopened, because it
    /// was modified or evicted from the page cache.
    pub fn slice(&self, within: Span, now: u64) -> Option<Chunk> {
        let within = within.start as usize..within.end as usize;
        match self {
            Self::Memory(bytes) => Some(Chunk::Memory(bytes.slice(within))),
            Self::File { body, stamp, resident_at } => {
                let mapping = &body.mapping;
                if mapping.is_invalidated()
                    || FileStamp::from_metadata(&mapping.file.metadata().ok()?) != *stamp
                {
                    return None;
                }
                if now > resident_at.load(Relaxed) + RESIDENCY_TTL_MS {
                    mapping.is_resident().then(|| resident_at.store(now, Relaxed))?;
                }
                Some(Chunk::File(body.slice(within)))
            }
        }
    }
}

/// An open block file whose preamble is valid and matches the file size.
pub(super) struct BlockFile {
    file: File,
    pub layout: BlockLayout,
    /// The file's first bytes, including at least the preamble and both head slots.
    pub prefix: Vec<u8>,
    pub stamp: FileStamp,
    read_mode: ReadMode,
}

/// Whether a read may block on the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadMode {
    /// Fails on a page cache miss instead of blocking, so it is safe on async runtime threads.
    PageCache,
    Disk,
}

impl ReadMode {
    fn read(self, file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self {
            Self::Disk => file.read_exact_at(buffer, offset),
            #[cfg(target_os = "linux")]
            Self::PageCache => {
                let (expected_len, flags) = (buffer.len(), rustix::io::ReadWriteFlags::NOWAIT);
                let read =
                    rustix::io::preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, flags)
                        .inspect_err(|&error| super::fallback::READ.warn_once(&error.into()))?;
                if read == expected_len { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
            }
            #[cfg(not(target_os = "linux"))]
            Self::PageCache => Err(io::ErrorKind::WouldBlock.into()),
        }
    }
}

impl BlockFile {
    pub fn create(path: &Path, prefix: &Bytes, body: &[Bytes]) -> io::Result<FileStamp> {
        let mut file = File::create_new(path)?;
        let mut remaining = [std::slice::from_ref(prefix), body].concat();
        while !remaining.is_empty() {
            write_all(&mut file, &take_bytes(&mut remaining, MAX_WRITE_BYTES))?;
        }
        Ok(FileStamp::from_metadata(&file.metadata()?))
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        Self::from_file(File::open(path)?, ReadMode::Disk)
    }

    pub fn from_file(file: File, read_mode: ReadMode) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let mut prefix = vec![0; metadata.len().min(4096) as usize];
        read_mode.read(&file, &mut prefix, 0)?;
        let layout = BlockLayout::parse(&prefix)
            .ok_or_else(|| build_corruption_error("invalid block file preamble"))?;
        if layout.file_size() != metadata.len() {
            return Err(build_corruption_error("file size does not match the preamble"));
        }
        if prefix.len() < layout.body_offset() {
            prefix.resize(layout.body_offset(), 0);
            read_mode.read(&file, &mut prefix, 0)?;
        }
        Ok(Self { file, layout, prefix, stamp: FileStamp::from_metadata(&metadata), read_mode })
    }

    /// Writes the revalidated `head` to the block file's second header slot, if it fits.
    pub fn update_head(path: &Path, head: &Head) -> io::Result<()> {
        let layout = Self::open(path)?.layout;
        let Some((offset, slot)) = layout.encode_head_update(head) else { return Ok(()) };
        FileMapping::release_leases(&head.name, &layout);
        let file = OpenOptions::new().write(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        file.write_all_at(&slot, offset)
    }

    pub fn decode_head(&self) -> io::Result<Head> {
        self.layout
            .decode_record(&self.prefix)
            .and_then(|r| r.into_head())
            .ok_or_else(|| build_corruption_error("invalid head record"))
    }

    /// Returns the body. Skips the checksum if `stamp` equals `trusted` and the file is resident.
    pub fn into_contents(
        self,
        name: &Arc<str>,
        trusted: FileStamp,
        now: u64,
    ) -> io::Result<BlockContents> {
        let (offset, size) = (self.layout.body_offset(), self.layout.file_size() as usize);
        let Self { file, layout, prefix, stamp, read_mode } = self;
        let in_memory = |file: &File| {
            let mut body = vec![0; size - offset];
            match prefix.get(offset..size) {
                Some(read) => body.copy_from_slice(read),
                None => read_mode.read(file, &mut body, offset as u64)?,
            }
            verify_checksum(&layout, xxh3_64(&body))?;
            Ok(BlockContents::Memory(body.into()))
        };
        if size - offset <= MAX_SMALL_BLOCK_BYTES as usize || !zero_copy::AVAILABLE {
            return in_memory(&file);
        }
        let whole = FileMapping::map_file(file, name.clone(), layout.clone())?;
        let mapping = &whole.mapping;
        if whole.len() != size {
            return Err(build_corruption_error("file size does not match the preamble"));
        }
        let is_guarded = mapping.acquire_lease();
        // The file may have been written between the first `fstat` and acquiring the lease.
        let is_trusted =
            stamp == trusted && FileStamp::from_metadata(&mapping.file.metadata()?) == trusted;
        if !(is_guarded && is_trusted && mapping.is_resident()) {
            if read_mode == ReadMode::PageCache {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            if !is_guarded {
                return in_memory(&mapping.file);
            }
            verify_checksum(&layout, compute_checksum(&mapping.file, offset..size)?)?;
        }
        Ok(BlockContents::File { body: whole.slice(offset..size), stamp, resident_at: now.into() })
    }
}

fn write_all(file: &mut File, chunks: &[Bytes]) -> io::Result<()> {
    let mut slices: Vec<_> =
        chunks.iter().filter(|chunk| !chunk.is_empty()).map(|chunk| IoSlice::new(chunk)).collect();
    let mut remaining = &mut slices[..];
    while !remaining.is_empty() {
        match file.write_vectored(remaining) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut remaining, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn compute_checksum(file: &File, body: Range<usize>) -> io::Result<u64> {
    const READ_BUFFER_BYTES: usize = 128 * 1024;
    let (mut hasher, mut buffer) = (Xxh3Default::new(), vec![0; READ_BUFFER_BYTES]);
    for at in body.clone().step_by(READ_BUFFER_BYTES) {
        let chunk = &mut buffer[..(body.end - at).min(READ_BUFFER_BYTES)];
        file.read_exact_at(chunk, at as u64)?;
        hasher.update(chunk);
    }
    Ok(hasher.digest())
}

fn verify_checksum(layout: &BlockLayout, checksum: u64) -> io::Result<()> {
    if checksum == layout.checksum {
        Ok(())
    } else {
        Err(build_corruption_error("body checksum mismatch"))
    }
}

pub(super) fn build_corruption_error(message: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

/// Whether `error` is descriptor or memory exhaustion, which does not imply a corrupt file.
pub(super) fn is_transient_error(error: &io::Error) -> bool {
    crate::util::descriptors::is_exhausted(error) || error.raw_os_error() == Some(libc::ENOMEM)
}
