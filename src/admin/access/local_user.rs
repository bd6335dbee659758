//! With no admin token, the administrator is the node's own user on a direct connection.
//!
//! A loopback address alone proves nothing, since a reverse proxy on the same host has one too.

use std::net::SocketAddr;

use axum::extract::Request;
use http::header::{FORWARDED, HOST, VIA};
use http::uri::Authority;
use http::{HeaderName, Version};

use super::socket_owner;
use crate::config::is_loopback;
use crate::http::headers::get_header_str;

/// `nobody`, which unrelated services share. The kernel also reports it for every user that the
/// node's user namespace does not map.
const OVERFLOW_UID: u32 = 65534;

/// A request extension: the TCP peer of a connection that had no PROXY protocol header.
#[derive(Clone, Copy)]
pub(crate) struct DirectPeer(pub SocketAddr);

/// The reason that a request without a token fails local-user authentication.
#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("other machines can reach this listener (--admin-listen can bind one to loopback)")]
    PublicListener,
    #[error("the connection began with a PROXY protocol header")]
    ProxyProtocol,
    #[error("the request has the proxy header `{0}`")]
    ProxyHeader(HeaderName),
    #[error("the request is HTTP/1.0, as nginx sends when it proxies")]
    Http10,
    #[error("the request's host is not localhost or a loopback address")]
    ForeignHost,
    #[error("the connection is not from the user that runs the node")]
    OtherUser,
    #[error("the node runs as `nobody`, which identifies no user")]
    SharedUser,
    #[error("the connection's owner cannot be determined: {0}")]
    Lookup(#[from] std::io::Error),
}

/// Returns the TCP peer of `request`, unless the request appears to be proxied. This detects most
/// proxies that run as the node's own user, which [`verify_owner`] cannot.
pub(super) fn get_direct_peer(
    request: &Request,
    listener: SocketAddr,
) -> Result<SocketAddr, Error> {
    if !listener.ip().to_canonical().is_loopback() {
        return Err(Error::PublicListener);
    }
    let DirectPeer(peer) = *request.extensions().get().ok_or(Error::ProxyProtocol)?;
    if let Some(name) = request.headers().keys().find(|name| is_proxy_header(name)) {
        return Err(Error::ProxyHeader(name.clone()));
    }
    if request.version() < Version::HTTP_11 {
        return Err(Error::Http10);
    }
    // This also stops DNS rebinding, in which a site's own name resolves to loopback.
    if !get_authority(request).is_some_and(|authority| is_loopback(&authority)) {
        return Err(Error::ForeignHost);
    }
    Ok(peer)
}

fn is_proxy_header(name: &HeaderName) -> bool {
    [FORWARDED, VIA].contains(name)
        || name.as_str().starts_with("x-forwarded-")
        || ["x-real-ip", "cdn-loop"].contains(&name.as_str())
}

/// Succeeds if the node's effective user owns the socket at `peer`. Root is no exception, since
/// proxies and port forwarders often run as root.
pub(super) async fn verify_owner(peer: SocketAddr, listener: SocketAddr) -> Result<(), Error> {
    let own_uid = rustix::process::geteuid().as_raw();
    if own_uid == OVERFLOW_UID {
        return Err(Error::SharedUser);
    }
    match socket_owner::find_owner(peer, listener).await? {
        Some(uid) if uid == own_uid => Ok(()),
        _ => Err(Error::OtherUser),
    }
}

pub(super) fn get_authority(request: &Request) -> Option<Authority> {
    request
        .uri()
        .authority()
        .cloned()
        .or_else(|| get_header_str(request.headers(), HOST)?.parse().ok())
}
