//! Conditional requests (RFC 9110, section 13), from viewers and to origins.

use http::header::{DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::Head;
use super::headers::{get_header_str, get_strong_last_modified, parse_date, parse_list};

/// Whether the validators in `request` match `head`, so that the response is a 304.
pub(crate) fn is_not_modified(request: &HeaderMap, head: &Head) -> bool {
    if !head.status.is_success() {
        return false;
    }
    if request.contains_key(IF_NONE_MATCH) {
        let stored = get_header_str(&head.headers, ETAG).map(strip_weak_prefix);
        return parse_list(request, IF_NONE_MATCH)
            .any(|tag| tag == "*" || Some(strip_weak_prefix(tag)) == stored);
    }
    parse_date(request, IF_MODIFIED_SINCE).filter(|_| !has_ambiguous_date(head)).is_some_and(
        |since| {
            let modified = parse_date(&head.headers, LAST_MODIFIED)
                .or_else(|| parse_date(&head.headers, DATE));
            modified.is_some_and(|modified| modified <= since)
        },
    )
}

/// Whether the viewer's `Range` applies: `If-Range` is absent, or matches the version of `head`.
pub(crate) fn is_range_applicable(request: &HeaderMap, head: &Head) -> bool {
    let Some(condition) = request.get(IF_RANGE) else { return true };
    if condition.as_bytes().starts_with(b"\"") {
        return head.headers.get(ETAG) == Some(condition);
    }
    get_strong_last_modified(&head.headers)
        .is_some_and(|stored| parse_date(request, IF_RANGE) == Some(stored))
}

/// Whether the only validator of `head` is a `Last-Modified` in the same second as its `Date`. The
/// object may have changed again in that second, and a 304 would then hide the change.
pub(crate) fn has_ambiguous_date(head: &Head) -> bool {
    !head.version.strong
        && !head.headers.contains_key(ETAG)
        && head.headers.contains_key(LAST_MODIFIED)
        && get_strong_last_modified(&head.headers).is_none()
}

/// Adds a validator of `stored` to `request`, which makes it conditional.
pub(crate) fn add_validators(request: &mut HeaderMap, stored: &Head) {
    // Omit `If-Modified-Since` if there is an `ETag`: the date could validate a file that was
    // replaced within the same second.
    let tag = stored.headers.get(ETAG).map(|tag| (IF_NONE_MATCH, tag.clone()));
    request.extend(
        tag.or_else(|| Some((IF_MODIFIED_SINCE, stored.headers.get(LAST_MODIFIED)?.clone()))),
    );
}

/// Whether `response` is a 304 whose `ETag` is not in `tags`. It must update no stored response
/// (RFC 9111, section 4.3.4).
pub(crate) fn is_mismatched_304<B>(tags: &HeaderValue, response: &Response<B>) -> bool {
    let is_listed = |tag: &str| {
        let opaque = strip_weak_prefix(tag).trim_matches('"');
        let mut listed = tags.to_str().unwrap_or_default().split(',');
        tags == tag
            || listed.any(|stored| strip_weak_prefix(stored.trim()).trim_matches('"') == opaque)
    };
    response.status() == StatusCode::NOT_MODIFIED
        && get_header_str(response.headers(), ETAG).is_some_and(|tag| !is_listed(tag))
}

fn strip_weak_prefix(tag: &str) -> &str {
    tag.strip_prefix("W/").unwrap_or(tag)
}
