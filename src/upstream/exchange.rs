//! Sends one request to an origin: to its first healthy server, with failover to the next.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::header::{DATE, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderMap, Request, Response};
use hyper::body::Incoming;
use smallvec::SmallVec;
use tokio::time::{sleep_until, timeout_at};

use super::health::OriginHealth;
use super::upload::{self, StalledPeer};
use super::{HttpClient, discard_body, outgoing, redirects};
use crate::auth::privacy::credentials;
use crate::config::Endpoint;
use crate::http::failure::Failure;
use crate::http::headers;
use crate::metrics::Metrics;
use crate::route::RoutedRequest;
use crate::util::clock;
use crate::util::throttle::KeyedThrottle;

/// The maximum number of servers that one request is sent to.
const MAX_ATTEMPTS: usize = 4;
/// The delay without a response before a hedged request to the next server. The first reply wins.
const HEDGE_DELAY: Duration = Duration::from_secs(3);

type UpstreamResult = Result<Response<Incoming>, Failure>;

/// A response extension: the server that sent the response.
#[derive(Clone)]
pub(super) struct RespondingServer(pub Endpoint);

pub(super) struct OriginExchange<'a> {
    pub health: &'a OriginHealth,
    pub metrics: &'a Metrics,
    pub warnings: &'a KeyedThrottle,
    pub client: Arc<HttpClient>,
    pub to: &'a RoutedRequest,
    pub head: Parts,
}

impl OriginExchange<'_> {
    /// Sends a non-retryable request with the body `content` to the first server only.
    pub async fn send_without_retry(mut self, content: Incoming) -> UpstreamResult {
        let (server, sent_at) = (self.select_servers()?[0].clone(), Instant::now());
        outgoing::prepare_request(self.to, &server, &mut self.head)?;
        let request = Request::from_parts(self.head.clone(), content);
        match upload::send_upload(&self.client, request, &self.to.context.config().limits).await {
            Ok(Ok(response)) => self.handle_response(&server, &self.head, response, sent_at),
            Ok(Err(error)) => self.handle_client_error(&server, &error),
            Err(StalledPeer::Origin) => self.handle_timeout(&server),
            Err(StalledPeer::Client) => Err(Failure::ClientTimeout),
        }
    }

    /// Tries the servers in order. `limits.origin_timeout` applies to all attempts combined.
    pub async fn send_with_failover(&self) -> UpstreamResult {
        let (servers, limit) =
            (self.select_servers()?, self.to.context.config().limits.origin_timeout);
        let deadline = tokio::time::Instant::now() + limit;
        if let [server] = servers[..] {
            return self.send_to_server(server, deadline).await;
        }
        let hedge_delay = HEDGE_DELAY.min(limit / servers.len() as u32);
        let (mut untried, mut in_flight) =
            (servers.into_iter().peekable(), FuturesUnordered::new());
        let (mut pending, mut best) = (Vec::new(), None::<UpstreamResult>);
        loop {
            if let Some(server) = untried.next() {
                // Box the attempt's future, so that routes with one server have a small future.
                in_flight.push(Box::pin(async move {
                    (server, self.send_to_server(server, deadline).await)
                }));
                pending.push(server);
            }
            let hedge_timer = sleep_until(tokio::time::Instant::now() + hedge_delay);
            let (server, result) = tokio::select! {
                done = in_flight.next() => match done {
                    Some(done) => done,
                    None => return best.unwrap_or(Err(Failure::Unreachable)),
                },
                () = hedge_timer, if untried.peek().is_some() => continue,
            };
            if !should_fail_over(&result) {
                for slow in pending.into_iter().take_while(|other| *other != server) {
                    self.record_failure(slow, None, "a later server answered first");
                }
                return result;
            }
            pending.retain(|other| *other != server);
            // Prefer a server's error response to a local `Failure`, as it is more informative.
            best = best.filter(|best| best.is_ok() && result.is_err()).or(Some(result));
        }
    }

    fn select_servers(&self) -> Result<SmallVec<&Endpoint, 2>, Failure> {
        let (context, route) = (&self.to.context, self.to.context.route());
        // One URL's 503 must not block all viewers of an origin that has no backup server.
        let ignore_retry_after = context.is_awaited && route.backups.is_empty();
        let order = self.health.order_servers(route, ignore_retry_after, Instant::now());
        let mut servers =
            order.map_err(|wait| Failure::OriginBackoff(wait.as_secs() as u32 + 1))?;
        servers.truncate(MAX_ATTEMPTS);
        Ok(servers)
    }

    /// Sends the request to `server`, and follows redirects allowed by `follow_redirects`.
    async fn send_to_server(
        &self,
        server: &Endpoint,
        deadline: tokio::time::Instant,
    ) -> UpstreamResult {
        let (route, sent_at, mut head) =
            (self.to.context.route(), Instant::now(), self.head.clone());
        outgoing::prepare_request(self.to, server, &mut head)?;
        let mut redirect_count = 0;
        loop {
            let sending = self.client.send(Request::from_parts(head.clone(), Bytes::new()));
            let mut response = match timeout_at(deadline, sending).await {
                Ok(Ok(response)) => response,
                Ok(Err(error)) => return self.handle_client_error(server, &error),
                Err(_) => return self.handle_timeout(server),
            };
            let next = redirects::build_redirect_request(route, &head, &response);
            if let Some(next) = next.filter(|_| redirect_count < redirects::MAX_REDIRECTS) {
                discard_body(response.into_body());
                (head, redirect_count) = (next, redirect_count + 1);
                continue;
            }
            let is_credential = |name| !credentials::is_safe_to_forward(name);
            if redirect_count > 0 && self.head.headers.keys().any(is_credential) {
                redirects::remove_freshness_headers(response.headers_mut());
            }
            return self.handle_response(server, &head, response, sent_at);
        }
    }

    fn handle_response(
        &self,
        server: &Endpoint,
        request: &Parts,
        mut response: Response<Incoming>,
        sent_at: Instant,
    ) -> UpstreamResult {
        let (to, status) = (self.to, response.status());
        let route = to.context.route();
        tracing::debug!(request = %to.context.id, path = to.path(), status = status.as_u16(), "the origin answered");
        self.metrics.routes.record_response(&route.label, status, sent_at.elapsed());
        match (status.as_u16(), parse_retry_after(response.headers())) {
            (429 | 503, retry_delay @ Some(_)) => {
                self.record_failure(server, retry_delay, "status 429 or 503 with Retry-After")
            }
            (502..=504, _) => self.record_failure(server, None, &format!("status {status}")),
            _ if self.health.record_success(route, server) => {
                self.metrics.routes.set_origin_up(&route.label, true);
            }
            _ => {}
        }
        outgoing::apply_response_rules(to, &request.uri, &mut response).inspect_err(|failure| {
            if *failure == Failure::BucketDenied && self.warnings.try_acquire(!route.id) {
                tracing::warn!(
                    origin = %server, path = to.path(), status = status.as_u16(),
                    "the bucket refused a request; unless the object is missing, check the route's \
                     keys, `s3.region` and this machine's clock"
                );
            }
        })?;
        response.extensions_mut().insert(RespondingServer(server.clone()));
        Ok(response)
    }

    fn handle_client_error(
        &self,
        server: &Endpoint,
        error: &super::HttpClientError,
    ) -> UpstreamResult {
        match error.is_local {
            true => Err(Failure::FillLimitReached),
            false => self.fail_attempt(server, Failure::Unreachable, &error.to_string()),
        }
    }

    fn handle_timeout(&self, server: &Endpoint) -> UpstreamResult {
        self.fail_attempt(server, Failure::Timeout, "no response within limits.origin_timeout")
    }

    fn fail_attempt(&self, server: &Endpoint, failure: Failure, cause: &str) -> UpstreamResult {
        self.record_failure(server, None, cause);
        Err(failure)
    }

    fn record_failure(&self, server: &Endpoint, retry_delay: Option<Duration>, cause: &str) {
        let (to, route) = (self.to, self.to.context.route());
        let is_up = self.health.record_failure(route, server, retry_delay, Instant::now());
        self.metrics.routes.set_origin_up(&route.label, is_up);
        tracing::debug!(request = %to.context.id, path = to.path(), cause, "the origin failed");
        if self.warnings.try_acquire(crate::http::Key::from_name(&server.to_string()).0) {
            tracing::warn!(origin = %server, cause, "a request to the origin failed");
        }
    }
}

/// Whether `result` is a failure that another server might not have. A 404 is not retried.
fn should_fail_over(result: &UpstreamResult) -> bool {
    match result {
        Ok(response) => matches!(response.status().as_u16(), 429 | 500 | 502..=504),
        Err(failure) => matches!(failure, Failure::Unreachable | Failure::Timeout),
    }
}

/// Parses `Retry-After` (RFC 9110, section 10.2.3). A date is relative to the `Date` header.
fn parse_retry_after(response: &HeaderMap) -> Option<Duration> {
    let seconds = headers::parse_digits(headers::get_header_str(response, RETRY_AFTER)?.trim());
    seconds.map(Duration::from_secs).or_else(|| {
        let now = headers::parse_date(response, DATE).unwrap_or_else(clock::get_wall_clock_ms);
        Some(Duration::from_millis(headers::parse_date(response, RETRY_AFTER)?.saturating_sub(now)))
    })
}
