//! The per-request methods of [`PolicyEngine`].

use std::time::Duration;

use super::admission::AdmissionController;
use super::dedup::RequestDedupTable;
use super::delays::DelayMeter;
use super::gossip::GossipOutbox;
use super::message::ViewProgress;
use super::report::MAX_BYTES;
use super::unit_registry::UnitRegistry;
use super::utility::UtilityModel;
use super::window_views::WindowViews;
use super::{
    AdmissionDecision, ClusterMember, EvictionVictims, LaterSegment, PlaybackStep, PolicyKind,
    PolicySettings, RequestGossip, RequestPurpose, RouteSource, SegmentPosition, SiblingEstimate,
    SiblingHint, TransferLink, Unit, UnitId, UnitRoute,
};
use crate::policy::popularity::SlotIndex;

/// One node's policy state. The methods that iterate over all units are in `window.rs`.
pub(crate) struct PolicyEngine {
    pub(super) settings: PolicySettings,
    pub(super) registry: UnitRegistry,
    pub(super) utility: UtilityModel,
    pub(super) meter: DelayMeter,
    pub(super) views: WindowViews,
    outbox: GossipOutbox,
    dedup: RequestDedupTable,
}

impl PolicyEngine {
    /// A policy with no siblings and an empty cache.
    pub fn new(settings: PolicySettings) -> Self {
        let meter = DelayMeter::new(&settings);
        Self {
            registry: UnitRegistry::default(),
            utility: UtilityModel::new(&settings, meter.delays()),
            meter,
            views: WindowViews::default(),
            outbox: GossipOutbox::default(),
            dedup: RequestDedupTable::new(),
            settings,
        }
    }

    /// Sets the live nodes, in any order. This node is added if it is missing.
    ///
    /// Every node should be given the same capacities, or they will disagree on homes.
    pub fn set_members(&mut self, members: &[ClusterMember]) {
        self.utility.routing.set_members(members, self.settings.capacity);
    }

    /// Records a view of `unit` by one of this node's viewers.
    pub fn record_view(&mut self, unit: Unit) {
        let slot = self.track_unit(unit);
        let entry = &mut self.registry.units[slot];
        let UtilityModel { estimator, demand, routing, .. } = &mut self.utility;
        if entry.role.primary {
            estimator.update_weights(&entry.counters);
        }
        estimator.record_own_view(&mut entry.counters);
        // Siblings do not request a replica, so this node extrapolates their views from its own.
        if entry.held && !entry.role.primary {
            estimator.extrapolate_sibling_views(&mut entry.counters, routing.members.len());
        }
        self.views.record_own_view();
        demand.record_views(1);
    }

    /// The hint to send with a request to a sibling.
    pub fn build_hint(&self, purpose: RequestPurpose) -> SiblingHint {
        SiblingHint { purpose, progress: self.view_progress() }
    }

    /// Records a sibling's request, and returns the estimate to send with the response.
    pub fn record_sibling_request(&mut self, unit: Unit, hint: SiblingHint) -> SiblingEstimate {
        self.apply_progress(hint.progress);
        let slot = self.track_unit(unit);
        let entry = &mut self.registry.units[slot];
        match hint.purpose {
            RequestPurpose::View => {
                if entry.role.primary {
                    self.utility.estimator.update_weights(&entry.counters);
                }
                self.utility.estimator.record_sibling_view(&mut entry.counters);
            }
            RequestPurpose::Move if entry.role.pinned => {
                entry.role.unpin();
                self.admission_controller().revalue_unit(slot);
            }
            RequestPurpose::Move | RequestPurpose::Other => {}
        }
        SiblingEstimate {
            counts: self.registry.units[slot].counters.total().pack(),
            progress: self.view_progress(),
        }
    }

    /// Replaces the origins. Each element is an origin's previous index and its configured delay.
    pub fn set_origins(&mut self, origins: &[(Option<usize>, Option<Duration>)]) {
        self.meter.set_origins(origins);
    }

    /// Records a transfer on `link`: `latency` to the first byte, and `bytes` over `transfer`.
    pub fn record_transfer(
        &mut self,
        link: TransferLink,
        latency: Duration,
        bytes: u64,
        transfer: Duration,
    ) {
        if self.meter.record_transfer(link, latency, bytes, transfer) {
            self.utility.update_local_delays(&self.meter);
        }
    }

    /// Whether the unit or later segment `id` is cached.
    pub fn is_cached(&self, id: UnitId) -> bool {
        self.registry.find_cached_copy(id).is_some()
    }

    /// Every cached unit, in no particular order.
    pub fn cached_units(&self) -> impl Iterator<Item = Unit> {
        self.registry.heap.slots().map(|slot| self.registry.get_unit(slot))
    }

    /// The total size of the cached units and later segments.
    pub fn cached_bytes(&self) -> u64 {
        self.registry.cached_bytes()
    }

    /// The number of units that have a popularity estimate.
    pub fn tracked_unit_count(&self) -> usize {
        self.registry.units.len()
    }

    /// The sources of a unit that is not cached on this node.
    pub fn route_unit(&self, id: UnitId) -> UnitRoute {
        self.utility.routing.route_unit(id)
    }

    /// The source for an object outside the plan: the home of `key`, or the origin at that home.
    pub fn find_home(&self, key: u64) -> RouteSource {
        self.utility.routing.find_home(key)
    }

    /// Records a media request by one of this node's own viewers, in the opening or after it.
    /// Call it before [`Self::take_gossip`], so that the resulting sibling request includes it.
    pub fn record_media_request(&mut self, segment: &SegmentPosition, step: PlaybackStep) {
        if self.count_request(segment, step, 1) {
            self.outbox.push(segment, step);
        }
    }

    /// The gossip to send with a request to `sibling`: the requests not yet sent to that node.
    pub fn take_gossip(&mut self, sibling: &str) -> RequestGossip {
        self.outbox.take(sibling)
    }

    /// Records the requests in `gossip`. Call it before [`Self::record_sibling_segment_request`].
    pub fn apply_gossip(&mut self, gossip: &RequestGossip) {
        for seen in &gossip.seen {
            let segment = &seen.position;
            if self.count_request(segment, seen.step(), seen.weight.max(1))
                && !segment.is_in_opening()
            {
                self.dedup.record_gossip(segment);
            }
        }
    }

    /// Records a sibling's request for a later segment, unless gossip already included it.
    pub fn record_sibling_segment_request(
        &mut self,
        segment: &SegmentPosition,
        step: PlaybackStep,
    ) {
        if !self.dedup.is_gossiped(segment) {
            self.count_request(segment, step, 1);
        }
    }

    /// Decides whether to cache `unit` during its fetch. A cached unit evicts nothing.
    ///
    /// `estimate` is the sibling's estimate, if the response came from a sibling.
    pub fn admit_unit(
        &mut self,
        unit: Unit,
        estimate: Option<SiblingEstimate>,
    ) -> AdmissionDecision {
        if let Some(estimate) = estimate {
            self.apply_progress(estimate.progress);
        }
        let slot = self.track_unit(unit);
        if let Some(estimate) = estimate {
            self.registry.units[slot].counters.raise_total(estimate.counts.unpack());
        }
        let by_plan = self.settings.kind != PolicyKind::Adaptive;
        self.admission_controller().try_admit_unit(slot, by_plan)
    }

    /// Decides whether to admit `unit` for a move. If admitted, it counts as cached immediately:
    /// call [`Self::mark_copy_evicted`] if the fetch fails. Rejects a unit that is already cached.
    pub fn begin_move(&mut self, unit: Unit) -> AdmissionDecision {
        let slot = self.track_unit(unit);
        if self.is_cached(unit.id) {
            return AdmissionDecision::Reject;
        }
        self.admission_controller().try_admit_unit(slot, true)
    }

    /// Sets this node's `capacity`. Homes follow the capacities given to [`Self::set_members`].
    pub fn set_capacity(&mut self, capacity: u64) -> EvictionVictims {
        self.settings.set_capacity(capacity);
        self.admission_controller().evict_excess_copies()
    }

    /// See [`PolicySettings::set_limits`]. Cached units above a reduced limit are evicted as new
    /// units are admitted. Existing popularity estimates are kept.
    pub fn set_limits(&mut self, tracked: usize, bytes: u64) {
        self.settings.set_limits(tracked, bytes);
        self.utility.demand.set_max_tracked(tracked);
    }

    /// Records that the unit or later segment `id` is no longer stored. Keeps its view counts.
    pub fn mark_copy_evicted(&mut self, id: UnitId) {
        if let Some(held) = self.registry.find_cached_copy(id) {
            self.registry.evict_copy(held);
        }
    }

    /// Removes the unit `id` and its popularity estimate.
    pub fn remove_unit(&mut self, id: UnitId) {
        self.mark_copy_evicted(id);
        self.registry.units.remove(id);
    }

    /// Decides whether to cache a fetched later segment, on any node. Outside its home, a copy's
    /// utility is only the delay saved for sessions that start at `segment`. A cached segment is
    /// resized; if it then exceeds the capacity, it is among the victims.
    pub fn admit_segment(&mut self, segment: &LaterSegment) -> AdmissionDecision {
        self.admission_controller().admit_segment(segment)
    }

    /// Sets the `size` in bytes of unit `id`. Returns the evicted copies, which may include `id`.
    pub fn resize_unit(&mut self, id: UnitId, size: u64) -> EvictionVictims {
        self.admission_controller().resize_unit(id, size)
    }

    /// Every cached later segment, in no particular order.
    pub fn cached_segments(&self) -> impl Iterator<Item = UnitId> {
        self.registry.segments.heap.slots().map(|slot| self.registry.segments.table.id(slot))
    }

    pub fn segment_bytes(&self) -> u64 {
        self.registry.segments.cached_bytes()
    }

    pub(super) fn admission_controller(&mut self) -> AdmissionController<'_> {
        AdmissionController {
            settings: &self.settings,
            registry: &mut self.registry,
            utility: &mut self.utility,
        }
    }

    /// Records the request in the demand model. Returns `false` if it is ignored.
    fn count_request(&mut self, segment: &SegmentPosition, step: PlaybackStep, weight: u8) -> bool {
        if self.settings.kind != PolicyKind::Adaptive || !segment.is_valid() {
            return false;
        }
        self.utility.demand.record_request(segment, step, weight.into());
        if segment.is_in_opening() {
            self.dedup.record_opening(segment);
            self.registry.set_title(segment.rendition, segment.title);
        }
        true
    }

    fn view_progress(&self) -> ViewProgress {
        ViewProgress {
            node: self.utility.routing.members.own_key(),
            views: self.views.own_view_count(),
        }
    }

    pub(super) fn apply_progress(&mut self, progress: ViewProgress) {
        let views = self.utility.routing.members.apply_progress(progress);
        if views > 0 {
            self.utility.estimator.advance_by_views(views);
            self.utility.demand.record_views(views);
            self.views.record_sibling_views(views);
        }
    }

    /// Finds or inserts the entry of `unit`, and refreshes its size, role and counts.
    pub(super) fn track_unit(&mut self, unit: Unit) -> SlotIndex {
        let size = unit.size.clamp(1, MAX_BYTES);
        let slot = self.registry.units.find(unit.id).unwrap_or_else(|| {
            let UtilityModel { routing, estimator, .. } = &mut self.utility;
            self.registry.insert_unit(unit.id, size, self.settings.max_tracked, routing, estimator)
        });
        let entry = &mut self.registry.units[slot];
        entry.update(Unit { size, ..unit }, || self.dedup.find_title(unit.id));
        self.utility.refresh_unit(unit.id, entry);
        slot
    }
}
