//! Dispatches each request of a listener to the pipeline, the admin routes or the sibling routes.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::{Either, FutureExt, ready};
use http::header::{CONNECTION, COOKIE, HOST, TRANSFER_ENCODING, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use rustls::ServerConfig;
use tower::ServiceExt;

use super::access_log::{AccessLog, AccessLogEntry, LogContext, RequestHead};
use super::connections::ConnectionState;
use super::response_body::{HyperBody, OutgoingBody, TlsCopier};
use super::simple_request::SimpleRequest;
use super::{misdirected, plain_http};
use crate::admin::{self, DirectPeer};
use crate::cache::{BlockRefetcher, Cache};
use crate::cluster::{Cluster, wire};
use crate::http::failure::Failure;
use crate::http::headers::CACHE_STATUS;
use crate::http::{split_host, strip_query};
use crate::metrics::Metrics;
use crate::proxy::{
    self, Body, NodeLifecycle, RequestPipeline, ResponseFuture, ServedAs, Tunnel,
    build_text_response,
};
use crate::route::{
    self, ClientInfo, LiveConfig, PresentedRequest, RemotePeer, RouteTable, RoutedRequest,
};
use crate::util::per_thread::ReadMostlyLock;

/// The buffer size for the response head of a cache hit and, without TLS, a small body.
const HEAD_BUFFER_BYTES: usize = 4096;

/// The TLS settings and the access log, opened from the files that the config names.
#[derive(Clone, Default)]
pub(crate) struct ListenerConfig {
    pub tls: Option<Arc<ServerConfig>>,
    pub access_log: Option<AccessLog>,
}

/// The current [`ListenerConfig`], which all listeners share.
pub(crate) struct SharedListenerConfig(ReadMostlyLock<ListenerConfig>);

impl SharedListenerConfig {
    pub fn new(listener_config: ListenerConfig) -> Self {
        Self(ReadMostlyLock::new(listener_config))
    }

    pub fn replace(&self, listener_config: ListenerConfig) {
        *self.0.write() = listener_config;
    }

    pub fn replace_log(&self, access_log: Option<AccessLog>) {
        self.0.write().access_log = access_log;
    }

    pub fn access_log(&self) -> Option<AccessLog> {
        self.0.read().access_log.clone()
    }

    pub(super) fn tls_config(&self) -> Option<Arc<ServerConfig>> {
        self.0.read().tls.clone()
    }
}

/// The request handlers and settings of one listener.
pub(crate) struct ListenerService {
    pub pipeline: Arc<RequestPipeline>,
    pub config: Arc<LiveConfig>,
    pub lifecycle: Arc<NodeLifecycle>,
    pub metrics: Arc<Metrics>,
    pub cluster: Arc<Cluster>,
    pub cache: Arc<Cache>,
    pub log_context: Arc<LogContext>,
    pub listener_config: Arc<SharedListenerConfig>,
    pub admin: Option<axum::Router>,
    pub serves_viewers: bool,
    pub tls: bool,
    /// The TCP port of the `listen` address.
    pub main_port: u16,
}

/// One connection to a listener.
pub(super) struct ClientConnection<'a> {
    pub service: &'a ListenerService,
    pub state: Arc<ConnectionState>,
    pub refetcher: BlockRefetcher,
    remote: RemotePeer,
    direct_peer: Option<DirectPeer>,
}

impl<'a> ClientConnection<'a> {
    pub fn new(
        service: &'a ListenerService,
        state: Arc<ConnectionState>,
        remote: RemotePeer,
        direct_peer: Option<DirectPeer>,
    ) -> Self {
        let refetcher = BlockRefetcher::new(service.cache.clone());
        Self { service, state, refetcher, remote, direct_peer }
    }

    fn create_copier(&self, version: Version) -> Option<TlsCopier> {
        self.service.tls.then(|| TlsCopier::new(self.refetcher.clone(), version))
    }

    pub fn handle_request(
        &self,
        mut request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<HyperBody>, Infallible>> + use<> {
        let Self { service, ref state, remote, direct_peer, .. } = *self;
        let (request_guard, version) = (state.begin_request(), request.version());
        let copier = self.create_copier(version);
        let is_ambiguous = version < Version::HTTP_2 && has_ambiguous_framing(&request, state);
        let should_close =
            is_ambiguous || (version < Version::HTTP_2 && service.lifecycle.is_draining());
        let bodiless = version == Version::HTTP_2 && request.method() == Method::HEAD;
        if version == Version::HTTP_2 {
            join_cookies(request.headers_mut());
        }
        let routes = service.config.routes();
        let (mut request, content) = request.into_parts();
        let mut log_entry = None;
        let mut log = |request: &Parts,
                       client_info: &ClientInfo,
                       object: Option<&RoutedRequest>| {
            let Parts { method, uri, headers, .. } = request;
            // Route the request, to strip any token from the logged path of an error or redirect.
            let route = || route::route_viewer(routes.clone(), client_info, uri.path()).ok();
            let routed = object.is_none().then(route).flatten();
            let name = object.or(routed.as_ref()).map_or(uri.path(), |it| split_host(it.name()).1);
            let head = RequestHead { address: client_info.address, method, name, version, headers };
            log_entry = service.start_log_entry(head, object);
        };
        let is_for_viewer = service.is_for_viewer(&request);
        let local_response = match is_ambiguous {
            true => Some(wrap_ready_response(service.pipeline.reject_unrouted_request(
                &routes,
                &request,
                Failure::Framing,
            ))),
            false => service
                .reject_misdirected_request(&routes, &request, remote)
                .or_else(|| service.handle_plain_http(&routes, &request, remote)),
        };
        if is_for_viewer {
            misdirected::remove_secrets(routes.config(), &mut request.headers);
        }
        let handled = match local_response {
            Some(local_response) if is_for_viewer => {
                log(&request, &proxy::get_client_info(&routes, remote, &request), None);
                local_response
            }
            Some(local_response) => local_response,
            None => {
                let request = Request::from_parts(request, content);
                match is_for_viewer {
                    true => service.pipeline.handle_request(routes.clone(), remote, request, log),
                    false => service.handle_admin_request(routes, request, direct_peer),
                }
            }
        };
        handled.map(move |mut response| {
            if response.status() == StatusCode::SWITCHING_PROTOCOLS {
                request_guard.0.set_tunnel(response.extensions_mut().remove::<Tunnel>());
            } else if should_close {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            if let Some(log_entry) = &mut log_entry {
                let (status, served) = (response.status(), ServedAs::from_response(&response));
                log_entry.record_response(status, response.headers().get(CACHE_STATUS), served);
            }
            let close_delimited = version == Version::HTTP_10;
            Ok(response.map(|body| {
                let body = if bodiless { Body::empty() } else { body };
                HyperBody {
                    outgoing: OutgoingBody { body, copier, log_entry },
                    request_guard,
                    close_delimited,
                }
            }))
        })
    }

    /// Serves a hit on the fast path, which never closes connections. Writes the head to `out`.
    pub fn try_serve_hit(
        &self,
        request: &SimpleRequest,
        out: &mut Vec<u8>,
    ) -> Option<OutgoingBody> {
        let (service, SimpleRequest { method, host, target, headers }) = (self.service, request);
        let ListenerService { config, lifecycle, metrics, .. } = service;
        let routes = config.routes();
        if !service.serves_viewers
            || lifecycle.is_draining()
            || plain_http::may_handle_path(routes.config(), target)
            || service.is_admin(strip_query(target))
            || misdirected::is_admin_request(routes.config(), strip_query(target), headers)
            // A hit can start a prefetch, which would forward the viewer's headers.
            || admin::contains_secret(headers, routes.config())
        {
            return None;
        }
        let client_info = &ClientInfo::from_request(self.remote, host, headers, routes.config());
        let version = Version::HTTP_11;
        let request = PresentedRequest { client_info, method, target, headers };
        service.pipeline.try_serve_hit(routes, request, |object, head, body| {
            out.reserve(if service.tls { HEAD_BUFFER_BYTES / 4 } else { HEAD_BUFFER_BYTES });
            head.encode(out);
            metrics.fast_path_responses.inc();
            let (address, name) = (client_info.address, split_host(object.name()).1);
            let request_head = RequestHead { address, method, name, version, headers };
            let mut log_entry = service.start_log_entry(request_head, Some(object));
            if let Some(log_entry) = &mut log_entry {
                let cache_status = head.get_added_header(&CACHE_STATUS);
                log_entry.record_response(head.status, cache_status, head.served);
            }
            OutgoingBody { body: Body::Whole(body), copier: self.create_copier(version), log_entry }
        })
    }
}

impl ListenerService {
    /// For benchmarks: the fast path without socket I/O. The closure returns the body's length.
    pub fn create_bench_handler(&self, address: IpAddr) -> impl FnMut(&[u8]) -> Option<u64> {
        let remote = RemotePeer { address, https: false };
        let client = ClientConnection::new(self, Arc::default(), remote, None);
        let mut head = Vec::new();
        move |read| {
            head.clear();
            SimpleRequest::parse_with(read, |request| client.try_serve_hit(request, &mut head))?
                .body
                .remaining_bytes()
        }
    }

    fn is_admin(&self, path: &str) -> bool {
        self.admin.is_some() && admin::is_reserved_path(path)
    }

    fn is_for_viewer(&self, request: &Parts) -> bool {
        self.serves_viewers && !self.is_admin(request.uri.path())
    }

    fn start_log_entry(
        &self,
        request_head: RequestHead,
        object: Option<&RoutedRequest>,
    ) -> Option<AccessLogEntry> {
        let log = &self.listener_config.0.read().access_log;
        AccessLogEntry::start_entry(log.as_ref(), &self.log_context, request_head, object)
    }

    fn reject_misdirected_request(
        &self,
        routes: &RouteTable,
        request: &Parts,
        remote: RemotePeer,
    ) -> Option<ResponseFuture> {
        let (config, path) = (routes.config(), request.uri.path());
        if self.admin.is_some() || !misdirected::is_admin_request(config, path, &request.headers) {
            return None;
        }
        let host = proxy::get_client_info(routes, remote, request).host;
        Some(wrap_ready_response(misdirected::build_response(config, &host, self.main_port)))
    }

    fn handle_plain_http(
        &self,
        routes: &RouteTable,
        request: &Parts,
        remote: RemotePeer,
    ) -> Option<ResponseFuture> {
        let (config, path) = (routes.config(), request.uri.path());
        if !(plain_http::may_handle_path(config, path) && self.is_for_viewer(request)) {
            return None;
        }
        if let Some(file) = plain_http::resolve_challenge_file(config, path) {
            return Some(Either::Right(Box::pin(plain_http::serve_challenge(file))));
        }
        let target = request.uri.path_and_query().map_or("", |target| target.as_str());
        let client_info = proxy::get_client_info(routes, remote, request);
        plain_http::redirect_to_https(config, &client_info, target, self.main_port)
            .map(wrap_ready_response)
    }

    /// Serves the admin and sibling routes.
    fn handle_admin_request(
        &self,
        routes: Arc<RouteTable>,
        mut request: Request<Incoming>,
        direct_peer: Option<DirectPeer>,
    ) -> ResponseFuture {
        let path = request.uri().path();
        let Some(router) = self.admin.as_ref().filter(|_| admin::is_reserved_path(path)) else {
            return respond_with_text(StatusCode::NOT_FOUND, "this is the admin listener");
        };
        if path.starts_with(wire::PREFIX)
            && !self.cluster.is_valid_secret(request.headers().get(wire::SECRET))
        {
            let text = "these routes are for siblings, and need the cluster secret";
            let mut response = build_text_response(StatusCode::UNAUTHORIZED, text);
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Closer"));
            return wrap_ready_response(response);
        }
        if path.starts_with(wire::OBJECT) && request.method() == Method::GET {
            let (mut request, _) = request.into_parts();
            // A sibling with a different admin token would not have removed this node's token.
            misdirected::remove_secrets(routes.config(), &mut request.headers);
            let serving = proxy::serve_sibling(self.pipeline.clone(), routes, request);
            return Either::Right(Box::pin(serving));
        }
        // Check the declared body size, since handlers enforce limits only while reading it.
        if http_body::Body::size_hint(request.body()).lower() > routes.config().limits.report_size {
            let cause = "the request body is larger than limits.report_size";
            return respond_with_text(StatusCode::PAYLOAD_TOO_LARGE, cause);
        }
        if let Some(direct_peer) = direct_peer {
            request.extensions_mut().insert(direct_peer);
        }
        let routed = router.clone().oneshot(request);
        let limit = routes.config().limits.client_timeout.max(admin::REQUEST_TIMEOUT);
        Either::Right(Box::pin(async move {
            let Ok(Ok(response)) = tokio::time::timeout(limit, routed).await else {
                let text = "the admin request timed out";
                return build_text_response(StatusCode::REQUEST_TIMEOUT, text);
            };
            let (parts, body) = response.into_parts();
            let bytes = body.collect().await.map(|all| all.to_bytes()).unwrap_or_default();
            Response::from_parts(parts, Body::from_bytes(bytes))
        }))
    }
}

fn wrap_ready_response(response: Response<Body>) -> ResponseFuture {
    Either::Left(ready(response))
}

fn respond_with_text(status: StatusCode, text: &'static str) -> ResponseFuture {
    wrap_ready_response(build_text_response(status, text))
}

/// HTTP/2 may split the `Cookie` header, and HTTP/1.1 may not (RFC 9113, section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if let (2.., Ok(joined)) = (cookies.len(), HeaderValue::from_bytes(&cookies.join(&b"; "[..]))) {
        headers.insert(COOKIE, joined);
    }
}

/// Whether two servers might parse an HTTP/1 `request` differently (RFC 9112, sections 3.2 and 6).
fn has_ambiguous_framing<B>(request: &Request<B>, state: &ConnectionState) -> bool {
    let headers = request.headers();
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
    let has_invalid_encoding = codings.next().is_some_and(|coding| {
        !coding.as_bytes().eq_ignore_ascii_case(b"chunked")
            || codings.next().is_some()
            || request.method() == Method::GET
    });
    has_invalid_encoding
        || state.has_begun_ambiguous_request()
        || (request.version() == Version::HTTP_11 && headers.get_all(HOST).iter().count() != 1)
}
