//! An object's metadata, and whether the object may be shared or stored.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use http::header::{self, AGE, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use super::cors::CorsHeaders;
use super::headers::{
    CACHE_STATUS, copy_end_to_end, get_header_str, get_strong_last_modified, to_header_value,
};
use super::variant::Variant;
use super::{
    CacheDirectives, FallbackTtl, Freshness, Key, QueryReflection, RangeSpec, ResponseTiming, Span,
};

/// A response's status, headers and cache metadata. A 206 is stored as the equivalent 200.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Head {
    pub name: Arc<str>,
    pub key: Key,
    /// The route id, which detects objects cached from a previously configured origin.
    pub origin: u64,
    pub status: StatusCode,
    /// End-to-end headers, except those computed at delivery: length, range, age and CORS.
    pub headers: HeaderMap,
    pub cors: CorsHeaders,
    /// The body length in bytes; `None` until a chunked body is complete.
    pub length: Option<u64>,
    pub version: BodyVersion,
    pub variant: Variant,
    pub freshness: Freshness,
    pub sharing: SharingScope,
    pub reflection: QueryReflection,
}

/// Identifies one body of an object name. Byte ranges are combined only if their versions match.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BodyVersion {
    pub id: u64,
    /// Whether `id` comes from a strong validator, so that equal ids prove identical bodies.
    pub strong: bool,
}

/// Which clients may receive a response, from most to least restrictive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum SharingScope {
    /// Only the viewer that sent the request may receive the response.
    Private,
    /// Like `Private`, because the response status is not cacheable.
    Once,
    /// Any viewer whose request has no credentials may receive the response.
    Shared,
    /// Any viewer may receive the response, even with credentials (RFC 9111, section 3.5).
    Public,
}

/// The request properties and timing needed to construct a [`Head`].
pub(crate) struct ExchangeContext<'a> {
    pub name: &'a Arc<str>,
    pub origin: u64,
    pub request: &'a HeaderMap,
    /// The hash of the `Origin` request header that the response's CORS headers apply to.
    pub site: u128,
    pub timing: ResponseTiming,
    pub fallback: FallbackTtl,
    /// The version id to use if the response has no strong validator.
    pub nonce: u64,
}

impl Head {
    pub fn new(
        status: StatusCode,
        response: &HeaderMap,
        length: Option<u64>,
        exchange: &ExchangeContext,
    ) -> Self {
        let mut headers = copy_end_to_end(response);
        headers.remove(CONTENT_LENGTH);
        headers.remove(AGE);
        if status == StatusCode::OK
            && headers.get(CONTENT_RANGE).is_some_and(|v| v.as_bytes().starts_with(b"bytes"))
        {
            headers.remove(CONTENT_RANGE);
        }
        headers.entry(DATE).or_insert_with(|| {
            to_header_value(httpdate::fmt_http_date(
                UNIX_EPOCH + Duration::from_millis(exchange.timing.validated),
            ))
        });
        let cors = CorsHeaders::extract_from(&mut headers, exchange.site);
        let directives = CacheDirectives::from_response(&headers);
        let freshness =
            Freshness::new(status, &headers, &directives, exchange.timing, exchange.fallback);
        // A video body does not depend on the `Origin` header, although its CORS headers do.
        let any_site = exchange.fallback.is_for_video();
        let variant = Variant::from_headers(&headers, exchange.request, any_site);
        let sharing = match variant {
            Some(_) => {
                compute_sharing(status, &headers, &directives, exchange.request, freshness.explicit)
            }
            None => SharingScope::Private,
        };
        Self {
            name: exchange.name.clone(),
            key: Key::from_name(exchange.name),
            origin: exchange.origin,
            status,
            version: BodyVersion::from_validators(status, &headers, exchange.nonce),
            headers,
            cors,
            length,
            variant: variant.unwrap_or_default(),
            freshness,
            sharing,
            reflection: QueryReflection::Never,
        }
    }

    /// Returns this head updated with the headers of a 304 response (RFC 9111, section 3.2).
    pub fn with_304_headers(&self, not_modified: &HeaderMap, exchange: &ExchangeContext) -> Self {
        let mut update = copy_end_to_end(not_modified);
        // These headers describe the stored body, so a 304 must not replace them.
        for name in [header::CONTENT_ENCODING, CONTENT_RANGE, ETAG] {
            update.remove(name);
        }
        update.remove("content-md5");
        let mut headers = self.headers.clone();
        headers.remove(DATE);
        headers.remove(CACHE_STATUS);
        headers.extend(update);
        let mut head = Self::new(self.status, &headers, self.length, exchange);
        // A 304 need not repeat CORS headers, so keep the stored ones.
        if head.cors.headers.is_empty() {
            head.cors = self.cors.clone();
        }
        (head.version, head.reflection) = (self.version, self.reflection.clone());
        head
    }

    /// Recomputes `freshness` with `fallback`, once the body has been classified.
    pub fn set_fallback(&mut self, fallback: FallbackTtl) {
        let directives = CacheDirectives::from_response(&self.headers);
        let timing = self.freshness.timing;
        self.freshness = Freshness::new(self.status, &self.headers, &directives, timing, fallback);
    }

    /// Updates the head for a rewritten body, which is uncompressed and `length` bytes long.
    pub fn mark_rewritten(&mut self, length: u64) {
        self.length = Some(length);
        self.headers.remove(header::CONTENT_ENCODING);
        for digest in ["content-md5", "content-digest", "repr-digest"] {
            self.headers.remove(digest);
        }
        self.variant.mark_decompressed();
        // The body is semantically equivalent but not byte-identical, so the `ETag` is weak.
        if let Some(tag) = get_header_str(&self.headers, ETAG) {
            let weak = to_header_value(format!("W/{}", tag.trim_start_matches("W/")));
            self.headers.insert(ETAG, weak);
        }
    }

    /// Sets `no-store` and removes validators: a trimmed or tokenized manifest must not be reused.
    pub fn forbid_reuse(&mut self) {
        for name in ["etag", "last-modified", "expires", "cdn-cache-control"] {
            self.headers.remove(name);
        }
        self.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }

    pub fn limit_sharing(&mut self, limit: SharingScope) {
        self.sharing = self.sharing.min(limit);
    }

    /// Records which query arguments the body or `Location` may reflect.
    pub fn record_reflection(&mut self, reflection: QueryReflection) {
        self.reflection = reflection;
    }

    /// Recomputes `variant` for a non-video response, whose body may vary by `Origin`.
    pub fn vary_by_site(&mut self, request: &HeaderMap) {
        self.variant = Variant::from_headers(&self.headers, request, false).unwrap_or_default();
    }

    /// Applies a sibling's `version` and `grace_ms`, which cannot be derived from the headers.
    pub fn adopt_sibling_state(
        &mut self,
        version: Option<BodyVersion>,
        grace_ms: Option<u64>,
        now: u64,
    ) {
        let with_grace = grace_ms.and_then(|grace_ms| self.freshness.with_grace(now, grace_ms));
        self.freshness = with_grace.unwrap_or(self.freshness);
        self.version = version.unwrap_or(self.version);
    }

    pub fn with_name(&self, name: Arc<str>) -> Self {
        Self { key: Key::from_name(&name), name, ..self.clone() }
    }

    /// Whether the response is shareable, and either has a TTL or can be revalidated.
    pub fn is_storable(&self) -> bool {
        let has_ttl =
            self.freshness.explicit || self.freshness.expires > self.freshness.timing.validated;
        let validates = self.status == StatusCode::OK && self.can_revalidate();
        self.sharing >= SharingScope::Shared && (has_ttl || validates)
    }

    pub fn can_revalidate(&self) -> bool {
        // If the body has placeholders, its validators apply to only one viewer's copy.
        self.reflection.placeholders().is_empty()
            && (self.headers.contains_key(ETAG)
                || get_strong_last_modified(&self.headers).is_some())
    }

    /// Whether `self` and `other` have the same `version`, and the same `length` if both are known.
    pub fn has_same_body(&self, other: &Self) -> bool {
        self.version == other.version && self.length.zip(other.length).is_none_or(|(a, b)| a == b)
    }

    /// Returns the span that `range_spec` selects, or `None` for a 416. Ranges apply only to a 200
    /// of known length.
    pub fn resolve_range(&self, range_spec: RangeSpec) -> Option<Span> {
        match self.length {
            Some(length) if self.status == StatusCode::OK => range_spec.resolve_span(length),
            length => Some(0..length.unwrap_or(u64::MAX)),
        }
    }
}

impl BodyVersion {
    /// Derives the version from a strong validator in `headers`, or else uses `nonce`.
    pub fn from_validators(status: StatusCode, headers: &HeaderMap, nonce: u64) -> Self {
        let tag = headers.get(ETAG).map_or(&b""[..], |tag| tag.as_bytes());
        let modified =
            if tag.starts_with(b"\"") { Some(0) } else { get_strong_last_modified(headers) };
        let Some(modified) = modified.filter(|_| status == StatusCode::OK) else {
            return Self { id: nonce, strong: false };
        };
        let mut hasher = Xxh3Default::new();
        hasher.update(&modified.to_le_bytes());
        hasher.update(tag);
        // Some servers give a file and its gzipped form the same `ETag`.
        hasher
            .update(headers.get(header::CONTENT_ENCODING).map_or(b"", |coding| coding.as_bytes()));
        Self { id: hasher.digest(), strong: true }
    }
}

/// Computes who may receive a response (RFC 9111, section 3); `Set-Cookie` makes it private.
fn compute_sharing(
    status: StatusCode,
    headers: &HeaderMap,
    directives: &CacheDirectives,
    request: &HeaderMap,
    explicit: bool,
) -> SharingScope {
    let understood = status.canonical_reason().is_some();
    let forbidden = if directives.must_understand { !understood } else { directives.no_store };
    let public =
        directives.public || directives.must_revalidate || directives.shared_max_age.is_some();
    if forbidden
        || directives.private
        || headers.contains_key(header::SET_COOKIE)
        || (request.contains_key(header::AUTHORIZATION) && !public)
    {
        return SharingScope::Private;
    }
    let is_cacheable_by_default = matches!(
        status.as_u16(),
        200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    );
    // These statuses depend on request headers that are not in the cache key.
    let is_request_specific = matches!(status.as_u16(), 304 | 412 | 416 | 431);
    if is_request_specific || !(is_cacheable_by_default || explicit || directives.public) {
        return SharingScope::Once;
    }
    if public { SharingScope::Public } else { SharingScope::Shared }
}

#[cfg(test)]
impl Head {
    /// Creates a test head with status 200, body length `length` and the headers in `pairs`.
    pub fn new_for_test(name: &str, length: u64, pairs: &[(&'static str, &str)]) -> Self {
        let exchange = ExchangeContext {
            name: &name.into(),
            origin: 0,
            request: &HeaderMap::new(),
            site: 0,
            timing: ResponseTiming { generated_at: 1000, validated: 1000 },
            fallback: FallbackTtl::Heuristic(Duration::ZERO),
            nonce: 7,
        };
        Self::new(StatusCode::OK, &super::build_header_map(pairs), Some(length), &exchange)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replaces_etag_with_weak_etag_after_body_rewrite() {
        let mut head = Head::new_for_test("/a.mpd", 100, &[("etag", "\"a\"")]);
        head.mark_rewritten(90);
        assert_eq!(Vec::from_iter(head.headers.get_all(ETAG)), ["W/\"a\""]);
    }

    #[test]
    fn derives_strong_version_only_from_strong_validator() {
        let strong =
            |pairs: &[(&'static str, &str)]| Head::new_for_test("/a", 1, pairs).version.strong;
        let modified = ("last-modified", "Wed, 01 Jan 2020 00:00:00 GMT");
        assert!(strong(&[("etag", "\"a\"")]));
        assert!(!strong(&[("etag", "W/\"a\"")]));
        assert!(strong(&[modified, ("date", "Wed, 01 Jan 2020 00:00:01 GMT")]));
        assert!(!strong(&[modified, ("date", modified.1)]));
    }
}
