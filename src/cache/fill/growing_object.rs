//! Detects live media that the origin served before it had finished writing the file.

use http::StatusCode;

use crate::cache::ObjectRequest;
use crate::catalog::ObjectClass;
use crate::http::{ContentRange, Head, RangeSpec};

/// A range that ends beyond this offset requests all future bytes (RFC 8673).
const OPEN_END_OFFSET: u64 = 1 << 40;

pub(super) fn is_live_media(request: &ObjectRequest, head: &Head) -> bool {
    matches!(request.class(), ObjectClass::LiveSegment) && head.status.is_success()
}

/// Whether repeating `request` may return more bytes. `length` is the received body length, if
/// known; `head.length` is set only if the origin declared it.
pub(super) fn may_grow(request: &ObjectRequest, head: &Head, length: Option<u64>) -> bool {
    if !is_live_media(request, head) {
        return false;
    }
    // An origin that streams a body of unknown length ends it when the file is complete.
    let is_snapshot = head.length.is_some() || ContentRange::from_headers(&head.headers).is_some();
    match request.range_spec {
        _ if length == Some(0) => true,
        _ if request.slice.is_none() => request.classification.is_growing && is_snapshot,
        RangeSpec::Bytes { start, end } if end < OPEN_END_OFFSET => {
            let skipped = if head.status == StatusCode::PARTIAL_CONTENT { start } else { 0 };
            length.is_some_and(|length| length < end - skipped)
        }
        _ => is_snapshot,
    }
}
