//! Applies a fill's response to the store and the policy: invalidation and admission.

use http::StatusCode;

use super::fill_head::FillHead;
use super::job::FillJob;
use crate::cache::hit_for_miss::HitForMissReason;
use crate::cache::unvalidated_ranges;
use crate::http::{Head, SharingScope};
use crate::policy::SiblingEstimate;
use crate::store::StorageTier;

/// Removes the stored copy if the response supersedes it. Returns whether the response may be
/// stored.
pub(super) async fn invalidate_outdated_copy(job: &FillJob, fill_head: &FillHead) -> bool {
    if fill_head.head.status == StatusCode::OK && !fill_head.head.version.strong {
        job.context.unvalidated_ranges.check_length(&fill_head.head);
    }
    let Some(stored) =
        job.spec.stored.as_ref().filter(|stored| !stored.has_same_body(&fill_head.head))
    else {
        return true;
    };
    if fill_head.status.as_u16() >= 400 && !matches!(fill_head.status.as_u16(), 404 | 410 | 416) {
        // An access denial or a 5xx does not invalidate a stored 2xx response.
        return !stored.status.is_success();
    }
    let is_fresh = job.request.is_fresh(stored);
    if is_fresh
        && !stored.version.strong
        && stored.length == fill_head.head.length
        && fill_head.span.start > 0
    {
        // Ranges without a validator cannot be merged; prefer the stored range at offset 0.
        return unvalidated_ranges::derive_range_head(&fill_head.head, &fill_head.span).is_some();
    }
    // Siblings with fresh copies would not revalidate, so they are notified before any viewer
    // receives the new version. A retry on any node then gets only that version.
    let (names, version) = (vec![job.request.name().to_string()], Some(stored.version.id));
    if is_fresh && stored.version.strong {
        job.context.invalidator.invalidate_cluster(names, version, true).await;
    } else {
        job.context.invalidator.invalidate_local_copies(&names, version).await;
    }
    true
}

pub(super) fn record_sharing(job: &FillJob, fill_head: &FillHead) {
    let (head, hit_for_miss) = (&fill_head.head, &job.context.hit_for_miss);
    if head.sharing >= SharingScope::Shared && fill_head.is_reusable() {
        if fill_head.share_check.is_public() {
            hit_for_miss.remove(head.key);
        }
    } else if !job.request.is_personal() && head.status.is_success() {
        hit_for_miss.insert(head.key, HitForMissReason::Personal);
    }
    job.context.cors.record_response(&job.request, head);
}

/// Runs admission for `head`, and returns the storage tier for bytes that no unit claims.
pub(super) fn admit_response(
    job: &FillJob,
    head: &Head,
    estimate: Option<SiblingEstimate>,
) -> StorageTier {
    let (tier, is_admitted) = job.context.rules.admit_response(&job.request, head, estimate);
    if is_admitted && let Some(observer) = job.context.get_observer() {
        observer.on_admitted(&job.request);
    }
    tier
}
