//! Sends a fill's request to a sibling.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Limited};

use super::fill_head::FillHead;
use super::job::FillJob;
use super::source::{self, SIBLING_TIMEOUT_MARGIN, SiblingInfo, SourceResponse};
use crate::cache::header_check::ProbedAccess;
use crate::cache::request::Requester;
use crate::cache::sibling_headers::{
    self, FETCH_OPTIONS, FetchOptions, OBJECT_METADATA, ObjectMetadata,
};
use crate::catalog::ObjectClass;
use crate::cluster::{Peer, wire};
use crate::http::failure::Failure;
use crate::http::{Head, headers, split_host};
use crate::policy::RequestPurpose;
use crate::util::clock;

pub(super) async fn request_from_sibling(
    job: &FillJob,
    peer: Arc<Peer>,
    if_held: bool,
) -> Result<SourceResponse, Failure> {
    let (FillJob { context, request, spec, .. }, sent_at) = (job, Instant::now());
    let cluster = &context.cluster;
    let mut fields = source::build_request_headers(job, spec.range_spec, spec.revalidate);
    context.origin.upstream.append_proxy_headers(&mut fields);
    let instance = peer.hello_if_alive().map_or(0, |hello| hello.instance);
    let purged_at =
        cluster.purge_guard.min_validation_time(instance, request.key(), request.name());
    let options = build_fetch_options(job, &peer, if_held, purged_at);
    fields.insert(FETCH_OPTIONS, sibling_headers::encode_header(&options));
    let mut outgoing = Request::new(Bytes::new());
    *outgoing.headers_mut() = fields;
    let timeout =
        if if_held { cluster.timeout } else { request.origin_timeout() + SIBLING_TIMEOUT_MARGIN };
    tracing::debug!(request = %request.context.id, path = request.path(), sibling = %peer.url, if_held, "requesting from a sibling");
    let path = format!("{}{}", wire::OBJECT, request.forwarded);
    let sending = peer.wait_while_alive(timeout, cluster.send_request(&peer, &path, outgoing));
    let Some(Ok(response)) = sending.await else {
        peer.request_check();
        return Err(Failure::Unreachable);
    };
    let metadata = sibling_headers::decode_header(response.headers(), OBJECT_METADATA);
    let Some(metadata): Option<ObjectMetadata> = metadata else {
        let timed_out = headers::get_header_str(response.headers(), sibling_headers::FAILURE)
            == Some(Failure::Timeout.label());
        // Drain the body, so that the connection can be reused.
        let error_body = Limited::new(response.into_body(), wire::MAX_SMALL_MESSAGE_BYTES);
        let _ = tokio::time::timeout(cluster.timeout, error_body.collect()).await;
        return Err(if timed_out { Failure::Timeout } else { Failure::NotCached });
    };
    let timing = metadata.to_timing(clock::now());
    // If the origin fails, a sibling sends its stale copy in spite of `validated_within`.
    if timing.validated < purged_at {
        return Err(Failure::NotCached);
    }
    let (range_spec, revalidate, site) = (spec.range_spec, spec.revalidate, metadata.site);
    let mut fill_head =
        source::parse_response_head(job, &response, range_spec, revalidate, timing, site)?;
    let is_not_modified = fill_head.status == StatusCode::NOT_MODIFIED;
    let version = Some(metadata.version).filter(|version| !is_not_modified || version.strong);
    let head = fill_head.head_mut();
    head.adopt_sibling_state(version, metadata.grace_ms, clock::now());
    if request.tokens().may_leak_in_response(head) {
        return Err(Failure::NotCached);
    }
    // Fall back to the origin if the stored version differs from the sibling's and may be newer.
    let conflicts_with_stored = |stored: &Arc<Head>| {
        let is_newer = head.freshness.timing.validated > stored.freshness.timing.validated;
        !stored.has_same_body(head) && stored.version.strong && (!is_newer || is_not_modified)
    };
    if spec.stored.as_ref().is_some_and(conflicts_with_stored) {
        return Err(Failure::NotCached);
    }
    if metadata.cold {
        request.set_cold(true);
    }
    context.prefetch_backoff.extend_backoff(request, metadata.backoff_ms);
    let estimate = metadata.estimate.as_deref().and_then(|text| text.parse().ok());
    let via = Some(headers::to_header_value(metadata.status)).filter(|status| !status.is_empty());
    let sibling = SiblingInfo {
        peer: Some(peer),
        estimate,
        is_verified_public: metadata.is_shareable,
        is_probe_pending: metadata.is_probe_pending,
        scope: metadata.restricted_scope,
    };
    let ObjectMetadata { cached_ranges: sibling_ranges, delimited, origin, is_anonymous, .. } =
        metadata;
    let fill_head = FillHead { sibling_ranges, via, origin, delimited, is_anonymous, ..fill_head };
    Ok(SourceResponse::new(fill_head, response, sent_at, None, sibling))
}

fn build_fetch_options(job: &FillJob, peer: &Peer, if_held: bool, purged_at: u64) -> FetchOptions {
    let (request, route) = (&job.request, job.request.context.route());
    let purpose = match request.requester {
        Requester::Viewer if request.counted.get().is_none() && request.is_view() => {
            RequestPurpose::View
        }
        Requester::Move { .. } => RequestPurpose::Move,
        _ => RequestPurpose::Other,
    };
    let not_before = request.not_before().max(purged_at);
    let to_age = |time: u64| (time > 0).then(|| clock::now().saturating_sub(time));
    let is_unit = matches!(request.class(), ObjectClass::Opening(..) | ObjectClass::Unknown);
    // Later fills of a long range start past `request.segment_request`, and must omit it.
    let start = job.spec.range_spec.bounds().map_or(0, |span| span.start);
    let gossip =
        peer.hello_if_alive().map(|it| job.context.coordinator.segments.collect_gossip(&it.name));
    let needs_client = route.forwards_site() || route.uses_auth_request();
    FetchOptions {
        segment_request: request.segment_request.clone().filter(|segment| segment.span.end > start),
        gossip: gossip.unwrap_or_default(),
        hint: is_unit.then(|| job.context.coordinator.build_hint(purpose).to_string()),
        title: Some(request.title())
            .filter(|title| *title != request.key())
            .and_then(|_| job.context.origin.title_stats.get_display_name(&request.title_name)),
        if_held,
        host: split_host(request.name()).0.to_owned(),
        route: route.rules_hash,
        client_info: request.context.client_info.as_deref().filter(|_| needs_client).cloned(),
        request: Some(request.context.id),
        for_viewer: request.requester.is_for_viewer(),
        live: matches!(request.class(), ObjectClass::LiveSegment),
        growing: request.classification.is_growing,
        is_known_open: job.context.header_checks.has_access(request, ProbedAccess::Open),
        validated_within: to_age(not_before),
        assumed_validated_within: to_age(request.assumed_not_before()),
    }
}
