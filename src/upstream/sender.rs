//! `Upstream`, the entry point for origin requests, and the state that they share.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::VIA;
use http::{Extensions, HeaderMap, HeaderValue, Request, Response, Uri};
use http_body::Body as _;
use hyper::body::Incoming;
use parking_lot::RwLock;

use super::exchange::{OriginExchange, RespondingServer};
use super::health::OriginHealth;
use super::{Backhaul, HttpClient, outgoing};
use crate::http::failure::Failure;
use crate::http::headers::{CDN_LOOP, to_header_value};
use crate::metrics::Metrics;
use crate::route::{RouteTable, RoutedRequest};
use crate::util::throttle::KeyedThrottle;

pub(crate) struct Upstream {
    pub backhaul: Arc<Backhaul>,
    client: RwLock<Arc<HttpClient>>,
    health: OriginHealth,
    metrics: Arc<Metrics>,
    loop_token: HeaderValue,
    via: HeaderValue,
    warnings: KeyedThrottle,
}

/// Formats the `CDN-Loop` member for the node with the instance number `instance`.
pub(crate) fn format_loop_token(instance: u64) -> String {
    format!("closer-{instance:x}")
}

/// Builds a `GET` request with `headers`, for [`Upstream::send`].
pub(crate) fn build_get_request(headers: HeaderMap) -> Request<Option<Incoming>> {
    let mut request = Request::new(None);
    *request.headers_mut() = headers;
    request
}

impl Upstream {
    pub fn new(client: HttpClient, node: &str, instance: u64, metrics: Arc<Metrics>) -> Self {
        Self {
            backhaul: Arc::new(Backhaul::new(metrics.clone())),
            client: RwLock::new(client.into()),
            health: OriginHealth::default(),
            metrics,
            loop_token: to_header_value(format_loop_token(instance)),
            via: to_header_value(format!("1.1 {node}")),
            warnings: KeyedThrottle::with_default_ttl(),
        }
    }

    pub fn set_client(&self, client: HttpClient) {
        *self.client.write() = client.into();
    }

    /// Keeps the health and link state of the servers that are still in `routes`.
    pub fn set_routes(&self, routes: &RouteTable) {
        self.health.retain_routes(routes);
        self.backhaul.set_routes(routes);
        self.metrics
            .routes
            .set_routes(routes.as_slice().iter().map(|it| it.label.clone()).collect());
    }

    /// Appends this node to the `CDN-Loop` and `Via` headers of `request`.
    pub fn append_proxy_headers(&self, request: &mut HeaderMap) {
        request.append(CDN_LOOP, self.loop_token.clone());
        request.append(VIA, self.via.clone());
    }

    /// Sends a request to the origin of `to`, and waits for the response's head. The request's own
    /// URI is ignored, so nothing can be fetched from an address that is not configured.
    pub async fn send(
        &self,
        to: &RoutedRequest,
        request: Request<Option<Incoming>>,
    ) -> Result<Response<Incoming>, Failure> {
        if to.context.route().needs_viewer_credentials() && to.context.client_info.is_none() {
            return Err(Failure::ViewerCredentialsRequired);
        }
        let (mut head, content) = request.into_parts();
        self.append_proxy_headers(&mut head.headers);
        let (Self { health, metrics, warnings, .. }, client) = (self, self.client.read().clone());
        let exchange = OriginExchange { health, metrics, warnings, client, to, head };
        match content.filter(|body| !(body.is_end_stream() && exchange.head.method.is_safe())) {
            Some(content) => exchange.send_without_retry(content).await,
            None => exchange.send_with_failover().await,
        }
    }

    /// Sends an authorization subrequest to `service`. Returns `None` if the request fails.
    pub async fn send_auth_request(
        &self,
        service: &Uri,
        to: &RoutedRequest,
        mut fields: HeaderMap,
        auth_headers: HeaderMap,
    ) -> Option<Response<Incoming>> {
        outgoing::set_forwarded_headers(to, to.context.client_info.as_deref(), &mut fields);
        fields.extend(auth_headers);
        self.append_proxy_headers(&mut fields);
        let mut request = Request::new(Bytes::new());
        (*request.uri_mut(), *request.headers_mut()) = (service.clone(), fields);
        let client = self.client.read().clone();
        client.send(request).await.ok()
    }

    /// Records that the body of `response` was truncated, so that the retry uses another server.
    pub fn record_truncated_body(&self, to: &RoutedRequest, response: &Extensions) {
        let route = to.context.route();
        if let Some(RespondingServer(server)) = response.get().filter(|_| !route.backups.is_empty())
        {
            self.health.record_failure(route, server, None, Instant::now());
        }
    }
}
