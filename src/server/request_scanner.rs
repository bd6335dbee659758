//! Tracks request boundaries in the bytes of an HTTP/1 connection, before hyper reads them.
//!
//! Unlike hyper, the scanner detects a request with both `Content-Length` and `Transfer-Encoding`,
//! where hyper silently drops the length, and it escapes each request target.

use super::request_line::RequestLineEscaper;

/// The maximum bytes parsed per line. A longer `Content-Length` line makes the framing ambiguous.
const MAX_LINE_PREFIX_BYTES: usize = 48;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum ScanState {
    /// Scanning the request line, or the empty lines before it.
    #[default]
    RequestLine,
    Fields,
    Content(u64),
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
    /// The terminal state, after a request with ambiguous framing.
    Ambiguous,
}

pub(super) struct RequestScanner {
    state: ScanState,
    /// The prefix of the current line. `column` is its full length so far.
    line: [u8; MAX_LINE_PREFIX_BYTES],
    column: usize,
    escaper: RequestLineEscaper,
    length: Option<u64>,
    is_chunked: bool,
    /// Whether later bytes may belong to an upgraded protocol, and so must not be modified.
    may_upgrade: bool,
    requests: u32,
}

impl RequestScanner {
    /// Creates a scanner for a connection on which hyper has received `requests` requests.
    pub fn from_request_count(requests: u32) -> Self {
        let (state, column, escaper, length, is_chunked, may_upgrade) = Default::default();
        Self {
            state,
            line: [0; MAX_LINE_PREFIX_BYTES],
            column,
            escaper,
            length,
            is_chunked,
            may_upgrade,
            requests,
        }
    }

    /// Whether the scanned bytes contain exactly `requests` complete requests.
    pub fn is_at_request_boundary(&self, requests: u32) -> bool {
        self.state == ScanState::RequestLine && self.column == 0 && self.requests == requests
    }

    /// Returns the 1-based number of the request with ambiguous framing, if any.
    pub fn ambiguous_request_number(&self) -> Option<u32> {
        (self.state == ScanState::Ambiguous).then_some(self.requests)
    }

    /// Consumes the next `bytes`. Returns them with targets escaped, or `None` if nothing changes.
    pub fn scan_bytes(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (mut escaped, mut copied, mut offset) = (Vec::new(), 0, 0);
        while offset < bytes.len() {
            let remaining = &bytes[offset..];
            let counted = |bytes_left: u64| bytes_left.min(remaining.len() as u64);
            offset += match self.state {
                ScanState::Ambiguous => break,
                ScanState::Content(bytes_left) | ScanState::Chunk(bytes_left) => {
                    self.state = match (self.state, bytes_left - counted(bytes_left)) {
                        (ScanState::Content(_), 0) => ScanState::RequestLine,
                        (ScanState::Content(_), bytes_left) => ScanState::Content(bytes_left),
                        (_, 0) => ScanState::ChunkEnd,
                        (_, bytes_left) => ScanState::Chunk(bytes_left),
                    };
                    counted(bytes_left) as usize
                }
                _ => {
                    let mut lines = remaining.split_inclusive(|byte| *byte == b'\n');
                    let fragment = lines.next().unwrap_or(remaining);
                    if self.state == ScanState::RequestLine
                        && !self.may_upgrade
                        && let Some(escaped_fragment) = self.escaper.escape_target(fragment)
                    {
                        escaped.extend_from_slice(&bytes[copied..offset]);
                        escaped.extend(escaped_fragment);
                        copied = offset + fragment.len();
                    }
                    self.append_to_line(fragment);
                    fragment.len()
                }
            };
        }
        (copied > 0).then(|| [&escaped, &bytes[copied..]].concat())
    }

    fn append_to_line(&mut self, fragment: &[u8]) {
        let free_space = &mut self.line[self.column.min(MAX_LINE_PREFIX_BYTES)..];
        let count = free_space.len().min(fragment.len());
        free_space[..count].copy_from_slice(&fragment[..count]);
        self.column = self.column.saturating_add(fragment.len());
        if fragment.ends_with(b"\n") {
            let (line, length) = (self.line, std::mem::take(&mut self.column));
            self.state = self
                .compute_next_state(&line[..length.min(MAX_LINE_PREFIX_BYTES)])
                .unwrap_or(ScanState::Ambiguous);
        }
    }

    /// Returns the `ScanState` that follows `line`, or `None` if the framing is ambiguous.
    fn compute_next_state(&mut self, line: &[u8]) -> Option<ScanState> {
        let is_empty = matches!(line, b"\n" | b"\r\n");
        let value = |name: &[u8]| {
            let (start, value) = line.split_at_checked(name.len())?;
            start.eq_ignore_ascii_case(name).then_some(value)
        };
        Some(match self.state {
            ScanState::RequestLine if is_empty => ScanState::RequestLine,
            ScanState::RequestLine => {
                (self.escaper, self.length, self.is_chunked) = Default::default();
                self.requests = self.requests.saturating_add(1);
                ScanState::Fields
            }
            ScanState::Fields if is_empty => match (self.length, self.is_chunked) {
                (Some(_), true) => return None,
                (None, true) => ScanState::ChunkSize,
                (None | Some(0), false) => ScanState::RequestLine,
                (Some(length), false) => ScanState::Content(length),
            },
            ScanState::Fields => {
                if let Some(text) = value(b"content-length:") {
                    let whole = str::from_utf8(text.strip_suffix(b"\n")?).ok()?;
                    self.length = Some(whole.trim().parse().ok()?);
                }
                self.is_chunked |= value(b"transfer-encoding:").is_some();
                self.may_upgrade |= value(b"upgrade:").is_some();
                ScanState::Fields
            }
            ScanState::ChunkSize => {
                let digits = line.iter().position(|byte| !byte.is_ascii_hexdigit())?;
                match u64::from_str_radix(str::from_utf8(&line[..digits]).ok()?, 16).ok()? {
                    0 => ScanState::Trailers,
                    size => ScanState::Chunk(size),
                }
            }
            ScanState::ChunkEnd if line == b"\r\n" => ScanState::ChunkSize,
            ScanState::Trailers if line == b"\r\n" => ScanState::RequestLine,
            ScanState::Trailers if line.ends_with(b"\r\n") || !line.ends_with(b"\n") => {
                ScanState::Trailers
            }
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skips_request_bodies_at_any_read_boundary() {
        let ambiguous_head = "PUT /c HTTP/1.1\nContent-Length: 5\nTransfer-Encoding: chunked\n\n";
        let ambiguous_head = ambiguous_head.replace('\n', "\r\n");
        let stream = |mark: &str| {
            let size = ambiguous_head.len();
            format!(
                "\r\nPUT /a HTTP/1.1\r\ncontent-length:  {size} \r\n\r\n{ambiguous_head}\
                 PUT /b HTTP/1.1\r\nTRANSFER-ENCODING: chunked\r\n\r\n\
                 {size:x};a=b\r\n{ambiguous_head}\r\n6\r\nGET /<\r\n0\r\nA: b\r\n\r\n\
                 \r\nGET /{mark} HTTP/1.1\r\n\r\n{ambiguous_head}"
            )
        };
        let sent = stream("<");
        for split_index in 0..sent.len() {
            let (mut scan, (first, second)) =
                (RequestScanner::from_request_count(0), sent.as_bytes().split_at(split_index));
            let reads = [first, second].map(|read| scan.scan_bytes(read).unwrap_or(read.to_vec()));
            assert_eq!(
                (reads.concat(), scan.ambiguous_request_number()),
                (stream("%3C").into_bytes(), Some(4))
            );
        }
    }
}
