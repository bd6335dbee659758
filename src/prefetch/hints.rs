//! Reads CMCD, and follows its next-object hints after the hinting request's storable response.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use smallvec::SmallVec;
use tokio::sync::Semaphore;

use super::hint_accuracy::HintAccuracy;
use super::prefetcher::{MAX_PREFETCH_BYTES, Prefetcher};
use super::response_history::is_reusable;
use super::series::is_same_series;
use super::tracker::PrefetchReason;
use crate::cache::{ObjectRequest, Requester};
use crate::catalog::{FULL_SPAN, ObjectClass, Segment};
use crate::http::{FreshnessState, Head, Key, RangeSpec, Span, strip_query, to_local_url};
use crate::media::{CmcdData, CmcdScan, PlaybackStatus};
use crate::metrics::Metrics;
use crate::route::{AuthorizedRequest, RoutedRequest};
use crate::util::{build_lru, clock};

/// The maximum number of segments after the requested one that a CMCD hint can refer to.
const MAX_SEGMENTS_AHEAD: u32 = 8;
/// The limit on the entries of `pending`, and on concurrent hint prefetches.
const MAX_PENDING: usize = 1024;
const PENDING_TTL: Duration = Duration::from_secs(30);

/// The candidate objects of a hint, most literal interpretation first, and its byte range.
struct HintCandidates {
    objects: Vec<RoutedRequest>,
    span: Option<Span>,
}

pub(crate) struct HintFollower {
    prefetcher: Arc<Prefetcher>,
    metrics: Arc<Metrics>,
    /// The deferred CMCD hints, keyed by the object key and byte offset of the hinting request.
    pending: moka::sync::Cache<(Key, u64), Arc<[HintCandidates]>>,
    accuracy: HintAccuracy,
    tasks: Arc<Semaphore>,
}

impl HintFollower {
    pub(super) fn new(prefetcher: Arc<Prefetcher>, metrics: Arc<Metrics>) -> Self {
        Self {
            prefetcher,
            metrics,
            pending: build_lru(MAX_PENDING as u64).time_to_live(PENDING_TTL).build(),
            accuracy: HintAccuracy::new(),
            tasks: Arc::new(Semaphore::new(MAX_PENDING)),
        }
    }

    /// Whether `file` in the directory of `request` is stored and fresh.
    fn is_fresh_in_same_directory(&self, request: &RoutedRequest, file: &str) -> bool {
        let directory = request.path().rsplit_once('/').unwrap_or_default().0;
        let key = Key::from_name(&[directory, "/", file].concat());
        let period = self.prefetcher.store.get_fresh_period(key, &FULL_SPAN);
        period.is_some_and(|period| period.end > clock::now())
    }

    /// Records a viewer's request and its CMCD playback status, and prefetches the objects that
    /// its hints name.
    pub fn handle_cmcd(
        self: &Arc<Self>,
        access: &AuthorizedRequest,
        headers: &HeaderMap,
    ) -> PlaybackStatus {
        self.prefetcher.demand.record_request(access.key());
        // One pass over a few request headers is cheaper than looking up the four CMCD headers.
        let fields = headers.iter().filter(|(name, _)| CmcdData::HEADERS.contains(&name.as_str()));
        let mut fields = fields.map(|(_, value)| value.as_bytes()).peekable();
        let argument = access
            .cmcd
            .as_deref()
            .filter(|_| fields.peek().is_none())
            .map(CmcdData::decode_argument);
        let values =
            SmallVec::<_, 4>::from_iter(fields.map(|it| it as &[u8]).chain(argument.as_deref()));
        let playback = PlaybackStatus::from_headers(values.iter().copied());
        if playback.has_stalled {
            self.metrics.player_stalls.inc();
        }
        if let Some(kilobits) = playback.bitrate_kbps {
            self.metrics.player_bitrate.observe(f64::from(kilobits) * 1000.0 / 8.0);
        }
        match CmcdScan::from_headers(values.iter().copied()) {
            CmcdScan::NoRelevantKeys => {}
            CmcdScan::NextFile(file) if self.is_fresh_in_same_directory(access, file) => {}
            _ => self.read_cmcd(access, headers, &values),
        }
        playback
    }

    fn read_cmcd(
        self: &Arc<Self>,
        access: &AuthorizedRequest,
        headers: &HeaderMap,
        values: &[&[u8]],
    ) {
        let Some(url) = to_local_url(access.name()) else { return };
        let cmcd = CmcdData::from_headers(values.iter().copied(), &url);
        if let Some(delay) = cmcd.startup_delay {
            self.metrics.player_startup_delay.observe(delay.as_secs_f64());
        }
        let config = access.context.config();
        if config.prefetch.enabled && config.prefetch.cmcd && !cmcd.next_objects.is_empty() {
            self.accept_hints(access, headers, cmcd);
        }
    }

    /// Prefetches the hints of `cmcd` immediately on a hit, or else defers them until the response.
    fn accept_hints(
        self: &Arc<Self>,
        access: &AuthorizedRequest,
        headers: &HeaderMap,
        cmcd: CmcdData,
    ) {
        let resolve = |url| access.is_proxy_url(url).then(|| access.route_url(url)).flatten();
        let hints = Arc::<[_]>::from_iter(cmcd.next_objects.iter().map(|hint| HintCandidates {
            objects: hint.urls().filter_map(resolve).collect(),
            span: hint.range.map(|it| it.first..(it.last + 1).min(it.first + MAX_PREFETCH_BYTES)),
        }));
        let (range_spec, now) = (RangeSpec::from_headers(headers), clock::now());
        let class = self.prefetcher.coordinator.titles.classify_request(access, range_spec);
        let stored = self.prefetcher.cache.peek_response(access, headers, range_spec, now);
        let is_fresh =
            |head: &Head| head.freshness.state_at(now, class.not_before) == FreshnessState::Fresh;
        match stored.filter(|stored| is_fresh(&stored.head)) {
            Some(stored) => {
                let access = access.clone();
                let viewer =
                    ObjectRequest::new(access, headers, range_spec, class, Requester::Viewer);
                self.follow_hints(&Arc::new(viewer), &stored.head, &hints);
            }
            None => self.pending.insert((access.key(), get_offset(range_spec)), hints),
        }
    }

    /// Prefetches the hints that were deferred until `head`, the response to `viewer`.
    pub(super) fn resume_hints(self: &Arc<Self>, viewer: &Arc<ObjectRequest>, head: &Head) {
        let request_key = (viewer.key(), get_offset(viewer.range_spec));
        if matches!(viewer.requester, Requester::Viewer)
            && self.pending.contains_key(&request_key)
            && let Some(hints) = self.pending.remove(&request_key)
        {
            self.follow_hints(viewer, head, &hints);
        }
    }

    fn follow_hints(
        self: &Arc<Self>,
        viewer: &Arc<ObjectRequest>,
        head: &Head,
        hints: &[HintCandidates],
    ) {
        if !is_reusable(head) || viewer.is_personal() {
            return;
        }
        for (name, span) in hints.iter().filter_map(|hint| self.select_target(viewer, hint)) {
            let Ok(permit) = self.tasks.clone().try_acquire_owned() else { return };
            let (follower, viewer) = (self.clone(), viewer.clone());
            tokio::spawn(async move {
                let prefetcher = &follower.prefetcher;
                if !prefetcher.prefetch_span(&viewer, name, span, PrefetchReason::Hint).await {
                    follower.accuracy.record_failure(viewer.path());
                }
                drop(permit);
            });
        }
    }

    /// The object name and byte range to prefetch for `hint`; `None` if the hint is ignored.
    fn select_target(
        &self,
        viewer: &ObjectRequest,
        hint: &HintCandidates,
    ) -> Option<(Arc<str>, Span)> {
        let guard = &self.prefetcher.guard;
        let is_same_path = hint.objects.iter().any(|object| object.path() == viewer.path());
        let is_listed = match viewer.class() {
            // The unit id of a progressive file or a `[[units]]` group equals its title key.
            ObjectClass::Opening(opening, _) => opening.id.0 != opening.title.0,
            ObjectClass::LaterSegment => true,
            ObjectClass::LiveSegment | ObjectClass::Unknown => false,
            ObjectClass::Manifest(_) | ObjectClass::Licence => return None,
        };
        let name = match hint.span {
            Some(_) if is_same_path => viewer.name().clone(),
            _ if is_listed => {
                let next = self.find_listed_segment(viewer, hint)?;
                return guard.allows_segment(viewer, &next).then_some((next.name, next.span));
            }
            _ => self.find_unlisted_object(viewer, hint)?,
        };
        let span = hint.span.clone().unwrap_or(FULL_SPAN);
        let requested = (viewer.key(), get_offset(viewer.range_spec));
        let hinted = (Key::from_name(&name), span.start);
        let is_reliable = self.accuracy.record_hint(viewer.path(), requested, hinted);
        guard.allows_hint(viewer, &name, is_reliable).then_some((name, span))
    }

    /// Finds the segment for `hint` by path only, since dash.js and ExoPlayer omit the query.
    fn find_listed_segment(
        &self,
        viewer: &ObjectRequest,
        hint: &HintCandidates,
    ) -> Option<Segment> {
        let titles = &self.prefetcher.coordinator.titles;
        let current = titles.locate_segment(viewer, get_offset(viewer.range_spec))?.position;
        let mut following = (1..=MAX_SEGMENTS_AHEAD)
            .map_while(|ahead| titles.get_segment(current.rendition, current.position + ahead));
        following.find(|segment| {
            hint.objects.iter().any(|object| object.path() == strip_query(&segment.name))
                && hint.span.as_ref().is_none_or(|span| segment.span.contains(&span.start))
        })
    }

    fn find_unlisted_object(
        &self,
        viewer: &ObjectRequest,
        hint: &HintCandidates,
    ) -> Option<Arc<str>> {
        let next = hint.objects.iter().find(|next| is_same_series(viewer.name(), next.name()))?;
        // A viewer who is authorized for one title must not cause fetches of another.
        let titles = &self.prefetcher.coordinator.titles;
        let is_same_title =
            || titles.classify_request(next, RangeSpec::Whole).title == viewer.title();
        let is_permitted = next.object.route == viewer.object.route
            && (viewer.context.route().auth.is_none() || is_same_title());
        is_permitted.then(|| next.name().clone())
    }
}

fn get_offset(range_spec: RangeSpec) -> u64 {
    range_spec.bounds().map_or(0, |span| span.start)
}
