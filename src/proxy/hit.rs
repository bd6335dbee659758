//! Serves stored responses: hit detection, CORS headers and accounting. Also used by `fetch.rs`.
//!
//! An immediate hit is a fresh object whose bytes are available without waiting. It only needs to
//! be sent and counted, so it uses no task or timer.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderMap, StatusCode};

use super::deliver::{self, ObjectPart, ResponseContent, ViewerRequest};
use super::meter::{self, PlaybackStart};
use super::segment_tracker::{self, SegmentTracker};
use crate::cache::{self, Cache, CacheOutcome, ObjectRequest, Requester};
use crate::catalog::{FULL_SPAN, ObjectClass, ObjectClassification};
use crate::coordinator::{self, SegmentRequest, UnitCoordinator, UnitExtent};
use crate::http::cors::CorsHeaders;
use crate::http::{FreshnessState, Head, Key, RangeSpec, Span, conditional};
use crate::media::PlaybackStatus;
use crate::metrics::{ByteSource, Metrics};
use crate::policy::PlaybackStep;
use crate::prefetch::PrefetchService;
use crate::route::AuthorizedRequest;
use crate::stats::{CounterDelta, TitleName};
use crate::store::{Chunk, StoreHit};
use crate::util::clock;

pub(super) struct HitServer {
    pub cache: Arc<Cache>,
    pub coordinator: Arc<UnitCoordinator>,
    pub prefetch: Arc<PrefetchService>,
    pub metrics: Arc<Metrics>,
}

/// A request whose response is about to be sent.
pub(super) struct ServedRequest<'a> {
    pub access: &'a AuthorizedRequest,
    pub headers: &'a HeaderMap,
    pub classification: &'a ObjectClassification,
    pub segment: Option<&'a SegmentRequest>,
}

pub(super) struct CacheHit {
    stored: StoreHit,
    range_spec: RangeSpec,
    site_cors: Option<Arc<CorsHeaders>>,
    /// The timestamp at which the stored response was checked for freshness.
    checked_at: Instant,
}

impl HitServer {
    /// Looks up an immediate hit, with no side effects.
    pub fn find_immediate_hit(
        &self,
        access: &AuthorizedRequest,
        viewer: ViewerRequest,
        received_at: Instant,
    ) -> Option<(CacheHit, ObjectClassification)> {
        let (mut range_spec, now) = (viewer.parse_range_spec(), clock::to_epoch_ms(received_at));
        let mut stored = self.cache.peek_response(access, viewer.headers, range_spec, now)?;
        if range_spec != RangeSpec::Whole
            && !conditional::is_range_applicable(viewer.headers, &stored.head)
        {
            range_spec = RangeSpec::Whole;
            stored = self.cache.peek_response(access, viewer.headers, range_spec, now)?;
        }
        let (head, classification) =
            (&stored.head, self.coordinator.titles.classify_request(access, range_spec));
        let may_rewrite = || access.context.may_change_manifests();
        let is_manifest = || coordinator::is_probable_manifest(head);
        let needs_async_work = match &classification.class {
            ObjectClass::Unknown => {
                (may_rewrite() && is_manifest())
                    || (!stored.claimed && (is_manifest() || !self.prefetch.manifests.is_idle()))
            }
            ObjectClass::Manifest(_) => may_rewrite(),
            ObjectClass::Opening(opening, _) => opening.is_pending || !stored.claimed,
            _ => false,
        };
        // A redirect's `Location` may need the viewer's token.
        let needs_token = head.status.is_redirection() && may_rewrite();
        if needs_async_work
            || needs_token
            || head.variant.is_restricted()
            || classification.lacks_index
            || may_have_grown(head, stored.span.as_ref())
            || !is_servable(head, &classification, now)
        {
            return None;
        }
        let site_cors = self.get_site_cors(viewer, classification.title, head)?;
        Some((CacheHit { stored, range_spec, site_cors, checked_at: received_at }, classification))
    }

    /// Looks up the response to a `HEAD`, for which any stored part of the object suffices.
    pub async fn find_head_hit(
        &self,
        request: &ObjectRequest,
        viewer: ViewerRequest<'_>,
    ) -> Option<CacheHit> {
        let stored = self.cache.find_response(request, &request.headers, RangeSpec::Whole).await?;
        let (head, checked_at) = (&stored.head, Instant::now());
        if !is_servable(head, &request.classification, clock::to_epoch_ms(checked_at))
            || !self.cache.passes_header_check(request, head).await
        {
            return None;
        }
        let site_cors = self.get_site_cors(viewer, request.title(), head)?;
        Some(CacheHit { stored, range_spec: RangeSpec::Whole, site_cors, checked_at })
    }

    /// The CORS headers that replace those of `head` for the viewer's site, if any do. The outer
    /// `None` means that the origin must be probed for them.
    pub fn get_site_cors(
        &self,
        viewer: ViewerRequest,
        title: Key,
        head: &Head,
    ) -> Option<Option<Arc<CorsHeaders>>> {
        let Some(site) = deliver::get_unknown_cors_site(viewer, head) else { return Some(None) };
        self.cache.cors().get(site, title, head).map(Some)
    }

    /// Counts an immediate hit of a `GET`, whose response body has `byte_count` bytes.
    pub fn record_hit(
        &self,
        hit: &CacheHit,
        classification: &ObjectClassification,
        access: &AuthorizedRequest,
        headers: &HeaderMap,
        byte_count: usize,
        playback: PlaybackStatus,
    ) {
        let (StoreHit { head, span, claimed, .. }, range_spec) = (&hit.stored, hit.range_spec);
        let (coordinator, class, origin) =
            (&self.coordinator, &classification.class, access.context.route().index);
        let is_cold = self.prefetch.prefetcher.tracker.record_use(head.key, range_spec);
        let viewed = match (class, head.length) {
            _ if !coordinator::is_view(class, range_spec) => None,
            // An unclassified object that a unit claims in the store is a standalone unit.
            (ObjectClass::Unknown, Some(length)) if *claimed && head.status == StatusCode::OK => {
                Some(coordinator.build_standalone_extent(head.key, length, origin))
            }
            _ => coordinator.find_extent(class, head, origin),
        };
        viewed
            .iter()
            .for_each(|extent| _ = Requester::Viewer.count_request(coordinator, extent, true));
        let tracker =
            SegmentTracker::start_tracking(coordinator, access, headers, class, range_spec);
        let segment = tracker.as_ref().map(|tracker| &tracker.segment_request);
        let request = ServedRequest { access, headers, classification, segment };
        self.offer_stored_copy(&request, head, viewed.as_ref(), *claimed);
        let source = if is_cold { ByteSource::Origin } else { ByteSource::Store };
        let build_request = || {
            let (access, found) = (access.clone(), classification.clone());
            Arc::new(ObjectRequest::new(access, headers, range_spec, found, Requester::Viewer))
        };
        let start = PlaybackStart::new(hit.checked_at, source, viewed.is_some());
        let start = self.record_playback(&request, start, is_cold, build_request);
        let (stats, title) = (self.cache.title_stats(), classification.title);
        let count = |delta| stats.add(TitleName::from_request(access, title), delta);
        let segment =
            tracker.as_ref().filter(|_| byte_count > 0).and_then(SegmentTracker::get_progress);
        let delivered =
            meter::count_delivered_bytes(&self.metrics, byte_count, ByteSource::Store, start);
        count(CounterDelta { segment, playback, ..delivered });
        if let Some(mut tracker) = tracker {
            let end = span.as_ref().map_or(0, |span| span.start + byte_count as u64);
            tracker.advance_offset(coordinator, access, head, end, count);
        }
    }

    /// Submits the `viewed` unit and the requested segment for admission, since a stored copy may
    /// qualify again. `is_claimed` is true if a unit is known to claim the object.
    pub fn offer_stored_copy(
        &self,
        request: &ServedRequest,
        head: &Head,
        viewed: Option<&UnitExtent>,
        is_claimed: bool,
    ) {
        if let Some(extent) = viewed.filter(|_| !is_claimed) {
            let offset = request.classification.class.part().map_or(0, |part| part.span.start);
            self.coordinator.admit_unclaimed_unit(extent, request.access.key(), offset);
        }
        if let Some(segment) = request.segment.filter(|it| !(is_claimed && it.span == FULL_SPAN)) {
            self.coordinator.segments.admit_stored_segment(request.access, segment, head);
        }
    }

    /// Reports the requested segment to read-ahead, and returns `start` if the request starts a
    /// unit or a playback session. `is_cold` is true if no node had the segment cached.
    pub fn record_playback(
        &self,
        request: &ServedRequest,
        start: PlaybackStart,
        is_cold: bool,
        build_request: impl FnOnce() -> Arc<ObjectRequest>,
    ) -> Option<PlaybackStart> {
        let ServedRequest { access, headers, classification, segment } = *request;
        let step = match (segment, &classification.class) {
            (Some(segment), _) => {
                self.prefetch.read_ahead.handle_request(segment, is_cold, build_request);
                segment.step
            }
            _ if !start.is_unit_start => return None,
            // Without a segment index, a playback session start is inferred from opening views.
            (None, ObjectClass::Opening(opening, _)) => {
                let viewer = segment_tracker::compute_viewer_id(access, headers);
                self.coordinator.segments.record_opening_view(
                    viewer,
                    classification.title,
                    opening.id,
                )
            }
            (None, _) => PlaybackStep::Start,
        };
        let is_session_start = step == PlaybackStep::Start;
        (start.is_unit_start || is_session_start)
            .then_some(PlaybackStart { is_session_start, ..start })
    }
}

impl<'a> ServedRequest<'a> {
    pub fn new(request: &'a ObjectRequest, headers: &'a HeaderMap) -> Self {
        let (classification, segment) = (&request.classification, request.segment_request.as_ref());
        Self { access: request, headers, classification, segment }
    }
}

impl CacheHit {
    pub fn to_delivery(&self) -> ResponseContent<'_, '_> {
        let StoreHit { head, span, .. } = &self.stored;
        ResponseContent::ObjectPart {
            object: ObjectPart { head, range_spec: self.range_spec, span: span.as_ref() },
            age: Some(head.freshness.age(clock::to_epoch_ms(self.checked_at))),
            site_cors: self.site_cors.as_deref(),
            via: None,
            outcome: CacheOutcome::Hit { stale: false },
        }
    }

    /// All requested bytes; `None` if some are in another block or must be read from disk first.
    pub fn body(&self) -> Option<Chunk> {
        let (span, first) =
            (self.stored.span.as_ref()?, self.stored.first.clone().unwrap_or_default());
        (first.len() as u64 == span.end - span.start).then_some(first)
    }
}

/// Whether `head` is fresh, and needs no substitution of tokens.
fn is_servable(head: &Head, classification: &ObjectClassification, now: u64) -> bool {
    let ObjectClassification { not_before, assumed_not_before, .. } = *classification;
    cache::get_freshness_state(head, not_before, assumed_not_before, now) == FreshnessState::Fresh
        && head.reflection.placeholders().is_empty()
}

/// Whether a file with an assumed TTL may have grown, as the requested range is past its end.
pub(super) fn may_have_grown(head: &Head, span: Option<&Span>) -> bool {
    span.is_none() && !head.freshness.explicit
}
