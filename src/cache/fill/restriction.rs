//! Decides whether a fill's response is restricted to viewers whose headers the origin accepts.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::fill_head::FillHead;
use super::job::FillJob;
use super::source::SourceResponse;
use crate::auth::privacy::credentials;
use crate::cache::header_check::{AccessScope, HeaderProbe, ProbeTarget, ProbedAccess};
use crate::http::{CacheDirectives, SharingScope};

/// Marks the response as restricted, unless `Cache-Control` or an earlier probe makes it public.
/// Returns the probe whose result may remove the restriction.
pub(super) fn apply_restriction(
    job: &FillJob,
    response: &mut SourceResponse,
    open_receiver: oneshot::Receiver<()>,
) -> Option<Arc<HeaderProbe>> {
    let FillJob { context, request, .. } = job;
    let is_candidate = match response.sibling.peer {
        Some(_) => response.sibling.scope.is_some(),
        None => may_depend_on_headers(job, &response.fill_head),
    };
    if !is_candidate || request.is_known_open {
        return None;
    }
    let (checks, scope) = (&context.header_checks, AccessScope::from_request(request));
    let access = checks.get_access(scope);
    // A request with no header that an origin could check is equivalent to any client's.
    let is_generic =
        response.is_from_origin() && !credentials::has_checkable_header(&request.headers);
    if access == Some(ProbedAccess::Open) || (is_generic && access != Some(ProbedAccess::Refused)) {
        return None;
    }
    // A sibling checks the headers of a viewer's request, but not of a background request.
    if response.is_from_origin() || request.requester.is_for_viewer() {
        checks.record_admission(scope, &request.headers);
    }
    response.fill_head.head_mut().variant.set_restricted(true);
    let SourceResponse { fill_head, sibling, .. } = response;
    let target = match sibling.peer.clone().zip(sibling.scope) {
        Some((peer, scope)) => ProbeTarget::Sibling(peer, scope),
        None => ProbeTarget::Origin(open_receiver),
    };
    fill_head.is_reusable().then(|| checks.start_probe(request, &fill_head.head, target))
}

/// Whether the response could be shared with other viewers without explicit origin permission.
fn may_depend_on_headers(FillJob { request, fill, .. }: &FillJob, fill_head: &FillHead) -> bool {
    let head = &fill_head.head;
    if !head.status.is_success() || head.sharing < SharingScope::Shared {
        return false;
    }
    let directives = CacheDirectives::from_response(&head.headers);
    let is_reused_by_assumption = match head.freshness.explicit || directives.no_cache {
        // Video that is stale on arrival is still shared among collapsed requests.
        true => fill_head.is_video && !fill_head.is_fresh() && fill.is_collapsed(),
        false => fill_head.is_video || head.is_storable(),
    };
    is_reused_by_assumption && !directives.public && !request.context.route().uses_auth_request()
}
