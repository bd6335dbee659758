//! Prefetches the remaining parts of a cold opening, and single spans.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SetOnce};

use super::demand::DemandTracker;
use super::evidence::SpeculationGuard;
use super::manifests::ManifestReader;
use super::speculation::DemandSource;
use super::tracker::{PrefetchReason, PrefetchTracker};
use crate::cache::{Cache, ObjectRequest, Requester};
use crate::catalog::{FULL_SPAN, ObjectClass, Opening, PartRole};
use crate::config::Config;
use crate::coordinator::UnitCoordinator;
use crate::http::{Key, RangeSpec, Span};
use crate::metrics::Metrics;
use crate::policy::{RouteSource, UnitId};
use crate::store::Store;
use crate::util::clock;

/// The maximum size of one prefetch, in bytes.
pub(super) const MAX_PREFETCH_BYTES: u64 = 32 << 20;
/// The maximum number of prefetched parts per opening.
const MAX_PREFETCH_PARTS: usize = 64;
/// The maximum number of openings that are prefetched concurrently.
const MAX_OPENINGS: usize = 1024;

pub(crate) struct Prefetcher {
    pub(super) cache: Arc<Cache>,
    pub(super) store: Arc<Store>,
    pub(super) coordinator: Arc<UnitCoordinator>,
    pub(super) guard: Arc<SpeculationGuard>,
    manifests: Arc<ManifestReader>,
    fetch_permits: Semaphore,
    /// The openings being prefetched. Each signal is set once a viewer's request has a response.
    openings: Mutex<HashMap<UnitId, Arc<SetOnce<()>>>>,
    pub tracker: PrefetchTracker,
    pub demand: DemandTracker,
}

impl Prefetcher {
    pub(super) fn new(
        config: &Config,
        cache: Arc<Cache>,
        store: Arc<Store>,
        coordinator: Arc<UnitCoordinator>,
        metrics: Arc<Metrics>,
        guard: Arc<SpeculationGuard>,
        manifests: Arc<ManifestReader>,
    ) -> Self {
        Self {
            fetch_permits: Semaphore::new(config.prefetch.concurrency),
            openings: Mutex::default(),
            tracker: PrefetchTracker::new(store.clone(), metrics),
            demand: DemandTracker::new(),
            cache,
            store,
            coordinator,
            guard,
            manifests,
        }
    }

    /// On a viewer's request for an opening's first object or first media, prefetches the other
    /// parts. Only a node that caches the unit, or would fetch it from the origin, does so.
    pub fn fetch_opening(self: &Arc<Self>, request: &Arc<ObjectRequest>) {
        let rendition = match request.class() {
            ObjectClass::Opening(opening, Some(index))
                if opening.parts[*index].role == PartRole::Media =>
            {
                Some(opening.id)
            }
            _ => request.segment_request.as_ref().map(|segment| segment.position.rendition),
        };
        if rendition.and_then(|id| self.guard.is_uniform(id, request.name())) == Some(false) {
            self.cache.prefetch_backoff().record_insertions(request);
        }
        self.start_opening(request, false);
    }

    /// Starts prefetching an opening. `has_response` means `request` has a recorded response.
    pub(super) fn start_opening(
        self: &Arc<Self>,
        request: &Arc<ObjectRequest>,
        has_response: bool,
    ) {
        let ObjectClass::Opening(opening, Some(index)) = request.class() else { return };
        let start = request.range_spec.bounds().map(|span| span.start);
        let is_first = opening.parts[..*index].iter().all(|part| part.role == PartRole::Manifest)
            && start.is_some_and(|start| start <= opening.parts[*index].span.start);
        let starts_opening = is_first || request.is_view();
        if !starts_opening
            || !request.requester.is_for_viewer()
            || request.is_personal()
            || request.only_if_cached
            || !request.context.config().prefetch.enabled
        {
            return;
        }
        let is_next_hop_origin = || {
            let route = self.coordinator.select_route(request.class(), request.key());
            route.source == RouteSource::Origin && route.if_held.is_empty()
        };
        if !(self.coordinator.is_cached(opening.id) || is_next_hop_origin()) {
            if self.guard.may_be_prefetched(opening) {
                self.cache.prefetch_backoff().record_sibling_prefetch(request, opening.id);
            }
            return;
        }
        let mut openings = self.openings.lock();
        let is_full = openings.len() >= MAX_OPENINGS;
        let response = match openings.entry(opening.id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(_) if is_full => return,
            Entry::Vacant(entry) => {
                let response = entry.insert(Arc::default());
                let (prefetcher, viewer) = (self.clone(), request.clone());
                let (opening, requested_index, signal) =
                    (opening.clone(), *index, response.clone());
                tokio::spawn(async move {
                    prefetcher
                        .prefetch_remaining_parts(&viewer, &opening, requested_index, &signal)
                        .await;
                    prefetcher.openings.lock().remove(&opening.id);
                });
                response
            }
        };
        if has_response {
            _ = response.set(());
        }
    }

    /// Fetches the parts needed for the first frame with the full backhaul bandwidth, then the
    /// remaining parts in parallel. Each response predicts whether later parts are storable.
    async fn prefetch_remaining_parts(
        &self,
        viewer: &ObjectRequest,
        opening: &Opening,
        requested_index: usize,
        response: &SetOnce<()>,
    ) {
        let first_media = opening.parts.iter().position(|part| part.view_offset.is_some());
        let first_media = first_media.unwrap_or(0).max(requested_index);
        let requested_end = viewer.range_spec.bounds().map_or(u64::MAX, |span| span.end);
        let is_allowed = |index: usize| {
            // Reread the opening, as the catalog has part lengths from more recent responses.
            let current = self.coordinator.titles.get_opening(opening.id);
            let current = current.as_deref().unwrap_or(opening);
            current.parts.get(index).is_some_and(|part| part.key == opening.parts[index].key)
                && self.guard.allows_part(current, index, DemandSource::CurrentViewer)
        };
        let prefetch = async |index: usize| {
            let part = &opening.parts[index];
            let start = if index == requested_index { requested_end } else { part.span.start };
            if start < part.span.end && is_allowed(index) {
                let (name, span) = (part.name.clone(), start..part.span.end);
                self.prefetch_span(viewer, name, span, PrefetchReason::Opening).await;
            }
        };
        // The wait needs a timeout: the viewer may disconnect, or its request may fail.
        let timeout = viewer.origin_timeout();
        let wait_for_response = async |index: usize| {
            let has_response = tokio::time::timeout(timeout, response.wait()).await.is_ok();
            if opening.parts[index].span == FULL_SPAN {
                self.cache.wait_for_fill(opening.parts[index].key).await;
            }
            has_response
        };

        if !is_allowed(first_media) {
            // Only the segment index shows whether the rendition has inserted ads.
            self.manifests.load_index(opening.title, viewer).await;
        }
        if !is_allowed(first_media) && !wait_for_response(requested_index).await {
            return;
        }
        join_all((requested_index..=first_media).take(MAX_PREFETCH_PARTS).map(&prefetch)).await;
        if wait_for_response(first_media).await {
            let remaining = (first_media + 1..opening.parts.len()).take(MAX_PREFETCH_PARTS);
            join_all(remaining.map(&prefetch)).await;
        }
    }

    /// Fetches `span` of `name` unless that is unnecessary. Returns false if the fetch failed.
    pub(super) async fn prefetch_span(
        &self,
        viewer: &ObjectRequest,
        name: Arc<str>,
        span: Span,
        reason: PrefetchReason,
    ) -> bool {
        let key = Key::from_name(&name);
        let is_fresh = || {
            self.store.get_fresh_period(key, &span).is_some_and(|period| {
                period.start >= viewer.not_before() && period.end > clock::now()
            })
        };
        let is_unnecessary = || {
            span.is_empty()
                || self.cache.is_unshareable(key)
                || self.cache.prefetch_backoff().is_backing_off(viewer)
                || is_fresh()
                || (span == FULL_SPAN && self.cache.is_filling(key))
        };
        if is_unnecessary() {
            return true;
        }
        let range_spec = RangeSpec::from_span(span.clone());
        let Ok(request) =
            self.cache.build_internal_request(&name, range_spec, Requester::Prefetch, Some(viewer))
        else {
            return false;
        };
        let reason =
            if request.class().part().is_some() { PrefetchReason::Opening } else { reason };
        if !self.tracker.try_start_prefetch(key, &span, reason) {
            return true;
        }
        let _permit = self.fetch_permits.acquire().await;
        let fetched = match is_unnecessary() {
            true => Some(Default::default()),
            false => self.guard.fetch_and_record_response(request, MAX_PREFETCH_BYTES).await,
        };
        let is_success = fetched.is_some();
        self.tracker.finish_prefetch(key, &span, fetched.unwrap_or_default());
        is_success
    }
}
