//! Follows an origin's redirects, only to the addresses in the route's `follow_redirects`.

use http::header::{CACHE_CONTROL, EXPIRES};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, Response, Uri};
use url::Url;

use super::outgoing;
use crate::auth::privacy::credentials;
use crate::config::Endpoint;
use crate::http::{CacheDirectives, path};
use crate::route::Route;

/// The maximum number of redirects followed. A further one is returned to the viewer.
pub(super) const MAX_REDIRECTS: usize = 5;

/// Builds the request for the `Location` of `response`, if `route` follows that redirect.
pub(super) fn build_redirect_request<B>(
    route: &Route,
    request: &Parts,
    response: &Response<B>,
) -> Option<Parts> {
    if route.follow_redirects.is_empty()
        || !matches!(response.status().as_u16(), 301 | 302 | 303 | 307 | 308)
        || !matches!(request.method, Method::GET | Method::HEAD)
    {
        return None;
    }
    let url = outgoing::resolve_location(&request.uri, response.headers())?;
    route.follow_redirects.iter().find(|endpoint| is_under_endpoint(endpoint, &url))?;
    let mut next = request.clone();
    next.uri = url[..url::Position::AfterQuery].parse::<Uri>().ok()?;
    // Neither the viewer's credentials nor the route's are sent to another server.
    if (next.uri.scheme(), next.uri.authority()) != (request.uri.scheme(), request.uri.authority())
    {
        let is_from_route =
            |name: &HeaderName| route.request_headers.iter().any(|(key, _)| key == name);
        let kept = request.headers.iter();
        let kept =
            kept.filter(|(name, _)| credentials::is_safe_to_forward(name) && !is_from_route(name));
        next.headers = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
    }
    Some(next)
}

fn is_under_endpoint(endpoint: &Endpoint, url: &Url) -> bool {
    let base = Url::parse(&format!("{endpoint}/")).ok();
    base.is_some_and(|base| base.origin() == url.origin() && url.path().starts_with(base.path()))
        && url.username().is_empty()
        && url.password().is_none()
        && !path::has_traversal(url.path())
}

/// Removes freshness headers after a redirect, which an origin may send only to authorized users.
/// The response is then shared only if an anonymous probe is redirected to the same object.
pub(super) fn remove_freshness_headers(response: &mut HeaderMap) {
    let directives = CacheDirectives::from_response(response);
    if !(directives.private || directives.no_store) {
        for name in [CACHE_CONTROL.as_str(), EXPIRES.as_str(), "cdn-cache-control"] {
            response.remove(name);
        }
    }
}
