//! Handles servers behind one origin that return different validators for the same file.
//!
//! Two `ETag`s are aliases only once both bodies have been received in full. Until then, the
//! request is retried until a server returns the `ETag` of the stored range.

use std::sync::atomic::Ordering::Relaxed;

use http::header::{CONNECTION, IF_MATCH};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::etag_alias::get_strong_etag;
use super::fill_head::FillHead;
use super::job::FillJob;
use super::origin_source::request_from_origin;
use super::source::SourceResponse;
use crate::coordinator::MAX_STANDALONE_UNIT_BYTES;
use crate::http::Head;
use crate::http::failure::Failure;
use crate::util::clock;

/// After an `ETag` mismatch, the number of retries before the new version is accepted.
const MAX_ETAG_RETRIES: u32 = 3;
/// Replaces `MAX_ETAG_RETRIES` for `MISMATCH_TTL_MS` after the origin served two versions.
const MAX_ETAG_RETRIES_AFTER_MISMATCH: u32 = 8;
const MISMATCH_TTL_MS: u64 = 600_000;

/// Requests `job.spec` from the origin, in the cached version if any server still has it.
pub(super) async fn request_cached_version(job: &FillJob) -> Result<SourceResponse, Failure> {
    let (range_spec, revalidate) = (job.spec.range_spec, job.spec.revalidate);
    let send = |conditions| request_from_origin(job, range_spec, revalidate, conditions);
    let should_keep = |stored: &&Head| {
        stored.version.strong
            && stored.freshness.timing.validated >= job.request.get_validation_cutoff(stored)
            && !(range_spec.is_whole_body() && stored.length <= Some(MAX_STANDALONE_UNIT_BYTES))
    };
    let Some(stored) = job.spec.stored.as_deref().filter(should_keep) else {
        return send(HeaderMap::new()).await;
    };
    let mismatch_until =
        &job.context.etag_mismatch_until[usize::from(job.request.context.route().index)];
    let (mut other_version, mut max_attempts) = (None, MAX_ETAG_RETRIES_AFTER_MISMATCH);
    if mismatch_until.load(Relaxed) < clock::now() {
        let first = send(HeaderMap::new()).await?;
        if !would_replace_copy(stored, &first.fill_head) {
            return Ok(first);
        }
        (other_version, max_attempts) = (Some(first), MAX_ETAG_RETRIES);
    }
    for attempt in 0..max_attempts {
        let mut conditions = HeaderMap::new();
        conditions.extend(get_strong_etag(&stored.headers).map(|tag| (IF_MATCH, tag.clone())));
        // Close the connection, so that a load balancer may send the next retry to another server.
        conditions.extend((attempt > 0).then_some((CONNECTION, HeaderValue::from_static("close"))));
        let response = match send(conditions).await {
            Ok(response) => response,
            Err(failure) => return other_version.ok_or(failure),
        };
        if response.fill_head.head.has_same_body(stored) {
            if attempt > 0 || other_version.is_some() {
                mismatch_until.store(clock::now() + MISMATCH_TTL_MS, Relaxed);
            }
            return Ok(response);
        } else if would_replace_copy(stored, &response.fill_head) {
            other_version.get_or_insert(response);
        } else if response.fill_head.status != StatusCode::PRECONDITION_FAILED {
            return Ok(other_version.unwrap_or(response));
        }
    }
    match other_version {
        Some(other_version) => Ok(other_version),
        None => send(HeaderMap::new()).await,
    }
}

/// Whether the response may be `stored` with another validator, but its body cannot be compared.
fn would_replace_copy(stored: &Head, FillHead { head, span, .. }: &FillHead) -> bool {
    let is_whole =
        span.start == 0 && head.length == Some(span.end) && span.end <= MAX_STANDALONE_UNIT_BYTES;
    head.status == StatusCode::OK
        && head.length == stored.length
        && !head.has_same_body(stored)
        && !is_whole
}
