//! A sparse buffer for a media file of which only some byte ranges have been read.
//!
//! Media parsers are pure functions over a [`SparseFile`]. One that needs an unread range returns
//! [`ParseInterruption::Missing`], and is run again from the start once that range is inserted.

use super::{ByteRange, Error, MediaRole};

/// The read-ahead size, since the next header usually follows closely.
const READ_AHEAD_BYTES: u64 = 64 << 10;

/// The ranges of a file that belong to its opening, in playback order.
pub(super) type OpeningLayout = Vec<(MediaRole, ByteRange)>;

/// The reason that a parser stopped: an unread range or an error.
#[derive(Debug)]
pub(super) enum ParseInterruption {
    Missing(ByteRange),
    Failed(Error),
}

impl From<Error> for ParseInterruption {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct SparseFile {
    pub total_len: u64,
    /// Whether the probe's read limit is reached, so that a parser must return a partial result.
    pub is_read_limit_reached: bool,
    chunks: Vec<(u64, Vec<u8>)>,
}

impl SparseFile {
    /// The first range to read if the manifest gives no index range.
    pub(super) const INITIAL_RANGE: ByteRange = ByteRange { first: 0, last: READ_AHEAD_BYTES - 1 };

    /// Adds `bytes` at offset `first` of a file of `total_len` bytes.
    pub(super) fn insert(&mut self, first: u64, bytes: &[u8], total_len: u64, is_last_read: bool) {
        self.chunks.push((first, bytes.to_vec()));
        (self.total_len, self.is_read_limit_reached) = (total_len, is_last_read);
    }

    /// Returns exactly `len` bytes at offset `first`.
    pub(super) fn get(&self, first: u64, len: u64) -> Result<&[u8], ParseInterruption> {
        let end = first
            .checked_add(len)
            .filter(|&end| end <= self.total_len)
            .ok_or_else(build_truncation_error)?;
        let buffered = self.chunks.iter().find_map(|(start, bytes)| {
            let from = usize::try_from(first.checked_sub(*start)?).ok()?;
            bytes.get(from..from.checked_add(usize::try_from(len).ok()?)?)
        });
        match buffered {
            Some(bytes) => Ok(bytes),
            None if len == 0 => Ok(&[]),
            None => {
                let missing = ByteRange::from_bounds(
                    first,
                    end.saturating_add(READ_AHEAD_BYTES).min(self.total_len),
                );
                Err(ParseInterruption::Missing(missing.ok_or_else(build_truncation_error)?))
            }
        }
    }

    /// Returns up to `len` bytes at offset `first`, truncated at the end of the file.
    pub(super) fn get_bytes_clamped(
        &self,
        first: u64,
        len: u64,
    ) -> Result<&[u8], ParseInterruption> {
        self.get(first, len.min(self.total_len.saturating_sub(first)))
    }
}

pub(super) fn build_truncation_error() -> Error {
    Error::malformed("the media file is truncated, or its index points outside it")
}

/// Reads big-endian fields in order.
#[derive(Clone, Copy)]
pub(super) struct FieldReader<'a>(pub &'a [u8]);

impl<'a> FieldReader<'a> {
    pub(super) fn take(&mut self, len: u64) -> Result<&'a [u8], Error> {
        let split = usize::try_from(len).ok().and_then(|len| self.0.split_at_checked(len));
        let (taken, rest) = split.ok_or_else(build_truncation_error)?;
        self.0 = rest;
        Ok(taken)
    }

    /// Reads an unsigned integer of `len` bytes; `len` must be at most 8.
    pub(super) fn read_uint(&mut self, len: u64) -> Result<u64, Error> {
        Ok(self.take(len)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    /// Reads the next unsigned number of `len` bytes without consuming it.
    pub(super) fn peek_uint(&self, len: u64) -> Result<u64, Error> {
        Self(self.0).read_uint(len)
    }
}
