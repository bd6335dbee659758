//! A contiguous range of a body, in memory or in a block file.

use bytes::Bytes;

use super::zero_copy::{FileFailure, FileRange};

#[derive(Clone)]
pub(crate) enum Chunk {
    Memory(Bytes),
    File(FileRange),
}

impl Default for Chunk {
    fn default() -> Self {
        Self::Memory(Bytes::new())
    }
}

impl Chunk {
    pub fn len(&self) -> usize {
        match self {
            Self::Memory(bytes) => bytes.len(),
            Self::File(range) => range.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn slice(&self, within: std::ops::Range<usize>) -> Self {
        match self {
            Self::Memory(bytes) => Self::Memory(bytes.slice(within)),
            Self::File(range) => Self::File(range.slice(within)),
        }
    }

    /// Returns the bytes. A file range is copied from the page cache.
    pub fn read(&self) -> Result<Bytes, FileFailure> {
        match self {
            Self::Memory(bytes) => Ok(bytes.clone()),
            Self::File(range) => range.read(),
        }
    }

    /// Converts to memory-mapped `Bytes`, which the process must never read. Only for a socket that
    /// sends with [`SendfileWrite`](super::SendfileWrite).
    pub fn into_mapped(self) -> Bytes {
        match self {
            Self::Memory(bytes) => bytes,
            Self::File(range) => Bytes::from_owner(range),
        }
    }
}

/// Removes and returns the first `count` bytes of `chunks`.
pub(crate) fn take_bytes(chunks: &mut Vec<Bytes>, count: u64) -> Vec<Bytes> {
    let mut needed = count as usize;
    let fits = |chunk: &&Bytes| needed.checked_sub(chunk.len()).map(|rest| needed = rest).is_some();
    let whole_chunk_count = chunks.iter().take_while(fits).count();
    let mut taken: Vec<_> = chunks.drain(..whole_chunk_count).collect();
    taken.extend(chunks.first_mut().filter(|_| needed > 0).map(|chunk| chunk.split_to(needed)));
    taken
}
