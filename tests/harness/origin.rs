//! A mock origin server with scripted replies.

use std::collections::HashMap;
use std::fs;
use std::io::{BufReader, Read, Write};
use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::PrivateKeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::listener::TcpServer;
use super::origin_connections::{DisconnectMode, OriginConnection, OriginConnections};
use super::{Body, Port, Reply, Request, TlsCredentials};

type RequestHandler = Arc<dyn Fn(&Request) -> Reply + Send + Sync>;

/// An HTTP server that sends scripted replies, and logs every request.
pub struct Origin {
    listener: Mutex<Option<TcpServer>>,
    port: Port,
    tls: Option<Arc<ServerConfig>>,
    script: Arc<OriginScript>,
}

#[derive(Default)]
struct OriginScript {
    routes: Mutex<HashMap<String, RequestHandler>>,
    log: Mutex<Vec<LoggedExchange>>,
    connections: OriginConnections,
}

/// A request and its response, as recorded in the mock origin's log.
#[derive(Clone, Debug)]
pub struct LoggedExchange {
    /// The request as received.
    pub request: Request,
    /// The response status.
    pub status: u16,
    /// The byte range of the body selected for the response.
    pub byte_range: Range<u64>,
    sent_bytes: Arc<AtomicU64>,
}

impl Origin {
    /// Starts an origin with no handlers.
    pub fn start() -> Self {
        Self::start_on_port(Port::reserve())
    }

    /// Starts an origin with no handlers on `port`.
    pub fn start_on_port(port: Port) -> Self {
        Self::start_listener(None, port)
    }

    /// Starts an HTTPS origin with a certificate for `host`. Also returns the CA certificate as
    /// PEM.
    pub fn start_tls(host: &str) -> (Self, String) {
        let TlsCredentials { authority, certificate, key } = TlsCredentials::issue("origins", host);
        let chain = vec![certificate.der().clone()];
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap();
        let config = config.with_no_client_auth().with_single_cert(chain, key);
        (Self::start_listener(Some(Arc::new(config.unwrap())), Port::reserve()), authority.pem())
    }

    fn start_listener(tls: Option<Arc<ServerConfig>>, port: Port) -> Self {
        let origin = Self { listener: Mutex::default(), port, tls, script: Arc::default() };
        origin.start_listening();
        origin
    }

    /// Closes all connections and refuses new ones.
    pub fn stop_listening(&self) {
        self.listener.lock().take();
    }

    /// Starts accepting connections on the reserved port.
    pub fn start_listening(&self) {
        let (script, tls) = (self.script.clone(), self.tls.clone());
        *self.listener.lock() = Some(TcpServer::start(&self.port, move |stream| {
            let connection = script.connections.add_connection(&stream);
            match &tls {
                Some(tls) => {
                    let tls = ServerConnection::new(tls.clone()).unwrap();
                    script.serve_connection(StreamOwned::new(tls, stream), &connection)
                }
                None => script.serve_connection(stream, &connection),
            }
        }));
    }

    /// Drops the idle connections whose last request matches `predicate`, without notifying their
    /// clients. Returns the number of dropped connections.
    pub fn drop_idle_connections(
        &self,
        mode: DisconnectMode,
        predicate: impl Fn(&Request) -> bool,
    ) -> usize {
        self.script.connections.drop_idle_connections(mode, predicate)
    }

    /// The listen address.
    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// The base URL, with no trailing slash.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address())
    }

    /// Serves `path` with `handler`. The path `*` matches every path that has no handler.
    pub fn set_handler(
        &self,
        path: &str,
        handler: impl Fn(&Request) -> Reply + Send + Sync + 'static,
    ) {
        self.script.routes.lock().insert(path.to_owned(), Arc::new(handler));
    }

    /// Serves `path` with `reply` from now on.
    pub fn set_reply(&self, path: &str, reply: Reply) {
        self.set_handler(path, move |_| reply.clone());
    }

    /// Serves `path` with `replies` in round-robin order.
    pub fn cycle_replies(&self, path: &str, replies: Vec<Reply>) {
        let request_count = AtomicU64::default();
        self.set_handler(path, move |_| {
            replies[request_count.fetch_add(1, Ordering::SeqCst) as usize % replies.len()].clone()
        });
    }

    /// Serves the first request for `path` with `first`, and all later ones with `then`.
    pub fn set_reply_sequence(&self, path: &str, first: Reply, then: Reply) {
        let first = Mutex::new(Some(first));
        self.set_handler(path, move |_| first.lock().take().unwrap_or_else(|| then.clone()));
    }

    /// Publishes a cacheable file of `size` bytes at `path`.
    pub fn add_file(&self, path: &str, size: u64) -> Body {
        self.add_file_with(path, size, |reply| reply)
    }

    /// Publishes a file whose reply is first passed through `adjust`.
    pub fn add_file_with(
        &self,
        path: &str,
        size: u64,
        adjust: impl FnOnce(Reply) -> Reply,
    ) -> Body {
        let body = Body::from_seed(path, size);
        self.set_reply(path, adjust(Reply::ok(&body)));
        body
    }

    /// Serves every path that has no handler with [`Body::from_seed`] of the path and `size`.
    pub fn serve_all_paths(&self, size: u64) {
        self.set_handler("*", move |request| Reply::ok(&Body::from_seed(request.path(), size)));
    }

    /// Publishes the files below `directory` as a plain file server would, with no `Cache-Control`.
    pub fn add_directory(&self, directory: &Path) -> Vec<(String, Body)> {
        let publish = |(file, _): (std::path::PathBuf, u64)| {
            let path = format!("/{}", file.strip_prefix(directory).unwrap().display());
            let body = Body::from_bytes(fs::read(&file).unwrap());
            self.set_reply(&path, Reply::ok(&body).without_header("Cache-Control"));
            (path, body)
        };
        super::disk::list_files(directory).into_iter().map(publish).collect()
    }

    /// Returns the exchanges since startup or the last [`Self::take_log`].
    pub fn get_log(&self) -> Vec<LoggedExchange> {
        self.script.log.lock().clone()
    }

    /// Returns and clears the request log.
    pub fn take_log(&self) -> Vec<LoggedExchange> {
        std::mem::take(&mut self.script.log.lock())
    }

    /// The logged exchanges for `path`.
    pub fn get_exchanges(&self, path: &str) -> Vec<LoggedExchange> {
        let log = self.script.log.lock();
        log.iter().filter(|exchange| exchange.request.path() == path).cloned().collect()
    }

    /// The number of body bytes sent for `path`.
    pub fn count_bytes_sent(&self, path: &str) -> u64 {
        self.get_exchanges(path)
            .iter()
            .map(|exchange| exchange.sent_bytes.load(Ordering::SeqCst))
            .sum()
    }

    /// The number of body bytes sent for all paths that begin with `prefix`.
    pub fn count_bytes_sent_under(&self, prefix: &str) -> u64 {
        let exchanges =
            self.get_log().into_iter().filter(|it| it.request.path().starts_with(prefix));
        exchanges.map(|exchange| exchange.sent_bytes.load(Ordering::SeqCst)).sum()
    }

    /// Fails the test unless `path` was requested exactly `count` times.
    #[track_caller]
    pub fn assert_request_count(&self, path: &str, count: usize) {
        let exchanges = self.get_exchanges(path);
        assert_eq!(exchanges.len(), count, "requests for {path}: {exchanges:?}");
    }

    /// Fails the test unless the request log is empty.
    #[track_caller]
    pub fn assert_no_requests(&self) {
        let log = self.get_log();
        assert!(
            log.is_empty(),
            "the origin received {} requests: {:?}",
            log.len(),
            &log[..log.len().min(8)]
        );
    }
}

impl OriginScript {
    fn serve_connection(&self, stream: impl Read + Write, connection: &OriginConnection) {
        let mut reader = BufReader::new(stream);
        while let Ok(request) = Request::read(&mut reader) {
            if !connection.try_begin_request() {
                return;
            }
            let handler = {
                let routes = self.routes.lock();
                routes.get(request.path()).or(routes.get("*")).cloned()
            };
            let mut reply = handler.map_or(Reply::with_status(404), |handler| handler(&request));
            let (status, byte_range) = reply.select_range(&request);
            let sent = Arc::<AtomicU64>::default();
            let exchange = LoggedExchange {
                request: request.clone(),
                status,
                byte_range: byte_range.clone(),
                sent_bytes: sent.clone(),
            };
            self.log.lock().push(exchange);
            if reply.write(&request, (status, byte_range), reader.get_mut(), &sent).is_err() {
                return;
            }
            connection.mark_idle(request);
        }
    }
}
