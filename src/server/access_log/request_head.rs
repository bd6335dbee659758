//! The request fields common to both log formats.

use std::net::IpAddr;

use http::header::REFERER;
use http::{HeaderMap, Method, Version};

/// The maximum logged length in bytes of an untrusted request field.
pub(super) const MAX_FIELD_BYTES: usize = 2048;
/// nginx's status for a client that disconnected before the response.
pub(super) const STATUS_CLIENT_CLOSED: &str = "499";

#[derive(Clone, Copy)]
pub(in crate::server) struct RequestHead<'a> {
    pub address: IpAddr,
    pub method: &'a Method,
    /// The object's path and query. The parts that the route strips may identify a viewer.
    pub name: &'a str,
    pub version: Version,
    pub headers: &'a HeaderMap,
}

impl RequestHead<'_> {
    pub(super) fn protocol(&self) -> &'static str {
        match self.version {
            Version::HTTP_2 => "HTTP/2.0",
            Version::HTTP_10 => "HTTP/1.0",
            _ => "HTTP/1.1",
        }
    }

    /// `Referer` without its query, which may identify the viewer. `None` if it has userinfo.
    pub(super) fn referrer(&self) -> Option<&[u8]> {
        let all = self.headers.get(REFERER)?.as_bytes();
        let page = &all[..memchr::memchr2(b'?', b'#', all).unwrap_or(all.len())];
        let is_userinfo = |index: usize| memchr::memchr_iter(b'/', &page[..index]).count() <= 2;
        (!memchr::memchr(b'@', page).is_some_and(is_userinfo)).then_some(page)
    }
}
