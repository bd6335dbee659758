//! Limits what a browser's ambient credentials can do: its connection as the local user, and a
//! cached Basic password. The browser attaches them for any script, and on a shared listener the
//! origin's scripts are same-origin with the admin routes.
//!
//! A script can neither set nor remove `Origin` and `Sec-Fetch-*`. Browsers send `Origin` with
//! every method but `GET` and `HEAD`, and `Sec-Fetch-*` to HTTPS and loopback URLs.

use std::sync::LazyLock;

use aws_lc_rs::hmac;
use axum::extract::Request;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::header::{CONTENT_SECURITY_POLICY, ORIGIN, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method};
use subtle::ConstantTimeEq;

use super::credential::CredentialKind;
use crate::config::Secret;
use crate::http::headers::get_header_str;

const PAGE_KEY_HEADER: &str = "closer-page-key";

/// Proves that a script's request comes from the placement page, which only a top-level navigation
/// can load. Not a credential on its own. Passed to the page's handler as a request extension.
#[derive(Clone)]
pub(in crate::admin) struct PageKey(pub String);

impl PageKey {
    /// Nodes with the same `token` have the same key, so the page works behind a load balancer.
    pub(super) fn derive(token: Option<&Secret>) -> Self {
        static PROCESS_SECRET: LazyLock<[u8; 32]> =
            LazyLock::new(crate::util::random::generate_bytes);
        let secret = token.map_or(&PROCESS_SECRET[..], |token| token.expose_secret().as_bytes());
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"closer page key");
        Self(URL_SAFE_NO_PAD.encode(tag))
    }

    fn matches_header(&self, headers: &HeaderMap) -> bool {
        headers
            .get(PAGE_KEY_HEADER)
            .is_some_and(|key| key.as_bytes().ct_eq(self.0.as_bytes()).into())
    }
}

/// The reason that ambient credentials are insufficient for a request.
#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(
        "this route does not accept a browser's connection or saved password; use the `closer` \
         command, or send the admin token as `Authorization: Bearer`"
    )]
    Route,
    #[error(
        "scripts and service workers may not use the admin routes; open /admin/placement in a tab \
         (Shift+Reload bypasses a service worker), or send the admin token as `Authorization: Bearer`"
    )]
    Script,
}

/// Authorizes a request authenticated by `credential`. The request path is relative to `/admin`.
pub(super) fn authorize_browser_request(
    request: &Request,
    credential: CredentialKind,
    page_key: &PageKey,
) -> Result<(), Error> {
    let headers = request.headers();
    if credential == CredentialKind::Bearer {
        return Ok(());
    }
    if !headers.contains_key(ORIGIN) && !headers.contains_key("sec-fetch-site") {
        // A browser's GET has neither header over plain HTTP to a host that is not loopback, where
        // it needs Basic, and in Safari before 16.4.
        let may_be_browser = credential == CredentialKind::Basic
            || get_header_str(headers, USER_AGENT)
                .is_some_and(|agent| agent.starts_with("Mozilla/"));
        let is_tail = request.uri().path() == "/tail";
        return if is_tail && may_be_browser { Err(Error::Route) } else { Ok(()) };
    }
    if !is_page_route(request) {
        return Err(Error::Route);
    }
    if is_top_level_navigation(request) || page_key.matches_header(headers) {
        return Ok(());
    }
    Err(Error::Script)
}

/// Whether the route is on the placement page's allowlist; others reject browser requests.
fn is_page_route(request: &Request) -> bool {
    match request.uri().path() {
        "/placement" | "/explain" | "/titles" | "/history" | "/warm" => request.method().is_safe(),
        "/replan" => true,
        _ => false,
    }
}

/// A service worker can read the response to a navigation preload. When it forwards a navigation
/// itself, the destination is no longer `document`.
fn is_top_level_navigation(request: &Request) -> bool {
    request.method() == Method::GET
        && get_header_str(request.headers(), "sec-fetch-dest") == Some("document")
        && !request.headers().contains_key("service-worker-navigation-preload")
}

/// Prevents a same-origin script from reading a response through a frame or a window that it
/// opened. The placement page sets its own CSP, since `sandbox` would give it an opaque origin.
pub(super) fn isolate_response(headers: &mut HeaderMap) {
    let policy = HeaderValue::from_static("sandbox; frame-ancestors 'none'");
    headers.entry(CONTENT_SECURITY_POLICY).or_insert(policy);
    headers.insert("cross-origin-opener-policy", HeaderValue::from_static("noopener-allow-popups"));
}
