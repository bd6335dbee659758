//! CORS headers, stored separately so that one cached body serves every request `Origin`.

use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, ORIGIN, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};
use xxhash_rust::xxh3::xxh3_128;

use super::headers::parse_list;

/// A hash of a request's `Origin`; zero when it has none.
pub(crate) fn hash_origin_header(request: &HeaderMap) -> u128 {
    request.get(ORIGIN).map_or(0, |origin| xxh3_128(origin.as_bytes()))
}

/// The CORS headers, possibly none, that an origin returned for one `Origin` request header value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct CorsHeaders {
    pub site_hash: u128,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// Whether `Access-Control-Allow-Origin` is `*` and `Vary` does not list `Origin`.
    pub is_wildcard: bool,
}

impl CorsHeaders {
    /// Removes the CORS headers from `response`. `site_hash` identifies the request's `Origin`.
    pub fn extract_from(response: &mut HeaderMap, site_hash: u128) -> Self {
        let is_wildcard =
            response.get(ACCESS_CONTROL_ALLOW_ORIGIN).is_some_and(|value| value == "*")
                && !varies_by_site(response);
        let headers: Vec<_> = response
            .iter()
            .filter(|(name, _)| name.as_str().starts_with("access-control-"))
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect();
        for (name, _) in &headers {
            response.remove(name);
        }
        Self { site_hash, headers, is_wildcard }
    }

    /// Whether these CORS headers are valid for a request whose `Origin` header hashes to `site`.
    pub fn applies_to_site(&self, site: u128) -> bool {
        self.is_wildcard || self.site_hash == site
    }
}

pub(crate) fn varies_by_site(response: &HeaderMap) -> bool {
    parse_list(response, VARY).any(|name| name.eq_ignore_ascii_case("origin"))
}
