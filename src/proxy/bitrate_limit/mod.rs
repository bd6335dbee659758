//! Prevents a player from switching up to a rendition that the node cannot sustain.
//!
//! A player measures cached segments at local network speed, and stalls if later segments must
//! cross a low-bandwidth backhaul. `docs/reference/backhaul.md` describes the method.

mod coverage;
mod decision;
mod exemption;
mod ladder;
mod pace;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use http::HeaderName;
use http::header::ACCESS_CONTROL_EXPOSE_HEADERS;

pub(super) use decision::LimitDecision;

use super::response_head::ResponseHead;
use super::status::CacheStatusWriter;
use super::{Body, segment_tracker};
use crate::cache::{Cache, CacheOutcome, ObjectRequest};
use crate::cluster::Cluster;
use crate::coordinator::UnitCoordinator;
use crate::http::{Key, RangeSpec};
use crate::metrics::{ByteSource, LabeledCounters, Metrics};
use crate::policy::SegmentPosition;
use crate::route::RoutedRequest;
use crate::upstream::Backhaul;
use crate::util::{DirectMappedCache, clock};
use coverage::CacheCoverage;
use exemption::PacingExemptions;

/// The viewer bandwidth share, in bit/s, at or above which no bitrate limit is computed.
const UNLIMITED_MIN_BPS: u64 = 100_000_000;
/// The TTL of a cached limit decision, and the duration for which a limit's end is announced.
const DECISION_TTL_MS: u64 = 1000;
const LIFT_ANNOUNCE_MS: u64 = 120_000;

pub(super) struct BitrateLimiter {
    cache: Arc<Cache>,
    coordinator: Arc<UnitCoordinator>,
    cluster: Arc<Cluster>,
    backhaul: Arc<Backhaul>,
    /// The cached bitrate limit decisions, keyed by object key and byte offset.
    decisions: DirectMappedCache<LimitDecision>,
    /// The titles that recently had a bitrate limit, and the timestamp of the latest limit.
    limited_titles: DirectMappedCache<()>,
    last_limited: AtomicU64,
    exemptions: PacingExemptions,
    limited_responses: LabeledCounters,
}

impl BitrateLimiter {
    pub fn new(
        cache: Arc<Cache>,
        coordinator: Arc<UnitCoordinator>,
        cluster: Arc<Cluster>,
        backhaul: Arc<Backhaul>,
        metrics: &Metrics,
    ) -> Self {
        let help = "Responses that were changed because the backhaul cannot carry a rendition.";
        let labels = ["cmsd", "paced", "trimmed"];
        let limited_responses =
            metrics.register_labeled_counters("limited_responses_total", help, "measure", &labels);
        Self {
            cache,
            coordinator,
            cluster,
            backhaul,
            decisions: DirectMappedCache::new(DECISION_TTL_MS),
            limited_titles: DirectMappedCache::new(LIFT_ANNOUNCE_MS),
            last_limited: AtomicU64::new(0),
            exemptions: PacingExemptions::new(),
            limited_responses,
        }
    }

    /// Returns the bitrate limit decision if the response can be sent immediately; `None` if
    /// siblings must be queried first, or if the body must be paced.
    pub fn try_decide_limit(
        &self,
        request: &RoutedRequest,
        range_spec: RangeSpec,
        received_at: Instant,
    ) -> Option<LimitDecision> {
        let decision = self.decide_limit_locally(request, range_spec, None, received_at).ok()?;
        decision.get_pacing_rate(request.context.config()).is_none().then_some(decision)
    }

    pub async fn decide_limit(
        &self,
        request: &ObjectRequest,
        range_spec: RangeSpec,
    ) -> LimitDecision {
        let position = request.segment_request.as_ref().map(|segment| segment.position);
        let mut coverage =
            match self.decide_limit_locally(request, range_spec, position, Instant::now()) {
                Ok(decision) => return decision,
                Err(coverage) => coverage,
            };
        coverage.query_siblings(&self.cluster).await;
        let now = clock::now();
        let decision = self.finalize_decision(&coverage, now);
        self.decisions.insert(compute_decision_key(request, range_spec), decision, now);
        decision
    }

    /// The bandwidth at or above which renditions are removed from `manifest`, if any.
    pub async fn compute_ceiling(&self, manifest: &RoutedRequest) -> Option<u64> {
        let share = self.backhaul.get_viewer_bandwidth(manifest.context.route().index)?;
        let mut coverage =
            CacheCoverage::new(&self.coordinator.titles, &self.cache, manifest.key(), None, share);
        coverage.query_siblings(&self.cluster).await;
        Some(coverage.compute_limit()?.ceiling)
    }

    /// Appends this node's `CMSD-Dynamic` member, which tells a player the sustainable bitrate.
    pub fn announce_limit(
        &self,
        decision: LimitDecision,
        response: &mut ResponseHead,
        request: &RoutedRequest,
        writer: &CacheStatusWriter,
    ) {
        let Some(parameters) = decision.format_cmsd_parameters(request.context.config()) else {
            return;
        };
        response
            .add_header(HeaderName::from_static("cmsd-dynamic"), writer.format_cmsd(&parameters));
        response.add_header(ACCESS_CONTROL_EXPOSE_HEADERS, "CMSD-Dynamic");
        if matches!(decision, LimitDecision::Limit(_)) {
            self.limited_responses.increment_label("cmsd");
        }
    }

    pub fn count_trimmed_manifest(&self) {
        self.limited_responses.increment_label("trimmed");
    }

    pub fn pace_body(
        &self,
        body: Body,
        decision: LimitDecision,
        request: &ObjectRequest,
        outcome: CacheOutcome,
        via_sibling: bool,
    ) -> Body {
        // Do not pace an origin body: it has the real link rate, and the estimate may be low.
        let is_direct_from_origin = !via_sibling
            && matches!(outcome, CacheOutcome::Forwarded { source: ByteSource::Origin, status, collapsed: false, .. } if status.is_success());
        let rate =
            decision.get_pacing_rate(request.context.config()).filter(|_| !is_direct_from_origin);
        let Some(rate) = rate else { return body };
        if let (Some(segment), Some(length)) = (&request.segment_request, body.remaining_bytes()) {
            let viewer = segment_tracker::compute_viewer_id(request, &request.headers);
            let (time, now) = (pace::compute_transfer_time(length, rate), clock::now());
            if self.exemptions.check_exemption(viewer, &segment.position, segment.step, time, now) {
                return body;
            }
        }
        self.limited_responses.increment_label("paced");
        pace::pace_body(body, rate)
    }

    /// Decides the bitrate limit from the local store, or returns the coverage as `Err` if siblings
    /// may have the missing segments. `position` is the requested segment's, if already known.
    fn decide_limit_locally(
        &self,
        request: &RoutedRequest,
        range_spec: RangeSpec,
        position: Option<SegmentPosition>,
        received_at: Instant,
    ) -> Result<LimitDecision, CacheCoverage> {
        let Some(share) = self.backhaul.get_viewer_bandwidth(request.context.route().index) else {
            return Ok(LimitDecision::Unlimited);
        };
        let (now, settings) = (clock::to_epoch_ms(received_at), request.context.config().backhaul);
        let is_unconstrained =
            share >= UNLIMITED_MIN_BPS && now >= self.last_limited.load(Relaxed) + LIFT_ANNOUNCE_MS;
        if is_unconstrained || !(settings.pacing || settings.cmsd) {
            return Ok(LimitDecision::Unlimited);
        }
        let key = compute_decision_key(request, range_spec);
        if let Some(decision) = self.decisions.get(key, now) {
            return Ok(decision);
        }
        // The manifest may be about to be parsed, so this decision is not cached.
        let Some((title, position)) = self.locate_segment(request, range_spec, position) else {
            return Ok(LimitDecision::Unlimited);
        };
        let coverage = CacheCoverage::new(
            &self.coordinator.titles,
            &self.cache,
            title,
            position.as_ref(),
            share,
        );
        if coverage.compute_limit().is_some() && !self.cluster.siblings().is_empty() {
            return Err(coverage);
        }
        let decision = self.finalize_decision(&coverage, now);
        self.decisions.insert(key, decision, now);
        Ok(decision)
    }

    /// The title and position of a video segment. An init segment has no position, but also gets a
    /// limit decision: dash.js discards a bitrate limit at any response that omits it.
    fn locate_segment(
        &self,
        request: &RoutedRequest,
        range_spec: RangeSpec,
        position: Option<SegmentPosition>,
    ) -> Option<(Key, Option<SegmentPosition>)> {
        let titles = &self.coordinator.titles;
        let offset = range_spec.bounds()?.start;
        match position.or_else(|| Some(titles.locate_segment(request, offset)?.position)) {
            Some(position) => position.is_main.then_some((Key(position.title.0), Some(position))),
            None => {
                let known = titles.classify_request(request, range_spec);
                known.class.part().map(|_| (known.title, None))
            }
        }
    }

    fn finalize_decision(&self, coverage: &CacheCoverage, now: u64) -> LimitDecision {
        if let Some(limit) = coverage.compute_limit() {
            self.limited_titles.insert(coverage.title.0, (), now);
            self.last_limited.store(now, Relaxed);
            return LimitDecision::Limit(limit);
        }
        let was_limited = self.limited_titles.get(coverage.title.0, now);
        was_limited.map_or(LimitDecision::Unlimited, |()| {
            LimitDecision::Lift(coverage.ladder.top_bitrate())
        })
    }
}

fn compute_decision_key(request: &RoutedRequest, range_spec: RangeSpec) -> u64 {
    request.key().0.wrapping_add(range_spec.bounds().map_or(u64::MAX, |span| span.start))
}
