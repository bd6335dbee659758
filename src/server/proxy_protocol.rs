//! The PROXY protocol, versions 1 and 2, by which a trusted proxy reports the client's address.
//! The header is optional.

use std::net::IpAddr;
use std::time::Duration;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::route::RemotePeer;

/// The maximum PROXY header length. A longer header closes the connection.
const MAX_HEADER_BYTES: usize = 4096;
const V1_PREFIX: &[u8] = b"PROXY ";
/// `peek` cannot wait for more bytes. A proxy sends its header in one write, so retries are rare.
const PEEK_RETRY_DELAY: Duration = Duration::from_millis(10);

#[derive(Debug, PartialEq, Eq)]
enum ProxyHeaderStatus {
    NoHeader,
    Incomplete,
    Malformed,
    /// The header length in bytes, client address (`None` for a health check) and TLS flag.
    Header(usize, Option<IpAddr>, bool),
}

/// Consumes the PROXY header, if any. Returns the client and whether there was a header, or `None`
/// if the connection must be closed.
pub(super) async fn read_header(
    stream: &mut TcpStream,
    proxy: RemotePeer,
) -> Option<(RemotePeer, bool)> {
    let mut bytes = vec![0; MAX_HEADER_BYTES];
    loop {
        let count = stream.peek(&mut bytes).await.ok().filter(|count| *count > 0)?;
        match parse_header(&bytes[..count]) {
            ProxyHeaderStatus::NoHeader => return Some((proxy, false)),
            ProxyHeaderStatus::Incomplete if count < MAX_HEADER_BYTES => {
                tokio::time::sleep(PEEK_RETRY_DELAY).await
            }
            ProxyHeaderStatus::Incomplete | ProxyHeaderStatus::Malformed => return None,
            ProxyHeaderStatus::Header(length, address, https) => {
                stream.read_exact(&mut bytes[..length]).await.ok()?;
                let address = address.unwrap_or(proxy.address);
                return Some((RemotePeer { address, https: https || proxy.https }, true));
            }
        }
    }
}

fn parse_header(bytes: &[u8]) -> ProxyHeaderStatus {
    if bytes.starts_with(V1_PREFIX) {
        return match v1::Header::try_from(bytes) {
            Ok(header) => {
                let address = match header.addresses {
                    v1::Addresses::Tcp4(pair) => Some(pair.source_address.into()),
                    v1::Addresses::Tcp6(pair) => Some(pair.source_address.into()),
                    v1::Addresses::Unknown => None,
                };
                ProxyHeaderStatus::Header(header.header.len(), address, false)
            }
            Err(_) if !bytes.contains(&b'\n') && bytes.len() < 107 => ProxyHeaderStatus::Incomplete,
            Err(_) => ProxyHeaderStatus::Malformed,
        };
    }
    if !bytes.starts_with(v2::PROTOCOL_PREFIX) {
        let may_begin = V1_PREFIX.starts_with(bytes) || v2::PROTOCOL_PREFIX.starts_with(bytes);
        return if may_begin { ProxyHeaderStatus::Incomplete } else { ProxyHeaderStatus::NoHeader };
    }
    match v2::Header::try_from(bytes) {
        Ok(header) => {
            let address = match header.addresses {
                _ if header.command == v2::Command::Local => None,
                v2::Addresses::IPv4(pair) => Some(pair.source_address.into()),
                v2::Addresses::IPv6(pair) => Some(pair.source_address.into()),
                v2::Addresses::Unspecified | v2::Addresses::Unix(_) => None,
            };
            // The lowest bit of the SSL TLV's first byte is set if the client connected over TLS.
            let https = header.tlvs().map_while(Result::ok).any(|tlv| {
                tlv.kind == v2::Type::SSL as u8 && tlv.value.first().is_some_and(|it| it & 1 == 1)
            });
            ProxyHeaderStatus::Header(header.len(), address, https)
        }
        Err(error) if ppp::PartialResult::is_incomplete(&error) => ProxyHeaderStatus::Incomplete,
        Err(_) => ProxyHeaderStatus::Malformed,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distinguishes_partial_and_complete_proxy_headers_from_requests() {
        let text = b"PROXY TCP4 192.0.2.7 192.0.2.1 5000 80\r\n".to_vec();
        let pair = [192, 0, 2, 7, 192, 0, 2, 1, 0x13, 0x88, 0, 80];
        let tls = [0x20, 0, 5, 1, 0, 0, 0, 0];
        let binary = [v2::PROTOCOL_PREFIX, &[0x21, 0x11, 0, 20], &pair, &tls].concat();
        for (header, https) in [(text, false), (binary, true)] {
            for length in 1..header.len() {
                assert_eq!(
                    parse_header(&header[..length]),
                    ProxyHeaderStatus::Incomplete,
                    "{length}"
                );
            }
            let whole = ProxyHeaderStatus::Header(header.len(), Some([192, 0, 2, 7].into()), https);
            assert_eq!(parse_header(&[&header[..], b"GET / HTTP/1.1\r\n"].concat()), whole);
        }
        assert_eq!(parse_header(b"PROPFIND / HTTP/1.1\r\n"), ProxyHeaderStatus::NoHeader);
        assert_eq!(parse_header(b"PROXY TCP4 nobody\r\n"), ProxyHeaderStatus::Malformed);
    }
}
