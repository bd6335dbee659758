//! Opens a fill, and retries a viewer's request whose error a background fill may have caused.

use std::time::Duration;

use super::job::FillJob;
use super::source::SourceResponse;
use super::source_list::SourceList;
use crate::cache::prefetch_backoff::{ContentionSource, FillGuard};
use crate::cache::{ObjectRequest, Requester};
use crate::catalog::ObjectClass;
use crate::http::SharingScope;
use crate::http::failure::Failure;
use crate::media::{ContentGuess, guess_content};
use crate::util::clock;

/// The delay before each retry. The end of a sibling's prefetch is not observable on this node, so
/// contention with a sibling gets more retries.
const LOCAL_RETRY_DELAYS_MS: &[u64] = &[20, 250];
const SIBLING_RETRY_DELAYS_MS: &[u64] = &[200, 800, 2000];

type OpenResult = Result<SourceResponse, Failure>;

/// Opens a fill's source. The caller must hold the returned guard until the body has arrived.
pub(super) async fn open_source_with_retry(
    job: &FillJob,
    sources: SourceList,
) -> (OpenResult, Option<FillGuard>) {
    if job.request.requester.is_for_viewer() {
        return open_viewer_fill(job, sources).await;
    }
    let (backoff, request) = (&job.context.prefetch_backoff, &job.request);
    let guard = backoff.acquire_background_guard(request).await;
    let mut opened = sources.open(job).await;
    let is_speculative =
        matches!(request.requester, Requester::Prefetch | Requester::Sibling { .. });
    if let Ok(SourceResponse { fill_head, .. }) = &mut opened
        && is_speculative
        && fill_head.status.as_u16() >= 400
    {
        // Do not cache the error: a viewer's later request may succeed without contention.
        fill_head.head_mut().limit_sharing(SharingScope::Once);
        if matches!(fill_head.status.as_u16(), 409 | 423 | 429 | 500..) {
            backoff.start_backoff(request);
        }
    }
    (opened, Some(guard))
}

async fn open_viewer_fill(job: &FillJob, sources: SourceList) -> (OpenResult, Option<FillGuard>) {
    let (backoff, request, sent_at) = (&job.context.prefetch_backoff, &job.request, clock::now());
    let sibling = sources.sibling.clone();
    let mut opened = sources.open(job).await;
    let delays_ms = match may_be_contention_error(request, &opened)
        .then(|| backoff.detect_contention(request, sent_at))
    {
        Some(Some(ContentionSource::Local)) => LOCAL_RETRY_DELAYS_MS,
        Some(Some(ContentionSource::Sibling)) => SIBLING_RETRY_DELAYS_MS,
        _ => return (opened, None),
    };
    tracing::debug!(request = %request.context.id, path = request.path(), "request failed during a background fill; retrying");
    let guard = backoff.acquire_exclusive_guard(request).await;
    for delay_ms in delays_ms {
        tokio::time::sleep(Duration::from_millis(*delay_ms)).await;
        // Siblings may be waiting on a fill that has already fallen back to the origin.
        let sibling = sibling.clone().filter(|_| job.fill.waits_on_sibling());
        opened = SourceList { only_if_cached: Vec::new(), sibling, origin: true }.open(job).await;
        if !may_be_contention_error(request, &opened) {
            backoff.start_backoff(request);
            break;
        }
    }
    (opened, Some(guard))
}

/// Whether `opened` may be an origin error caused by a concurrent request.
fn may_be_contention_error(request: &ObjectRequest, opened: &OpenResult) -> bool {
    // An unclassified object may be unrelated to the background fills in its directory.
    if matches!(request.class(), ObjectClass::Unknown)
        && guess_content(request.path(), None) == ContentGuess::Other
    {
        return false;
    }
    match opened.as_ref().map(|source_response| source_response.fill_head.status.as_u16()) {
        Ok(401 | 416) => false,
        // A 404 suggests contention only for an object that an on-demand title references.
        Ok(404) => matches!(request.class(), ObjectClass::Opening(..) | ObjectClass::LaterSegment),
        Ok(status) => status >= 400,
        Err(failure) => *failure == Failure::Unreachable,
    }
}
