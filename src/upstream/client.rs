//! A pooled HTTP/1.1 client that sends requests unmodified: it does not follow redirects, read
//! proxy environment variables or normalise URLs.

use std::error::Error as _;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::TRANSFER_ENCODING;
use http::uri::Authority;
use http::{Request, Response, Uri};
use http_body::Body as _;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, Full};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tower::Service;

use crate::http::headers;
use crate::util::descriptors;

/// The combined timeout for DNS resolution, the TCP connection and the TLS handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The delay before a second, concurrent connection attempt. Its source port differs, so it
/// succeeds if a server or firewall drops the first attempt's SYNs because of stale state.
const CONNECT_HEDGE_DELAY: Duration = Duration::from_millis(2500);
/// The TCP keepalive idle time, the keepalive interval, and `TCP_USER_TIMEOUT`, after which a
/// connection with unacknowledged data is closed.
const KEEPALIVE: [Duration; 3] =
    [Duration::from_secs(4), Duration::from_secs(1), Duration::from_secs(8)];
/// The maximum age of a reused connection, so that DNS changes apply even under constant load.
const MAX_POOL_AGE: Duration = Duration::from_secs(60);
/// The idle timeout of pooled connections; below that of common servers, which is at least 60 s.
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);
/// The pool idle timeout for non-retryable requests, which must not use a connection that the
/// server is closing. Apache and Node close idle connections after 5 s.
const NON_RETRYABLE_IDLE_TIMEOUT: Duration = Duration::from_secs(1);
/// The maximum size in bytes of a response head, and of one socket read.
const READ_BUFFER_BYTES: usize = 256 * 1024;
/// The size limit in bytes and the timeout for draining an unused body to reuse its connection.
const DRAIN_LIMITS: (u64, Duration) = (16 * 1024, Duration::from_secs(1));

/// A request body that is forwarded as it arrives.
pub(crate) type UploadBody = UnsyncBoxBody<Bytes, hyper::Error>;

pub(crate) struct HttpClient {
    retryable: RotatingPool,
    non_retryable: RotatingPool,
    /// A client without pooling, which opens a new connection for each request.
    unpooled: ConnectionPool,
}

type ConnectionPool = legacy::Client<UpstreamConnector, Either<Full<Bytes>, UploadBody>>;

/// A pool that is replaced at [`MAX_POOL_AGE`]. Responses in progress keep their connections.
struct RotatingPool {
    factory: Box<dyn Fn() -> ConnectionPool + Send + Sync>,
    current: Mutex<(Instant, ConnectionPool)>,
}

impl RotatingPool {
    fn new(factory: impl Fn() -> ConnectionPool + Send + Sync + 'static) -> Self {
        Self { current: Mutex::new((Instant::now(), factory())), factory: Box::new(factory) }
    }

    fn send_request(
        &self,
        request: Request<Either<Full<Bytes>, UploadBody>>,
    ) -> legacy::ResponseFuture {
        let mut current = self.current.lock();
        if current.0.elapsed() >= MAX_POOL_AGE {
            *current = (Instant::now(), (self.factory)());
        }
        current.1.request(request)
    }
}

#[derive(Clone)]
struct UpstreamConnector(HttpsConnector<HttpConnector>);

impl Service<Uri> for UpstreamConnector {
    type Response = <HttpsConnector<HttpConnector> as Service<Uri>>::Response;
    type Error = tower::BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<Result<(), Self::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let (first, mut connector) = (self.0.call(uri.clone()), self.0.clone());
        let second = async move {
            tokio::time::sleep(CONNECT_HEDGE_DELAY).await;
            connector.call(uri).await
        };
        let connecting = tokio::time::timeout(CONNECT_TIMEOUT, async {
            tokio::select! {
                biased;
                result = first => result,
                Ok(connection) = second => Ok(connection),
            }
        });
        Box::pin(async { connecting.await.map_err(|_| "no connection was made in 5 s")? })
    }
}

/// A request failed without a usable response. The message has the root cause, and no URL.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct HttpClientError {
    cause: String,
    /// Whether the cause is file descriptor exhaustion in this process, not a server failure.
    pub is_local: bool,
}

impl From<legacy::Error> for HttpClientError {
    fn from(error: legacy::Error) -> Self {
        let innermost = std::iter::successors(error.source(), |&cause| cause.source()).last();
        Self {
            cause: innermost.map_or_else(|| error.to_string(), ToString::to_string),
            is_local: innermost
                .and_then(|it| it.downcast_ref())
                .is_some_and(descriptors::is_exhausted),
        }
    }
}

/// We accept only the `chunked` transfer coding, and hyper would return another coding's bytes as
/// the body (RFC 9112, section 6.1). A single unknown coding name is tolerated as a server bug.
fn reject_transfer_codings(
    response: Response<Incoming>,
) -> Result<Response<Incoming>, HttpClientError> {
    const KNOWN: [&str; 7] = ["gzip", "x-gzip", "deflate", "compress", "x-compress", "br", "zstd"];
    let is_named = |coding: &str, name: &str| coding.eq_ignore_ascii_case(name);
    let is_coded = {
        let listed = headers::parse_list(response.headers(), TRANSFER_ENCODING);
        let mut codings = listed.filter(|coding| !is_named(coding, "identity"));
        codings.next().is_some_and(|first| KNOWN.iter().any(|name| is_named(first, name)))
            || codings.next().is_some()
    };
    if is_coded && !response.body().is_end_stream() {
        let cause = "the response has a Transfer-Encoding other than chunked".to_owned();
        return Err(HttpClientError { cause, is_local: false });
    }
    Ok(response)
}

impl HttpClient {
    pub fn new(tls: rustls::ClientConfig) -> Self {
        Self::with_server_names(tls, |_| None)
    }

    /// Creates a client. `name` may return a TLS server name to verify instead of the URL's host.
    pub fn with_server_names(
        tls: rustls::ClientConfig,
        name: impl Fn(&Authority) -> Option<ServerName<'static>> + Send + Sync + 'static,
    ) -> Self {
        let name = std::sync::Arc::new(name);
        let connector = |is_retryable: bool| {
            let name = name.clone();
            let resolver = move |uri: &Uri| match uri.authority().and_then(&*name) {
                Some(name) => Ok(name),
                None => ServerName::try_from(
                    uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned(),
                ),
            };
            let builder = HttpsConnectorBuilder::new().with_tls_config(tls.clone()).https_or_http();
            let builder = builder.with_server_name_resolver(resolver).enable_http1();
            UpstreamConnector(builder.wrap_connector(build_tcp_connector(is_retryable)))
        };
        let (retryable, non_retryable, max_idle) =
            (connector(true), connector(false), descriptors::get_max_idle_per_host());
        Self {
            unpooled: build_pool(&retryable, IDLE_TIMEOUT, 0),
            retryable: RotatingPool::new(move || build_pool(&retryable, IDLE_TIMEOUT, max_idle)),
            non_retryable: RotatingPool::new(move || {
                build_pool(&non_retryable, NON_RETRYABLE_IDLE_TIMEOUT, max_idle)
            }),
        }
    }

    /// Sends a request that is safe to retry. If its connection fails before the response, other
    /// pooled connections may be stale too, so it is retried once on a new connection.
    pub async fn send(
        &self,
        request: Request<Bytes>,
    ) -> Result<Response<Incoming>, HttpClientError> {
        let wrap = |request: Request<Bytes>| request.map(|body| Either::Left(Full::new(body)));
        let is_parse_error = |error: &legacy::Error| {
            error.source().and_then(|e| e.downcast_ref()).is_some_and(hyper::Error::is_parse)
        };
        reject_transfer_codings(match self.retryable.send_request(wrap(request.clone())).await {
            Err(error) if !error.is_connect() && !is_parse_error(&error) => {
                self.unpooled.request(wrap(request)).await?
            }
            result => result?,
        })
    }

    pub async fn send_without_retry(
        &self,
        request: Request<UploadBody>,
    ) -> Result<Response<Incoming>, HttpClientError> {
        reject_transfer_codings(self.non_retryable.send_request(request.map(Either::Right)).await?)
    }
}

/// Drops an unused `body`, draining it in the background if it is within `DRAIN_LIMITS`.
pub(crate) fn discard_body(body: Incoming) {
    if body.size_hint().exact().is_some_and(|length| (1..=DRAIN_LIMITS.0).contains(&length)) {
        tokio::spawn(tokio::time::timeout(DRAIN_LIMITS.1, body.collect()));
    }
}

fn build_tcp_connector(is_retryable: bool) -> HttpConnector {
    let ([idle, interval, user_timeout], mut tcp) = (KEEPALIVE, HttpConnector::new());
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    // hyper divides this timeout among a host's addresses.
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp.set_keepalive(Some(idle));
    tcp.set_keepalive_interval(Some(interval));
    // `TCP_USER_TIMEOUT` would abort a slowly read upload, so only retryable requests use it.
    #[cfg(target_os = "linux")]
    tcp.set_tcp_user_timeout(is_retryable.then_some(user_timeout));
    #[cfg(not(target_os = "linux"))]
    let _ = (is_retryable, user_timeout);
    tcp
}

fn build_pool(
    connector: &UpstreamConnector,
    idle_timeout: Duration,
    max_idle: usize,
) -> ConnectionPool {
    legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(idle_timeout)
        .pool_max_idle_per_host(max_idle)
        .http1_max_buf_size(READ_BUFFER_BYTES)
        // A proxy must repair header whitespace and line folding (RFC 9112, sections 5.1, 5.2).
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .build(connector.clone())
}
