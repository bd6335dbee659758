//! The pipeline's entry point for siblings. Their requests are served from the store or the origin,
//! never from a third node.

use std::sync::Arc;

use http::Response;
use http::request::Parts;

use super::deliver::{self, ObjectPart};
use super::fetch::ObjectFetcher;
use super::{Body, RequestPipeline, meter};
use crate::cache::sibling_headers::{self, FetchOptions, ObjectMetadata};
use crate::cache::{AccessScope, CacheResponse, ObjectRequest, Requester};
use crate::catalog::{ObjectClass, ObjectClassification};
use crate::cluster::wire;
use crate::http::failure::Failure;
use crate::http::{RangeSpec, TargetError};
use crate::media::{ContentGuess, guess_content};
use crate::metrics::ByteSource;
use crate::route::{self, AuthorizedRequest, RequestId, RouteTable};
use crate::util::clock;

/// The maximum length of `cached_ranges`; further ranges are attributed to the origin.
const MAX_LISTED_RANGES: usize = 32;

/// Serves a sibling's object request. The caller must have verified the cluster secret.
pub(crate) async fn serve_sibling(
    pipeline: Arc<RequestPipeline>,
    routes: Arc<RouteTable>,
    request: Parts,
) -> Response<Body> {
    let options: FetchOptions =
        sibling_headers::decode_header(&request.headers, sibling_headers::FETCH_OPTIONS)
            .unwrap_or_default();
    let id = options.request.unwrap_or_else(RequestId::new);
    let response = build_sibling_response(&pipeline.fetcher, routes, id, &request, options)
        .await
        .unwrap_or_else(|failure| {
            deliver::build_sibling_failure_head(failure)
                .into_response(|| deliver::build_text_body(failure))
        });
    tracing::debug!(request = %id, status = response.status().as_u16(), "delivering to a sibling");
    response
}

async fn build_sibling_response(
    fetcher: &ObjectFetcher,
    routes: Arc<RouteTable>,
    id: RequestId,
    Parts { uri, headers, .. }: &Parts,
    options: FetchOptions,
) -> Result<Response<Body>, Failure> {
    let text = uri.path_and_query().and_then(|text| text.as_str().strip_prefix(wire::OBJECT));
    let target = text.filter(|text| text.starts_with('/')).ok_or(TargetError::NotAPath)?;
    let mut routed = route::route_name(routes, id, &format!("{}{target}", options.host))?;
    // Reject a sibling whose route has different auth or cache key rules from this node's.
    if options.route != routed.context.route().rules_hash {
        return Err(Failure::NotCached);
    }
    routed.context.inherit_viewer(options.client_info.map(Arc::new), options.for_viewer);
    let access = AuthorizedRequest::new_trusted(routed, headers);
    tracing::debug!(request = %id, path = access.path(), if_held = options.if_held, "sibling request received");

    let range_spec = RangeSpec::from_headers(headers);
    let found = fetcher.classify_request(&access, range_spec).await;
    let is_media = || {
        options.segment_request.is_some()
            || guess_content(access.path(), None) == ContentGuess::Media
    };
    let class = match found.class {
        _ if options.live => ObjectClass::LiveSegment,
        ObjectClass::Unknown if options.hint.is_none() && is_media() => ObjectClass::LaterSegment,
        class => class,
    };
    let to_time = |age: Option<u64>| age.map_or(0, |age| clock::now().saturating_sub(age));
    let found = ObjectClassification {
        class,
        not_before: found.not_before.max(to_time(options.validated_within)),
        assumed_not_before: found.assumed_not_before.max(to_time(options.assumed_validated_within)),
        is_growing: found.is_growing || options.growing,
        ..found
    };
    let hint = options.hint.map(|hint| hint.parse().unwrap_or_default());
    let FetchOptions { if_held: only_if_cached, for_viewer, segment_request, .. } = options;
    let requester = Requester::Sibling { hint, only_if_cached, for_viewer };
    let viewed_segment = segment_request.as_ref().filter(|_| for_viewer);
    fetcher.coordinator.segments.apply_gossip(&options.gossip, viewed_segment);
    let request = ObjectRequest::new(access, headers, range_spec, found, requester)
        .with_sibling_title(options.title.as_deref(), options.is_known_open);
    let request = Arc::new(request.with_segment_request(segment_request));

    let reply = fetcher.fetch_object(&request, range_spec).await?;
    let metadata =
        sibling_headers::encode_header(&build_object_metadata(fetcher, &request, &reply));
    let object = ObjectPart { head: &reply.head, range_spec, span: reply.span.as_ref() };
    let head = deliver::build_sibling_head(headers, object, metadata);
    Ok(head
        .into_response(|| meter::build_metered_body(reply.cursor, None, fetcher.metrics.clone())))
}

fn build_object_metadata(
    fetcher: &ObjectFetcher,
    request: &ObjectRequest,
    reply: &CacheResponse,
) -> ObjectMetadata {
    let (head, now) = (&reply.head, clock::now());
    let mut cached_ranges = reply.cursor.get_stored_ranges(MAX_LISTED_RANGES);
    match reply.outcome.source() {
        ByteSource::Store if cached_ranges.is_empty() => cached_ranges.push(0..u64::MAX),
        ByteSource::Store => {}
        // Omit the first range: it was committed after the request was collapsed onto the fill.
        _ => cached_ranges.retain(|run| run.start > reply.cursor.span.start),
    }
    let status = fetcher.status.format_outcome(reply.outcome);
    ObjectMetadata {
        version: head.version,
        age: now.saturating_sub(head.freshness.timing.generated_at),
        since_validated: now.saturating_sub(head.freshness.timing.validated),
        site: head.cors.site_hash,
        delimited: reply.delimited,
        cached_ranges,
        is_shareable: reply.is_shareable,
        is_probe_pending: reply.is_probe_pending,
        is_anonymous: reply.is_anonymous,
        restricted_scope: head.variant.is_restricted().then(|| AccessScope::from_request(request)),
        backoff_ms: fetcher.cache.prefetch_backoff().get_remaining_backoff_ms(request),
        grace_ms: head.freshness.get_remaining_grace_ms(now),
        origin: reply.outcome.origin(),
        cold: request.is_cold(),
        estimate: request.counted.get().copied().flatten().map(|estimate| estimate.to_string()),
        status: status.to_str().unwrap_or_default().to_owned(),
    }
}
