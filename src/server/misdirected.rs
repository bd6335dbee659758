//! Keeps the admin token and the cluster secret out of requests that may reach an origin.
//!
//! They arrive in a viewer's request when a command or script is pointed at the viewers' listener,
//! and when a browser responds to an origin's Basic challenge with the cached admin password.

use std::net::SocketAddr;

use http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use serde_json::json;

use crate::admin;
use crate::config::Config;
use crate::proxy::Body;

/// Whether a request to a listener without admin routes was intended for the admin listener.
pub(super) fn is_admin_request(config: &Config, path: &str, headers: &HeaderMap) -> bool {
    admin::is_reserved_path(path)
        && (headers.contains_key(admin::COMMAND_HEADER) || admin::contains_secret(headers, config))
}

/// Removes the `Authorization` header if it contains the admin token or the cluster secret.
pub(super) fn remove_secrets(config: &Config, headers: &mut HeaderMap) {
    if admin::contains_secret(headers, config) {
        headers.remove(AUTHORIZATION);
    }
}

/// Builds a 421 with the admin address, from the request's `host` and the `listen` port.
pub(super) fn build_response(config: &Config, host: &str, main_port: u16) -> Response<Body> {
    let address = config.admin_listen.unwrap_or(SocketAddr::new(config.listen.ip(), main_port));
    let scheme = if config.admin_uses_tls() { "https" } else { "http" };
    let location = match host.parse::<Authority>() {
        _ if address.port() == 0 => "the address that the node printed at start-up".to_owned(),
        _ if address.ip().to_canonical().is_loopback() => {
            format!("{scheme}://{address} on the node's machine")
        }
        Ok(authority) if address.ip().is_unspecified() => {
            format!("{scheme}://{}:{}", authority.host(), address.port())
        }
        // Any viewer can get this response, so it does not reveal a private address.
        _ => format!("port {} of the node's admin address", address.port()),
    };
    let message = format!(
        "this listener is for viewers; the admin routes are at {location}; \
         give that URL to --node or CLOSER_ADMIN_URL"
    );
    let mut response = Response::new(Body::from_bytes(json!({ "error": message }).to_string()));
    *response.status_mut() = StatusCode::MISDIRECTED_REQUEST;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
