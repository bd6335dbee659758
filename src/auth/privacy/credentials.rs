//! The request headers by which an origin might identify a viewer.

use http::{HeaderMap, HeaderName, HeaderValue};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

/// Headers that browsers, players and proxies send for every viewer. Any other may be a credential.
const NON_CREDENTIAL_HEADERS: &[&str] = &[
    "accept",
    "accept-charset",
    "accept-encoding",
    "accept-language",
    "cdn-loop",
    "device-memory",
    "dnt",
    "downlink",
    "dpr",
    "ect",
    "icy-metadata",
    "origin",
    "priority",
    "purpose",
    "referer",
    "rtt",
    "save-data",
    "sec-gpc",
    "sec-purpose",
    "traceparent",
    "tracestate",
    "upgrade-insecure-requests",
    "user-agent",
    "via",
    "viewport-width",
    "x-playback-session-id",
    "x-request-id",
    "x-requested-with",
];
const NON_CREDENTIAL_PREFIXES: [&str; 2] = ["sec-ch-", "sec-fetch-"];
/// Headers that this node or a sibling sets.
const ADDED_BY_PROXY: [&str; 3] = ["accept-encoding", "cdn-loop", "via"];
/// Headers whose values vary between the requests of one viewer.
const PER_REQUEST: [&str; 7] =
    ["downlink", "ect", "priority", "rtt", "traceparent", "tracestate", "x-request-id"];

pub(crate) fn is_non_credential(name: &HeaderName) -> bool {
    let name = name.as_str();
    NON_CREDENTIAL_HEADERS.contains(&name)
        || NON_CREDENTIAL_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// Whether the header `name` may be forwarded to a server that must not receive credentials: it is
/// a non-credential, `Range`, conditional or CORS preflight header.
pub(crate) fn is_safe_to_forward(name: &HeaderName) -> bool {
    is_non_credential(name)
        || name == http::header::RANGE
        || ["if-", "access-control-request-"].iter().any(|prefix| name.as_str().starts_with(prefix))
}

/// Returns the cookies and unrecognized headers of the origin request `request`.
pub(crate) fn find_credentials(
    request: &HeaderMap,
) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
    request.iter().filter(|(name, _)| !is_non_credential(name))
}

pub(crate) fn have_same_credentials(one: &HeaderMap, other: &HeaderMap) -> bool {
    find_credentials(one)
        .chain(find_credentials(other))
        .all(|(name, _)| one.get_all(name) == other.get_all(name))
}

/// Whether `request` has a client-set non-credential header, which an origin may validate.
pub(crate) fn has_checkable_header(request: &HeaderMap) -> bool {
    request.keys().any(|name| is_non_credential(name) && !ADDED_BY_PROXY.contains(&name.as_str()))
}

/// Returns an order-independent hash of the client's headers, stable within a playback session.
pub(crate) fn compute_fingerprint(request: &HeaderMap) -> u128 {
    let sent = request.iter().filter(|(name, _)| !ADDED_BY_PROXY.contains(&name.as_str()));
    let hashes = sent.map(|(name, value)| {
        let value = if PER_REQUEST.contains(&name.as_str()) { b"" } else { value.as_bytes() };
        xxh3_128_with_seed(value, xxh3_64(name.as_ref()))
    });
    hashes.fold(0, u128::wrapping_add)
}

/// The headers of `request` without credentials, except those that `keep` accepts.
pub(crate) fn strip_credentials(
    request: &HeaderMap,
    keep: impl Fn(&HeaderName) -> bool,
) -> HeaderMap {
    let kept = request.iter().filter(|(name, _)| is_non_credential(name) || keep(name));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::build_header_map;

    #[test]
    fn treats_only_standard_browser_headers_as_non_credentials() {
        let browser = [("user-agent", "a"), ("sec-fetch-mode", "cors"), ("referer", "/")];
        let authenticated =
            build_header_map(&[&browser[..], &[("cookie", "s=1"), ("x-token", "1")]].concat());
        assert_eq!(strip_credentials(&authenticated, |_| false), build_header_map(&browser));
        assert!(have_same_credentials(
            &build_header_map(&browser),
            &build_header_map(&[("user-agent", "b")])
        ));
        assert!(!have_same_credentials(&build_header_map(&browser), &authenticated));
    }
}
