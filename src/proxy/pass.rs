//! Requests that bypass the cache, and the invalidations that their responses cause.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{CONTENT_LENGTH, CONTENT_LOCATION, ETAG, EXPECT, LAST_MODIFIED, LOCATION};
use http::request::Parts;
use http::{HeaderMap, Method, Request, Response, StatusCode};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use url::Url;

use super::tunnel::{self, TunnelKind};
use super::{Body, Tunnel, meter};
use crate::cache::Cache;
use crate::catalog::ObjectClass;
use crate::coordinator::UnitCoordinator;
use crate::http::failure::{Failure, TransferError};
use crate::http::{RangeSpec, headers, to_local_url};
use crate::media::{ContentGuess, guess_content};
use crate::metrics::{ByteSource, Metrics};
use crate::policy::UnitId;
use crate::route::{AuthorizedRequest, RoutedRequest, mapping};
use crate::stats::{CounterDelta, TitleName, TitleStatsHandle};
use crate::store::Chunk;
use crate::upstream::{TransferMeter, Upstream};
use crate::util::fair_share::{FairPermit, FairSemaphore};

pub(super) struct PassRequest<'a> {
    pub upstream: &'a Upstream,
    pub cache: &'a Cache,
    pub coordinator: &'a UnitCoordinator,
    pub metrics: &'a Arc<Metrics>,
    pub access: &'a AuthorizedRequest,
    pub tunnel: Option<TunnelKind>,
    pub tunnels: &'a FairSemaphore,
}

impl PassRequest<'_> {
    /// Forwards `request` to the origin, and returns the response with its end-to-end headers.
    pub async fn run(self, request: &Parts, upload: Incoming) -> Result<Response<Body>, Failure> {
        let limits = self.access.context.config().limits;
        // A tunnel may stay open for hours, so it must not hold a fill permit.
        let permit = match self.tunnel {
            Some(_) => {
                let tunnel_permit =
                    self.tunnels.try_acquire(self.access.context.client, limits.tunnels);
                tunnel_permit.ok_or(Failure::TunnelLimitReached)?
            }
            None => self.cache.acquire_permit(self.access)?,
        };
        let mut outgoing = Request::new(Some(upload));
        *outgoing.method_mut() = request.method.clone();
        *outgoing.headers_mut() = headers::copy_pass_headers(&request.headers);
        outgoing.headers_mut().remove(EXPECT);
        if self.access.can_use_cache() || request.method == Method::OPTIONS {
            self.access.context.route().strip_withheld_headers(outgoing.headers_mut());
        }
        if self.tunnel == Some(TunnelKind::WebSocket) {
            tunnel::add_upgrade_headers(outgoing.headers_mut());
        }
        let sent_at = Instant::now();
        let mut response = self.upstream.send(self.access, outgoing).await?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let tunnel_permit = (self.tunnel == Some(TunnelKind::WebSocket)).then_some(permit);
            return switch_protocols(response, tunnel_permit.ok_or(Failure::Unreachable)?);
        }
        // Count the bytes as backhaul load, but not as a capacity sample: the origin may be slow.
        let route = self.access.context.route().index;
        let link = self.upstream.backhaul.start_meter(route, self.access.key(), false, sent_at);

        if !request.method.is_safe() && response.status().as_u16() < 400 {
            self.invalidate_affected_objects(response.headers()).await;
        } else if request.method == Method::HEAD
            && self.access.can_use_cache()
            && response.status() == StatusCode::OK
        {
            self.invalidate_on_head_mismatch(&request.headers, response.headers()).await;
        }
        *response.headers_mut() = headers::copy_end_to_end(response.headers());
        if !self.access.can_use_cache() && request.method == Method::OPTIONS {
            // Drop the body: the viewer is unauthenticated, and some servers send it for `OPTIONS`.
            response.headers_mut().remove(CONTENT_LENGTH);
            return Ok(response.map(|_| Body::empty()));
        }
        let idle_timeout =
            if self.tunnel.is_some() { tunnel::IDLE_TIMEOUT } else { limits.origin_timeout };
        let title = self.coordinator.titles.classify_request(self.access, RangeSpec::Whole).title;
        let stats =
            self.cache.title_stats().create_handle(TitleName::from_request(self.access, title));
        Ok(response
            .map(|body| relay_body(body, idle_timeout, permit, link, self.metrics.clone(), stats)))
    }

    /// Invalidates the target, `Location` and `Content-Location` URLs (RFC 9111, section 4.4).
    async fn invalidate_affected_objects(&self, response: &HeaderMap) {
        let RoutedRequest { context, forwarded, object, .. } = &**self.access;
        // `Location` has already been mapped to this proxy's URL; `Content-Location` has not.
        let route_reference = |reference: &str| {
            let url = to_local_url(forwarded)?.join(reference).ok()?;
            self.access.is_proxy_url(&url).then(|| self.access.route_url(&url))?
        };
        let content = headers::get_header_str(response, CONTENT_LOCATION).and_then(|reference| {
            let route = context.route();
            let origin_url = format!("{}/{}", route.url, forwarded.strip_prefix(&route.prefix)?);
            let url = Url::parse(&origin_url).ok()?.join(reference).ok()?;
            route_reference(&mapping::map_origin_url(self.access, &url)?)
        });
        let referenced = headers::get_header_str(response, LOCATION)
            .and_then(route_reference)
            .into_iter()
            .chain(content);
        let mut changed: Vec<_> =
            referenced.filter(|target| target.object.route == object.route).collect();
        changed.push(RoutedRequest::clone(self.access));

        let is_stored = changed.iter().any(|changed| self.may_be_cached_by_sibling(changed));
        let names = changed.iter().map(|changed| changed.name().to_string()).collect();
        self.cache.invalidator().invalidate_cluster(names, None, is_stored).await;
    }

    /// Whether `object` is known to be video, or is in the placement plan.
    fn may_be_cached_by_sibling(&self, object: &RoutedRequest) -> bool {
        match self.coordinator.titles.classify_request(object, RangeSpec::Whole).class {
            ObjectClass::Licence => false,
            ObjectClass::Unknown => {
                let id = UnitId(object.key().0);
                guess_content(object.path(), None) != ContentGuess::Other
                    || self.coordinator.plan().is_some_and(|plan| plan.get(id).is_some())
            }
            _ => true,
        }
    }

    /// RFC 9111, section 4.3.5: a `HEAD` response with other validators invalidates the copy.
    async fn invalidate_on_head_mismatch(&self, request: &HeaderMap, response: &HeaderMap) {
        let Some(found) = self.cache.find_response(self.access, request, RangeSpec::Whole).await
        else {
            return;
        };
        let head = found.head;
        let differs =
            [ETAG, LAST_MODIFIED].iter().any(|name| head.headers.get(name) != response.get(name));
        // A body with token placeholders was rewritten, so its validators are not the origin's.
        if differs && head.reflection.placeholders().is_empty() {
            self.cache
                .invalidator()
                .invalidate_local_copies(&[head.name.to_string()], Some(head.version.id))
                .await;
        }
    }
}

/// Builds the 101 response, with the origin connection in its extensions.
fn switch_protocols(
    mut response: Response<Incoming>,
    tunnel_permit: FairPermit,
) -> Result<Response<Body>, Failure> {
    if !tunnel::is_websocket(response.headers()) {
        return Err(Failure::Unreachable);
    }
    let tunnel = Tunnel::new(hyper::upgrade::on(&mut response), tunnel_permit);
    response.extensions_mut().insert(tunnel);
    *response.headers_mut() = headers::copy_end_to_end(response.headers());
    tunnel::add_upgrade_headers(response.headers_mut());
    Ok(response.map(|_| Body::empty()))
}

fn relay_body(
    body: Incoming,
    idle_timeout: Duration,
    permit: FairPermit,
    link: Option<TransferMeter>,
    metrics: Arc<Metrics>,
    stats: TitleStatsHandle,
) -> Body {
    let length = body.size_hint().exact();
    let state = Some((metrics, stats, body, permit, link));
    let chunks = futures_util::stream::unfold(state, move |state| async move {
        let (metrics, stats, mut body, permit, mut link) = state?;
        let frame = tokio::time::timeout(idle_timeout, body.frame()).await.map(Option::transpose);
        let Ok(Ok(frame)) = frame else {
            let error = meter::record_transfer_error(&metrics, TransferError::Truncated).await;
            return Some((Err(error), None));
        };
        let bytes = frame?.into_data().ok()?;
        link.iter_mut().for_each(|link| link.record_bytes(bytes.len()));
        metrics.from_origins.inc_by(bytes.len() as u64);
        let delivered =
            meter::count_delivered_bytes(&metrics, bytes.len(), ByteSource::Origin, None);
        stats.add(CounterDelta { origin_bytes: bytes.len() as u64, ..delivered });
        Some((Ok(Chunk::Memory(bytes)), Some((metrics, stats, body, permit, link))))
    });
    Body::from_stream(chunks, length)
}
