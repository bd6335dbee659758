//! The format-independent log record, and tokenizing helpers.

use std::borrow::Cow;
use std::net::IpAddr;

/// The exclusive upper bound on a logged response size.
const MAX_RESPONSE_BYTES: u64 = crate::util::quantity::MAX_SIZE_BYTES;

#[derive(Default)]
pub(super) struct LogRecord<'a> {
    pub time: f64,
    pub method: &'a str,
    /// A path with its query, or an absolute URL.
    pub target: Cow<'a, str>,
    pub status: u16,
    pub bytes: u64,
    /// `client`, `forwarded_for` and `user_agent` are empty if they were not logged.
    pub client: &'a str,
    pub forwarded_for: &'a str,
    pub user_agent: &'a str,
    /// Log text that may contain a `Range` or `Content-Range` value.
    pub range: Cow<'a, str>,
}

/// The column at which a line failed to parse, and what was expected there.
pub(super) struct LogSyntaxError {
    pub column: String,
    pub expected: &'static str,
}

impl LogRecord<'_> {
    /// The first address in `X-Forwarded-For`.
    pub fn forwarded_address(&self) -> Option<&str> {
        let first = self.forwarded_for.split(',').next()?.trim();
        first.parse::<IpAddr>().is_ok().then_some(first)
    }

    pub fn viewer_address(&self) -> &str {
        self.forwarded_address().unwrap_or(self.client)
    }

    pub fn parse_range_start(&self) -> Option<u64> {
        let start = |after: &str| after.strip_prefix(['=', ' '])?.split_once('-')?.0.parse().ok();
        self.range.split("bytes").skip(1).find_map(start)
    }

    /// The host, if the target has one, and the path with its query.
    pub fn split_host_and_path(&self) -> (Option<&str>, &str) {
        let is_scheme =
            |text: &str| ["http", "https"].iter().any(|it| text.eq_ignore_ascii_case(it));
        match self.target.split_once("://").filter(|(scheme, _)| is_scheme(scheme)) {
            Some((_, rest)) => {
                rest.find('/').map_or((Some(rest), "/"), |at| (Some(&rest[..at]), &rest[at..]))
            }
            None => (None, &self.target),
        }
    }
}

pub(super) fn parse_byte_count(text: &str) -> Option<u64> {
    if text == "-" {
        Some(0)
    } else {
        text.parse().ok().filter(|bytes| *bytes < MAX_RESPONSE_BYTES)
    }
}

pub(super) fn split_word(text: &str) -> (&str, &str) {
    let text = text.trim_start();
    text.split_at(text.find(char::is_whitespace).unwrap_or(text.len()))
}

/// Splits `text` into a leading quoted string and the remainder. Apache escapes quotes as `\"`.
pub(super) fn split_quoted(text: &str) -> Option<(&str, &str)> {
    let text = text.trim_start().strip_prefix('"')?;
    let mut escaped = false;
    let end = text.bytes().position(|byte| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    })?;
    Some((&text[..end], &text[end + 1..]))
}
