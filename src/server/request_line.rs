//! Percent-encodes the characters in a request target that players send raw and hyper rejects.

use std::io::Write;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum RequestLineEscaper {
    #[default]
    Method,
    Path,
    Query,
    Done,
}

impl RequestLineEscaper {
    /// Consumes the next `bytes` of a request line, and returns them escaped if necessary.
    /// Characters that hyper accepts stay unchanged, since they are part of cache keys.
    pub fn escape_target(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (mut escaped, mut copied) = (Vec::new(), 0);
        // A UTF-8 sequence may be split across two reads.
        let is_utf8 = || str::from_utf8(bytes).err().is_none_or(|it| it.error_len().is_none());
        let mut is_text = None;
        for (index, &byte) in bytes.iter().enumerate() {
            match (*self, byte) {
                (Self::Done, _) => break,
                (Self::Method, b' ') => *self = Self::Path,
                (Self::Method, _) => {}
                (_, b' ' | b'\r' | b'\n') => *self = Self::Done,
                (Self::Path, b'?') => *self = Self::Query,
                (_, 0x80..) if *is_text.get_or_insert_with(is_utf8) => {}
                (_, b'<' | b'>' | 0x80..) | (Self::Path, b'`') | (Self::Query, b'"') => {
                    escaped.extend_from_slice(&bytes[copied..index]);
                    let _ = write!(escaped, "%{byte:02X}");
                    copied = index + 1;
                }
                _ => {}
            }
        }
        (copied > 0).then(|| [&escaped, &bytes[copied..]].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_only_request_target_at_any_read_boundary() {
        let sent = "GET /a`\"é?b=\"<c>`\" HTTP/1.1\r\nA: \"<\"\r\n\r\n".as_bytes();
        let expected = "GET /a%60\"é?b=%22%3Cc%3E`%22 HTTP/1.1\r\nA: \"<\"\r\n\r\n";
        for split_index in (0..sent.len()).filter(|split_index| sent[*split_index] & 0xC0 != 0x80) {
            let (mut line, (first, second)) =
                (RequestLineEscaper::default(), sent.split_at(split_index));
            let reads =
                [first, second].map(|read| line.escape_target(read).unwrap_or(read.to_vec()));
            assert_eq!(reads.concat(), expected.as_bytes(), "{split_index}");
        }
        let latin = RequestLineEscaper::default().escape_target(b"GET /caf\xe9.ts HTTP/1.1\r\n");
        assert_eq!(latin.as_deref(), Some(&b"GET /caf%E9.ts HTTP/1.1\r\n"[..]));
    }
}
