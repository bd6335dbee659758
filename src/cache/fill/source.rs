//! A response that a fill is receiving from a sibling or the origin.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, DATE, RANGE, VARY};
use http::{Extensions, HeaderMap, Response, StatusCode};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::fill_head::FillHead;
use super::job::FillJob;
use super::share_check::ShareCheck;
use crate::cache::header_check::AccessScope;
use crate::cluster::Peer;
use crate::http::failure::{Failure, TransferError};
use crate::http::{
    ContentRange, ExchangeContext, Head, RangeSpec, ResponseTiming, conditional, headers,
};
use crate::policy::SiblingEstimate;
use crate::upstream::TransferMeter;
use crate::util::clock;

/// Added to `origin_timeout` for a sibling, so that the sibling's own timeout fires first.
pub(super) const SIBLING_TIMEOUT_MARGIN: Duration = Duration::from_secs(1);

pub(super) struct SourceResponse {
    pub fill_head: FillHead,
    body: Incoming,
    /// Bytes pushed back by `unread_bytes`.
    unread: Bytes,
    has_failed: bool,
    /// Identifies the origin server that sent the response.
    served_by: Extensions,
    meter: Option<TransferMeter>,
    pub latency: Duration,
    pub sibling: SiblingInfo,
}

/// The metadata of a sibling's response. An origin response has the default value.
#[derive(Default)]
pub(super) struct SiblingInfo {
    pub peer: Option<Arc<Peer>>,
    pub estimate: Option<SiblingEstimate>,
    /// Whether the sibling verified that the response is public, or needed no anonymous probe.
    pub is_verified_public: bool,
    /// The sibling's anonymous probe is still in flight.
    pub is_probe_pending: bool,
    /// The sibling's access scope for the response, if the response requires a header check.
    pub scope: Option<AccessScope>,
}

impl SourceResponse {
    pub fn new(
        fill_head: FillHead,
        response: Response<Incoming>,
        sent_at: Instant,
        meter: Option<TransferMeter>,
        sibling: SiblingInfo,
    ) -> Self {
        let (parts, body) = response.into_parts();
        let (served_by, unread, latency) = (parts.extensions, Bytes::new(), sent_at.elapsed());
        Self { fill_head, body, unread, has_failed: false, served_by, meter, latency, sibling }
    }

    pub fn is_from_origin(&self) -> bool {
        self.sibling.peer.is_none()
    }

    /// Returns the next chunk; `None` at the end of a complete body. `timeout` is an idle timeout.
    pub async fn next_chunk(&mut self, timeout: Duration) -> Result<Option<Bytes>, TransferError> {
        if !self.unread.is_empty() {
            return Ok(Some(std::mem::take(&mut self.unread)));
        }
        // A failed body would appear to end normally if it were polled again.
        let next = if self.has_failed {
            Err(TransferError::Truncated)
        } else {
            self.receive_chunk(timeout).await
        };
        self.has_failed = next.is_err();
        next
    }

    /// Reports a failed transfer against the sibling or origin server that sent the response.
    pub fn report_failure(&self, job: &FillJob) {
        match &self.sibling.peer {
            Some(peer) => peer.request_check(),
            None => {
                job.context.origin.upstream.record_truncated_body(&job.request, &self.served_by)
            }
        }
    }

    /// Pushes `bytes` back, to be returned by the next read.
    pub fn unread_bytes(&mut self, bytes: Bytes) {
        self.unread = bytes;
    }

    async fn receive_chunk(&mut self, timeout: Duration) -> Result<Option<Bytes>, TransferError> {
        self.meter.iter_mut().for_each(TransferMeter::record_wait_start);
        loop {
            let frame = match &self.sibling.peer {
                Some(peer) => {
                    peer.wait_while_alive(timeout + SIBLING_TIMEOUT_MARGIN, self.body.frame()).await
                }
                None => tokio::time::timeout(timeout, self.body.frame()).await.ok(),
            };
            let Some(frame) = frame.ok_or(TransferError::Truncated)? else { return Ok(None) };
            let bytes =
                frame.map_err(|_| TransferError::Truncated)?.into_data().unwrap_or_default();
            if !bytes.is_empty() {
                self.meter.iter_mut().for_each(|meter| meter.record_bytes(bytes.len()));
                return Ok(Some(bytes));
            }
        }
    }
}

pub(super) fn build_request_headers(
    job: &FillJob,
    range_spec: RangeSpec,
    revalidate: bool,
) -> HeaderMap {
    let mut headers = job.request.headers.clone();
    let range = job.request.slice.clone().or_else(|| range_spec.to_header_value());
    headers.extend(range.map(|range| (RANGE, range)));
    if let Some(stored) = job.spec.stored.as_ref().filter(|_| revalidate) {
        conditional::add_validators(&mut headers, stored);
    }
    headers
}

pub(super) fn parse_response_head(
    job: &FillJob,
    response: &Response<Incoming>,
    range_spec: RangeSpec,
    revalidate: bool,
    timing: ResponseTiming,
    site: u128,
) -> Result<FillHead, Failure> {
    let (request, status, fields) = (&job.request, response.status(), response.headers());
    let body_length = response.body().size_hint().exact();
    let revalidated = job.spec.stored.as_ref().filter(|_| status == StatusCode::NOT_MODIFIED);
    let (object_status, content) =
        revalidated.map_or((status, fields), |stored| (stored.status, &stored.headers));
    let mut request_headers = Cow::Borrowed(&request.headers);
    if object_status.is_success() && request.is_shared_among_authorized(content) {
        request_headers.to_mut().remove(AUTHORIZATION);
    }
    let object_status =
        if object_status == StatusCode::PARTIAL_CONTENT { StatusCode::OK } else { object_status };
    let date =
        headers::parse_date(fields, DATE).or(Some(clock::to_wall_clock_ms(timing.validated)));
    let exchange = |fields: &HeaderMap, length| ExchangeContext {
        name: request.name(),
        origin: request.object.route,
        request: &request_headers,
        site,
        timing,
        fallback: job.context.rules.assume_ttl(request, object_status, fields, date, length),
        nonce: fastrand::u64(..),
    };
    let (mut head, span, fallback) = match job.spec.stored.as_ref().filter(|_| revalidate) {
        Some(stored) if status == StatusCode::NOT_MODIFIED => {
            let exchange = exchange(&stored.headers, stored.length);
            (stored.with_304_headers(fields, &exchange), 0..0, exchange.fallback)
        }
        _ if status == StatusCode::PARTIAL_CONTENT && request.slice.is_none() => {
            let ContentRange { span, length } =
                ContentRange::from_headers(fields).ok_or(Failure::WrongRange)?;
            let has_requested_start = range_spec
                .resolve_span(length)
                .is_none_or(|requested| span.contains(&requested.start));
            if !has_requested_start
                || body_length.is_some_and(|body_length| body_length != span.end - span.start)
            {
                return Err(Failure::WrongRange);
            }
            let exchange = exchange(fields, Some(length));
            (Head::new(StatusCode::OK, fields, Some(length), &exchange), span, exchange.fallback)
        }
        _ => {
            let exchange = exchange(fields, body_length);
            let head = Head::new(status, fields, body_length, &exchange);
            (head, 0..body_length.unwrap_or(u64::MAX), exchange.fallback)
        }
    };
    // An origin that receives the viewer's host may reflect it in any response except media.
    let varies = headers::parse_list(&head.headers, VARY).any(headers::is_site_header);
    let is_media = || {
        object_status.is_success()
            && request.is_media(headers::get_header_str(content, CONTENT_TYPE))
    };
    if request.context.route().forwards_site() && (varies || !is_media()) {
        head.variant.bind_to_site(request.context.compute_site_hash(), &request.headers);
    }
    let is_video = fallback.is_for_video();
    Ok(FillHead {
        head: Arc::new(head),
        span,
        status,
        sibling_ranges: Vec::new(),
        via: None,
        origin: None,
        is_video,
        is_anonymous: false,
        delimited: true,
        share_check: ShareCheck::new(request.clone()),
        joinable_until: None,
    })
}
