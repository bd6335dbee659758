//! Request authorization and response sharing rules. The cache accepts only authorized requests.

use std::ops::Deref;

use aws_lc_rs::digest;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, AUTHORIZATION, REFERER};
use http::{HeaderMap, Method, StatusCode};

use super::{PresentedRequest, RoutedRequest};
use crate::auth::PropagatedToken;
use crate::auth::privacy::credentials;
use crate::config::AuthBackend;
use crate::http::failure::Failure;
use crate::http::{Head, Key, SharingScope, headers, strip_query};

/// An authorized request. Only this module can construct one, and it is immutable elsewhere.
#[derive(Clone)]
pub(crate) struct AuthorizedRequest {
    routed: RoutedRequest,
    /// The minimum `SharingScope` at which another request's response may be served. If `None`, the
    /// request bypasses the cache and is sent to the origin without the route's credentials.
    min_sharing: Option<SharingScope>,
}

pub(crate) enum AuthDecision {
    Admitted(AuthorizedRequest),
    /// An auth subrequest to the origin or the auth service is needed.
    Pending(PendingAuth),
    Denied(RoutedRequest, Failure),
}

/// A request that awaits the result of an auth subrequest.
pub(crate) struct PendingAuth {
    routed: RoutedRequest,
    approval_key: [u8; 32],
}

/// Authorizes a viewer's request. `title` returns the title of a media request, if it is known.
pub(crate) fn authorize_request(
    mut routed: RoutedRequest,
    presented: PresentedRequest,
    title: impl FnOnce(&RoutedRequest) -> Option<Key>,
) -> AuthDecision {
    let (route, PresentedRequest { method, headers, .. }) = (routed.context.route(), presented);
    // A browser sends no credential with a preflight request.
    let is_preflight =
        method == Method::OPTIONS && headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD);
    let is_read = matches!(*method, Method::GET | Method::HEAD);
    if is_preflight && (route.auth_check.is_some() || route.s3.is_some()) {
        return AuthDecision::Admitted(AuthorizedRequest::new_pass_only(routed));
    }
    if let Some(check) = &route.auth_check {
        match &check.backend {
            AuthBackend::Token(verifier) => {
                let token_request = check.build_token_request(&routed.forwarded, presented);
                if let Err(error) = verifier.verify_request(&token_request) {
                    return AuthDecision::Denied(routed, Failure::TokenRejected(error));
                }
            }
            AuthBackend::Origin if !is_read => {
                return AuthDecision::Admitted(AuthorizedRequest::new_pass_only(routed));
            }
            backend => {
                let title =
                    matches!(backend, AuthBackend::Origin).then(|| title(&routed)).flatten();
                let approval_key = compute_approval_key(&routed, presented, title);
                if !check.is_approved(&approval_key) {
                    routed.context.record_auth_result(false);
                    return AuthDecision::Pending(PendingAuth { routed, approval_key });
                }
            }
        }
    }
    AuthDecision::Admitted(AuthorizedRequest::new_trusted(routed, headers))
}

impl PendingAuth {
    /// Returns the request to send as the auth subrequest, without the route's credentials.
    pub fn request(&self) -> &RoutedRequest {
        &self.routed
    }

    /// Applies the auth subrequest's `status` (`None` if it failed). Never returns `Pending`.
    pub fn resolve_with_status(
        self,
        status: Option<StatusCode>,
        request: &HeaderMap,
    ) -> AuthDecision {
        let Self { mut routed, approval_key } = self;
        let check = routed.context.route().auth_check.as_ref();
        let is_origin = check.is_some_and(|check| matches!(check.backend, AuthBackend::Origin));
        match status.map(|status| (status, status.as_u16())) {
            Some((_, 200..300)) => {
                check.inspect(|it| it.record_approval(approval_key));
                routed.context.record_auth_result(true);
                AuthDecision::Admitted(AuthorizedRequest::new_trusted(routed, request))
            }
            Some((status, 401 | 403 | 410)) => {
                AuthDecision::Denied(routed, Failure::Denied(status))
            }
            // Any other 3xx or 4xx grants no access, so the request is passed to the origin.
            Some((_, 300..500)) if is_origin => {
                AuthDecision::Admitted(AuthorizedRequest::new_pass_only(routed))
            }
            _ => AuthDecision::Denied(routed, Failure::AuthUnavailable),
        }
    }
}

impl AuthDecision {
    pub fn request(&self) -> &RoutedRequest {
        match self {
            Self::Admitted(access) => access,
            Self::Denied(routed, _) => routed,
            Self::Pending(pending) => pending.request(),
        }
    }
}

impl AuthorizedRequest {
    /// Authorizes a request that passed the auth check, or an internal or sibling request.
    ///
    /// RFC 9111, section 3.5: a request with `Authorization` gets only explicitly public responses.
    pub fn new_trusted(routed: RoutedRequest, request: &HeaderMap) -> Self {
        let is_personal =
            request.contains_key(AUTHORIZATION) && routed.context.route().forwards_authorization();
        let min_sharing =
            Some(if is_personal { SharingScope::Public } else { SharingScope::Shared });
        Self { routed, min_sharing }
    }

    fn new_pass_only(mut routed: RoutedRequest) -> Self {
        routed.context.record_auth_result(false);
        Self { routed, min_sharing: None }
    }

    pub fn can_use_cache(&self) -> bool {
        self.min_sharing.is_some()
    }

    /// Whether the cached response `head`, if it is fresh, may be served to this request.
    pub fn can_receive_response(&self, head: &Head, request: &HeaderMap) -> bool {
        self.matches_head(head)
            && self.min_sharing.is_some_and(|min| head.sharing >= min)
            && head.variant.matches(request, || self.context.compute_site_hash())
            && self.tokens().match_response(head)
    }

    /// Whether the request is viewer-specific, and so is sent to the origin without collapsing.
    pub fn is_personal(&self) -> bool {
        self.min_sharing != Some(SharingScope::Shared)
    }

    /// Returns this request with `range` of a live file cached as a separate object.
    pub fn with_range(mut self, range: &str) -> Self {
        self.routed.object.append_range(range);
        self
    }

    /// The token to propagate to the requests that follow a manifest, unless the player sends it.
    pub fn get_propagated_token(&self, presented: PresentedRequest) -> Option<PropagatedToken> {
        let (route, check) = (self.context.route(), self.context.route().auth_check.as_ref()?);
        let token_request = check.build_token_request(&self.forwarded, presented);
        let AuthBackend::Token(verifier) = &check.backend else {
            let name = route.auth.as_ref()?.name.as_deref()?;
            let is_token = |it: &&str| it.split_once('=').is_some_and(|(key, _)| key == name);
            let argument = token_request.query.split('&').find(is_token)?;
            return Some(PropagatedToken::Arguments(argument.to_owned()));
        };
        Some(verifier.verify_request(&token_request).ok()?.to_propagated_token(&token_request))
            .filter(PropagatedToken::is_needed)
    }
}

impl Deref for AuthorizedRequest {
    type Target = RoutedRequest;

    fn deref(&self) -> &RoutedRequest {
        &self.routed
    }
}

/// Hashes every input that an approval may depend on. The key covers the media of `title` in one
/// directory, or a single object if `title` is `None`.
fn compute_approval_key(
    routed: &RoutedRequest,
    presented: PresentedRequest,
    title: Option<Key>,
) -> [u8; 32] {
    let PresentedRequest { client_info, method, target, headers } = presented;
    let mut hash = digest::Context::new(&digest::SHA256);
    let mut add_field = |bytes: &[u8]| {
        hash.update(&bytes.len().to_le_bytes());
        hash.update(bytes);
    };
    let path = strip_query(&routed.forwarded);
    match title {
        Some(title) => {
            add_field(&title.0.to_le_bytes());
            add_field(path.rsplit_once('/').unwrap_or_default().0.as_bytes());
            let key_rule = &routed.context.route().key;
            key_rule.find_stripped_spans(path).for_each(|span| add_field(path[span].as_bytes()));
        }
        None => add_field(path.as_bytes()),
    }
    add_field(if method.is_safe() { b"" } else { method.as_str().as_bytes() });
    add_field(format!("{client_info:?}").as_bytes());
    let query = target.split_once('?').map_or("", |(_, query)| query).split('&');
    query.filter(|it| !it.starts_with("CMCD=")).for_each(|argument| add_field(argument.as_bytes()));
    let sent = credentials::find_credentials(headers)
        .filter(|(name, _)| headers::is_forwarded_on_fill(name.as_str()));
    for (name, value) in sent.chain(headers.get(REFERER).map(|value| (&REFERER, value))) {
        add_field(name.as_ref());
        add_field(value.as_bytes());
    }
    hash.finish().as_ref().try_into().expect("SHA-256 has 32 bytes")
}
