//! Reports segment requests to the policy, and claims the later segments that it admits.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use http::StatusCode;
use parking_lot::{Mutex, MutexGuard};

use super::events::{BatchedPolicy, PolicyEvent, release_victims};
use super::{SegmentRequest, SharedCatalog};
use crate::catalog::{FULL_SPAN, Segment};
use crate::http::{Head, Key, Span};
use crate::policy::{
    AdmissionDecision, LaterSegment, PlaybackStep, PolicyEngine, RequestGossip, SegmentPosition,
    SessionTracker, UnitId,
};
use crate::route::RoutedRequest;
use crate::store::Store;
use crate::util::clock;

const SESSION_SHARD_COUNT: usize = 256;

pub(crate) struct SegmentCoordinator {
    policy: Arc<BatchedPolicy>,
    titles: Arc<SharedCatalog>,
    store: Arc<Store>,
    /// Session trackers, sharded by viewer hash and title.
    sessions: Box<[CachePadded<Mutex<SessionTracker>>]>,
}

impl SegmentCoordinator {
    pub(super) fn new(
        policy: Arc<BatchedPolicy>,
        titles: Arc<SharedCatalog>,
        store: Arc<Store>,
    ) -> Self {
        let sessions = (0..SESSION_SHARD_COUNT)
            .map(|_| Mutex::new(SessionTracker::with_shard_count(SESSION_SHARD_COUNT)).into())
            .collect();
        Self { policy, titles, store, sessions }
    }

    /// Claims the segments that were cached before a restart.
    pub(super) fn restore_claims(&self, policy: &mut PolicyEngine) {
        // A byte range's id is not an object key, so it is evicted and readmitted on the next read.
        for id in policy.cached_segments().collect::<Vec<_>>() {
            match self.store.get_name_and_length(Key(id.0)) {
                Some(_) => self.store.set_claims(id.0, &[(Key(id.0), FULL_SPAN)]),
                None => policy.mark_copy_evicted(id),
            }
        }
    }

    /// Counts a request by one of this node's viewers for a segment, from `offset` in its object.
    pub fn record_request(&self, viewer: u64, segment: &Segment, offset: u64) -> SegmentRequest {
        let (now, mut sessions) =
            (clock::now(), self.lock_sessions(viewer, segment.position.title));
        if offset > segment.span.start && sessions.has_begun_segment(viewer, &segment.position, now)
        {
            return SegmentRequest::new(segment, PlaybackStep::Other);
        }
        let step = sessions.classify_request(viewer, &segment.position, now);
        drop(sessions);
        self.policy.push_event(PolicyEvent::SegmentRequest(segment.position, step));
        SegmentRequest::new(segment, step)
    }

    /// Records a view of an opening whose segments are not indexed, as just after a restart, so
    /// that the viewer's next request is not counted as another session start.
    pub fn record_opening_view(
        &self,
        viewer: u64,
        Key(title): Key,
        rendition: UnitId,
    ) -> PlaybackStep {
        let title = UnitId(title);
        let first = SegmentPosition {
            title,
            rendition,
            rank: 0,
            is_main: true,
            position: 0,
            length: 1,
            opening: 1,
        };
        self.lock_sessions(viewer, title).classify_request(viewer, &first, clock::now())
    }

    fn lock_sessions(&self, viewer: u64, title: UnitId) -> MutexGuard<'_, SessionTracker> {
        self.sessions[(viewer ^ title.0) as usize % SESSION_SHARD_COUNT].lock()
    }

    /// The requests of this node's viewers that have not been sent to `sibling`.
    pub fn collect_gossip(&self, sibling: &str) -> RequestGossip {
        self.policy.lock().take_gossip(sibling)
    }

    /// Records a sibling's `gossip`, and the viewer's request that the sibling is forwarding.
    pub fn apply_gossip(&self, gossip: &RequestGossip, segment_request: Option<&SegmentRequest>) {
        let mut policy = self.policy.lock();
        policy.apply_gossip(gossip);
        if let Some(segment_request) =
            segment_request.filter(|segment_request| !segment_request.position.is_in_opening())
        {
            policy.record_sibling_segment_request(&segment_request.position, segment_request.step);
        }
    }

    pub fn later_segment_bytes(&self) -> u64 {
        self.policy.lock().segment_bytes()
    }

    /// Submits the later segments in `bytes`, which are about to be stored, for admission. `known`
    /// is the requested segment, if this node or a sibling has located it.
    pub fn admit_later_segments(
        &self,
        request: &RoutedRequest,
        known: Option<&SegmentRequest>,
        head: &Head,
        bytes: &Span,
    ) {
        let mut offset = bytes.start;
        while offset < bytes.end {
            let locate = || {
                let segment = self.titles.locate_segment(request, offset)?;
                Some(SegmentRequest::new(&segment, PlaybackStep::Other))
            };
            let known = known.filter(|known| known.span.end > offset).cloned();
            let segment_request = match known {
                Some(known) if known.span.start <= offset => Some(known),
                _ => locate().filter(|located| located.span.end > offset).or(known),
            };
            let Some(segment_request) = segment_request else { return };
            if segment_request.is_targeted_by(bytes) {
                self.admit_segment(request, &segment_request, head, || true);
            }
            offset = segment_request.span.end;
        }
    }

    /// Requests admission of a later segment on a repeat request, if its bytes are still stored.
    pub fn admit_stored_segment(
        &self,
        request: &RoutedRequest,
        segment_request: &SegmentRequest,
        head: &Head,
    ) {
        self.admit_segment(request, segment_request, head, || {
            self.store.get_fresh_period(head.key, &segment_request.span).is_some()
        });
    }

    fn admit_segment(
        &self,
        request: &RoutedRequest,
        segment_request: &SegmentRequest,
        head: &Head,
        is_available: impl FnOnce() -> bool,
    ) {
        let Some((mut later_segment, claim)) =
            segment_request.to_later_segment(head, request.context.route().index)
        else {
            return;
        };
        // A pin may claim the segment. Test the midpoint, as adjacent claims overlap both ends.
        let is_claimed = || self.store.is_claimed(head.key, claim.start.midpoint(claim.end));
        if head.status != StatusCode::OK || is_claimed() || !is_available() {
            return;
        }
        // Later ranges of a file are routed to the same node as its opening.
        if segment_request.span != FULL_SPAN && self.titles.read().is_opening_part(head.key) {
            later_segment =
                LaterSegment { home_key: segment_request.position.rendition.0, ..later_segment };
        }
        let mut policy = self.policy.lock();
        let AdmissionDecision::Admit(victims) = policy.admit_segment(&later_segment) else {
            return;
        };
        let claims = [(head.key, claim)];
        self.store.set_claims(later_segment.unit.id.0, &claims);
        release_victims(&self.store, victims);
        self.store.schedule_claimed_writes(&claims);
    }
}
