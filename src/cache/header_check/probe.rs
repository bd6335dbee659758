//! One-byte origin requests that test which request headers the origin accepts.

use std::sync::Arc;

use http::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, ETAG, ORIGIN, RANGE, REFERER, USER_AGENT,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::scope::ProbedAccess;
use crate::cache::content_rules::ContentRules;
use crate::cache::fill::FillRegistry;
use crate::cache::origin_client::{OriginClient, PROBE_TIMEOUT, ProbeResponse};
use crate::cache::request::ObjectRequest;
use crate::http::{ContentRange, Head};
use crate::upstream;

/// The maximum TTL in milliseconds at which a manifest is treated as dynamic (live).
const MAX_DYNAMIC_LIFETIME_MS: u64 = 10_000;

pub(in crate::cache) struct HeaderProber {
    pub origin: Arc<OriginClient>,
    pub fills: Arc<FillRegistry>,
    pub rules: Arc<dyn ContentRules>,
}

struct ProbeComparison {
    is_access_denied: bool,
    /// Whether the probe's status is 2xx and its `Content-Type` equals the cached response's.
    is_same_type: bool,
    is_same_version: bool,
}

/// The headers of a cross-site request without credentials, for the same representation as
/// `request`. Omitting `Referer` is not sufficient, as most hotlink rules allow that.
pub(in crate::cache) fn build_cross_site_headers(request: &HeaderMap) -> HeaderMap {
    let foreign = [
        (REFERER, "https://probe.invalid/"),
        (ORIGIN, "https://probe.invalid"),
        (USER_AGENT, concat!("closer/", env!("CARGO_PKG_VERSION"))),
    ];
    let mut fields =
        HeaderMap::from_iter(foreign.map(|(name, value)| (name, HeaderValue::from_static(value))));
    fields.extend(request.get(ACCEPT_ENCODING).map(|it| (ACCEPT_ENCODING, it.clone())));
    fields
}

impl HeaderProber {
    /// Requests the object of `head` with cross-site headers.
    pub(super) async fn probe_scope(
        &self,
        request: &ObjectRequest,
        head: &Head,
    ) -> Option<ProbedAccess> {
        let result =
            self.send_probe(request, head, build_cross_site_headers(&request.headers)).await?;
        if result.is_access_denied {
            return Some(ProbedAccess::Refused);
        }
        let is_open =
            result.is_same_type && (result.is_same_version || self.is_dynamic(request, head).await);
        is_open.then_some(ProbedAccess::Open)
    }

    /// Whether the origin serves the object of `head` to a request with the viewer's headers.
    pub(super) async fn check_viewer(&self, request: &ObjectRequest, head: &Head) -> bool {
        let Ok(_permit) = self.fills.acquire_permit(request) else { return false };
        let lifetime_ms = head.freshness.expires.saturating_sub(head.freshness.timing.validated);
        // A body with token placeholders was rewritten, so its validators are not the origin's.
        let is_dynamic = !head.reflection.placeholders().is_empty()
            || (self.rules.is_declared_parsed(head) && lifetime_ms <= MAX_DYNAMIC_LIFETIME_MS);
        let result = self.send_probe(request, head, request.headers.clone()).await;
        result.is_some_and(|it| it.is_same_type && (is_dynamic || it.is_same_version))
    }

    /// Whether the object is a live manifest. Waits for the fill, as classification needs the body.
    async fn is_dynamic(&self, request: &ObjectRequest, head: &Head) -> bool {
        if !self.rules.is_declared_parsed(head) {
            return false;
        }
        let _ = tokio::time::timeout(PROBE_TIMEOUT, self.fills.wait_for_fill(request.key())).await;
        self.rules.is_dynamic_now(request)
    }

    async fn send_probe(
        &self,
        request: &ObjectRequest,
        head: &Head,
        mut fields: HeaderMap,
    ) -> Option<ProbeComparison> {
        // A `Range` would disable compression, which changes the `ETag`.
        if head.length != Some(0) && !head.headers.contains_key(CONTENT_ENCODING) {
            fields.insert(RANGE, HeaderValue::from_static("bytes=0-0"));
        }
        let response = ProbeResponse(self.origin.send_probe(request, fields).await?.ok()?);
        let (status, range) =
            (response.0.status(), ContentRange::from_headers(response.0.headers()));
        let comparison = ProbeComparison {
            is_access_denied: response.is_access_denied()
                || status == StatusCode::UNAVAILABLE_FOR_LEGAL_REASONS,
            is_same_type: status.is_success() && response.has_same_header(head, CONTENT_TYPE),
            // Each range of a live file is a separate object, and the file's length changes.
            is_same_version: head.status == StatusCode::PARTIAL_CONTENT
                || (response.has_same_header(head, ETAG)
                    && response.may_have_same_length(head, range.as_ref())),
        };
        if let Some(range) = range {
            self.origin.count_bytes(request, (range.span.end - range.span.start) as usize);
        }
        upstream::discard_body(response.0.into_body());
        Some(comparison)
    }
}
