//! Chooses the `Range` to send to the origin. Some origins respond to `N-` and `-N` with the whole
//! file, but honor `N-M`; others reject an `M` that is past the end.

use http::StatusCode;
use http::header::CONTENT_RANGE;

use super::source::SourceResponse;
use crate::http::failure::Failure;
use crate::http::{Head, RangeSpec, headers};

/// An open range of a file of unknown length is closed at `start` plus this many bytes.
const OPEN_RANGE_BYTES: u64 = 1 << 40;
/// The minimum range offset for a retry; below it, discarding the leading bytes is faster.
const MIN_SKIP_BYTES: u64 = 256 * 1024;

/// The range for the first request: `range_spec`, with an explicit end if it starts after 0.
pub(super) fn close_range(stored: Option<&Head>, range_spec: RangeSpec) -> RangeSpec {
    match range_spec {
        RangeSpec::Bytes { start: start @ 1.., end: u64::MAX } => {
            let length = stored.and_then(|stored| stored.length);
            let end = length.filter(|length| *length > start);
            RangeSpec::from_span(start..end.unwrap_or(start.saturating_add(OPEN_RANGE_BYTES)))
        }
        range_spec => range_spec,
    }
}

/// The range to retry with, if the origin did not honor `sent_range`.
pub(super) fn select_retry_range(
    range_spec: RangeSpec,
    sent_range: RangeSpec,
    result: &Result<SourceResponse, Failure>,
) -> Option<RangeSpec> {
    let original_range = (sent_range != range_spec).then_some(range_spec);
    let head = match result {
        Ok(source_response) => &source_response.fill_head.head,
        Err(failure) => return original_range.filter(|_| *failure == Failure::WrongRange),
    };
    match result.as_ref().ok()?.fill_head.status {
        StatusCode::OK => {
            let span = range_spec.to_aligned().resolve_span(head.length?)?;
            let is_exact = sent_range.bounds().is_some_and(|sent_range| sent_range.end <= span.end);
            (!is_exact && span.start >= MIN_SKIP_BYTES).then_some(RangeSpec::from_span(span))
        }
        StatusCode::RANGE_NOT_SATISFIABLE => {
            let length = headers::get_header_str(&head.headers, CONTENT_RANGE)
                .and_then(|range| headers::parse_digits(range.strip_prefix("bytes */")?));
            original_range
                .filter(|_| length.is_none_or(|length| range_spec.resolve_span(length).is_some()))
        }
        StatusCode::BAD_REQUEST | StatusCode::INTERNAL_SERVER_ERROR => original_range,
        _ => None,
    }
}
