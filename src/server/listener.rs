//! Listening sockets, and the lifecycle of each connection.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::connections::{ConnectionGuard, ConnectionRegistry, ConnectionState, ShutdownCommand};
use super::service::{ClientConnection, ListenerService};
use super::socket::ClientSocket;
use super::tls_stream::TlsStream;
use super::{http1, http2, proxy_protocol};
use crate::admin::DirectPeer;
use crate::config::Config;
use crate::route::RemotePeer;
use crate::util::descriptors;
use crate::util::throttle::KeyedThrottle;

const BACKLOG: i32 = 4096;
/// The delay after `accept` fails, such as with `EMFILE`.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const OVERLOAD_RESPONSE: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
content-length: 34\r\n\r\nthe node is at limits.connections\n";

#[derive(Debug, thiserror::Error)]
#[error(
    "{key} {address} cannot be bound: {cause}; choose another address with {}",
    format_setting_name(key)
)]
pub(crate) struct ListenError {
    key: &'static str,
    address: SocketAddr,
    pub cause: io::Error,
}

/// The command-line flag for the config `key`, or `key` itself if it has no flag.
fn format_setting_name(key: &str) -> String {
    if key.contains('.') { format!("`{key}`") } else { format!("--{}", key.replace('_', "-")) }
}

/// A node's listening sockets, bound before the node starts so that their ports are known.
pub(crate) struct Listeners {
    pub(crate) main: BoundSocket,
    pub(crate) admin: Option<BoundSocket>,
    pub(crate) plain: Option<BoundSocket>,
}

pub(crate) struct BoundSocket {
    /// The config key that set `address`.
    key: &'static str,
    socket: std::net::TcpListener,
    pub address: SocketAddr,
}

impl Listeners {
    pub fn bind(config: &Config) -> Result<Self, ListenError> {
        let bind = |key, address| {
            BoundSocket::new(key, address).map_err(|cause| ListenError { key, address, cause })
        };
        Ok(Self {
            main: bind("listen", config.listen)?,
            admin: config.admin_listen.map(|address| bind("admin_listen", address)).transpose()?,
            plain: config.http.listen.map(|address| bind("http.listen", address)).transpose()?,
        })
    }

    pub fn addr(&self) -> SocketAddr {
        self.main.address
    }

    /// The address of the admin and sibling routes.
    pub fn admin_addr(&self) -> SocketAddr {
        self.admin.as_ref().unwrap_or(&self.main).address
    }
}

impl BoundSocket {
    fn new(key: &'static str, address: SocketAddr) -> io::Result<Self> {
        let socket = std::net::TcpListener::bind(address)?;
        rustix::net::listen(&socket, BACKLOG)?;
        socket.set_nonblocking(true)?;
        Ok(Self { key, address: socket.local_addr()?, socket })
    }

    pub fn to_async_listener(&self) -> Result<TcpListener, ListenError> {
        let Self { key, address, .. } = *self;
        let listener = self.socket.try_clone().and_then(TcpListener::from_std);
        listener.map_err(|cause| ListenError { key, address, cause })
    }
}

pub(crate) async fn accept_connections(
    listener: TcpListener,
    service: Arc<ListenerService>,
    connections: Arc<ConnectionRegistry>,
) {
    let warnings = KeyedThrottle::with_default_ttl();
    let warn = |cause: &dyn Display| {
        if warnings.try_acquire(0) {
            tracing::warn!(%cause, "connections cannot be accepted");
        }
    };
    let refuse = |stream: TcpStream| {
        service.metrics.connections_refused.inc();
        // Closing with unread data would reset the connection before the client reads the 503.
        let _ = rustix::io::read(&stream, &mut [0; 4096]);
        let _ = rustix::io::write(&stream, OVERLOAD_RESPONSE);
    };
    // A reserve descriptor, closed on `EMFILE` so that a client gets a 503 instead of hanging.
    let mut spare = rustix::io::dup(&listener).ok();
    loop {
        let (stream, client) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                warn(&error);
                if spare.take_if(|_| descriptors::is_exhausted(&error)).is_none() {
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
                continue;
            }
        };
        spare = spare.or_else(|| rustix::io::dup(&listener).ok());
        if spare.is_none() {
            refuse(stream);
            spare = rustix::io::dup(&listener).ok();
            continue;
        }
        match connections.try_register(client.ip(), service.config.get().limits.connections) {
            Some(guard) => {
                drop(tokio::spawn(serve_connection(stream, client, service.clone(), guard)))
            }
            None => {
                warn(&"the node is at limits.connections");
                refuse(stream);
            }
        }
    }
}

async fn serve_connection(
    mut stream: TcpStream,
    peer: SocketAddr,
    service: Arc<ListenerService>,
    guard: ConnectionGuard,
) {
    let (address, mut direct_peer) = (peer.ip(), Some(DirectPeer(peer)));
    let _ = stream.set_nodelay(true);
    let (mut remote, state) = (RemotePeer { address, https: service.tls }, &guard.state);
    if service.config.get().is_trusted_proxy(address) {
        let reading = state.run_until_command(
            ShutdownCommand::Close,
            proxy_protocol::read_header(&mut stream, remote),
        );
        let Some(Some((reported_peer, has_header))) = Box::pin(reading).await else { return };
        remote = reported_peer;
        direct_peer = direct_peer.filter(|_| !has_header);
        guard.set_client_address(remote.address);
    }
    service.metrics.connections.inc();
    let client = ClientConnection::new(&service, state.clone(), remote, direct_peer);
    let refetcher = (!service.tls).then(|| client.refetcher.clone());
    let mut socket = ClientSocket::new(stream, state.clone(), refetcher);
    // Each phase is boxed, so that its future does not enlarge connections in other phases.
    match service.tls.then(|| service.listener_config.tls_config()).flatten() {
        None => http1::serve_connection(&mut socket, &client).await,
        Some(tls) => match Box::pin(accept_tls(tls.into(), socket, state)).await {
            Some(mut tls) if tls.is_http2() => {
                Box::pin(http2::serve_connection(&mut tls, &client)).await
            }
            Some(mut tls) => http1::serve_connection(&mut tls, &client).await,
            None => {}
        },
    }
    service.metrics.connections.dec();
}

async fn accept_tls(
    tls: TlsAcceptor,
    socket: ClientSocket,
    state: &ConnectionState,
) -> Option<Box<TlsStream>> {
    let stream = state.run_until_command(ShutdownCommand::Close, tls.accept(socket)).await?.ok()?;
    Some(Box::new(TlsStream::new(stream)))
}
