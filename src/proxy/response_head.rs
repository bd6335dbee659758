//! A response's head as `deliver` has decided it, and its two encodings.
//!
//! It is a list of changes to the stored headers, so a hit copies no header map.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use smallvec::SmallVec;

use super::Body;
use crate::cache::Outcome;
use crate::failure::Failure;

static NO_HEADERS: LazyLock<HeaderMap> = LazyLock::new(HeaderMap::new);

pub(crate) struct ResponseHead<'a> {
    pub status: StatusCode,
    /// Whether the body, or the part of it that was asked for, follows.
    pub has_body: bool,
    pub served: Served,
    base: &'a HeaderMap,
    /// The names that are not taken from `base`.
    hidden: SmallVec<HeaderName, 4>,
    added: SmallVec<(HeaderName, Value), 6>,
}

/// How a response came about, for the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Served {
    Object(Outcome),
    Failed(Failure),
    /// Such as a redirect to HTTPS.
    Own,
}

impl Served {
    /// Any other travels in the response's extensions, which would cost a hit an allocation.
    const HIT: Self = Self::Object(Outcome::Hit { stale: false });

    pub fn of(response: &Response<Body>) -> Self {
        response.extensions().get().copied().unwrap_or(Self::HIT)
    }
}

pub(crate) enum Value {
    Text(HeaderValue),
    Number(u64),
}

impl<'a> ResponseHead<'a> {
    pub fn new(status: StatusCode, base: &'a HeaderMap) -> Self {
        Self {
            status,
            has_body: true,
            served: Served::Own,
            base,
            hidden: SmallVec::new(),
            added: SmallVec::new(),
        }
    }

    pub fn bare(status: StatusCode) -> Self {
        Self::new(status, &NO_HEADERS)
    }

    /// The headers that it began with.
    pub fn base(&self) -> &'a HeaderMap {
        self.base
    }

    pub fn hide(&mut self, name: HeaderName) {
        self.hidden.push(name);
    }

    /// Takes away every line of a name, also those that have been added.
    pub fn remove(&mut self, name: &HeaderName) {
        self.added.retain(|(added, _)| added != name);
        self.hide(name.clone());
    }

    /// Adds a line after any that the name has.
    pub fn add(&mut self, name: HeaderName, value: impl Into<Value>) {
        self.added.push((name, value.into()));
    }

    /// Adds a line in place of those that it began with.
    pub fn set(&mut self, name: HeaderName, value: impl Into<Value>) {
        self.hide(name.clone());
        self.add(name, value);
    }

    /// The first line of text that has been added under a name.
    pub fn added(&self, name: &HeaderName) -> Option<&HeaderValue> {
        self.added.iter().find_map(|added| match added {
            (added, Value::Text(text)) if added == name => Some(text),
            _ => None,
        })
    }

    fn kept(&self) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> {
        self.base.iter().filter(|(name, _)| !self.hidden.contains(name))
    }

    /// For hyper. `body` is called only if there is to be one.
    pub fn into_response(self, body: impl FnOnce() -> Body) -> Response<Body> {
        let mut headers = HeaderMap::with_capacity(self.base.len() + self.added.len());
        for (name, value) in self.kept() {
            headers.append(name, value.clone());
        }
        for (name, value) in self.added {
            let value = match value {
                Value::Text(text) => text,
                Value::Number(number) => number.into(),
            };
            headers.append(name, value);
        }
        let mut response = Response::new(if self.has_body { body() } else { Body::empty() });
        (*response.status_mut(), *response.headers_mut()) = (self.status, headers);
        if self.served != Served::HIT {
            response.extensions_mut().insert(self.served);
        }
        response
    }

    /// For the fast path, as HTTP/1.1.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut line = |pieces: [&[u8]; 3]| {
            pieces.iter().for_each(|piece| out.extend_from_slice(piece));
            out.extend_from_slice(b"\r\n");
        };
        let (code, reason) = (self.status.as_str().as_bytes(), self.status.canonical_reason());
        let mut start = *b"HTTP/1.1 000 ";
        start[9..12].copy_from_slice(code);
        line([&start, reason.unwrap_or_default().as_bytes(), b""]);
        for (name, value) in self.kept() {
            line([name.as_ref(), b": ", value.as_bytes()]);
        }
        let mut digits = core::fmt::NumBuffer::new();
        for (name, value) in &self.added {
            let value = match value {
                Value::Text(text) => text.as_bytes(),
                Value::Number(number) => number.format_into(&mut digits).as_bytes(),
            };
            line([name.as_ref(), b": ", value]);
        }
        out.extend_from_slice(b"\r\n");
    }
}

impl From<HeaderValue> for Value {
    fn from(text: HeaderValue) -> Self {
        Self::Text(text)
    }
}

impl From<&'static str> for Value {
    fn from(text: &'static str) -> Self {
        Self::Text(HeaderValue::from_static(text))
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}
