//! Detects `ETag` aliases: different `ETag`s that were received with the same complete body.

use std::sync::Arc;

use http::header::{ETAG, IF_NONE_MATCH};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::fill_head::FillHead;
use super::job::{FillJob, FillSpec};
use crate::cache::body_digests::BodyDigests;
use crate::cache::prefix_digest::PrefixDigest;
use crate::coordinator::MAX_STANDALONE_UNIT_BYTES;
use crate::http::Head;
use crate::store::Store;

/// Adds every known `ETag` of the stored body to the `If-None-Match` of `request`.
pub(super) fn add_known_etags(digests: &BodyDigests, spec: &FillSpec, request: &mut HeaderMap) {
    let stored = spec.stored.as_ref().filter(|_| request.contains_key(IF_NONE_MATCH));
    let tags = stored.map(|stored| digests.get_etags(stored)).unwrap_or_default();
    let list = Vec::from_iter(tags.iter().map(HeaderValue::as_bytes)).join(&b", "[..]);
    if let Some(list) = HeaderValue::from_bytes(&list).ok().filter(|_| tags.len() > 1) {
        request.insert(IF_NONE_MATCH, list);
    }
}

/// Replaces the `ETag` of `response` with the stored `ETag`, if the two are known aliases.
pub(super) fn normalize_etag<B>(
    digests: &BodyDigests,
    spec: &FillSpec,
    response: &mut Response<B>,
    revalidate: bool,
) -> Option<()> {
    let stored = spec.stored.as_ref().filter(|_| response.status().is_success())?;
    let (stored_etag, received_etag) =
        (get_strong_etag(&stored.headers)?, get_strong_etag(response.headers())?);
    (stored_etag != received_etag && digests.get_etags(stored).contains(received_etag))
        .then_some(())?;
    response.headers_mut().insert(ETAG, stored_etag.clone());
    // Convert the response to a 304, as not every server supports an `If-None-Match` list.
    if revalidate {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
    }
    Some(())
}

/// Whether a whole body may equal the stored body under another `ETag`. If so, records the stored
/// body's digest before replacement, unless it exceeds `MAX_STANDALONE_UNIT_BYTES`.
pub(super) async fn detect_etag_alias(
    job: &FillJob,
    FillHead { head, span, .. }: &FillHead,
) -> bool {
    let Some(stored) = &job.spec.stored else { return false };
    let tags = stored.headers.get(ETAG).zip(head.headers.get(ETAG));
    let may_be_alias = head.status == StatusCode::OK
        && span.start == 0
        && head.length.is_none_or(|length| length == span.end && stored.length == head.length)
        && tags.is_some_and(|(old, new)| old != new)
        && !job.request.class().is_dynamic();
    if may_be_alias && let Some(body) = digest_stored_body(&job.context.store, stored).await {
        job.context.body_digests.record_body(stored, &body);
    }
    may_be_alias
}

async fn digest_stored_body(store: &Arc<Store>, stored: &Head) -> Option<PrefixDigest> {
    let length = stored.length.filter(|length| *length <= MAX_STANDALONE_UNIT_BYTES)?;
    let mut body = PrefixDigest::default();
    while body.length() < length {
        body.update(&store.read(stored, &(body.length()..length)).await?.read().ok()?);
        tokio::task::yield_now().await;
    }
    Some(body)
}

pub(super) fn get_strong_etag(headers: &HeaderMap) -> Option<&HeaderValue> {
    headers.get(ETAG).filter(|tag| tag.as_bytes().starts_with(b"\""))
}
