//! Selects a viewer's CORS headers: the configured policy's, or else the origin's for the viewer's
//! site, regardless of which site filled the stored copy.

use http::header::{self, ACCESS_CONTROL_ALLOW_ORIGIN, ORIGIN, VARY};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::viewer_request::ViewerRequest;
use crate::config::CorsConfig;
use crate::http::Head;
use crate::http::cors::{CorsHeaders, hash_origin_header, varies_by_site};
use crate::proxy::response_head::ResponseHead;

const EXPOSED_HEADERS: &str =
    "Accept-Ranges, Age, Cache-Status, Content-Length, Content-Range, Date, ETag";

/// The viewer's `Origin` hash, if neither the config nor `head` has CORS headers for it.
pub(in crate::proxy) fn get_unknown_cors_site(viewer: ViewerRequest, head: &Head) -> Option<u128> {
    let site = viewer.policy.is_none().then(|| hash_origin_header(viewer.headers))?;
    (site != 0 && !head.cors.applies_to_site(site)).then_some(site)
}

pub(super) fn apply_origin_cors(
    request: &HeaderMap,
    head: &Head,
    site_cors: Option<&CorsHeaders>,
    response: &mut ResponseHead,
) {
    let stored_cors = || {
        Some(&head.cors).filter(|cors| {
            !cors.headers.is_empty() && cors.applies_to_site(hash_origin_header(request))
        })
    };
    let Some(cors) = site_cors.or_else(stored_cors) else { return };
    add_cors_headers(cors, response);
    if !cors.is_wildcard && !cors.headers.is_empty() && cors.site_hash != 0 {
        add_vary_origin(response);
    }
}

pub(super) fn add_cors_headers(cors: &CorsHeaders, response: &mut ResponseHead) {
    cors.headers.iter().for_each(|(name, value)| response.add_header(name.clone(), value.clone()));
}

/// Replaces the CORS headers of `response` with those of `policy`.
pub(super) fn apply_cors_policy(
    policy: &CorsConfig,
    request: &HeaderMap,
    response: &mut ResponseHead,
) {
    let origin_names =
        response.base_headers().keys().filter(|name| name.as_str().starts_with("access-control-"));
    origin_names.for_each(|name| response.hide_header(name.clone()));
    if policy.allow_origins != ["*"] {
        add_vary_origin(response);
    }
    let Some(allowed) = get_allowed_origin(policy, request) else { return };
    response.add_header(ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
    response.add_header(header::ACCESS_CONTROL_EXPOSE_HEADERS, EXPOSED_HEADERS);
    if policy.allow_credentials {
        response.add_header(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, "true");
    }
}

/// The response to a preflight request, before the policy's common headers are added.
pub(super) fn build_preflight_head(viewer: ViewerRequest) -> ResponseHead<'static> {
    let mut response = ResponseHead::from_status(StatusCode::NO_CONTENT);
    if let Some(policy) =
        viewer.policy.filter(|policy| get_allowed_origin(policy, viewer.headers).is_some())
    {
        response.add_header(header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, POST, OPTIONS");
        response.add_header(header::ACCESS_CONTROL_MAX_AGE, policy.max_age.as_secs());
        if let Some(names) = viewer.headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
            response.add_header(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
        }
    }
    response
}

fn get_allowed_origin(policy: &CorsConfig, request: &HeaderMap) -> Option<HeaderValue> {
    if policy.allow_origins == ["*"] {
        return Some(HeaderValue::from_static("*"));
    }
    request
        .get(ORIGIN)
        .filter(|site| policy.allow_origins.iter().any(|allowed| *site == allowed))
        .cloned()
}

/// Adds `Vary: Origin` for downstream caches, unless it is present.
fn add_vary_origin(response: &mut ResponseHead) {
    if !varies_by_site(response.base_headers()) {
        response.add_header(VARY, "Origin");
    }
}
