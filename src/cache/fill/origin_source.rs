//! Sends a fill's request to the origin.

use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use http::HeaderMap;
use http::header::{DATE, IF_NONE_MATCH, TRANSFER_ENCODING};
use http_body::Body as _;

use super::fill_head::FillHead;
use super::job::FillJob;
use super::source::{SiblingInfo, SourceResponse, build_request_headers, parse_response_head};
use super::{etag_alias, ranges};
use crate::auth::privacy::credentials;
use crate::cache::outcome::OriginResponseInfo;
use crate::cache::public_objects;
use crate::catalog::ObjectClass;
use crate::http::failure::Failure;
use crate::http::{Head, RangeSpec, ResponseTiming, conditional, cors, headers};
use crate::upstream;
use crate::util::clock;

pub(super) async fn request_from_origin(
    job: &FillJob,
    range_spec: RangeSpec,
    revalidate: bool,
    extra_headers: HeaderMap,
) -> Result<SourceResponse, Failure> {
    let closed_range = ranges::close_range(job.spec.stored.as_deref(), range_spec);
    let result = send_origin_request(job, closed_range, revalidate, extra_headers.clone()).await;
    let Some(retry_range) = ranges::select_retry_range(range_spec, closed_range, &result) else {
        return result;
    };
    drop(result);
    send_origin_request(job, retry_range, revalidate, extra_headers).await
}

/// Refetches after a 304 with a mismatched `ETag`. If the refetch fails, a usable stale copy gets a
/// grace period, so that a failing origin does not receive two requests per viewer request.
async fn refetch_unconditionally(
    job: &FillJob,
    range_spec: RangeSpec,
) -> Result<SourceResponse, Failure> {
    tracing::debug!(request = %job.request.context.id, path = job.request.path(), "origin 304 has a mismatched ETag; refetching");
    let result = send_origin_request(job, range_spec, false, HeaderMap::new()).await;
    let has_failed = !result.as_ref().is_ok_and(|it| it.fill_head.status.as_u16() < 500);
    let Some(stored) = job.spec.stored.as_ref().filter(|_| has_failed) else { return result };
    let Some(freshness) = stored.freshness.with_grace(clock::now(), u64::MAX) else {
        return result;
    };
    job.context.store.refresh_head(Arc::new(Head { freshness, ..Head::clone(stored) })).await;
    Err(Failure::Unreachable)
}

async fn send_origin_request(
    job: &FillJob,
    range_spec: RangeSpec,
    revalidate: bool,
    extra_headers: HeaderMap,
) -> Result<SourceResponse, Failure> {
    let FillJob { context, request, spec, .. } = job;
    let mut fields = build_request_headers(job, range_spec, revalidate);
    let started_at = Instant::now();
    let is_anonymous = context.public_objects.contains(request);
    if is_anonymous {
        fields = credentials::strip_credentials(&fields, credentials::is_safe_to_forward);
    }
    fields.extend(extra_headers.clone());
    etag_alias::add_known_etags(&context.body_digests, spec, &mut fields);
    let sent_etags = fields.get(IF_NONE_MATCH).filter(|_| revalidate).cloned();
    let mut response = context.origin.send(request, fields).await?;
    if is_anonymous
        && !public_objects::is_credential_independent(response.status(), response.headers())
    {
        context.public_objects.remove(request);
        upstream::discard_body(response.into_body());
        return Box::pin(send_origin_request(job, range_spec, revalidate, extra_headers)).await;
    }
    if sent_etags.is_some_and(|tags| conditional::is_mismatched_304(&tags, &response)) {
        return Box::pin(refetch_unconditionally(job, range_spec)).await;
    }
    etag_alias::normalize_etag(&context.body_digests, spec, &mut response, revalidate);
    let (now, sent_at) = (clock::now(), clock::to_epoch_ms(started_at));
    let wall_clock_ms = clock::to_wall_clock_ms(now);
    let timing = ResponseTiming::from_headers(response.headers(), sent_at, now, wall_clock_ms);
    // Add a `Date` header if the origin omitted it (RFC 9110, section 6.6.1).
    let date = UNIX_EPOCH + Duration::from_millis(wall_clock_ms.saturating_sub(now - sent_at));
    response
        .headers_mut()
        .entry(DATE)
        .or_insert_with(|| headers::to_header_value(httpdate::fmt_http_date(date)));
    let delimited = response.body().size_hint().exact().is_some()
        || headers::parse_list(response.headers(), TRANSFER_ENCODING)
            .last()
            .is_some_and(|last| last.eq_ignore_ascii_case("chunked"));
    let site = cors::hash_origin_header(&request.headers);
    let fill_head = parse_response_head(job, &response, range_spec, revalidate, timing, site)?;
    let origin = Some(OriginResponseInfo {
        status: response.status().as_u16(),
        after: started_at.elapsed(),
    });
    // A body with a known end offset is delimited by its length.
    let delimited = delimited || fill_head.span.end < u64::MAX;
    let fill_head = FillHead { origin, delimited, is_anonymous, ..fill_head };
    // A live response's rate is limited by the encoder, so it is not a bandwidth sample.
    let is_ready = match request.class() {
        ObjectClass::LiveSegment => false,
        ObjectClass::Opening(..) => true,
        _ => fill_head.span.end < u64::MAX,
    };
    let (route, backhaul) = (request.context.route().index, &context.origin.upstream.backhaul);
    let meter = backhaul.start_meter(route, request.title(), is_ready, started_at);
    Ok(SourceResponse::new(fill_head, response, started_at, meter, SiblingInfo::default()))
}
