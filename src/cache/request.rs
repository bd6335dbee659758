//! A request for an object, and the context needed to fetch it.

use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, CONTENT_TYPE, IF_RANGE};
use http::{HeaderMap, HeaderValue};

use crate::auth::privacy;
use crate::catalog::{ObjectClass, ObjectClassification};
use crate::coordinator::{self, SegmentRequest, UnitCoordinator, UnitExtent};
use crate::http::{CacheDirectives, FreshnessState, Head, Key, RangeSpec, accepts_gzip, headers};
use crate::media::{ContentGuess, guess_content};
use crate::metrics::TransferPurpose;
use crate::policy::{Sibling, SiblingEstimate, SiblingHint};
use crate::route::AuthorizedRequest;
use crate::stats::TitleName;
use crate::util::clock;

/// The initiator of an object request.
#[derive(Clone, Debug)]
pub(crate) enum Requester {
    Viewer,
    Sibling {
        /// The policy hint; `Some` if the sibling classifies the object as part of a unit.
        hint: Option<SiblingHint>,
        only_if_cached: bool,
        for_viewer: bool,
    },
    Prefetch,
    /// A background revalidation or block repair.
    Revalidation,
    Move {
        if_held: Vec<Sibling>,
        from_origin: bool,
    },
}

pub(crate) struct ObjectRequest {
    access: AuthorizedRequest,
    /// The headers to forward upstream.
    pub headers: HeaderMap,
    pub range_spec: RangeSpec,
    pub classification: ObjectClassification,
    /// The title name for statistics. A requesting sibling may supply one that this node lacks.
    pub title_name: TitleName,
    /// The validation cutoff for assumed TTLs. Initialized from `classification`; only increases.
    assumed_not_before: AtomicU64,
    /// Whether the requesting sibling's header probe showed that the title is unrestricted.
    pub is_known_open: bool,
    /// Whether the request has `If-Range`, so the viewer has other bytes of the same version.
    pub has_if_range: bool,
    pub requester: Requester,
    /// The segment in which the requested range begins.
    pub segment_request: Option<SegmentRequest>,
    pub only_if_cached: bool,
    pub no_store: bool,
    /// The `Range` header for a live file, which may be growing. Each range is a separate object.
    pub slice: Option<HeaderValue>,
    /// Set once the policy has counted this request, to the `SiblingEstimate` to return, if any.
    pub counted: OnceLock<Option<SiblingEstimate>>,
    /// Whether a local or sibling prefetch recently fetched the requested bytes from the origin.
    is_cold: AtomicBool,
}

/// The freshness of a stored `head` at `now`, for a request with the given validation cutoffs.
pub(crate) fn get_freshness_state(
    head: &Head,
    not_before: u64,
    assumed_not_before: u64,
    now: u64,
) -> FreshnessState {
    head.freshness.state_at(now, head.freshness.select_cutoff(not_before, assumed_not_before))
}

impl Requester {
    /// Reports a request for `extent` to the policy. Returns the estimate for a requesting sibling.
    pub fn count_request(
        &self,
        coordinator: &UnitCoordinator,
        extent: &UnitExtent,
        is_view: bool,
    ) -> Option<SiblingEstimate> {
        match self {
            Self::Viewer if is_view => coordinator.record_view(extent),
            Self::Sibling { hint: Some(hint), .. } => {
                return coordinator.record_sibling_request(extent, *hint);
            }
            _ => {}
        }
        None
    }

    pub fn is_for_viewer(&self) -> bool {
        matches!(self, Self::Viewer | Self::Sibling { for_viewer: true, .. })
    }

    /// The metrics label of a background transfer; `None` if the bytes are counted on delivery.
    pub fn background_purpose(&self) -> Option<TransferPurpose> {
        match self {
            Self::Viewer | Self::Sibling { .. } => None,
            Self::Prefetch => Some(TransferPurpose::Prefetch),
            Self::Revalidation | Self::Move { .. } => Some(TransferPurpose::Reopt),
        }
    }
}

impl ObjectRequest {
    pub fn new(
        access: AuthorizedRequest,
        request: &HeaderMap,
        range_spec: RangeSpec,
        classification: ObjectClassification,
        requester: Requester,
    ) -> Self {
        let mut headers = headers::copy_fill_headers(request);
        access.context.route().strip_withheld_headers(&mut headers);
        // Limit each object to two encodings. Media uses `identity`, as byte ranges refer to it.
        let is_media = classification.class.is_segment()
            || guess_content(access.path(), None) == ContentGuess::Media;
        let gzip = accepts_gzip(request) && range_spec.is_whole_body() && !is_media;
        headers.insert(
            ACCEPT_ENCODING,
            HeaderValue::from_static(if gzip { "gzip" } else { "identity" }),
        );

        let title_name = TitleName::from_request(&access, classification.title);
        let slice = range_spec
            .to_header_value()
            .filter(|_| matches!(classification.class, ObjectClass::LiveSegment));
        let access = match slice.as_ref().and_then(|range| range.to_str().ok()) {
            Some(range) => access.with_range(range),
            None => access,
        };
        let directives = CacheDirectives::from_cache_control(request);
        Self {
            access,
            headers,
            range_spec,
            title_name,
            assumed_not_before: classification.assumed_not_before.into(),
            classification,
            is_known_open: false,
            has_if_range: request.contains_key(IF_RANGE),
            only_if_cached: directives.only_if_cached
                || matches!(requester, Requester::Sibling { only_if_cached: true, .. }),
            no_store: directives.no_store,
            requester,
            segment_request: None,
            slice,
            counted: OnceLock::new(),
            is_cold: AtomicBool::new(false),
        }
    }

    pub fn with_segment_request(self, segment_request: Option<SegmentRequest>) -> Self {
        Self { segment_request, ..self }
    }

    /// Applies the `title` name and `is_known_open` flag sent by a requesting sibling.
    pub fn with_sibling_title(self, title: Option<&str>, is_known_open: bool) -> Self {
        Self {
            title_name: title.map_or(self.title_name, TitleName::from_name),
            is_known_open,
            ..self
        }
    }

    /// Requires a copy that was validated at or after `time`.
    pub fn with_not_before(self, time: u64) -> Self {
        let not_before = self.not_before().max(time);
        Self { classification: ObjectClassification { not_before, ..self.classification }, ..self }
    }

    /// Restricts the request to this node's store.
    pub fn with_only_if_cached(self) -> Self {
        Self { only_if_cached: true, ..self }
    }

    pub fn with_encoding(mut self, encoding: &'static str) -> Self {
        self.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static(encoding));
        self
    }

    pub fn class(&self) -> &ObjectClass {
        &self.classification.class
    }

    pub fn title(&self) -> Key {
        self.classification.title
    }

    pub fn not_before(&self) -> u64 {
        self.classification.not_before
    }

    pub fn origin_timeout(&self) -> Duration {
        self.context.config().limits.origin_timeout
    }

    /// Whether the request counts as a view of its unit if it succeeds.
    pub fn is_view(&self) -> bool {
        coordinator::is_view(self.class(), self.range_spec)
    }

    pub fn is_cold(&self) -> bool {
        self.is_cold.load(Relaxed)
    }

    pub fn set_cold(&self, is_cold: bool) {
        self.is_cold.store(is_cold, Relaxed);
    }

    pub fn get_freshness_state(&self, head: &Head) -> FreshnessState {
        get_freshness_state(head, self.not_before(), self.assumed_not_before(), clock::now())
    }

    pub fn is_fresh(&self, head: &Head) -> bool {
        self.get_freshness_state(head) == FreshnessState::Fresh
    }

    /// Returns the time before which a validation of `head` is considered outdated.
    pub fn get_validation_cutoff(&self, head: &Head) -> u64 {
        head.freshness.select_cutoff(self.not_before(), self.assumed_not_before())
    }

    /// Whether `head` is an encryption key, DRM licence or time response with no explicit TTL. It
    /// is not stored or revalidated: a 304 also costs a round trip, and would repeat a timestamp.
    pub fn is_per_request(&self, head: &Head) -> bool {
        matches!(self.class(), ObjectClass::Licence) && !head.freshness.explicit
    }

    pub fn assumed_not_before(&self) -> u64 {
        self.assumed_not_before.load(Relaxed)
    }

    /// Makes this request treat a copy with an assumed TTL as stale if validated before `time`.
    pub fn raise_assumed_not_before(&self, time: u64) {
        self.assumed_not_before.fetch_max(time, Relaxed);
    }

    pub fn is_satisfied_by(&self, head: &Head) -> bool {
        self.can_receive_response(head, &self.headers)
    }

    /// The unit that a response to this request is a part of.
    pub fn get_unit_extent(
        &self,
        coordinator: &UnitCoordinator,
        head: &Head,
    ) -> Option<UnitExtent> {
        coordinator.find_extent(self.class(), head, self.context.route().index)
    }

    /// Reports this request to the policy, once, if `head` shows that the object is in a unit.
    pub fn count_request(&self, coordinator: &UnitCoordinator, head: &Head) -> Option<UnitExtent> {
        let extent = self.get_unit_extent(coordinator, head)?;
        self.counted
            .get_or_init(|| self.requester.count_request(coordinator, &extent, self.is_view()));
        Some(extent)
    }

    /// Whether all viewers that pass the route's auth check may share `response`, whatever their
    /// credentials. Text may be personalized, so only media is shared.
    pub fn is_shared_among_authorized(&self, response: &HeaderMap) -> bool {
        let content_type = headers::get_header_str(response, CONTENT_TYPE);
        self.context.route().uses_auth_request() && self.is_media(content_type)
    }

    /// Whether a response is assumed to be audio or video, by its name, `content_type` or title.
    pub fn is_media(&self, content_type: Option<&str>) -> bool {
        let is_segment = self.class().is_segment();
        (is_segment || guess_content(self.name(), content_type) == ContentGuess::Media)
            && !privacy::is_text_by_name_or_type(self.name(), content_type)
    }
}

impl Deref for ObjectRequest {
    type Target = AuthorizedRequest;

    fn deref(&self) -> &AuthorizedRequest {
        &self.access
    }
}
