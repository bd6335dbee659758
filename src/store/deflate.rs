//! The compression of large state files.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;

use crate::util::cooperative_yield;

/// A state file inflates to at most `.0` bytes or `.1` times its size, whichever is larger.
const MAX_INFLATED_BYTES_AND_RATIO: (u64, u64) = (256 << 20, 64);
/// The number of input bytes between yield points in background compression.
const YIELD_INTERVAL_BYTES: usize = 4096;

pub(crate) struct Deflater(DeflateEncoder<Vec<u8>>);

impl Deflater {
    pub fn new() -> Self {
        Self(DeflateEncoder::new(Vec::new(), Compression::fast()))
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        bytes.chunks(YIELD_INTERVAL_BYTES).try_for_each(|chunk| {
            cooperative_yield::yield_if_due();
            self.0.write_all(chunk)
        })
    }

    /// The compressed size in bytes so far, excluding output that the encoder still buffers.
    pub fn bytes_written(&self) -> u64 {
        self.0.total_out()
    }

    pub fn finish(self) -> io::Result<Vec<u8>> {
        self.0.finish()
    }
}

pub(super) fn inflate_file(file: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let limit =
        MAX_INFLATED_BYTES_AND_RATIO.0.max(MAX_INFLATED_BYTES_AND_RATIO.1 * file.len() as u64);
    DeflateDecoder::new(file).take(limit).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}
