//! Decides which collapsed requests may share a fill's error response.
//!
//! An error is stored only with an explicit TTL. Without sharing, a failing origin would receive
//! the playlist reloads of every live viewer.

use std::sync::Arc;

use http::header::{CACHE_CONTROL, RETRY_AFTER, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use super::fill::FillHead;
use super::header_check::{HeaderChecks, ProbedAccess};
use super::request::ObjectRequest;
use crate::auth::privacy::credentials;
use crate::http::{BodyVersion, CacheDirectives, Head};

/// The parts of an error response that are shared with a collapsed request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SharedError {
    Whole,
    /// Only the status is shared, since the body and headers may reflect another's credentials.
    StatusOnly,
}

/// Selects the parts of an error to share with `waiter`, which joined before the head arrived. If
/// `is_last_attempt`, `waiter` has already waited for other viewers' fills of the object.
pub(super) fn select_error_sharing(
    header_checks: &HeaderChecks,
    waiter: &ObjectRequest,
    fill_head: &FillHead,
    is_last_attempt: bool,
) -> Option<SharedError> {
    let (owner, head) = (fill_head.share_check.owner(), &fill_head.head);
    let is_personal = CacheDirectives::from_response(&head.headers).private
        || head.headers.contains_key(SET_COOKIE)
        || !head.variant.matches(&waiter.headers, || waiter.context.compute_site_hash());
    // The origin may reject a speculative request and still accept a viewer's request.
    if is_personal || !owner.requester.is_for_viewer() {
        return None;
    }
    let has_same_credentials = credentials::have_same_credentials(&waiter.headers, &owner.headers)
        && waiter.tokens().has_same_values(owner.tokens());
    // Some origins return 404 to an unauthenticated viewer. Requests for a live object that needs
    // authentication are never collapsed, and a token may expire at any time.
    let is_public_live = waiter.tokens().is_empty() && waiter.class().is_live();
    let applies_to_waiter = match head.status.as_u16() {
        429 | 500..=599 => true,
        404 | 410 if header_checks.has_access(waiter, ProbedAccess::Refused) => {
            credentials::compute_fingerprint(&waiter.headers)
                == credentials::compute_fingerprint(&owner.headers)
        }
        404 | 410 => has_same_credentials || is_public_live || is_last_attempt,
        _ => false,
    };
    let sharing = if has_same_credentials { SharedError::Whole } else { SharedError::StatusOnly };
    applies_to_waiter.then_some(sharing)
}

/// The head of an empty response with the status, `Retry-After` and CORS headers of `error`.
pub(super) fn strip_to_status(error: &Head) -> Arc<Head> {
    let mut headers = HeaderMap::new();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.extend(error.headers.get(RETRY_AFTER).map(|delay| (RETRY_AFTER, delay.clone())));
    let version = BodyVersion { id: fastrand::u64(..), strong: false };
    let mut head = Head { headers, version, length: Some(0), ..error.clone() };
    head.freshness.expire();
    Arc::new(head)
}
