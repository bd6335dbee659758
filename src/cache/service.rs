//! The cache's public interface, and the construction of its components.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use foldhash::HashSet;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use super::body_digests::BodyDigests;
use super::content_rules::ContentRules;
use super::cors::CorsCache;
use super::cursor::{CursorSource, FetchedBytes, ObjectCursor};
use super::fill::{FillContext, FillRegistry};
use super::header_check::{AccessScope, HeaderChecks, HeaderProber, ProbedAccess};
use super::hit_for_miss::HitForMiss;
use super::invalidation::CacheInvalidator;
use super::lookup::{CacheLookup, CacheResponse, LookupSource};
use super::observer::FillObserver;
use super::origin_client::OriginClient;
use super::prefetch_backoff::PrefetchBackoff;
use super::public_objects::PublicObjects;
use super::request::{ObjectRequest, Requester};
use super::unvalidated_ranges::UnvalidatedRanges;
use crate::cluster::rpc::SiblingRpc;
use crate::cluster::{Cluster, wire};
use crate::coordinator::{MAX_STANDALONE_UNIT_BYTES, SegmentRequest, UnitCoordinator};
use crate::http::failure::Failure;
use crate::http::{Head, Key, MissCause, RangeSpec, Span};
use crate::metrics::Metrics;
use crate::policy::PlaybackStep;
use crate::route::{self, AuthorizedRequest, LiveConfig, RequestId, RoutedRequest};
use crate::stats::TitleStats;
use crate::store::{LookupResult, Store, StoreHit};
use crate::upstream::Upstream;
use crate::util::fair_share::FairPermit;
use crate::util::{TtlMap, clock};

const MISS_CAUSE_TTL: Duration = Duration::from_hours(1);

pub(crate) struct Cache {
    config: Arc<LiveConfig>,
    store: Arc<Store>,
    coordinator: Arc<UnitCoordinator>,
    metrics: Arc<Metrics>,
    title_stats: Arc<TitleStats>,
    fills: Arc<FillRegistry>,
    fill_context: Arc<FillContext>,
    hit_for_miss: Arc<HitForMiss>,
    unvalidated_ranges: Arc<UnvalidatedRanges>,
    prefetch_backoff: Arc<PrefetchBackoff>,
    cors: Arc<CorsCache>,
    header_checks: Arc<HeaderChecks>,
    invalidator: Arc<CacheInvalidator>,
    /// The cause of each object's recurring misses. Used only by `explain`.
    misses: TtlMap<Key, MissCause>,
}

/// An RPC that queries which of the listed byte ranges a node has cached, fresh or stale.
#[derive(Serialize, Deserialize)]
pub(crate) struct CachedSpansRequest(pub Vec<(Key, Span)>);

impl SiblingRpc for CachedSpansRequest {
    type Response = Vec<bool>;

    const ROUTE: &str = wire::HOLDINGS;
}

impl Cache {
    #[expect(clippy::too_many_arguments, reason = "one argument for each dependency")]
    pub fn new(
        config: Arc<LiveConfig>,
        store: Arc<Store>,
        coordinator: Arc<UnitCoordinator>,
        cluster: Arc<Cluster>,
        upstream: Arc<Upstream>,
        metrics: Arc<Metrics>,
        title_stats: Arc<TitleStats>,
        rules: Arc<dyn ContentRules>,
    ) -> Self {
        let fills = Arc::new(FillRegistry::new(&config.get().limits, &metrics));
        let hit_for_miss = Arc::new(HitForMiss::new());
        let unvalidated_ranges = Arc::new(UnvalidatedRanges::new());
        let prefetch_backoff = Arc::new(PrefetchBackoff::new());
        let origin = Arc::new(OriginClient {
            upstream,
            metrics: metrics.clone(),
            title_stats: title_stats.clone(),
            prefetch_backoff: prefetch_backoff.clone(),
        });
        let cors = Arc::new(CorsCache::new(origin.clone(), fills.clone()));
        let prober =
            HeaderProber { origin: origin.clone(), fills: fills.clone(), rules: rules.clone() };
        let header_checks = Arc::new(HeaderChecks::new(prober, cluster.clone()));
        let invalidator = Arc::new(CacheInvalidator::new(
            &store,
            &cluster,
            &fills,
            &hit_for_miss,
            &unvalidated_ranges,
        ));
        let fill_context = Arc::new(FillContext {
            store: store.clone(),
            coordinator: coordinator.clone(),
            cluster,
            origin,
            rules,
            fills: fills.clone(),
            hit_for_miss: hit_for_miss.clone(),
            unvalidated_ranges: unvalidated_ranges.clone(),
            prefetch_backoff: prefetch_backoff.clone(),
            cors: cors.clone(),
            header_checks: header_checks.clone(),
            invalidator: invalidator.clone(),
            public_objects: PublicObjects::new(),
            body_digests: BodyDigests::new(),
            etag_mismatch_until: std::array::from_fn(|_| 0.into()),
            observer: OnceLock::new(),
        });
        Self {
            config,
            store,
            coordinator,
            metrics,
            title_stats,
            fills,
            fill_context,
            hit_for_miss,
            unvalidated_ranges,
            prefetch_backoff,
            cors,
            header_checks,
            invalidator,
            misses: TtlMap::new(MISS_CAUSE_TTL),
        }
    }

    /// Sets the fill observer. The reference is weak, since the observer references this cache.
    pub fn set_observer(&self, observer: Weak<dyn FillObserver>) {
        self.fill_context.set_observer(observer);
    }

    pub fn title_stats(&self) -> &Arc<TitleStats> {
        &self.title_stats
    }

    pub fn cors(&self) -> &Arc<CorsCache> {
        &self.cors
    }

    pub fn invalidator(&self) -> &CacheInvalidator {
        &self.invalidator
    }

    pub fn prefetch_backoff(&self) -> &PrefetchBackoff {
        &self.prefetch_backoff
    }

    /// A stored response, fresh or stale, if the lookup needs no disk I/O.
    pub fn peek_response(
        &self,
        access: &AuthorizedRequest,
        request: &http::HeaderMap,
        range_spec: RangeSpec,
        now: u64,
    ) -> Option<StoreHit> {
        let can_receive = |head: &Head| access.can_receive_response(head, request);
        match self.store.lookup(access.key(), range_spec, now, can_receive) {
            LookupResult::StoreHit(found) => Some(found),
            LookupResult::Missing | LookupResult::ColdBlock(_) => None,
        }
    }

    /// Like [`Self::peek_response`], but reads from disk if necessary.
    pub async fn find_response(
        &self,
        access: &AuthorizedRequest,
        request: &http::HeaderMap,
        range_spec: RangeSpec,
    ) -> Option<StoreHit> {
        let leaking_version = OnceLock::new();
        let found = self.store.find_object(access.key(), range_spec, |head| {
            if access.tokens().may_leak_in_response(head) {
                leaking_version.get_or_init(|| head.version.id);
            }
            access.can_receive_response(head, request)
        });
        let found = found.await;
        // Remove a version that may contain a viewer's token, since it will never be served.
        if let Some(version) = leaking_version.get() {
            self.store.remove(access.key(), Some(*version)).await;
            self.coordinator.titles.clear_digest(access.key());
        }
        found
    }

    /// Returns a response from the store, a fill in flight or a new fill.
    pub async fn get_response(
        self: &Arc<Self>,
        request: &Arc<ObjectRequest>,
        range_spec: RangeSpec,
    ) -> Result<CacheResponse, Failure> {
        self.create_lookup(request, range_spec).run().await
    }

    /// This node's copy of a whole object, fresh or stale. Sends no upstream request.
    pub async fn get_stored_copy(
        self: &Arc<Self>,
        request: &Arc<ObjectRequest>,
    ) -> Option<CacheResponse> {
        self.create_lookup(request, RangeSpec::Whole).get_stored_copy().await
    }

    fn create_lookup<'a>(
        self: &'a Arc<Self>,
        request: &'a Arc<ObjectRequest>,
        range_spec: RangeSpec,
    ) -> CacheLookup<'a, Self> {
        CacheLookup {
            source: self,
            store: &self.store,
            hit_for_miss: &self.hit_for_miss,
            header_checks: &self.header_checks,
            unvalidated_ranges: &self.unvalidated_ranges,
            misses: &self.misses,
            request,
            range_spec,
        }
    }

    /// Fetches up to about `limit` bytes into the store, and returns the bytes fetched by source.
    pub async fn fetch_into_store(
        self: &Arc<Self>,
        request: ObjectRequest,
        limit: u64,
    ) -> Option<FetchedBytes> {
        let request = Arc::new(request);
        self.get_response(&request, request.range_spec).await.ok()?.drain_body(limit).await
    }

    /// Builds an internal request that inherits the id, config, headers and tokens of `viewer`.
    pub fn build_internal_request(
        &self,
        name: &str,
        range_spec: RangeSpec,
        requester: Requester,
        viewer: Option<&ObjectRequest>,
    ) -> Result<ObjectRequest, Failure> {
        let (routes, id) = match viewer {
            Some(viewer) => (viewer.context.routes().clone(), viewer.context.id),
            None => (self.config.routes(), RequestId::new()),
        };
        // Inherit from `viewer` only on the same route, so its credentials reach no other origin.
        let route = routes.find_by_name(name).map(|route| route.id);
        let viewer = viewer.filter(|viewer| Some(viewer.object.route) == route);
        let text = viewer.map_or_else(|| name.to_owned(), |viewer| viewer.add_viewer_tokens(name));
        let headers = viewer
            .map_or_else(|| self.cors.build_default_headers(), |viewer| viewer.headers.clone());
        let mut routed = route::route_name(routes, id, &text)?;
        routed.context.inherit_viewer(viewer.and_then(|it| it.context.client_info.clone()), false);
        let access = AuthorizedRequest::new_trusted(routed, &headers);
        let found = self.coordinator.titles.classify_request(&access, range_spec);
        let segment = range_spec
            .bounds()
            .and_then(|span| self.coordinator.titles.locate_segment(&access, span.start));
        let segment = segment.map(|segment| SegmentRequest::new(&segment, PlaybackStep::Other));
        Ok(ObjectRequest::new(access, &headers, range_spec, found, requester)
            .with_segment_request(segment))
    }

    /// Whether `head` is unrestricted, or the origin accepts the headers of `request`.
    pub async fn passes_header_check(&self, request: &ObjectRequest, head: &Head) -> bool {
        // Box the future, so that misses without a header check have a small future.
        !head.variant.is_restricted()
            || Box::pin(self.header_checks.authorize_viewer(request, head)).await
    }

    /// Waits for the result of the header probe of `scope`.
    pub async fn wait_for_header_probe(&self, scope: AccessScope) -> ProbedAccess {
        self.header_checks.wait_for_access(scope).await
    }

    /// Acquires one of the `limits.fills` permits for a request that bypasses the cache.
    pub fn acquire_permit(&self, request: &RoutedRequest) -> Result<FairPermit, Failure> {
        self.fills.acquire_permit(request)
    }

    /// Whether `span` of the object `key` is stored, fresh or stale.
    pub fn has_span(&self, key: Key, span: &Span) -> bool {
        self.store.get_fresh_period(key, span).is_some()
    }

    pub fn is_filling(&self, key: Key) -> bool {
        self.fills.contains(key)
    }

    /// Waits until a fill of `key`, if there is one, has closed.
    pub async fn wait_for_fill(&self, key: Key) {
        self.fills.wait_for_fill(key).await;
    }

    /// Waits until `span` of the object `key` is stored, or the object's current fills have closed.
    /// A fill delivers its last byte before it commits it, and each range may have its own fill.
    pub async fn wait_until_stored(&self, key: Key, span: &Span) {
        let fills = self.fills.list_fills(key).into_iter();
        let (finishing, unfinished): (Vec<_>, Vec<_>) = fills.partition(|fill| fill.is_finishing());
        for fill in finishing {
            fill.wait_until_closed().await;
        }
        for fill in unfinished {
            if !self.has_span(key, span) {
                fill.wait_until_closed().await;
            }
        }
    }

    /// Whether fills use over half of `limits.fills` or `limits.fill_memory`.
    pub fn is_busy(&self) -> bool {
        let limits = &self.config.get().limits;
        self.metrics.fills.get() as usize > limits.fills / 2
            || self.metrics.fill_memory.get() as u64 > limits.fill_memory / 2
    }

    pub(super) fn count_broken_transfer(&self) {
        self.metrics.broken_transfers.inc();
    }

    pub fn is_idle(&self) -> bool {
        self.fills.is_empty()
    }

    /// Whether the origin's latest response for an object could not be shared.
    pub fn is_unshareable(&self, key: Key) -> bool {
        self.hit_for_miss.is_unshareable(key)
    }

    /// The cause of the recent misses of `key`, if they recur.
    pub fn get_miss_cause(&self, key: Key) -> Option<MissCause> {
        self.misses.get(key)
    }

    /// Removes the objects of `urls` and, if there is a `pattern`, all whose names match it.
    /// Returns the number removed. Fills in flight still serve their viewers, but are not stored.
    pub async fn purge(
        &self,
        urls: HashSet<Key>,
        pattern: Option<impl Fn(Key, &str) -> bool + Send + 'static>,
    ) -> usize {
        self.fills.cancel_matching_fills(|key, name| {
            urls.contains(&Key::from_name(name.split(' ').next().unwrap_or_default()))
                || pattern.as_ref().is_some_and(|matches| matches(key, name))
        });
        self.cors.record_purge(clock::now());
        if pattern.is_some() {
            self.header_checks.clear();
        }
        let purging = self.store.run_disk_task(move |store| {
            store.remove_urls(&urls)
                + pattern.map_or(0, |matches| store.remove_matching_objects(matches))
        });
        purging.await.unwrap_or(0)
    }

    /// Cancels every fill in flight, so that each serves only its current readers.
    pub fn cancel_fills(&self) {
        self.fills.cancel_matching_fills(|_, _| true);
    }
}

impl CursorSource for Cache {
    fn store(&self) -> &Arc<Store> {
        &self.store
    }

    fn fill_context(&self) -> &Arc<FillContext> {
        &self.fill_context
    }

    fn reopen(
        self: Arc<Self>,
        request: Arc<ObjectRequest>,
        span: Span,
    ) -> BoxFuture<'static, Result<Option<ObjectCursor>, Failure>> {
        Box::pin(async move {
            let reply = self.get_response(&request, RangeSpec::from_span(span)).await?;
            Ok(reply.delimited.then_some(reply.cursor))
        })
    }
}

impl LookupSource for Cache {
    async fn find_stored_object(
        &self,
        request: &ObjectRequest,
        range_spec: RangeSpec,
    ) -> Option<StoreHit> {
        self.find_response(request, &request.headers, range_spec).await
    }

    fn revalidate_in_background(self: &Arc<Self>, request: &ObjectRequest, stale: &Head) {
        if self.is_filling(request.key()) || request.slice.is_some() || request.only_if_cached {
            return;
        }
        // Revalidate a sibling's request directly at the origin, never through another node.
        let requester = match request.requester {
            Requester::Sibling { .. } => Requester::Move { if_held: Vec::new(), from_origin: true },
            _ => Requester::Revalidation,
        };
        let (name, range_spec) = (request.name(), request.range_spec);
        if let Ok(internal) =
            self.build_internal_request(name, range_spec, requester, Some(request))
        {
            let not_before = stale.freshness.timing.validated.midpoint(clock::now()) + 1;
            let (cache, internal) = (self.clone(), internal.with_not_before(not_before));
            tokio::spawn(async move {
                cache.fetch_into_store(internal, MAX_STANDALONE_UNIT_BYTES).await
            });
        }
    }
}
