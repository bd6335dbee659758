//! Formats an access log line in the combined log format.

use core::fmt::NumBuffer;
use std::cell::RefCell;
use std::io::Write;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use http::header::USER_AGENT;
use http::{HeaderValue, StatusCode};

use jiff::Timestamp;

use super::file::ThreadBuffer;
use super::request_head::{MAX_FIELD_BYTES, RequestHead, STATUS_CLIENT_CLOSED};
use crate::auth::privacy::secrets;

/// The maximum logged length of the request target.
const MAX_TARGET_BYTES: usize = 2000;

pub(super) struct CombinedRecord {
    buffer: Arc<ThreadBuffer>,
    started_at: Instant,
    /// The partial log line. The status code and byte count are inserted at `status_offset`.
    text: Vec<u8>,
    status_offset: usize,
    status: Option<StatusCode>,
}

impl CombinedRecord {
    pub fn new(buffer: Arc<ThreadBuffer>, request: RequestHead) -> Self {
        let mut text = Vec::with_capacity(448);
        append_address(&mut text, request.address);
        append_time(&mut text, SystemTime::now());
        let method = request.method.as_str().as_bytes();
        append_escaped_bytes(&mut text, method, MAX_FIELD_BYTES - MAX_TARGET_BYTES);
        text.push(b' ');
        append_escaped_bytes(
            &mut text,
            secrets::mask_secrets(request.name).as_bytes(),
            MAX_TARGET_BYTES,
        );
        text.push(b' ');
        text.extend_from_slice(request.protocol().as_bytes());
        text.extend_from_slice(b"\" ");
        let status_offset = text.len();
        append_quoted_field(&mut text, request.referrer().unwrap_or(b"-"));
        append_quoted_field(&mut text, get_value_or_dash(request.headers.get(USER_AGENT)));
        Self { buffer, started_at: Instant::now(), text, status_offset, status: None }
    }

    pub fn record_response(&mut self, status: StatusCode, cache_status: Option<&HeaderValue>) {
        self.status = Some(status);
        append_quoted_field(&mut self.text, get_value_or_dash(cache_status));
    }

    pub fn finish(&self, bytes: u64) {
        let now = Instant::now();
        let elapsed_ms = (now.duration_since(self.started_at).as_micros() as u64 + 500) / 1000;
        let digit = |divisor: u64| b'0' + (elapsed_ms / divisor % 10) as u8;
        let (before, after) = self.text.split_at(self.status_offset);
        self.buffer.append_line(
            now,
            &[
                before,
                self.status.as_ref().map_or(STATUS_CLIENT_CLOSED, StatusCode::as_str).as_bytes(),
                b" ",
                bytes.format_into(&mut NumBuffer::new()).as_bytes(),
                after,
                if self.status.is_some() { b" " } else { b" \"-\" " },
                (elapsed_ms / 1000).format_into(&mut NumBuffer::new()).as_bytes(),
                &[b'.', digit(100), digit(10), digit(1), b'\n'],
            ],
        );
    }
}

fn get_value_or_dash(value: Option<&HeaderValue>) -> &[u8] {
    value.map_or(b"-", HeaderValue::as_bytes)
}

fn append_quoted_field(text: &mut Vec<u8>, field: &[u8]) {
    text.extend_from_slice(b" \"");
    append_escaped_bytes(text, field, MAX_FIELD_BYTES);
    text.push(b'"');
}

/// Appends at most `limit` bytes of `untrusted`, escaped so that it cannot end the quoted field.
fn append_escaped_bytes(text: &mut Vec<u8>, untrusted: &[u8], limit: usize) {
    let is_plain = |byte: &u8| (b' '..=b'~').contains(byte) & (*byte != b'"') & (*byte != b'\\');
    let untrusted = &untrusted[..untrusted.len().min(limit)];
    // Without an early exit, the compiler vectorizes this loop.
    if untrusted.iter().fold(true, |all, byte| all & is_plain(byte)) {
        return text.extend_from_slice(untrusted);
    }
    for byte in untrusted {
        let _ =
            if is_plain(byte) { text.write_all(&[*byte]) } else { write!(text, "\\x{byte:02X}") };
    }
}

fn append_address(text: &mut Vec<u8>, address: IpAddr) {
    let IpAddr::V4(address) = address else { return drop(write!(text, "{address} ")) };
    for (octet, after) in address.octets().into_iter().zip(b"... ") {
        text.extend_from_slice(octet.format_into(&mut NumBuffer::new()).as_bytes());
        text.push(*after);
    }
}

/// Appends `now` in the format `- - [20/Dec/2026:02:15:00 +0000] "`.
fn append_time(text: &mut Vec<u8>, now: SystemTime) {
    thread_local!(static CACHED_TIMESTAMP: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) });
    let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    CACHED_TIMESTAMP.with_borrow_mut(|latest| {
        if latest.0 != second {
            let time = Timestamp::try_from(now).unwrap_or_default();
            *latest = (second, time.strftime("- - [%d/%b/%Y:%H:%M:%S +0000] \"").to_string());
        }
        text.extend_from_slice(latest.1.as_bytes());
    });
}
