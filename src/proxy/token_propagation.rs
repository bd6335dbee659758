//! Propagates the token in a manifest's URL to the URLs in the manifest, so that a player without
//! token support can play a protected title.

use std::time::{Duration, UNIX_EPOCH};

use http::header::{CACHE_CONTROL, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue};
use url::Url;

use crate::auth::PropagatedToken;
use crate::config::PropagationMode;
use crate::http::{
    UrlPattern, get_path_and_query, headers, resolve_reference, strip_query, to_local_url,
};
use crate::media;
use crate::route::{AuthorizedRequest, ClientInfo, PresentedRequest};

/// Propagates one viewer's token into one response.
pub(super) struct TokenPropagator<'a> {
    request: &'a AuthorizedRequest,
    client_info: &'a ClientInfo<'a>,
    token: PropagatedToken,
    mode: PropagationMode,
}

impl<'a> TokenPropagator<'a> {
    /// Creates a propagator for the viewer's token; `None` if there is no token to propagate.
    pub fn from_request(
        request: &'a AuthorizedRequest,
        presented: PresentedRequest<'a>,
    ) -> Option<Self> {
        let mode = request.context.route().auth.as_ref()?.propagation;
        let token =
            (mode != PropagationMode::None).then(|| request.get_propagated_token(presented))??;
        Some(Self { request, client_info: presented.client_info, token, mode })
    }

    /// Adds the token's cookies to `response`, and returns whether all of them were valid. `None`
    /// if the token is not propagated by cookie.
    pub fn set_cookies(&self, response: &mut HeaderMap) -> Option<bool> {
        let cookies =
            self.token.build_cookies().filter(|_| self.mode == PropagationMode::Cookie)?;
        Some(cookies.iter().all(|(name, value)| {
            self.build_cookie(name, value).map(|it| response.append(SET_COOKIE, it)).is_some()
        }))
    }

    /// Returns `manifest` with the token appended to its URLs; `None` if no URL qualifies.
    pub fn append_to_links(&self, manifest: &[u8]) -> Option<Vec<u8>> {
        let build_query = |urls: &[UrlPattern]| self.token.build_query(urls);
        let is_proxied = |url: &Url| self.is_same_route(url);
        media::append_query(manifest, &self.request.forwarded, is_proxied, build_query)
    }

    /// Adds the token to the `Location` of a redirect that stays within the route.
    pub fn apply_to_redirect(&self, response: &mut HeaderMap) -> Option<()> {
        let reference = headers::get_header_str(response, LOCATION)?;
        let url = resolve_reference(&to_local_url(&self.request.forwarded)?, reference)
            .filter(|it| self.is_same_route(it))?;
        let query = self.token.build_query(&[UrlPattern::exact(get_path_and_query(&url))])?;
        let name = query.split('=').next().unwrap_or_default();
        if url.query_pairs().any(|(own, _)| own == name) {
            return None;
        }
        let (target, fragment) = reference.split_at(reference.find('#').unwrap_or(reference.len()));
        let separator = if target.contains('?') { '&' } else { '?' };
        let location = format!("{target}{separator}{query}{fragment}").parse().ok()?;
        response.insert(LOCATION, location);
        response.remove("cdn-cache-control");
        response.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Some(())
    }

    /// Whether `url` is on the request's route, the only one that may receive the token.
    fn is_same_route(&self, url: &Url) -> bool {
        (self.request.is_proxy_url(url) || self.client_info.is_host_of(url))
            && self
                .request
                .route_url(url)
                .is_some_and(|it| it.object.route == self.request.object.route)
    }

    /// The cookie's path is the manifest's directory, so that two titles' tokens do not collide.
    fn build_cookie(&self, name: &str, value: &str) -> Option<HeaderValue> {
        let path = strip_query(&self.request.forwarded).split(';').next()?;
        let mut cookie = format!("{name}={value}; Path={}/; HttpOnly", path.rsplit_once('/')?.0);
        if self.client_info.https {
            cookie.push_str("; Secure; SameSite=None");
        }
        // An HTTP date cannot represent a year after 9999.
        if let Some(expires) = self.token.expires_at().filter(|time| *time < 250_000_000_000_000) {
            let date = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(expires));
            cookie.push_str(&format!("; Expires={date}"));
        }
        cookie.parse().ok()
    }
}
