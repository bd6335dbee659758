//! Reads a file as lines, normalising its compression, encoding and line endings.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::path::Path;

use bzip2::read::MultiBzDecoder;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use lzma_rust2::XzReader;

use super::Error;

/// The maximum row size, which bounds memory for a file with no newline or an unclosed quote.
const MAX_ROW_BYTES: usize = 1 << 20;
const CHUNK_BYTES: usize = 1 << 16;
/// The maximum memory in bytes that a decoder may use to decompress a file.
const MAX_MEMORY_BYTES: u32 = 256 << 20;

/// Text in which every line, the last included, ends with one `\n`. UTF-16 with a byte-order mark
/// becomes UTF-8; other bytes pass unchecked.
pub(crate) struct TextInput {
    pub(super) name: String,
    source: Box<dyn Read>,
    buffer: Vec<u8>,
    consumed_bytes: usize,
    /// The last byte read from `source`.
    previous_byte: u8,
    /// Bytes read since [`Self::mark_row_end`].
    row_bytes: usize,
    /// Whether a read has reached the end of the file.
    pub(super) is_exhausted: bool,
}

impl TextInput {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self, Error> {
        if path == Path::new("-") {
            return Self::new("standard input", io::stdin());
        }
        let file = path.display().to_string();
        match File::open(path) {
            Ok(source) => Self::new(&file, source),
            Err(cause) => Err(Error::Unreadable { file, cause }),
        }
    }

    pub fn new(name: &str, source: impl Read + 'static) -> Result<Self, Error> {
        let unreadable = |cause| Error::Unreadable { file: name.to_owned(), cause };
        let (start, source) = peek_magic_bytes(Box::new(source)).map_err(unreadable)?;
        let (start, source) =
            decompress(&start, source).and_then(peek_magic_bytes).map_err(unreadable)?;
        if let Some(kind) = detect_unsupported_format(&start) {
            let problem = format!(
                "this is {kind}; give it as UTF-8 text, plain or in gzip, zstd, xz or bzip2"
            );
            return Err(Error::File { file: name.to_owned(), problem });
        }
        let decoder =
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
        Ok(Self {
            name: name.to_owned(),
            source: Box::new(decoder),
            buffer: Vec::new(),
            consumed_bytes: 0,
            previous_byte: b'\n',
            row_bytes: 0,
            is_exhausted: false,
        })
    }

    /// Returns the first `CHUNK_BYTES` or more of the text, without consuming them.
    pub(super) fn read_preview(&mut self) -> Result<String, Error> {
        while self.buffer.len() < CHUNK_BYTES
            && self.read_chunk().map_err(|cause| self.to_read_error(cause))?
        {}
        Ok(String::from_utf8_lossy(&self.buffer[self.consumed_bytes..]).into_owned())
    }

    pub(super) fn mark_row_end(&mut self) {
        self.row_bytes = 0;
    }

    pub(super) fn to_read_error(&self, cause: io::Error) -> Error {
        Error::Unreadable { file: self.name.clone(), cause }
    }

    pub(super) fn create_file_error(&self, problem: impl Into<String>) -> Error {
        Error::File { file: self.name.clone(), problem: problem.into() }
    }

    /// Appends one chunk to `buffer`, normalising line endings. Returns false at end of file.
    fn read_chunk(&mut self) -> io::Result<bool> {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        let is_eof = self.source.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk)? == 0;
        if is_eof && !matches!(self.previous_byte, b'\r' | b'\n') {
            chunk.push(b'\n');
        }
        for byte in chunk {
            match (std::mem::replace(&mut self.previous_byte, byte), byte) {
                (b'\r', b'\n') => {}
                (_, b'\r') => self.buffer.push(b'\n'),
                _ => self.buffer.push(byte),
            }
        }
        Ok(!is_eof)
    }
}

impl BufRead for TextInput {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.row_bytes > MAX_ROW_BYTES {
            let problem = "a row is longer than 1MiB; check its line ends and closing quotes";
            return Err(io::Error::new(ErrorKind::InvalidData, problem));
        }
        if self.consumed_bytes == self.buffer.len() {
            self.buffer.clear();
            self.consumed_bytes = 0;
            while self.buffer.is_empty() && self.read_chunk()? {}
            self.is_exhausted = self.buffer.is_empty();
        }
        Ok(&self.buffer[self.consumed_bytes..])
    }

    fn consume(&mut self, bytes: usize) {
        self.consumed_bytes += bytes;
        self.row_bytes += bytes;
    }
}

impl Read for TextInput {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let bytes = self.fill_buf()?.read(into)?;
        self.consume(bytes);
        Ok(bytes)
    }
}

/// The first bytes of `source`, which identify its format, and a reader of all of it.
fn peek_magic_bytes(mut source: Box<dyn Read>) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    source.by_ref().take(8).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

fn detect_unsupported_format(start: &[u8]) -> Option<&'static str> {
    match start {
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => Some("a spreadsheet or zip file"),
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Some("UTF-32"),
        _ => None,
    }
}

/// Wraps `file` in the decoder for the magic number in `start`. Reads concatenated streams as one.
fn decompress(start: &[u8], file: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    let file = BufReader::new(file);
    Ok(match start {
        [0x1F, 0x8B, ..] => Box::new(MultiGzDecoder::new(file)),
        [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(file)?;
            decoder.window_log_max(MAX_MEMORY_BYTES.ilog2())?;
            Box::new(decoder)
        }
        [0xFD, b'7', b'z', b'X', b'Z', ..] => {
            Box::new(XzReader::new_mem_limit(file, true, MAX_MEMORY_BYTES >> 10))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, 0x41 | 0x72, ..] => {
            Box::new(MultiBzDecoder::new(file))
        }
        _ => Box::new(file),
    })
}
