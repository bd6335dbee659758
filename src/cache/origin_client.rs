//! Sends the origin requests of fills and probes, and compares probe responses.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, Response};
use http_body::Body as _;
use hyper::body::Incoming;

use super::prefetch_backoff::PrefetchBackoff;
use super::request::ObjectRequest;
use crate::http::failure::Failure;
use crate::http::{ContentRange, Head};
use crate::metrics::Metrics;
use crate::stats::{CounterDelta, TitleStats};
use crate::upstream::{self, Upstream};

/// The timeout of a CORS probe or a header probe.
pub(super) const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct OriginClient {
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<Metrics>,
    pub title_stats: Arc<TitleStats>,
    pub prefetch_backoff: Arc<PrefetchBackoff>,
}

/// The origin's response to a probe, which is compared with the response to a fill.
pub(super) struct ProbeResponse(pub Response<Incoming>);

impl OriginClient {
    /// Sends a `GET` for the object of `request`, with `headers`.
    pub fn send(
        &self,
        request: &ObjectRequest,
        headers: HeaderMap,
    ) -> impl Future<Output = Result<Response<Incoming>, Failure>> {
        self.upstream.send(request, upstream::build_get_request(headers))
    }

    /// Sends a probe, counted as a background request of the title. `None` after `PROBE_TIMEOUT`.
    pub async fn send_probe(
        &self,
        request: &ObjectRequest,
        headers: HeaderMap,
    ) -> Option<Result<Response<Incoming>, Failure>> {
        let _guard = self.prefetch_backoff.register_background_request(request);
        tokio::time::timeout(PROBE_TIMEOUT, self.send(request, headers)).await.ok()
    }

    /// Adds `byte_count` origin body bytes to the metrics and the title statistics.
    pub fn count_bytes(&self, request: &ObjectRequest, byte_count: usize) {
        let origin_bytes = byte_count as u64;
        self.metrics.from_origins.inc_by(origin_bytes);
        let delta = CounterDelta { origin_bytes, ..CounterDelta::default() };
        self.title_stats.add(request.title_name.clone(), delta);
    }
}

impl ProbeResponse {
    /// Whether the origin denied the request or redirected it, e.g. to a login page.
    pub fn is_access_denied(&self) -> bool {
        matches!(self.0.status().as_u16(), 300..=407 | 410)
    }

    pub fn has_same_header(&self, head: &Head, name: HeaderName) -> bool {
        self.0.headers().get(&name) == head.headers.get(&name)
    }

    /// Whether the probed object's length equals `head.length`, or either is unknown. `range` is
    /// this response's `Content-Range`, or `None` if the body is the whole object.
    pub fn may_have_same_length(&self, head: &Head, range: Option<&ContentRange>) -> bool {
        let length = range.map(|range| range.length).or(self.0.body().size_hint().exact());
        length.zip(head.length).is_none_or(|(probed, stored)| probed == stored)
    }
}
