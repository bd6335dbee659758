//! Decompresses and decodes a response body to text.

use std::borrow::Cow;
use std::io::Read;

use encoding_rs::{Encoding, UTF_8};
use flate2::bufread::MultiGzDecoder;

use super::{Error, limits};
use crate::util::text;

pub(super) fn is_gzip(bytes: &[u8]) -> bool {
    bytes.starts_with(&[0x1f, 0x8b])
}

/// Decompresses the complete body `bytes` if it is gzipped; otherwise borrows it.
pub(crate) fn inflate_body(bytes: &[u8]) -> Result<Cow<'_, [u8]>, Error> {
    let too_large = Error::too_large("bytes", limits::MAX_MANIFEST_BYTES);
    if bytes.len() > limits::MAX_MANIFEST_BYTES {
        return Err(too_large);
    }
    if !is_gzip(bytes) {
        return Ok(Cow::Borrowed(bytes));
    }
    let mut plain = Vec::new();
    MultiGzDecoder::new(bytes)
        .take(limits::MAX_MANIFEST_BYTES as u64 + 1)
        .read_to_end(&mut plain)
        .map_err(|_| Error::Encoding("the gzip data is corrupt or truncated"))?;
    if plain.len() > limits::MAX_MANIFEST_BYTES { Err(too_large) } else { Ok(Cow::Owned(plain)) }
}

/// Inflates up to `SNIFF_BYTES` from `start`, a prefix of a gzipped body.
pub(super) fn inflate_prefix(start: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    // The input is truncated, so an error is expected. The output before the error is kept.
    let _ = MultiGzDecoder::new(start).take(limits::SNIFF_BYTES as u64).read_to_end(&mut plain);
    plain
}

/// Decodes by byte-order mark, else by XML declaration, else as UTF-8.
///
/// Invalid bytes become U+FFFD. Players tolerate them in titles and comments, so they are an error
/// only in a URL.
pub(crate) fn decode_document(bytes: &[u8]) -> Cow<'_, str> {
    let (encoding, bom_len) = match text::detect_encoding(bytes) {
        (encoding, 0) if encoding == UTF_8 => (parse_declared_encoding(bytes).unwrap_or(UTF_8), 0),
        detected => detected,
    };
    encoding.decode_without_bom_handling(&bytes[bom_len..]).0
}

fn parse_declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&b| b == b'>').next()?;
    let (_, rest) = std::str::from_utf8(declaration).ok()?.split_once("encoding")?;
    let label = rest.split(['"', '\'']).nth(1)?;
    // The declaration was parsed as ASCII, so a UTF-16 label is incorrect.
    Encoding::for_label(label.as_bytes()).filter(|encoding| encoding.is_ascii_compatible())
}
