//! A received response, and common assertions on it.

use std::fmt;

use super::{Body, Headers};

/// A response, possibly incomplete.
pub struct Response {
    /// The status code.
    pub status: u16,
    /// The header fields.
    pub headers: Headers,
    /// The body, without its framing.
    pub body: Vec<u8>,
    /// Whether the body is pending, complete, truncated or timed out.
    pub end: BodyEnd,
}

/// The completion state of a response body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyEnd {
    /// The body is still being read.
    Pending,
    /// The framing marks the body as complete.
    Complete,
    /// The connection failed before the framing marked the body as complete.
    Truncated,
    /// The connection stayed open, but a read timed out.
    TimedOut,
}

/// The source of a response according to `Cache-Status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The store of the node that received the request.
    Store,
    /// Another node's store.
    Sibling,
    /// The origin, directly or through other nodes.
    Origin,
}

impl Response {
    /// Returns the values of the header `name`, or an empty string if it is absent.
    pub fn header(&self, name: &str) -> String {
        self.headers.get(name).unwrap_or_default()
    }

    /// The body as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Parses the last member of `Cache-Status`, which is the node that received the request.
    #[track_caller]
    pub fn source(&self) -> Source {
        let status = self.header("Cache-Status");
        let last_member = status.rsplit(',').next().unwrap_or_default();
        let source = last_member.split(';').find_map(|parameter| match parameter.trim() {
            "hit" | "detail=store" => Some(Source::Store),
            "detail=sibling" => Some(Source::Sibling),
            "detail=origin" => Some(Source::Origin),
            _ => None,
        });
        source.unwrap_or_else(|| panic!("Cache-Status names no source in {self:?}"))
    }

    /// Whether this is a complete 200 with exactly `body`.
    pub fn is_full_body(&self, body: &Body) -> bool {
        self.status == 200 && self.has_bytes(body, 0, body.size())
    }

    /// Whether this is a complete 206 with exactly the bytes `first` to `last` of `body`.
    pub fn is_range(&self, body: &Body, first: u64, last: u64) -> bool {
        self.status == 206
            && self.header("Content-Range") == format!("bytes {first}-{last}/{}", body.size())
            && self.has_bytes(body, first, last + 1 - first)
    }

    fn has_bytes(&self, body: &Body, offset: u64, count: u64) -> bool {
        self.end == BodyEnd::Complete
            && self.body.len() as u64 == count
            && body.has_bytes_at(offset, &self.body)
    }

    /// Fails the test unless [`Self::is_full_body`].
    #[track_caller]
    pub fn assert_full_body(&self, body: &Body) -> &Self {
        assert!(self.is_full_body(body), "expected all of {}, got {self:?}", body.etag());
        self
    }

    /// Fails the test unless [`Self::is_range`].
    #[track_caller]
    pub fn assert_range(&self, body: &Body, first: u64, last: u64) -> &Self {
        let is_match = self.is_range(body, first, last);
        assert!(is_match, "expected bytes {first}-{last} of {}, got {self:?}", body.etag());
        self
    }

    /// Fails the test unless the status is `status`.
    #[track_caller]
    pub fn assert_status(&self, status: u16) -> &Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    /// Fails the test unless the header `name` is `value`; an empty `value` means absent.
    #[track_caller]
    pub fn assert_header(&self, name: &str, value: &str) -> &Self {
        assert_eq!(self.header(name), value, "{name} of {self:?}");
        self
    }

    /// Fails the test unless the response came from `source`.
    #[track_caller]
    pub fn assert_source(&self, source: Source) -> &Self {
        assert_eq!(self.source(), source, "{self:?}");
        self
    }

    /// Fails the test unless the status is 502 or 504.
    #[track_caller]
    pub fn assert_gateway_error(&self) {
        assert!(matches!(self.status, 502 | 504), "expected 502 or 504, got {self:?}");
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { status, headers, body, end } = self;
        let start = str::from_utf8(&body[..body.len().min(300)]).unwrap_or("(binary)");
        write!(out, "{status} with {} bytes ({end:?}) {headers:?} {start:?}", body.len())
    }
}
