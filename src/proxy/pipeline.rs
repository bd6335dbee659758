//! The processing pipeline of a viewer's request.
//!
//! ```text
//! route ─ authorize ─ look up ─┬─ hit ───────────────────────────┬─ deliver
//!             │                ├─ fetch: store, fill or sibling ─┤
//!             └ auth request   └─ pass, or tunnel ───────────────┘
//! ```
//!
//! There are two entry points. [`RequestPipeline::handle_request`] accepts any request.
//! [`RequestPipeline::try_serve_hit`] serves the fast path, and runs the same steps as far as a
//! hit.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::{BoxFuture, Either, Ready, ready};
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, HOST, IF_MATCH, IF_UNMODIFIED_SINCE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use hyper::body::Incoming;

use super::auth_request::send_auth_request;
use super::bitrate_limit::BitrateLimiter;
use super::deliver::{self, ResponseContent, ViewerRequest};
use super::fetch::{FetchOutcome, ObjectFetcher};
use super::hit::HitServer;
use super::pass::PassRequest;
use super::response_head::ResponseHead;
use super::status::CacheStatusWriter;
use super::{Body, NodeLifecycle, tunnel};
use crate::cache::Cache;
use crate::cluster::Cluster;
use crate::coordinator::UnitCoordinator;
use crate::http::failure::Failure;
use crate::http::headers::{self, CDN_LOOP};
use crate::http::{ForwardReason, MissCause, RangeSpec};
use crate::media::PlaybackStatus;
use crate::metrics::{ByteSource, Metrics};
use crate::prefetch::PrefetchService;
use crate::route::{
    self, AuthDecision, AuthorizedRequest, ClientInfo, PresentedRequest, RemotePeer, RouteTable,
    RoutedRequest,
};
use crate::store::Chunk;
use crate::upstream::{self, Upstream};
use crate::util::fair_share::FairSemaphore;

/// A response that is ready, or a boxed future of one.
pub(crate) type ResponseFuture = Either<Ready<Response<Body>>, BoxFuture<'static, Response<Body>>>;

pub(crate) struct RequestPipeline {
    pub(super) fetcher: ObjectFetcher,
    upstream: Arc<Upstream>,
    cluster: Arc<Cluster>,
    lifecycle: Arc<NodeLifecycle>,
    tunnels: FairSemaphore,
}

/// Returns the `ClientInfo` of a parsed request. A host in the request target overrides `Host`.
pub(crate) fn get_client_info<'a>(
    routes: &RouteTable,
    remote: RemotePeer,
    request: &'a Parts,
) -> ClientInfo<'a> {
    let host = request.uri.authority().map(|authority| authority.as_str());
    let host = host.or(headers::get_header_str(&request.headers, HOST)).unwrap_or_default();
    ClientInfo::from_request(remote, host, &request.headers, routes.config())
}

impl RequestPipeline {
    pub fn new(
        cache: Arc<Cache>,
        prefetch: Arc<PrefetchService>,
        coordinator: Arc<UnitCoordinator>,
        upstream: Arc<Upstream>,
        cluster: Arc<Cluster>,
        lifecycle: Arc<NodeLifecycle>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let help = "Viewers' requests whose first byte came from the origin, by the reason.";
        let causes = MissCause::ALL.map(MissCause::label);
        let misses = metrics.register_labeled_counters("misses_total", help, "cause", &causes);
        let status = CacheStatusWriter::new(&cluster.name);
        let backhaul = upstream.backhaul.clone();
        let bitrate_limiter = BitrateLimiter::new(
            cache.clone(),
            coordinator.clone(),
            cluster.clone(),
            backhaul,
            &metrics,
        );
        let tunnels = FairSemaphore::new(metrics.tunnels.clone());
        let hits = HitServer {
            cache: cache.clone(),
            coordinator: coordinator.clone(),
            prefetch: prefetch.clone(),
            metrics: metrics.clone(),
        };
        let fetcher = ObjectFetcher {
            cache,
            prefetch,
            coordinator,
            metrics,
            hits,
            misses,
            status,
            bitrate_limiter,
        };
        Self { fetcher, upstream, cluster, lifecycle, tunnels }
    }

    /// `routes` is the config snapshot for the whole request. `on_request` is called synchronously
    /// with the request, the client and the routed object, if any.
    pub fn handle_request(
        self: &Arc<Self>,
        routes: Arc<RouteTable>,
        remote: RemotePeer,
        request: Request<Incoming>,
        on_request: impl FnOnce(&Parts, &ClientInfo, Option<&RoutedRequest>),
    ) -> ResponseFuture {
        let (received_at, (request, upload)) = (Instant::now(), request.into_parts());
        let client_info = get_client_info(&routes, remote, &request);
        let decision = self.route_and_authorize_request(
            routes.clone(),
            to_presented_request(&client_info, &request),
        );
        on_request(&request, &client_info, decision.as_ref().ok().map(AuthDecision::request));
        let decision = match decision {
            Ok(decision) => decision,
            Err(failure) => {
                return Either::Left(ready(
                    self.reject_unrouted_request(&routes, &request, failure),
                ));
            }
        };
        if let AuthDecision::Admitted(access) = &decision {
            let viewer = ViewerRequest::from_routed(access, &request.method, &request.headers);
            let respond = |head: ResponseHead, body| head.into_response(|| Body::Whole(body));
            if let Some(response) = self.serve_hit(access, viewer, received_at, respond) {
                return Either::Left(ready(response));
            }
        }
        let pipeline = self.clone();
        Either::Right(Box::pin(async move {
            let access = match pipeline.resolve_auth(decision, &request).await {
                Ok(access) => access,
                Err(error_response) => return *error_response,
            };
            let client_info = get_client_info(&routes, remote, &request);
            let result = pipeline
                .fetch_or_pass_request(&access, &client_info, &request, upload, received_at)
                .await;
            let response = result
                .unwrap_or_else(|it| pipeline.reject_routed_request(&access, &request, it, None));
            trace_delivery(&access, &response);
            response
        }))
    }

    /// Passes an immediate hit to `encode`. Returns `None`, with no side effects, if there is none.
    pub fn try_serve_hit<T>(
        &self,
        routes: Arc<RouteTable>,
        request: PresentedRequest,
        encode: impl FnOnce(&RoutedRequest, &ResponseHead, Chunk) -> T,
    ) -> Option<T> {
        let AuthDecision::Admitted(access) =
            self.route_and_authorize_request(routes, request).ok()?
        else {
            return None;
        };
        let viewer = ViewerRequest::from_routed(&access, request.method, request.headers);
        self.serve_hit(&access, viewer, Instant::now(), |head, body| encode(&access, &head, body))
    }

    /// Builds the error response for a request that has no route.
    pub fn reject_unrouted_request(
        &self,
        routes: &RouteTable,
        request: &Parts,
        failure: Failure,
    ) -> Response<Body> {
        let (Parts { method, headers, .. }, policy) = (request, routes.config().cors.as_ref());
        self.deliver_failure(ViewerRequest { method, headers, policy, rules: &[] }, failure, None)
    }

    fn reject_routed_request(
        &self,
        routed: &RoutedRequest,
        request: &Parts,
        failure: Failure,
        challenge: Option<&HeaderValue>,
    ) -> Response<Body> {
        if let Some(cause) = failure.auth_failure_label() {
            self.fetcher.metrics.routes.record_auth_denial(&routed.context.route().label, cause);
        }
        let viewer = ViewerRequest::from_routed(routed, &request.method, &request.headers);
        self.deliver_failure(viewer, failure, challenge)
    }

    fn deliver_failure(
        &self,
        viewer: ViewerRequest,
        failure: Failure,
        challenge: Option<&HeaderValue>,
    ) -> Response<Body> {
        self.fetcher.metrics.failures.increment_label(failure.label());
        let delivery = ResponseContent::Failed(failure, challenge);
        deliver::build_viewer_head(viewer, delivery, &self.fetcher.status)
            .into_response(|| deliver::build_text_body(failure))
    }

    fn route_and_authorize_request(
        &self,
        routes: Arc<RouteTable>,
        request: PresentedRequest,
    ) -> Result<AuthDecision, Failure> {
        if request.method == Method::CONNECT {
            return Err(Failure::Tunnel);
        }
        if request.target.len() as u64 > routes.config().limits.url_length {
            return Err(Failure::UrlTooLong);
        }
        let title = |routed: &RoutedRequest| {
            let known = self.fetcher.coordinator.titles.classify_request(routed, RangeSpec::Whole);
            known.class.is_segment().then_some(known.title)
        };
        let routed = route::route_viewer(routes, request.client_info, request.target)?;
        Ok(route::authorize_request(routed, request, title))
    }

    /// Resolves a pending `decision` by an auth subrequest. `Err` holds the denial response.
    async fn resolve_auth(
        &self,
        mut decision: AuthDecision,
        request: &Parts,
    ) -> Result<AuthorizedRequest, Box<Response<Body>>> {
        let mut challenge = None;
        loop {
            match decision {
                AuthDecision::Admitted(access) => return Ok(access),
                AuthDecision::Denied(routed, failure) => {
                    let response =
                        self.reject_routed_request(&routed, request, failure, challenge.as_ref());
                    return Err(response.into());
                }
                AuthDecision::Pending(pending_auth) if self.is_loop(&request.headers) => {
                    decision = AuthDecision::Denied(pending_auth.request().clone(), Failure::Loop);
                }
                AuthDecision::Pending(pending_auth) => {
                    let (upstream, cache) = (&self.upstream, &self.fetcher.cache);
                    let subrequest = send_auth_request(pending_auth, request, upstream, cache);
                    // Boxed, to keep the future of other misses small.
                    (decision, challenge) = Box::pin(subrequest).await;
                }
            }
        }
    }

    /// Logs the request and processes its CMCD. Called once for each authorized request.
    fn record_request(&self, access: &AuthorizedRequest, viewer: ViewerRequest) -> PlaybackStatus {
        tracing::debug!(request = %access.context.id, method = %viewer.method, path = access.path(), "viewer request received");
        self.fetcher.prefetch.hints.handle_cmcd(access, viewer.headers)
    }

    /// Delivers an immediate hit through `encode`, or returns `None` with no side effects.
    fn serve_hit<T>(
        &self,
        access: &AuthorizedRequest,
        viewer: ViewerRequest,
        received_at: Instant,
        encode: impl FnOnce(ResponseHead, Chunk) -> T,
    ) -> Option<T> {
        if !is_cacheable(access, viewer) || !self.lifecycle.is_ready() {
            return None;
        }
        let ObjectFetcher { hits, metrics, status: writer, bitrate_limiter, .. } = &self.fetcher;
        let (hit, classification) = hits.find_immediate_hit(access, viewer, received_at)?;
        let limit_decision =
            bitrate_limiter.try_decide_limit(access, viewer.parse_range_spec(), received_at)?;
        let mut head = deliver::build_viewer_head(viewer, hit.to_delivery(), writer);
        let (status, body) =
            (head.status.as_u16(), if head.has_body { hit.body()? } else { Chunk::default() });
        bitrate_limiter.announce_limit(limit_decision, &mut head, access, writer);
        let playback = self.record_request(access, viewer);
        metrics.requests[ByteSource::Store].inc();
        if viewer.method == Method::GET {
            hits.record_hit(&hit, &classification, access, viewer.headers, body.len(), playback);
        }
        let encoded = encode(head, body);
        tracing::debug!(request = %access.context.id, status, "delivering a hit");
        Some(encoded)
    }

    /// Handles every request that is not an immediate hit. It may still be served from the store.
    async fn fetch_or_pass_request(
        &self,
        access: &AuthorizedRequest,
        client_info: &ClientInfo<'_>,
        request: &Parts,
        upload: Incoming,
        received_at: Instant,
    ) -> Result<Response<Body>, Failure> {
        let viewer = ViewerRequest::from_routed(access, &request.method, &request.headers);
        let ObjectFetcher { cache, coordinator, metrics, status: writer, .. } = &self.fetcher;
        let playback = self.record_request(access, viewer);
        if self.is_loop(viewer.headers) {
            return Err(Failure::Loop);
        }
        self.lifecycle.wait_until_ready().await;
        let is_preflight = viewer.method == Method::OPTIONS
            && viewer.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD);
        if is_preflight && viewer.policy.is_some() {
            return Ok(deliver::build_viewer_head(viewer, ResponseContent::Preflight, writer)
                .into_response(Body::empty));
        }
        let tunnel = tunnel::TunnelKind::from_request(request);
        let forward = if is_cacheable(access, viewer) && tunnel.is_none() {
            let presented = to_presented_request(client_info, request);
            match self.fetcher.serve_viewer(access, presented, received_at, playback).await? {
                FetchOutcome::Response(response) => return Ok(*response),
                FetchOutcome::Pass(forward) => forward,
            }
        } else {
            ForwardReason::from_uncached_method(viewer.method)
        };

        let (upstream, tunnels) = (&*self.upstream, &self.tunnels);
        let pass = PassRequest { upstream, cache, coordinator, metrics, access, tunnel, tunnels };
        let sent_at = Instant::now();
        // Boxed, to keep the future of other misses small.
        let (passed, body) = Box::pin(pass.run(request, upload)).await?.into_parts();
        metrics.requests[ByteSource::Origin].inc();
        self.fetcher.misses.increment_label(forward.cause.label());
        let (status, headers, after) = (passed.status, &passed.headers, sent_at.elapsed());
        let delivery = ResponseContent::Passed { status, headers, forward, after };
        let mut response =
            deliver::build_viewer_head(viewer, delivery, writer).into_response(|| body);
        response.extensions_mut().extend(passed.extensions);
        Ok(response)
    }

    /// Whether `CDN-Loop` has the token of this node or of a sibling. A sibling's token counts
    /// since `request` could be collapsed onto the sibling's own fill, which would deadlock.
    fn is_loop(&self, request: &HeaderMap) -> bool {
        headers::parse_list(request, CDN_LOOP).any(|member| {
            let siblings = self.cluster.siblings().into_iter().map(|(_, hello)| hello.instance);
            siblings
                .chain([self.cluster.instance])
                .any(|instance| upstream::format_loop_token(instance) == member)
        })
    }
}

fn to_presented_request<'a>(
    client_info: &'a ClientInfo,
    request: &'a Parts,
) -> PresentedRequest<'a> {
    let target = request.uri.path_and_query().map_or("", |text| text.as_str());
    PresentedRequest { client_info, method: &request.method, target, headers: &request.headers }
}

/// RFC 9111, section 4.3.2: only the origin evaluates `If-Match` and `If-Unmodified-Since`.
fn is_cacheable(
    access: &AuthorizedRequest,
    ViewerRequest { method, headers, .. }: ViewerRequest,
) -> bool {
    matches!(*method, Method::GET | Method::HEAD)
        && access.can_use_cache()
        && !headers.contains_key(IF_MATCH)
        && !headers.contains_key(IF_UNMODIFIED_SINCE)
        && !tunnel::is_websocket(headers)
}

fn trace_delivery(access: &AuthorizedRequest, response: &Response<Body>) {
    let cache_status = || headers::get_header_str(response.headers(), headers::CACHE_STATUS);
    let status = response.status().as_u16();
    tracing::debug!(request = %access.context.id, status, cache_status = cache_status(), "delivering");
}
