//! Byte ranges (RFC 9110, section 14).

use http::header::{CONTENT_RANGE, RANGE};
use http::{HeaderMap, HeaderValue};

use super::headers::{parse_digits, to_header_value};

/// Origin range requests are aligned to multiples of this, so that probes and unaligned offsets
/// cannot fragment an object into small blocks.
pub(crate) const RANGE_ALIGNMENT_BYTES: u64 = 16 * 1024;

/// A half-open range of byte offsets in a body.
pub(crate) type Span = std::ops::Range<u64>;

/// The smallest span aligned to `RANGE_ALIGNMENT_BYTES` that contains `span`.
pub(crate) fn align_span(span: &Span) -> Span {
    span.start / RANGE_ALIGNMENT_BYTES * RANGE_ALIGNMENT_BYTES
        ..span.end.checked_next_multiple_of(RANGE_ALIGNMENT_BYTES).unwrap_or(u64::MAX)
}

/// The requested part of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RangeSpec {
    Whole,
    /// The byte range `start..end`; `end` is exclusive, and `u64::MAX` for an open-ended range.
    Bytes {
        start: u64,
        end: u64,
    },
    Suffix(u64),
}

impl RangeSpec {
    /// Parses `Range`. A malformed or multi-range header is ignored, as RFC 9110 allows.
    pub fn from_headers(headers: &HeaderMap) -> Self {
        headers
            .get(RANGE)
            .and_then(|value| Self::parse(value.to_str().ok()?))
            .unwrap_or(Self::Whole)
    }

    fn parse(text: &str) -> Option<Self> {
        let (unit, range) = text.split_once('=')?;
        let (first, last) = range.trim().split_once('-')?;
        if !unit.eq_ignore_ascii_case("bytes") {
            return None;
        }
        if first.is_empty() {
            return parse_digits(last).map(Self::Suffix);
        }
        let start = parse_digits(first)?;
        let last = if last.is_empty() { u64::MAX } else { parse_digits(last)? };
        (start <= last).then_some(Self::Bytes { start, end: last.saturating_add(1) })
    }

    pub fn from_span(span: Span) -> Self {
        Self::Bytes { start: span.start, end: span.end }
    }

    /// Returns the selected byte range of a `length`-byte body; `None` if unsatisfiable (416).
    pub fn resolve_span(self, length: u64) -> Option<Span> {
        match self {
            Self::Whole => Some(0..length),
            Self::Bytes { start, end } => (start < length).then(|| start..end.min(length)),
            Self::Suffix(count) => (count > 0).then(|| length.saturating_sub(count)..length),
        }
    }

    /// Returns the selected byte range for a body of unknown length; `None` for a suffix range.
    pub fn bounds(self) -> Option<Span> {
        match self {
            Self::Whole => Some(0..u64::MAX),
            Self::Bytes { start, end } => Some(start..end),
            Self::Suffix(_) => None,
        }
    }

    /// Whether the range covers the entire body for any body length.
    pub fn is_whole_body(self) -> bool {
        self.bounds() == Some(0..u64::MAX)
    }

    pub fn to_aligned(self) -> Self {
        self.bounds().map_or(self, |span| Self::from_span(align_span(&span)))
    }

    /// The `Range` header value for these bytes; `None` for the whole body.
    pub fn to_header_value(self) -> Option<HeaderValue> {
        Some(to_header_value(match self {
            Self::Whole | Self::Bytes { start: 0, end: u64::MAX } => return None,
            Self::Bytes { start, end: u64::MAX } => format!("bytes={start}-"),
            Self::Bytes { start, end } => format!("bytes={start}-{}", end.saturating_sub(1)),
            Self::Suffix(count) => format!("bytes=-{count}"),
        }))
    }
}

/// A parsed `Content-Range` header with a known complete length.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ContentRange {
    pub span: Span,
    pub length: u64,
}

impl ContentRange {
    pub fn from_headers(headers: &HeaderMap) -> Option<Self> {
        let (unit, rest) = headers.get(CONTENT_RANGE)?.to_str().ok()?.split_once(' ')?;
        let (range, length) = rest.split_once('/')?;
        let (first, last) = range.split_once('-')?;
        let (first, last, length) =
            (parse_digits(first)?, parse_digits(last)?, parse_digits(length)?);
        (unit.eq_ignore_ascii_case("bytes") && first <= last && last < length)
            .then(|| Self { span: first..last + 1, length })
    }

    pub fn to_header_value(&self) -> HeaderValue {
        to_header_value(format!("bytes {}-{}/{}", self.span.start, self.span.end - 1, self.length))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::build_header_map;

    fn parse_range(text: &str) -> RangeSpec {
        RangeSpec::from_headers(&build_header_map(&[("range", text)]))
    }

    #[test]
    fn ignores_malformed_or_unsupported_range() {
        for text in ["bytes=5-2", "bytes=0-1,4-5", "items=0-1", "bytes=-", "bytes=+1-2", "0-1"] {
            assert_eq!(parse_range(text), RangeSpec::Whole, "{text}");
        }
    }

    #[test]
    fn saturates_range_offset_on_u64_overflow() {
        assert_eq!(parse_range("bytes=1-99999999999999999999999").resolve_span(10), Some(1..10));
    }

    #[test]
    fn rejects_invalid_or_incomplete_content_range() {
        for text in ["bytes 5-4/10", "bytes 0-10/10", "bytes 0-1/*", "bytes */10"] {
            let headers = build_header_map(&[("content-range", text)]);
            assert_eq!(ContentRange::from_headers(&headers), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::http::build_seeded_proptest_config())]

        #[test]
        fn resolves_range_identically_to_reference_model(
            first in prop::option::of(0..40u64), last in prop::option::of(0..40u64), length in 1..30u64
        ) {
            let format_bound = |n: Option<u64>| n.map(|n| n.to_string()).unwrap_or_default();
            let range_spec = parse_range(&format!("bytes={}-{}", format_bound(first), format_bound(last)));
            let expected: Vec<u64> = (0..length).filter(|&offset| match (first, last) {
                (Some(first), Some(last)) => first > last || (first..=last).contains(&offset),
                (Some(first), None) => offset >= first,
                (None, Some(count)) => offset + count >= length,
                (None, None) => true,
            }).collect();
            let span = range_spec.resolve_span(length);
            prop_assert_eq!(span.clone().map(Vec::from_iter), (!expected.is_empty()).then_some(expected));
            if let Some(span) = span {
                let aligned = range_spec.to_aligned().resolve_span(length).unwrap();
                prop_assert!(aligned.start <= span.start && span.end <= aligned.end);
                let range = ContentRange { span, length };
                let headers = HeaderMap::from_iter([(CONTENT_RANGE, range.to_header_value())]);
                prop_assert_eq!(ContentRange::from_headers(&headers), Some(range));
            }
        }
    }
}
