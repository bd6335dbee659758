//! Scripted origin responses, with injected faults.

use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::{Body, Headers, KIB, OriginBarrier, Request, sleep_until};

/// A scripted response. By default it honours range and conditional requests like a file server.
#[derive(Clone)]
pub struct Reply {
    status_code: u16,
    headers: Headers,
    body: Body,
    honours_ranges: bool,
    honours_if_range: bool,
    honours_if_match: bool,
    chunked: bool,
    latency: Duration,
    bytes_per_second: Option<u64>,
    head_barrier: Option<OriginBarrier>,
    body_barrier: Option<(u64, OriginBarrier)>,
    abort_offset: Option<u64>,
    raw_bytes: bool,
}

impl Reply {
    /// Builds a response with `status`, no headers and an empty body.
    pub fn with_status(status: u16) -> Self {
        Self {
            status_code: status,
            headers: Headers::default(),
            body: Body::from_bytes(""),
            honours_ranges: true,
            honours_if_range: true,
            honours_if_match: false,
            chunked: false,
            latency: Duration::ZERO,
            bytes_per_second: None,
            head_barrier: None,
            body_barrier: None,
            abort_offset: None,
            raw_bytes: false,
        }
    }

    /// Builds a 200 response with `body`, its `ETag` and `max-age=3600`.
    pub fn ok(body: &Body) -> Self {
        Self::with_status(200).body(body).header("ETag", body.etag()).cache_control("max-age=3600")
    }

    /// Sends `bytes` instead of an HTTP response, and then closes the connection.
    pub fn from_raw_bytes(bytes: impl AsRef<[u8]>) -> Self {
        Self { raw_bytes: true, ..Self::with_status(0).body(&Body::from_bytes(bytes)) }
    }

    /// Sets the response body.
    pub fn body(self, body: &Body) -> Self {
        Self { body: body.clone(), ..self }
    }

    /// Appends the header `name` with `value`.
    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.add(name, value);
        self
    }

    /// Removes the header `name`.
    pub fn without_header(mut self, name: &str) -> Self {
        self.headers.remove(name);
        self
    }

    /// Sets `Cache-Control` to `value`.
    pub fn cache_control(self, value: &str) -> Self {
        self.without_header("Cache-Control").header("Cache-Control", value)
    }

    /// Ignores `Range`, and sends the full body.
    pub fn ignoring_ranges(self) -> Self {
        Self { honours_ranges: false, ..self }
    }

    /// Ignores `If-Range`, and sends the requested range of the current version.
    pub fn ignoring_if_range(self) -> Self {
        Self { honours_if_range: false, ..self }
    }

    /// Returns 412 if `If-Match` matches no current validator.
    pub fn honouring_if_match(self) -> Self {
        Self { honours_if_match: true, ..self }
    }

    /// Uses chunked encoding without `Content-Length`, and so ignores `Range` too.
    pub fn chunked(self) -> Self {
        Self { chunked: true, ..self.ignoring_ranges() }
    }

    /// Delays the response head by `latency`.
    pub fn with_latency(self, latency: Duration) -> Self {
        Self { latency, ..self }
    }

    /// Sends the body at `bytes_per_second`.
    pub fn with_rate(self, bytes_per_second: u64) -> Self {
        Self { bytes_per_second: Some(bytes_per_second), ..self }
    }

    /// Sends nothing until `barrier` opens.
    pub fn blocked_by(self, barrier: &OriginBarrier) -> Self {
        Self { head_barrier: Some(barrier.clone()), ..self }
    }

    /// Blocks at body offset `offset` until `barrier` opens.
    pub fn blocked_at(self, offset: u64, barrier: &OriginBarrier) -> Self {
        Self { body_barrier: Some((offset, barrier.clone())), ..self }
    }

    /// Closes the connection at body offset `offset`.
    pub fn aborted_at(self, offset: u64) -> Self {
        Self { abort_offset: Some(offset), ..self }
    }

    /// Applies the request's preconditions and range. Returns the status and byte range to send.
    pub(super) fn select_range(&mut self, request: &Request) -> (u16, Range<u64>) {
        let size = self.body.size();
        if self.status_code != 200 || !matches!(request.method.as_str(), "GET" | "HEAD") {
            return (self.status_code, 0..size);
        }
        let validators = [self.headers.get("ETag"), self.headers.get("Last-Modified")];
        let is_current = |name| {
            let value = request.headers.get(name)?;
            let mut members = value.split(", ").chain([&*value]);
            Some(members.any(|member| validators.contains(&Some(member.to_owned()))))
        };
        if self.honours_if_match && is_current("If-Match") == Some(false) {
            return (412, 0..0);
        }
        if is_current("If-None-Match").or(is_current("If-Modified-Since")) == Some(true) {
            return (304, 0..0);
        }
        if !self.honours_ranges || (self.honours_if_range && is_current("If-Range") == Some(false))
        {
            return (200, 0..size);
        }
        self.headers.add("Accept-Ranges", "bytes");
        match request.headers.get("Range").and_then(|range| parse_range(&range, size)) {
            None => (200, 0..size),
            Some(byte_range) if byte_range.is_empty() => {
                self.headers.add("Content-Range", format!("bytes */{size}"));
                (416, 0..0)
            }
            Some(byte_range) => {
                let (first, last) = (byte_range.start, byte_range.end - 1);
                self.headers.add("Content-Range", format!("bytes {first}-{last}/{size}"));
                (206, byte_range)
            }
        }
    }

    /// Writes the response. On an error, the caller must close the connection.
    pub(super) fn write(
        mut self,
        request: &Request,
        (status, byte_range): (u16, Range<u64>),
        writer: &mut impl Write,
        sent: &AtomicU64,
    ) -> io::Result<()> {
        thread::sleep(self.latency);
        self.head_barrier.iter().for_each(OriginBarrier::arrive_and_wait);
        if self.raw_bytes {
            writer.write_all(&self.body.to_vec())?;
            return Err(ErrorKind::ConnectionAborted.into());
        }
        let has_body = !matches!(status, 204 | 304);
        if has_body && self.chunked {
            self.headers.add("Transfer-Encoding", "chunked");
        } else if has_body {
            self.headers.add("Content-Length", byte_range.end - byte_range.start);
        }
        writer.write_all(&self.headers.encode_head(&format!("HTTP/1.1 {status} Scripted")))?;
        if has_body && request.method != "HEAD" {
            self.write_body(byte_range, writer, sent)?;
        }
        writer.flush()
    }

    fn write_body(
        mut self,
        byte_range: Range<u64>,
        writer: &mut impl Write,
        sent: &AtomicU64,
    ) -> io::Result<()> {
        let start_time = Instant::now();
        let chunk_bytes =
            self.bytes_per_second.map_or(64 * KIB, |rate| (rate / 20).clamp(1, 64 * KIB));
        let mut position = byte_range.start;
        while position < byte_range.end {
            if let Some((_, barrier)) = self.body_barrier.take_if(|(offset, _)| *offset <= position)
            {
                barrier.arrive_and_wait();
            }
            if self.abort_offset.is_some_and(|offset| offset <= position) {
                return Err(ErrorKind::ConnectionAborted.into());
            }
            if let Some(rate) = self.bytes_per_second {
                sleep_until(
                    start_time
                        + Duration::from_secs_f64(
                            (position - byte_range.start) as f64 / rate as f64,
                        ),
                );
            }
            let fault_offsets =
                [self.abort_offset, self.body_barrier.as_ref().map(|(offset, _)| *offset)];
            let end = fault_offsets
                .into_iter()
                .flatten()
                .fold(byte_range.end.min(position + chunk_bytes), u64::min);
            let mut chunk = self.body.slice(position..end);
            if self.chunked {
                chunk = [format!("{:x}\r\n", end - position).as_bytes(), &chunk, b"\r\n"].concat();
            }
            // Count before writing, so that the log includes every byte that a client has received.
            sent.fetch_add(end - position, Ordering::SeqCst);
            writer.write_all(&chunk)?;
            position = end;
        }
        writer.write_all(if self.chunked { b"0\r\n\r\n" } else { b"" })
    }
}

/// Parses a single range; a server may ignore multiple ranges. An empty result is unsatisfiable.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    Some(match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", count) => size.saturating_sub(count.parse().ok()?)..size,
        (first, "") => first.parse().ok()?..size,
        (first, last) => first.parse().ok()?..size.min(last.parse::<u64>().ok()?.saturating_add(1)),
    })
}
