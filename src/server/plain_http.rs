//! Responses that the node generates itself: ACME HTTP-01 challenges and redirects to HTTPS.

use std::io::Read;
use std::path::PathBuf;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION};
use http::uri::Scheme;
use http::{HeaderValue, Response, StatusCode};

use crate::config::Config;
use crate::http::parse_host;
use crate::proxy::{Body, ServedAs, build_text_response};
use crate::route::ClientInfo;

/// The URL path prefix of ACME HTTP-01 challenges (RFC 8555, section 8.3).
const ACME_CHALLENGE_PREFIX: &str = "/.well-known/acme-challenge/";
const MAX_CHALLENGE_BYTES: u64 = 4096;

/// Whether a request for `path` may need an ACME challenge response or an HTTPS redirect.
pub(super) fn may_handle_path(config: &Config, path: &str) -> bool {
    config.http.redirect
        || (config.http.webroot.is_some() && path.starts_with(ACME_CHALLENGE_PREFIX))
}

/// The challenge file for `path`. The token must be base64url, which prevents path traversal.
pub(super) fn resolve_challenge_file(config: &Config, path: &str) -> Option<PathBuf> {
    let is_token = |token: &&str| {
        (1..=255).contains(&token.len())
            && token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    path.strip_prefix(ACME_CHALLENGE_PREFIX).filter(is_token)?;
    Some(config.http.webroot.as_ref()?.join(&path[1..]))
}

pub(super) async fn serve_challenge(file: PathBuf) -> Response<Body> {
    let read = move || {
        let mut content = Vec::new();
        std::fs::File::open(file)?
            .take(MAX_CHALLENGE_BYTES)
            .read_to_end(&mut content)
            .map(|_| content)
    };
    let Ok(Ok(content)) = tokio::task::spawn_blocking(read).await else {
        return build_text_response(StatusCode::NOT_FOUND, "http.webroot has no such challenge");
    };
    let mut response = Response::new(Body::from_bytes(content));
    response.extensions_mut().insert(ServedAs::Synthetic);
    let fields = response.headers_mut();
    fields.insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    fields.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// Redirects to the same URL under HTTPS, if `http.redirect` is set. `port` is the `listen` port.
pub(super) fn redirect_to_https(
    config: &Config,
    client: &ClientInfo,
    target: &str,
    port: u16,
) -> Option<Response<Body>> {
    if !config.http.redirect || client.https {
        return None;
    }
    let public = config.manifests.public_url.as_ref().filter(|url| *url.scheme() == Scheme::HTTPS);
    let port = match public {
        Some(public) => public.authority().port_u16(),
        None => config.viewers_use_tls().then_some(port),
    };
    let port = port.filter(|port| *port != 443).map(|port| format!(":{port}")).unwrap_or_default();
    let host = parse_host(&client.host).filter(|_| target.starts_with('/'));
    let Some(location) = host.and_then(|host| format!("https://{host}{port}{target}").parse().ok())
    else {
        let text = "use HTTPS, and name a host and a path";
        return Some(build_text_response(StatusCode::BAD_REQUEST, text));
    };
    let mut response = build_text_response(StatusCode::PERMANENT_REDIRECT, "use HTTPS");
    response.headers_mut().insert(LOCATION, location);
    Some(response)
}
