//! Long-lived origin connections: WebSockets and event streams.

use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT, CONNECTION, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Version};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use crate::http::headers;
use crate::util::fair_share::FairPermit;

/// The idle timeout of an event stream. The connection's idle timer applies it to a WebSocket.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TunnelKind {
    WebSocket,
    EventStream,
}

/// A tunnel's origin connection, stored in the 101 response's extensions and run after it is sent.
#[derive(Clone)]
pub(crate) struct Tunnel {
    origin: OnUpgrade,
    _permit: Arc<FairPermit>,
}

impl TunnelKind {
    /// Detects a tunnel. Only WebSocket upgrades qualify: an HTTP/2 one would bypass route rules.
    pub fn from_request(request: &Parts) -> Option<Self> {
        let is_upgrade = request.version == Version::HTTP_11
            && has_list_member(&request.headers, CONNECTION, "upgrade")
            && is_websocket(&request.headers);
        match request.method {
            Method::GET if is_upgrade => Some(Self::WebSocket),
            Method::GET | Method::POST if accepts_event_stream(&request.headers) => {
                Some(Self::EventStream)
            }
            _ => None,
        }
    }
}

pub(super) fn is_websocket(message: &HeaderMap) -> bool {
    has_list_member(message, UPGRADE, "websocket")
}

fn accepts_event_stream(request: &HeaderMap) -> bool {
    let mut types = headers::parse_list(request, ACCEPT).filter_map(|kind| kind.split(';').next());
    types.any(|kind| kind.trim().eq_ignore_ascii_case("text/event-stream"))
}

fn has_list_member(message: &HeaderMap, name: http::HeaderName, member: &str) -> bool {
    headers::parse_list(message, name).any(|listed| listed.eq_ignore_ascii_case(member))
}

/// Restores the hop-by-hop headers `Connection` and `Upgrade`.
pub(super) fn add_upgrade_headers(message: &mut HeaderMap) {
    message.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    message.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

impl Tunnel {
    pub(super) fn new(origin: OnUpgrade, permit: FairPermit) -> Self {
        Self { origin, _permit: Arc::new(permit) }
    }

    /// Copies in both directions until both ends close. `buffered` was already read from `viewer`.
    pub async fn run(self, mut viewer: impl AsyncRead + AsyncWrite + Unpin, buffered: &[u8]) {
        let Ok(mut origin) = self.origin.await.map(TokioIo::new) else { return };
        if origin.write_all(buffered).await.is_ok() {
            let _ = tokio::io::copy_bidirectional(&mut viewer, &mut origin).await;
        }
    }
}
