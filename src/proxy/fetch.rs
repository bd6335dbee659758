//! The pipeline's step for a cacheable request that is not an immediate hit: serves it from the
//! disk, a fill or a sibling.

use std::sync::Arc;
use std::time::Instant;

use http::{Method, Response, StatusCode};

use super::Body;
use super::bitrate_limit::{BitrateLimiter, LimitDecision};
use super::deliver::{self, ObjectPart, ResponseContent, ViewerRequest};
use super::hit::{self, HitServer, ServedRequest};
use super::meter::{self, PlaybackStart, ViewerMetering};
use super::response_head::ResponseHead;
use super::rewrite::rewrite_manifest;
use super::segment_tracker::SegmentTracker;
use super::status::CacheStatusWriter;
use super::token_propagation::TokenPropagator;
use crate::cache::{Cache, CacheResponse, ObjectRequest, Requester};
use crate::catalog::{FULL_SPAN, ObjectClass, ObjectClassification};
use crate::coordinator::{self, UnitCoordinator};
use crate::http::failure::Failure;
use crate::http::{ForwardReason, MissCause, RangeSpec, conditional};
use crate::media::{ContentGuess, PlaybackStatus, guess_content, limits};
use crate::metrics::{ByteSource, LabeledCounters, Metrics};
use crate::prefetch::PrefetchService;
use crate::route::{AuthorizedRequest, PresentedRequest};
use crate::stats::CounterDelta;
use crate::util::clock;

pub(super) struct ObjectFetcher {
    pub cache: Arc<Cache>,
    pub prefetch: Arc<PrefetchService>,
    pub coordinator: Arc<UnitCoordinator>,
    pub metrics: Arc<Metrics>,
    pub hits: HitServer,
    pub misses: LabeledCounters,
    pub status: CacheStatusWriter,
    pub bitrate_limiter: BitrateLimiter,
}

pub(super) enum FetchOutcome {
    Response(Box<Response<Body>>),
    /// The request must bypass the cache and be forwarded to the origin.
    Pass(ForwardReason),
}

impl ObjectFetcher {
    /// Serves a viewer's `GET` or `HEAD` request.
    pub async fn serve_viewer(
        &self,
        access: &AuthorizedRequest,
        presented: PresentedRequest<'_>,
        received_at: Instant,
        playback: PlaybackStatus,
    ) -> Result<FetchOutcome, Failure> {
        let viewer = ViewerRequest::from_routed(access, presented.method, presented.headers);
        let (range_spec, is_get) = (viewer.parse_range_spec(), viewer.method == Method::GET);
        let found = self.classify_request(access, range_spec).await;
        let (coordinator, headers) = (&self.coordinator, viewer.headers);
        let track = || {
            SegmentTracker::start_tracking(coordinator, access, headers, &found.class, range_spec)
        };
        let tracker = is_get.then(track).flatten();
        let segment = tracker.as_ref().map(|tracker| tracker.segment_request.clone());
        let request =
            ObjectRequest::new(access.clone(), headers, range_spec, found, Requester::Viewer);
        let request = Arc::new(request.with_segment_request(segment));
        if is_get && playback != PlaybackStatus::default() {
            let count = CounterDelta { playback, ..CounterDelta::default() };
            self.cache.title_stats().add(request.title_name.clone(), count);
        }
        let is_manifest = matches!(request.class(), ObjectClass::Manifest(_))
            || guess_content(access.path(), None) == ContentGuess::Manifest;
        let rewrites = is_manifest && access.context.may_change_manifests();
        let pass = |reason, cause| Ok(FetchOutcome::Pass(ForwardReason { reason, cause }));
        if is_get || rewrites {
            let building = self.build_response(&request, presented, tracker, rewrites, received_at);
            return match building.await {
                // A growing file's ranges have an unknown total length, so bypass the cache.
                Err(Failure::WrongRange) => Ok(FetchOutcome::Pass(ForwardReason::BYPASS)),
                // The origin rejected the viewer's headers: bypass the cache to relay its error.
                Err(Failure::NotCached) if !request.only_if_cached => {
                    pass("request", MissCause::Credentials)
                }
                result => Ok(FetchOutcome::Response(result?.into())),
            };
        }
        match self.hits.find_head_hit(&request, viewer).await {
            Some(hit) => {
                self.metrics.requests[ByteSource::Store].inc();
                let limit = self.bitrate_limiter.decide_limit(&request, RangeSpec::Whole).await;
                let head = self.build_head(&request, viewer, hit.to_delivery(), limit);
                Ok(FetchOutcome::Response(head.into_response(Body::empty).into()))
            }
            None if request.only_if_cached => Err(Failure::NotCached),
            None => pass("uri-miss", MissCause::Method),
        }
    }

    /// The head of a response from the cache, with the bitrate `limit`.
    fn build_head<'a>(
        &self,
        access: &AuthorizedRequest,
        viewer: ViewerRequest,
        delivery: ResponseContent<'a, '_>,
        limit: LimitDecision,
    ) -> ResponseHead<'a> {
        let mut head = deliver::build_viewer_head(viewer, delivery, &self.status);
        self.bitrate_limiter.announce_limit(limit, &mut head, access, &self.status);
        head
    }

    async fn build_response(
        &self,
        request: &Arc<ObjectRequest>,
        presented: PresentedRequest<'_>,
        tracker: Option<SegmentTracker>,
        rewrites: bool,
        received_at: Instant,
    ) -> Result<Response<Body>, Failure> {
        let viewer = ViewerRequest::from_routed(request, presented.method, presented.headers);
        let mut range_spec = if rewrites { RangeSpec::Whole } else { request.range_spec };
        let mut reply = self.fetch_object(request, range_spec).await?;
        let is_cached = reply.outcome.origin().is_none();
        if is_cached
            && hit::may_have_grown(&reply.head, reply.span.as_ref())
            && !request.only_if_cached
        {
            request.raise_assumed_not_before(clock::now());
            reply = self.fetch_object(request, range_spec).await?;
        }
        let rewrites = rewrites
            || (request.context.may_change_manifests()
                && coordinator::is_probable_manifest(&reply.head));
        if range_spec != RangeSpec::Whole
            && (rewrites || !conditional::is_range_applicable(viewer.headers, &reply.head))
        {
            range_spec = RangeSpec::Whole;
            if reply.span != reply.head.resolve_range(range_spec) {
                reply = self.cache.get_response(request, range_spec).await?.with_outcome_of(reply);
            }
        }
        let is_small =
            reply.head.length.is_none_or(|length| length <= limits::MAX_MANIFEST_BYTES as u64);
        let propagator = || TokenPropagator::from_request(request, presented);
        let mut rewritten = None;
        if rewrites && is_small && reply.head.status == StatusCode::OK {
            let (limiter, prefetch) = (&self.bitrate_limiter, &self.prefetch);
            let rewriting = rewrite_manifest(request, &mut reply, limiter, prefetch, propagator());
            rewritten = Some(rewriting.await?);
        }
        if let Some(propagator) = reply.head.status.is_redirection().then(propagator).flatten() {
            propagator.apply_to_redirect(&mut Arc::make_mut(&mut reply.head).headers);
        }

        let CacheResponse { head, span, cursor, outcome, via, .. } = reply;
        let site_cors = match self.hits.get_site_cors(viewer, request.title(), &head) {
            Some(site_cors) => site_cors,
            None => self.cache.cors().fetch_headers(request, &head).await,
        };
        let source = outcome.source();
        let is_direct = source == ByteSource::Origin && via.is_none();
        let age = Some(head.freshness.age(clock::now())).filter(|age| *age > 0 || !is_direct);
        let object = ObjectPart { head: &head, range_spec, span: span.as_ref() };
        let (site_cors, via) = (site_cors.as_deref(), via.as_ref());
        let delivery = ResponseContent::ObjectPart { object, age, site_cors, via, outcome };
        self.metrics.requests[source].inc();
        outcome.miss_cause().inspect(|miss| self.misses.increment_label(miss.label()));
        let decision = self.bitrate_limiter.decide_limit(request, range_spec).await;
        let response = self.build_head(request, viewer, delivery, decision);
        let stats = self.cache.title_stats().create_handle(request.title_name.clone());
        Ok(response.into_response(|| match rewritten {
            Some(text) => {
                stats.add(meter::count_delivered_bytes(&self.metrics, text.len(), source, None));
                Body::from_bytes(text)
            }
            None => {
                let is_view = request.counted.get().is_some()
                    && coordinator::is_view(request.class(), range_spec);
                let source = if request.is_cold() { ByteSource::Origin } else { source };
                let segment =
                    request.segment_request.as_ref().filter(|_| head.status == StatusCode::OK);
                if segment.is_some() {
                    let segment = tracker.as_ref().and_then(SegmentTracker::get_progress);
                    stats.add(CounterDelta { segment, ..CounterDelta::default() });
                }
                // The start of this range may have been stored by the preceding range's fill.
                let is_cold = source == ByteSource::Origin
                    || segment.is_some_and(|it| {
                        it.span != FULL_SPAN && !self.cache.has_span(head.key, &it.span)
                    });
                let served =
                    ServedRequest { segment, ..ServedRequest::new(request, viewer.headers) };
                let start = PlaybackStart::new(received_at, source, is_view);
                let start = self.hits.record_playback(&served, start, is_cold, || request.clone());
                let body_tracker = tracker.and_then(|tracker| {
                    tracker.into_body_tracker(&self.coordinator, request, &head, &cursor.span)
                });
                let metering = Some(ViewerMetering { start, body_tracker, stats });
                let body = meter::build_metered_body(cursor, metering, self.metrics.clone());
                self.bitrate_limiter.pace_body(body, decision, request, outcome, via.is_some())
            }
        }))
    }

    /// Gets a response for a viewer or a sibling, and triggers prefetch, counting and admission.
    pub async fn fetch_object(
        &self,
        request: &Arc<ObjectRequest>,
        range_spec: RangeSpec,
    ) -> Result<CacheResponse, Failure> {
        let prefetcher = &self.prefetch.prefetcher;
        request.set_cold(prefetcher.tracker.record_use(request.key(), range_spec));
        prefetcher.fetch_opening(request);
        let reply = self.cache.get_response(request, range_spec).await?;
        let (head, is_stored) = (&reply.head, reply.outcome.source() == ByteSource::Store);
        if request.requester.is_for_viewer() && !self.cache.passes_header_check(request, head).await
        {
            return Err(Failure::NotCached);
        }
        let extent =
            head.is_storable().then(|| request.count_request(&self.coordinator, head)).flatten();
        if is_stored {
            let is_view = request.requester.is_for_viewer()
                && coordinator::is_view(request.class(), range_spec);
            let served = ServedRequest::new(request, &request.headers);
            self.hits.offer_stored_copy(&served, head, extent.as_ref().filter(|_| is_view), false);
        }
        self.prefetch.handle_response(request, head, is_stored);
        Ok(reply)
    }

    /// Classifies `access`. For an unknown object, first waits for pending manifest parses.
    pub async fn classify_request(
        &self,
        access: &AuthorizedRequest,
        range_spec: RangeSpec,
    ) -> ObjectClassification {
        let found = self.coordinator.titles.classify_request(access, range_spec);
        if matches!(found.class, ObjectClass::Unknown)
            && self.prefetch.manifests.wait_for_pending_parses().await
        {
            return self.coordinator.titles.classify_request(access, range_spec);
        }
        found
    }
}
