//! Sends an auth subrequest for a viewer to the origin, or to the route's auth service.

use std::time::Duration;

use http::header::{RANGE, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::cache::Cache;
use crate::config::AuthConfig;
use crate::http::failure::Failure;
use crate::http::headers::{self, to_header_value};
use crate::http::strip_query;
use crate::route::{AuthDecision, PendingAuth};
use crate::upstream::{self, Upstream};

/// The timeout of an auth service subrequest, after which the viewer's request is rejected.
const AUTH_REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns the decision, and the `WWW-Authenticate` challenge for a 401.
pub(super) async fn send_auth_request(
    pending_auth: PendingAuth,
    request: &Parts,
    upstream: &Upstream,
    cache: &Cache,
) -> (AuthDecision, Option<HeaderValue>) {
    let routed = pending_auth.request();
    let Ok(_permit) = cache.acquire_permit(routed) else {
        return (AuthDecision::Denied(routed.clone(), Failure::FillLimitReached), None);
    };
    let mut fields = headers::copy_fill_headers(&request.headers);
    let response = match routed.context.route().auth.as_ref().and_then(AuthConfig::service_url) {
        Some(service) => {
            // Send the auth service the normalized path, which identifies the object.
            let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            let target = format!("{}{query}", strip_query(&routed.forwarded));
            let auth_headers = build_original_request_headers(&target, request.method.as_str());
            let auth_timeout =
                AUTH_REQUEST_TIMEOUT.min(routed.context.config().limits.origin_timeout);
            let subrequest = upstream.send_auth_request(service, routed, fields, auth_headers);
            tokio::time::timeout(auth_timeout, subrequest).await.ok().flatten()
        }
        None => {
            fields.insert(RANGE, HeaderValue::from_static("bytes=0-0"));
            upstream.send(routed, upstream::build_get_request(fields)).await.ok()
        }
    };
    let (head, body) = response.map(http::Response::into_parts).unzip();
    body.into_iter().for_each(upstream::discard_body);
    let status = head.as_ref().map(|head| head.status);
    tracing::debug!(request = %routed.context.id, ?status, "auth subrequest finished");
    let challenge = head.and_then(|head| head.headers.get(WWW_AUTHENTICATE).cloned());
    (pending_auth.resolve_with_status(status, &request.headers), challenge)
}

/// Builds the original URI and method headers of nginx, Traefik and Caddy auth subrequests.
fn build_original_request_headers(target: &str, method: &str) -> HeaderMap {
    let fields = [
        ("x-original-uri", target),
        ("x-forwarded-uri", target),
        ("x-original-method", method),
        ("x-forwarded-method", method),
    ];
    let field =
        |(name, value): (_, &str)| (HeaderName::from_static(name), to_header_value(value.into()));
    fields.into_iter().map(field).collect()
}
