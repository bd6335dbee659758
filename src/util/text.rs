//! Decoding of text files: UTF-8, or UTF-16 with a byte-order mark.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};

/// The bytes are not valid in the encoding of their byte-order mark, or in UTF-8 if they have none.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("line {line} is not valid {encoding}; save the file as UTF-8")]
pub(crate) struct DecodeError {
    pub line: usize,
    pub encoding: &'static str,
}

/// Decodes a whole file, without its byte-order mark.
pub(crate) fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, DecodeError> {
    let (encoding, bom_length) = detect_encoding(bytes);
    let (text, has_errors) = encoding.decode_without_bom_handling(&bytes[bom_length..]);
    if has_errors {
        let valid_prefix = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
        return Err(DecodeError {
            line: valid_prefix.matches('\n').count() + 1,
            encoding: encoding.name(),
        });
    }
    Ok(text)
}

/// Returns the encoding and length of the byte-order mark in `start`; `(UTF_8, 0)` if it has none.
pub(crate) fn detect_encoding(start: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(start).unwrap_or((UTF_8, 0))
}

/// The longest prefix of `text` that has at most `max_bytes` and ends at a character boundary.
pub(crate) fn truncate_text(text: &str, max_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(max_bytes)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decodes_utf8_and_utf16_with_byte_order_mark() {
        let text = "vidéo,1\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let forms = [
            [b"\xEF\xBB\xBF", text.as_bytes()].concat(),
            [b"\xFF\xFE", &little[..]].concat(),
            [b"\xFE\xFF", &big[..]].concat(),
        ];
        for form in forms {
            assert_eq!(decode_text(&form).unwrap(), text);
        }
    }

    #[test]
    fn rejects_invalid_utf8_with_line_number() {
        assert_eq!(decode_text(b"a\nvid\xE9o"), Err(DecodeError { line: 2, encoding: "UTF-8" }));
    }
}
