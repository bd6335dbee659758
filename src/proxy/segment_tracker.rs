//! Tracks the segments that one viewer's response covers, and reports each to the cache policy.
//! Most responses cover one segment; a progressive file's response may cover all its segments.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::USER_AGENT;
use http::{HeaderMap, HeaderName};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::catalog::{self, ObjectClass};
use crate::coordinator::{SegmentRequest, UnitCoordinator};
use crate::http::{Head, RangeSpec, Span};
use crate::policy::{PlaybackStep, SegmentPosition};
use crate::route::AuthorizedRequest;
use crate::stats::{CounterDelta, RequestedSegment, TitleStatsHandle};

/// The request header in which Apple's players send a playback session id.
const SESSION_ID_HEADER: HeaderName = HeaderName::from_static("x-playback-session-id");

pub(super) struct SegmentTracker {
    viewer_id: u64,
    pub segment_request: SegmentRequest,
    /// Whether the viewer already received the start of this segment in another range request.
    is_repeat: bool,
    /// Whether `segment_request` is the last known segment of the response.
    is_finished: bool,
}

/// A [`SegmentTracker`] with the state that it needs to advance while a body is sent.
pub(super) struct BodyTracker {
    tracker: SegmentTracker,
    coordinator: Arc<UnitCoordinator>,
    access: AuthorizedRequest,
    head: Arc<Head>,
}

impl SegmentTracker {
    /// Starts tracking and counts the request, if it is for a segment of a title in the catalog.
    pub fn start_tracking(
        coordinator: &UnitCoordinator,
        access: &AuthorizedRequest,
        headers: &HeaderMap,
        class: &ObjectClass,
        range_spec: RangeSpec,
    ) -> Option<Self> {
        if !matches!(class, ObjectClass::Opening(..) | ObjectClass::LaterSegment) {
            return None;
        }
        // A file's first range begins with its index, and continues into the media.
        let first_media = class.part().and_then(|part| part.view_offset);
        let mut offsets = first_media.into_iter().chain(range_spec.bounds().map(|span| span.start));
        let offset = offsets.find(|offset| catalog::covers_view_offset(range_spec, *offset))?;
        let segment = coordinator.titles.locate_segment(access, offset)?;
        let viewer = compute_viewer_id(access, headers);
        let segment_request = coordinator.segments.record_request(viewer, &segment, offset);
        Some(Self {
            viewer_id: viewer,
            is_finished: false,
            is_repeat: segment_request.step == PlaybackStep::Other
                && offset > segment_request.span.start,
            segment_request,
        })
    }

    /// The current segment, if it indicates the viewer's progress through the title.
    pub fn get_progress(&self) -> Option<RequestedSegment> {
        let SegmentPosition { position, length, is_main, .. } = self.segment_request.position;
        let is_first_segment = position == 0 && self.segment_request.step == PlaybackStep::Start;
        let segment = RequestedSegment { position, length, is_first_segment };
        (is_main && !self.is_repeat).then_some(segment)
    }

    /// Returns a `BodyTracker` if the body's byte range, `bytes`, extends past the first segment.
    pub fn into_body_tracker(
        self,
        coordinator: &Arc<UnitCoordinator>,
        access: &AuthorizedRequest,
        head: &Arc<Head>,
        bytes: &Span,
    ) -> Option<Box<BodyTracker>> {
        (self.segment_request.span.end < bytes.end).then(|| {
            let (coordinator, access, head) = (coordinator.clone(), access.clone(), head.clone());
            Box::new(BodyTracker { tracker: self, coordinator, access, head })
        })
    }

    /// Counts the following segments that begin before `offset`, and submits each one served from
    /// the store to the admission policy.
    pub fn advance_offset(
        &mut self,
        coordinator: &UnitCoordinator,
        access: &AuthorizedRequest,
        head: &Head,
        offset: u64,
        count: impl Fn(CounterDelta),
    ) {
        while !self.is_finished && self.segment_request.span.end < offset {
            let end = self.segment_request.span.end;
            let next =
                coordinator.titles.locate_segment(access, end).filter(|next| next.span.end > end);
            let Some(next) = next else { return self.is_finished = true };
            self.segment_request =
                coordinator.segments.record_request(self.viewer_id, &next, next.span.start);
            self.is_repeat = false;
            count(CounterDelta { segment: self.get_progress(), ..CounterDelta::default() });
            coordinator.segments.admit_stored_segment(access, &self.segment_request, head);
        }
    }
}

impl BodyTracker {
    pub fn advance_offset(&mut self, offset: u64, stats: &TitleStatsHandle) {
        self.tracker.advance_offset(&self.coordinator, &self.access, &self.head, offset, |it| {
            stats.add(it)
        });
    }
}

/// Identifies a viewer by a hash of its address, `User-Agent` and session id. Never persisted.
pub(super) fn compute_viewer_id(access: &AuthorizedRequest, headers: &HeaderMap) -> u64 {
    let address = access.context.client.map_or([0; 16], |client| match client {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    });
    let values = [USER_AGENT, SESSION_ID_HEADER].into_iter().filter_map(|name| headers.get(name));
    values.fold(xxh3_64_with_seed(&address, 0), |hash, value| {
        xxh3_64_with_seed(value.as_bytes(), hash)
    })
}
