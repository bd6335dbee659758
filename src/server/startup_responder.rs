//! Responds with 503 while a node loads its store, so that clients do not hang.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CACHE_CONTROL, RETRY_AFTER};
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::proxy_protocol;
use crate::config::Config;
use crate::route::RemotePeer;

/// The initial delay before `accept`, so that a fast start-up sends no 503.
const STARTUP_DELAY: Duration = Duration::from_millis(300);
/// The maximum number of concurrent connections. Each is closed after `CONNECTION_TIMEOUT`.
const MAX_CONNECTIONS: usize = 512;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct StartupResponder {
    pub config: Arc<Config>,
    pub tls: Option<Arc<ServerConfig>>,
    pub has_admin: bool,
}

impl StartupResponder {
    pub async fn run(self, listener: TcpListener) {
        tokio::time::sleep(STARTUP_DELAY).await;
        let semaphore =
            Arc::new(Semaphore::new(MAX_CONNECTIONS.min(self.config.limits.connections)));
        while let Ok(permit) = semaphore.clone().acquire_owned().await {
            let Ok((stream, client)) = listener.accept().await else {
                tokio::time::sleep(STARTUP_DELAY).await;
                continue;
            };
            let serving = self.clone().serve_connection(stream, client.ip());
            let serving = tokio::time::timeout(CONNECTION_TIMEOUT, serving);
            tokio::spawn(async move { (serving.await, drop(permit)) });
        }
    }

    async fn serve_connection(self, mut stream: TcpStream, address: IpAddr) -> Option<()> {
        use hyper::server::conn::{http1, http2};

        if self.config.is_trusted_proxy(address) {
            proxy_protocol::read_header(&mut stream, RemotePeer { address, https: false }).await?;
        }
        let has_admin = self.has_admin;
        let service = service_fn(move |request| async move {
            Ok::<_, Infallible>(build_response(&request, has_admin))
        });
        let mut http1_builder = http1::Builder::new();
        http1_builder.keep_alive(false).header_read_timeout(None);
        let Some(tls) = self.tls else {
            return http1_builder.serve_connection(TokioIo::new(stream), service).await.ok();
        };
        let stream = TlsAcceptor::from(tls).accept(stream).await.ok()?;
        if stream.get_ref().1.alpn_protocol() != Some(b"h2") {
            return http1_builder.serve_connection(TokioIo::new(stream), service).await.ok();
        }
        let builder = http2::Builder::new(TokioExecutor::new());
        let mut connection =
            std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
        if tokio::time::timeout(CONNECTION_TIMEOUT / 2, connection.as_mut()).await.is_ok() {
            return None;
        }
        connection.as_mut().graceful_shutdown();
        connection.await.ok()
    }
}

fn build_response(request: &Request<Incoming>, has_admin: bool) -> Response<String> {
    let (status, text) = match request.uri().path() {
        "/healthz" if has_admin => (StatusCode::OK, "ok\n"),
        "/readyz" if has_admin => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "the node is loading its store; try again\n"),
    };
    let mut response = Response::builder().status(status).header(CACHE_CONTROL, "no-store");
    if !status.is_success() {
        response = response.header(RETRY_AFTER, 1);
    }
    let text = if request.method() == http::Method::HEAD { "" } else { text };
    response.body(text.to_owned()).unwrap_or_default()
}
