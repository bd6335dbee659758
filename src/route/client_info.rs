//! A viewer's address, and the scheme and host that it used.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName};
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::http::headers;

pub(crate) const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(crate) const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub(crate) const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The peer address of a connection, or the client address from its PROXY protocol header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RemotePeer {
    pub address: IpAddr,
    pub https: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ClientInfo<'a> {
    pub address: IpAddr,
    pub https: bool,
    /// The unvalidated host from the request, including any port.
    pub host: Cow<'a, str>,
}

impl<'a> ClientInfo<'a> {
    /// Uses `X-Forwarded-*` only if `remote` is a trusted proxy. A viewer can forge the first
    /// entries of each list, so the lists are read from right to left.
    pub fn from_request(
        remote: RemotePeer,
        host: &'a str,
        request: &'a HeaderMap,
        config: &Config,
    ) -> Self {
        let RemotePeer { mut address, mut https } = remote;
        let mut host = host;
        if config.is_trusted_proxy(address) {
            let last = |name| headers::parse_list(request, name).last();
            https = last(FORWARDED_PROTO).map_or(https, |it| it.eq_ignore_ascii_case("https"));
            host = last(FORWARDED_HOST).unwrap_or(host);
            let hops: Vec<_> = headers::parse_list(request, FORWARDED_FOR).collect();
            for hop in hops.into_iter().rev().map_while(parse_hop_address) {
                address = hop;
                if !config.is_trusted_proxy(hop) {
                    break;
                }
            }
        }
        Self { address: address.to_canonical(), https, host: host.into() }
    }

    pub fn to_owned(&self) -> ClientInfo<'static> {
        ClientInfo { host: self.host.to_string().into(), ..*self }
    }

    /// Whether `url` has the same host and port as `self.host`.
    pub fn is_host_of(&self, url: &url::Url) -> bool {
        let viewer_url = url::Url::parse(&format!("{}://{}", url.scheme(), self.host));
        crate::http::parse_host(&self.host).is_some()
            && viewer_url.is_ok_and(|it| it.origin() == url.origin())
    }
}

/// Parses an `X-Forwarded-For` entry. Some load balancers append a port.
fn parse_hop_address(hop: &str) -> Option<IpAddr> {
    let address_without_port = hop.trim_matches(['[', ']']).parse().ok();
    address_without_port.or_else(|| hop.parse().ok().map(|socket: SocketAddr| socket.ip()))
}
