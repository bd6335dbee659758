//! Matches requests against a stored response's `Vary` headers (RFC 9111, section 4.1).

use http::header::{ACCEPT_ENCODING, ACCEPT_LANGUAGE, CONTENT_ENCODING, VARY};
use http::{HeaderMap, HeaderName};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use super::headers::parse_list;

/// The pseudo-header name of a variant bound to a scheme and host; its space prevents collisions.
const SITE_MARKER: &str = "viewer site";
/// The pseudo-header name of a restricted variant. It is not hashed, so the variant id is the same.
const RESTRICTED_MARKER: &str = "header check";

/// The request headers that a response varies on. Only a hash of their values is stored, so `Vary:
/// Cookie` writes no credential to disk.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Variant {
    names: Vec<String>,
    values: u128,
    /// Whether the body is gzipped per `Accept-Encoding`; an uncompressed body matches any request.
    negotiated_gzip: bool,
}

impl Variant {
    /// Returns `None` for `Vary: *`. If `any_site`, `Origin` and preflight headers are ignored.
    pub fn from_headers(response: &HeaderMap, request: &HeaderMap, any_site: bool) -> Option<Self> {
        let mut names: Vec<String> =
            parse_list(response, VARY).map(str::to_ascii_lowercase).collect();
        if names.iter().any(|name| name == "*") {
            return None;
        }
        let is_cors_header =
            |name: &str| name == "origin" || name.starts_with("access-control-request-");
        names.retain(|name| name != "accept-encoding" && !(any_site && is_cors_header(name)));
        names.sort_unstable();
        names.dedup();
        let negotiated_gzip = response.contains_key(CONTENT_ENCODING) && accepts_gzip(request);
        Some(Self { values: hash_header_values(&names, request), names, negotiated_gzip })
    }

    /// Whether `request` matches. `site` returns its scheme and host hash ([`Self::bind_to_site`]).
    pub fn matches(&self, request: &HeaderMap, site: impl FnOnce() -> u128) -> bool {
        let site = if self.names.iter().any(|name| name == SITE_MARKER) { site() } else { 0 };
        (!self.negotiated_gzip || accepts_gzip(request))
            && self.values == hash_header_values(&self.names, request) ^ site
    }

    /// Restricts the variant to viewers with the same scheme and host, whose hash is `site`.
    pub fn bind_to_site(&mut self, site: u128, request: &HeaderMap) {
        if self.add_name(SITE_MARKER.to_owned(), request) {
            self.values ^= site;
        }
    }

    /// Whether the variant is only for requests whose headers the origin has accepted.
    pub fn is_restricted(&self) -> bool {
        self.names.iter().any(|name| name == RESTRICTED_MARKER)
    }

    pub fn set_restricted(&mut self, is_restricted: bool) {
        self.names.retain(|name| name != RESTRICTED_MARKER);
        self.names.extend(is_restricted.then(|| RESTRICTED_MARKER.to_owned()));
        self.names.sort_unstable();
    }

    /// Records that the body is uncompressed, so that it matches any `Accept-Encoding`.
    pub fn mark_decompressed(&mut self) {
        self.negotiated_gzip = false;
    }

    /// Adds `label` to make the variant id distinct, without changing which requests match.
    pub fn add_discriminator(&mut self, label: &str, request: &HeaderMap) {
        self.add_name(format!("apart {label}"), request);
    }

    /// Inserts `name` and updates `values`. Returns false if `name` was already present.
    fn add_name(&mut self, name: String, request: &HeaderMap) -> bool {
        let Err(index) = self.names.binary_search(&name) else { return false };
        self.values ^= hash_header_values(&self.names, request);
        self.names.insert(index, name);
        self.values ^= hash_header_values(&self.names, request);
        true
    }

    /// Whether a request must have the stored value of `header` to match this variant.
    pub fn varies_on(&self, header: &HeaderName) -> bool {
        self.names.iter().any(|name| name == header.as_str())
    }

    /// Returns the id that distinguishes this variant from the object's other variants.
    pub fn id(&self) -> u64 {
        self.values as u64 ^ u64::from(self.negotiated_gzip)
    }
}

fn hash_header_values(names: &[String], request: &HeaderMap) -> u128 {
    let mut names = names.iter().filter(|name| *name != RESTRICTED_MARKER).peekable();
    if names.peek().is_none() {
        return 0;
    }
    let mut hasher = Xxh3Default::new();
    for name in names {
        hasher.update(name.as_bytes());
        hasher.update(if request.contains_key(name) { b":" } else { b"!" });
        if ACCEPT_LANGUAGE == name.as_str() {
            let mut languages: Vec<_> =
                parse_list(request, name).map(str::to_ascii_lowercase).collect();
            languages.sort_unstable();
            hasher.update(languages.join(",").as_bytes());
        } else if request.get_all(name).iter().all(|value| value.to_str().is_ok()) {
            hasher.update(parse_list(request, name).collect::<Vec<_>>().join(",").as_bytes());
        } else {
            request.get_all(name).iter().for_each(|value| hasher.update(value.as_bytes()));
        }
        hasher.update(b"\n");
    }
    hasher.digest128()
}

/// Whether `Accept-Encoding` lists gzip with a nonzero q-value.
pub(crate) fn accepts_gzip(request: &HeaderMap) -> bool {
    parse_list(request, ACCEPT_ENCODING).any(|member| {
        let (coding, weight) = member.split_once(';').unwrap_or((member, "q=1"));
        let weight = weight.split_once('=').and_then(|(_, q)| q.trim().parse::<f32>().ok());
        coding.trim().eq_ignore_ascii_case("gzip") && weight.is_some_and(|q| q > 0.0)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::build_header_map;

    #[test]
    fn distinguishes_absent_from_empty_vary_header() {
        let response = build_header_map(&[("vary", "Foo")]);
        let variant = Variant::from_headers(&response, &HeaderMap::new(), false).unwrap();
        assert!(variant.matches(&build_header_map(&[("bar", "1")]), || 0));
        assert!(!variant.matches(&build_header_map(&[("foo", "")]), || 0));
    }

    #[test]
    fn matches_gzip_variant_by_accept_encoding_without_vary() {
        let accepting = build_header_map(&[("accept-encoding", "br, GZIP")]);
        let gzipped = build_header_map(&[("content-encoding", "gzip")]);
        let variant = Variant::from_headers(&gzipped, &accepting, false).unwrap();
        assert!(variant.matches(&accepting, || 0));
        assert!(!variant.matches(&build_header_map(&[("accept-encoding", "gzip;q=0")]), || 0));
        assert!(!variant.matches(&build_header_map(&[]), || 0));
    }
}
