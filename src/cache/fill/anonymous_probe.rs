//! The anonymous probe: checks whether the origin serves an object without credentials too.
//!
//! An assumed TTL must not make protected content public. So if a request had credentials and the
//! origin states no TTL, the response is shared only after the origin has returned the same object
//! without them.

use std::sync::Arc;

use http::header::{CONTENT_ENCODING, CONTENT_TYPE, ETAG, LAST_MODIFIED, RANGE};
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::sync::oneshot;

use super::buffer::{FillRead, FillReader};
use super::context::FillContext;
use super::fill_head::FillHead;
use super::job::FillJob;
use super::source::SourceResponse;
use crate::auth::privacy::{credentials, is_text};
use crate::cache::content_rules::MAX_TEXT_BYTES;
use crate::cache::hit_for_miss::HitForMissReason;
use crate::cache::origin_client::{OriginClient, ProbeResponse};
use crate::cache::request::ObjectRequest;
use crate::cache::{header_check, public_objects};
use crate::http::{CacheDirectives, ContentRange, Head, RangeSpec, SharingScope, Span};
use crate::media;

/// The number of body bytes that the anonymous probe compares for media with no `ETag`.
const SAMPLE_BYTES: u64 = 512;

/// How the origin's response to the anonymous request compares with the viewer's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum AnonymousProbeResult {
    Same,
    /// The probe returned another version of the same dynamic object, such as a live playlist.
    Advanced,
    Different,
    Denied,
    /// The probe got a server error, or no response that could be compared with the viewer's.
    Inconclusive,
}

/// Withholds from other viewers a response that may depend on the request's credentials. Returns
/// whether an anonymous probe is needed.
pub(super) fn restrict_credentialed_response(job: &FillJob, response: &mut SourceResponse) -> bool {
    let SourceResponse { fill_head, sibling, .. } = response;
    let FillHead { head, is_video, is_anonymous, .. } = &*fill_head;
    if *is_anonymous
        || head.sharing < SharingScope::Shared
        || !may_depend_on_credentials(&job.request, head)
    {
        return false;
    }
    if head.freshness.explicit || CacheDirectives::from_response(&head.headers).no_cache {
        // Collapsed requests share video that is stale on arrival, so it also needs a probe.
        let is_stale = !fill_head.is_fresh();
        if !(is_stale && *is_video && job.fill.is_collapsed()) {
            if is_stale {
                fill_head.share_check.mark_single_use();
            }
            return false;
        }
    } else if sibling.is_verified_public {
        return false;
    }
    let needs_auth = job.request.context.route().needs_viewer_credentials()
        || job.context.hit_for_miss.get(head.key) == Some(HitForMissReason::AuthRequired);
    if needs_auth || !head.status.is_success() || !(head.is_storable() || *is_video) {
        fill_head.head_mut().limit_sharing(SharingScope::Private);
        return false;
    }
    fill_head.share_check.start_public_check();
    // Probe once per cluster: the next request fetches the sibling's verified copy.
    if sibling.is_probe_pending {
        fill_head.share_check.public.set(false);
    }
    !sibling.is_probe_pending
}

/// Determines whether `fill_head` is public, concurrently with its fill. With `header_probe`, first
/// sends cross-site headers, and notifies the sender if the origin accepts them.
pub(super) async fn run_probe(
    context: Arc<FillContext>,
    request: Arc<ObjectRequest>,
    fill_head: Arc<FillHead>,
    reader: FillReader,
    header_probe: Option<(oneshot::Sender<()>, FillReader)>,
) {
    let probe = async {
        if let Some((open_sender, reader)) = header_probe {
            let fields = header_check::build_cross_site_headers(&request.headers);
            let result =
                send_anonymous_request(&context, &request, fields, &fill_head, reader).await;
            if let Some(AnonymousProbeResult::Same | AnonymousProbeResult::Advanced) = result {
                _ = open_sender.send(());
                return result;
            }
        }
        let is_in_key = |name: &_| fill_head.head.variant.varies_on(name);
        let fields = credentials::strip_credentials(&request.headers, is_in_key);
        send_anonymous_request(&context, &request, fields, &fill_head, reader).await
    };
    let result = tokio::time::timeout(request.origin_timeout(), probe).await;
    let (hit_for_miss, head) = (&context.hit_for_miss, &fill_head.head);
    let result = result.ok().flatten().unwrap_or(AnonymousProbeResult::Inconclusive);
    tracing::debug!(request = %request.context.id, path = request.path(), ?result, "anonymous probe finished");
    match result {
        AnonymousProbeResult::Same | AnonymousProbeResult::Advanced => {
            hit_for_miss.remove(head.key)
        }
        AnonymousProbeResult::Inconclusive => {}
        AnonymousProbeResult::Different => {
            hit_for_miss.insert(head.key, HitForMissReason::Personal)
        }
        AnonymousProbeResult::Denied => {
            hit_for_miss.insert(head.key, HitForMissReason::AuthRequired);
            // Remove the stored copy, which may date from when the object was public.
            context.store.remove(head.key, Some(head.version.id)).await;
            if let Some(extent) = request.get_unit_extent(&context.coordinator, head) {
                context.coordinator.exclude_unit(extent.to_unit().id);
            }
        }
    }
    fill_head.share_check.public.set(result == AnonymousProbeResult::Same);
}

/// Whether the response `head` may depend on the credentials of `request`.
fn may_depend_on_credentials(request: &ObjectRequest, head: &Head) -> bool {
    // A header in `Vary` already separates viewers. An error response needs no protection.
    credentials::find_credentials(&request.headers).any(|(name, _)| !head.variant.varies_on(name))
        && head.status.as_u16() < 400
        && head.status != StatusCode::NO_CONTENT
        && !CacheDirectives::from_response(&head.headers).public
        && !(head.status.is_success() && request.is_shared_among_authorized(&head.headers))
}

/// Sends the probe and compares its response with `fill_head`, whose body `reader` reads.
async fn send_anonymous_request(
    context: &FillContext,
    request: &ObjectRequest,
    mut fields: HeaderMap,
    fill_head: &FillHead,
    reader: FillReader,
) -> Option<AnonymousProbeResult> {
    let (head, start) = (&fill_head.head, fill_head.span.start);
    let may_be_dynamic = context.rules.may_be_dynamic(request, head);
    let compared = select_compared_span(fill_head, may_be_dynamic);
    // With a range, the origin would compress only the range, or disable compression.
    let is_ranged = head.status == StatusCode::OK
        && compared.end < u64::MAX
        && !head.headers.contains_key(CONTENT_ENCODING);
    let range = is_ranged
        .then(|| RangeSpec::from_span(start..compared.end.max(start + 1)).to_header_value());
    let range = request.slice.clone().or(range.flatten()).filter(|_| head.length != Some(0));
    fields.extend(range.map(|range| (RANGE, range)));

    let (response, fill_bytes) = tokio::join!(
        context.origin.send(request, fields),
        read_fill_bytes(reader, compared.clone())
    );
    let response = ProbeResponse(response.ok()?);
    let (status, headers) = (response.0.status(), response.0.headers());
    if response.is_access_denied() {
        return Some(AnonymousProbeResult::Denied);
    }
    if matches!(status.as_u16(), 429 | 500..) {
        return None;
    }
    let range = ContentRange::from_headers(headers).filter(|_| request.slice.is_none());
    let is_whole = compared.end == u64::MAX;
    let directives = CacheDirectives::from_response(headers);
    let is_shareable = status.is_success() && !(directives.private || directives.no_store);
    // Headers need not match if the whole bodies are compared.
    if !(is_shareable && (is_whole || has_matching_headers(head, &response, range.as_ref()))) {
        // A 304 has no body to compare with a newer version of a dynamic object.
        let may_have_advanced = may_be_dynamic && compared.is_empty() && status.is_success();
        return (!may_have_advanced).then_some(AnonymousProbeResult::Different);
    }
    let is_substitute = public_objects::is_credential_independent(status, headers);
    // An origin that ignores `Range` also sends the bytes before `start`.
    let offset = range.map_or(0, |range| range.span.start);
    let skipped = if compared.is_empty() { 0 } else { start.checked_sub(offset)? };
    let min_bytes = skipped.saturating_add(compared.end - start).max(1);
    let received =
        read_probe_body(&context.origin, request, response.0.into_body(), min_bytes).await?;
    let (fill_bytes, probe_bytes) = (fill_bytes?, received.get(skipped as usize..)?);
    let is_same = match is_whole {
        // gzip output is not deterministic, so compare the decompressed bodies.
        true => media::inflate_body(&fill_bytes).ok()? == media::inflate_body(probe_bytes).ok()?,
        false => probe_bytes.starts_with(&fill_bytes),
    };
    let is_dynamic = match is_same {
        true => request.class().is_dynamic(),
        false if is_whole && may_be_dynamic => {
            let (rules, name, probe_bytes) =
                (context.rules.clone(), request.name().clone(), probe_bytes.to_vec());
            let compare = move || rules.is_same_dynamic_object(&name, &fill_bytes, &probe_bytes);
            tokio::task::spawn_blocking(compare).await.ok()??
        }
        false => false,
    };
    if is_dynamic && is_substitute {
        context.public_objects.insert(request);
    }
    Some(match (is_same, is_dynamic) {
        (true, _) => AnonymousProbeResult::Same,
        (false, true) => AnonymousProbeResult::Advanced,
        (false, false) => AnonymousProbeResult::Different,
    })
}

/// The byte range to compare: empty if an `ETag`, or the date in a 304, identifies the body. If
/// `may_be_dynamic`, the whole body is compared, since the `ETag` changes with every update.
fn select_compared_span(fill_head: &FillHead, may_be_dynamic: bool) -> Span {
    let (head, Span { start, end }) = (&fill_head.head, fill_head.span.clone());
    // Personalized text may differ at any offset, so a sample is not sufficient.
    let may_be_text =
        is_text(head) || !fill_head.is_video || head.headers.contains_key(CONTENT_ENCODING);
    if (head.headers.contains_key(ETAG) && !may_be_dynamic) || start == end {
        start..start
    } else if fill_head.is_whole() && may_be_text && head.length <= Some(MAX_TEXT_BYTES as u64) {
        0..u64::MAX
    } else {
        start..end.min(start + SAMPLE_BYTES)
    }
}

fn has_matching_headers(
    head: &Head,
    response: &ProbeResponse,
    range: Option<&ContentRange>,
) -> bool {
    let validator = if head.headers.contains_key(ETAG) { ETAG } else { LAST_MODIFIED };
    response.may_have_same_length(head, range)
        && response.has_same_header(head, validator)
        && response.has_same_header(head, CONTENT_TYPE)
}

async fn read_fill_bytes(reader: FillReader, mut span: Span) -> Option<Vec<u8>> {
    let mut body_bytes = Vec::new();
    while !span.is_empty() && body_bytes.len() <= MAX_TEXT_BYTES {
        match reader.read_chunk(&span).await {
            FillRead::Bytes(bytes, _) => {
                span.start += bytes.len() as u64;
                body_bytes.extend(bytes);
            }
            FillRead::End => return Some(body_bytes),
            FillRead::Behind | FillRead::Failed => return None,
        }
    }
    span.is_empty().then_some(body_bytes)
}

/// Reads at least `min_bytes` bytes of `body`, or all of it if it is shorter.
async fn read_probe_body(
    origin: &OriginClient,
    request: &ObjectRequest,
    mut body: Incoming,
    min_bytes: u64,
) -> Option<Vec<u8>> {
    let mut body_bytes = Vec::new();
    while (body_bytes.len() as u64) < min_bytes {
        let Some(frame) = body.frame().await else { break };
        let bytes = frame.ok()?.into_data().unwrap_or_default();
        origin.count_bytes(request, bytes.len());
        body_bytes.extend(bytes);
        if body_bytes.len() > MAX_TEXT_BYTES {
            return None;
        }
    }
    Some(body_bytes)
}
