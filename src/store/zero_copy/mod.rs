//! Sending stored bytes without copying them. All of the crate's `unsafe` is in this module.
//!
//! hyper takes a body as `Bytes`. At the socket a [`FileRange`] becomes `Bytes` that point into the
//! mapped file, and the socket recognises those addresses and calls `sendfile` instead. The process
//! itself must never read the mapping, because a truncated file would then kill it with SIGBUS.
//!
//! A file may fail after the response head was sent. The sender then gets a [`FileFailure`], and
//! can continue once the block has been [refetched](FileFailure::refetch_block).

#![allow(unsafe_code)]

#[cfg(target_os = "linux")]
mod lease;
mod send;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Weak};

use bytes::Bytes;
use memmap2::Mmap;
use parking_lot::RwLock;
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use tokio::sync::OnceCell;
use xxhash_rust::xxh3::xxh3_64;

pub(crate) use send::{SendError, SendfileWrite};

use super::format::BlockLayout;
use crate::http::Span;
use crate::util::clock;
use crate::util::per_thread::ReadMostlyLock;

/// Whether `sendfile` is used. Outside Linux, blocks are copied through memory instead.
pub(super) const AVAILABLE: bool = cfg!(target_os = "linux");

/// Every live mapping, by start address. Global, because the address space is per process.
static MAPPINGS: LazyLock<ReadMostlyLock<BTreeMap<usize, Weak<FileMapping>>>> =
    LazyLock::new(ReadMostlyLock::default);

/// An open block file and its memory mapping.
pub(super) struct FileMapping {
    map: Mmap,
    pub file: File,
    name: Arc<str>,
    layout: BlockLayout,
    /// Read-locked during each send from the file, so that no send continues after invalidation.
    invalidated: RwLock<bool>,
    sent_at: AtomicU64,
    leased: AtomicBool,
    /// The body, refetched after a file read error; `None` if the refetch failed.
    refetched_body: OnceCell<Option<Bytes>>,
}

/// A read failure of a block file during a send.
pub(crate) struct FileFailure(Arc<FileMapping>);

/// A byte range of a block file. It keeps the file open.
#[derive(Clone)]
pub(crate) struct FileRange {
    pub(super) mapping: Arc<FileMapping>,
    offsets: Range<usize>,
}

impl FileRange {
    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    pub fn slice(&self, within: Range<usize>) -> Self {
        assert!(within.start <= within.end && within.end <= self.len());
        let start = self.offsets.start;
        Self { mapping: self.mapping.clone(), offsets: start + within.start..start + within.end }
    }

    pub fn read(&self) -> Result<Bytes, FileFailure> {
        let (mapping, offset) = (&self.mapping, self.offsets.start as u64);
        if let Some(refetched_body) = mapping.refetched_body(offset, self.len()) {
            return Ok(refetched_body);
        }
        // A short read of a regular file means end of file.
        let mut copy = Vec::with_capacity(self.len());
        let read = |file: &File| retry_on_intr(|| pread(file, spare_capacity(&mut copy), offset));
        match mapping.with_file(read) {
            Some(Ok(count)) if count >= self.len() => Ok(Bytes::from(copy).slice(..self.len())),
            _ => Err(FileFailure(mapping.clone())),
        }
    }
}

impl AsRef<[u8]> for FileRange {
    fn as_ref(&self) -> &[u8] {
        &self.mapping.map[self.offsets.clone()]
    }
}

impl FileMapping {
    /// Maps the whole file of a block of `name`.
    pub fn map_file(file: File, name: Arc<str>, layout: BlockLayout) -> io::Result<FileRange> {
        // SAFETY: mapping is unsound only if the process reads bytes that are concurrently modified
        // or truncated, and only the kernel reads these (see the module's comment).
        let map = unsafe { Mmap::map(&file)? };
        let mapping = Arc::new(Self {
            map,
            file,
            name,
            layout,
            invalidated: false.into(),
            sent_at: 0.into(),
            leased: false.into(),
            refetched_body: OnceCell::new(),
        });
        MAPPINGS.write().insert(mapping.map.as_ptr().addr(), Arc::downgrade(&mapping));
        Ok(FileRange { offsets: 0..mapping.map.len(), mapping })
    }

    /// Whether the page cache holds the whole file, so that sending it cannot wait on the disk.
    /// Assumed true if a sandbox forbids `mincore`: the alternative is a checksum for every hit.
    pub fn is_resident(&self) -> bool {
        self.query_resident_pages().is_none_or(|pages| !pages.contains(&false))
    }

    fn query_resident_pages(&self) -> Option<Vec<bool>> {
        let mut pages = vec![0u8; self.map.len().div_ceil(4096)];
        // SAFETY: the range is one live mapping, and `pages` has a byte for each of its pages,
        // since no system's pages are smaller than 4096 bytes.
        let status = unsafe {
            libc::mincore(
                self.map.as_ptr().cast_mut().cast(),
                self.map.len(),
                pages.as_mut_ptr().cast(),
            )
        };
        if status != 0 {
            super::fallback::MINCORE.warn_once(&std::io::Error::last_os_error());
        }
        pages.truncate(self.map.len().div_ceil(get_page_size()));
        (status == 0).then(|| pages.into_iter().map(|page| page & 1 == 1).collect())
    }

    /// Whether a read of the file has failed, or another program is about to write to it.
    pub fn is_invalidated(&self) -> bool {
        *self.invalidated.read()
    }

    fn invalidate(&self) {
        *self.invalidated.write() = true;
    }

    /// Calls `send` with the file; `None` if the mapping is invalidated.
    fn with_file<T>(&self, send: impl FnOnce(&File) -> T) -> Option<T> {
        let invalidated = self.invalidated.read();
        (!*invalidated).then(|| {
            self.sent_at.store(clock::now(), Relaxed);
            send(&self.file)
        })
    }

    fn refetched_body(&self, offset: u64, length: usize) -> Option<Bytes> {
        let start = offset as usize - self.layout.body_offset();
        Some(self.refetched_body.get()?.as_ref()?.slice(start..start + length))
    }
}

impl FileFailure {
    /// Returns whether sending can continue. Calls `fetch` with the object name and block span,
    /// once for all senders, and verifies the result by checksum rather than by HTTP validator.
    pub async fn refetch_block<F: Future<Output = Option<Bytes>>>(
        &self,
        fetch: impl FnOnce(Arc<str>, Span) -> F,
    ) -> bool {
        let FileMapping { name, layout, refetched_body, .. } = &*self.0;
        self.0.invalidate();
        let is_same = |bytes: &Bytes| {
            bytes.len() as u64 == layout.span.end - layout.span.start
                && xxh3_64(bytes) == layout.checksum
        };
        let fetching = || async { fetch(name.clone(), layout.span.clone()).await.filter(is_same) };
        refetched_body.get_or_init(fetching).await.is_some()
    }
}

impl Drop for FileMapping {
    fn drop(&mut self) {
        MAPPINGS.write().remove(&self.map.as_ptr().addr());
    }
}

fn get_page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(4096).max(4096)
}

fn list_mappings() -> Vec<Arc<FileMapping>> {
    MAPPINGS.read().values().filter_map(Weak::upgrade).collect()
}

/// The mapping that contains `bytes`, and their file offset; `None` if they are not mapped.
fn find_mapping(bytes: &[u8]) -> Option<(Arc<FileMapping>, u64)> {
    let address = bytes.as_ptr().addr();
    // Release the read lock first: dropping the last mapping reference takes the write lock.
    let (start, mapping) = MAPPINGS
        .read()
        .range(..=address)
        .next_back()
        .and_then(|(start, m)| Some((*start, m.upgrade()?)))?;
    (address - start < mapping.map.len()).then(|| (mapping, (address - start) as u64))
}

#[cfg(not(target_os = "linux"))]
impl FileMapping {
    pub fn acquire_lease(&self) -> bool {
        false
    }

    pub fn release_leases(_: &str, _: &BlockLayout) {}
}
