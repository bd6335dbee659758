//! Admission and eviction: a copy is admitted if its utility per byte exceeds that of its victims.

use smallvec::SmallVec;

use super::later_segments::CachedSegment;
use super::report::MAX_BYTES;
use super::unit_registry::{CachedCopy, CopyType, UnitRegistry};
use super::utility::UtilityModel;
use super::{LaterSegment, PolicyKind, PolicySettings, Unit, UnitId};
use crate::policy::popularity::{ScaleMix, SlotIndex};

/// The number of copies revalued per admission attempt on a full node: utilities decay unevenly.
const REVALUATIONS_PER_ATTEMPT: usize = 2;
/// The number of extra copies revalued after an eviction: high churn makes utilities decay quickly.
const REVALUATIONS_PER_EVICTION: usize = 16;
/// The maximum number of stale heap utilities that one victim search corrects.
const MAX_CORRECTIONS: usize = 32;
/// The maximum number of copies that one admission evicts.
const MAX_VICTIMS: usize = 4096;
/// The maximum number of units that a move skips in its victim search.
const MAX_SKIPPED_VICTIMS: usize = 32;

/// Evicted units and later segments, least valuable first.
pub(crate) type EvictionVictims = SmallVec<UnitId, 2>;

#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub(crate) enum AdmissionDecision {
    /// The unit is now cached, and the victims are evicted.
    Admit(EvictionVictims),
    /// The unit is not admitted, and nothing is evicted.
    Reject,
}

pub(super) struct AdmissionController<'a> {
    pub settings: &'a PolicySettings,
    pub registry: &'a mut UnitRegistry,
    pub utility: &'a mut UtilityModel,
}

impl AdmissionController<'_> {
    pub fn resize_unit(&mut self, id: UnitId, size: u64) -> EvictionVictims {
        let size = size.clamp(1, MAX_BYTES);
        if let Some(slot) = self.registry.segments.table.find(id) {
            return self.resize_segment(slot, size);
        }
        let Some(slot) = self.registry.units.find(id) else { return EvictionVictims::new() };
        self.registry.resize_unit(slot, size);
        if !self.registry.units[slot].held {
            return EvictionVictims::new();
        }

        if size > self.settings.capacity {
            self.registry.mark_copy_released(CachedCopy::Unit(slot));
            return EvictionVictims::from(&[id]);
        }
        self.revalue_unit(slot);
        self.evict_excess_copies()
    }

    /// With `by_plan`, admits the unit only if the placement plan assigns it to this node.
    pub fn try_admit_unit(&mut self, slot: SlotIndex, by_plan: bool) -> AdmissionDecision {
        let entry = self.registry.units[slot];
        if entry.held || self.registry.segments.table.find(self.registry.units.id(slot)).is_some() {
            return AdmissionDecision::Admit(EvictionVictims::new());
        }
        if by_plan && !entry.role.planned || entry.size > self.settings.capacity {
            return AdmissionDecision::Reject;
        }
        let mut victims = EvictionVictims::new();
        if !self.has_capacity(entry.size, CopyType::Unit) {
            self.revalue_next_copies(REVALUATIONS_PER_ATTEMPT);
            let move_mix = by_plan.then(|| self.utility.estimator.long_term_mix());
            let mix = move_mix.unwrap_or_else(|| self.utility.estimator.scale_mix());
            let value = self.compute_value_with_mix(slot, &mix);
            match self.evict_lower_value_copies(entry.size, CopyType::Unit, value, move_mix) {
                Some(evicted) => victims = evicted,
                None => return AdmissionDecision::Reject,
            }
        }
        let value = self.compute_unit_value(slot);
        self.registry.mark_copy_cached(CachedCopy::Unit(slot), value);
        AdmissionDecision::Admit(victims)
    }

    pub fn admit_segment(&mut self, segment: &LaterSegment) -> AdmissionDecision {
        let Some(candidate) = self.build_candidate(segment) else {
            return AdmissionDecision::Reject;
        };
        let Unit { id, size, .. } = candidate.segment.unit;
        if let Some(slot) = self.registry.segments.table.find(id) {
            self.registry.segments.update_position(slot, segment.position);
            return AdmissionDecision::Admit(self.resize_segment(slot, size));
        }
        let UtilityModel { demand, routing, .. } = self.utility;
        demand.record_segment_size(&segment.position, size, routing.members.capacity());
        if size > self.settings.capacity {
            return AdmissionDecision::Reject;
        }
        let value = self.utility.compute_segment_value(&candidate);
        // Most segments pass through a node that is not their home: skip the victim search there.
        if !candidate.at_home
            && !self.has_capacity(size, CopyType::Segment)
            && self.registry.is_not_above_min_value(value)
        {
            return AdmissionDecision::Reject;
        }
        let Some(victims) = self.evict_for_segment(size, value) else {
            return AdmissionDecision::Reject;
        };
        self.registry.segments.insert(candidate, value);
        AdmissionDecision::Admit(victims)
    }

    /// Restores a later segment from a snapshot, if it fits or can evict less valuable copies.
    pub fn restore_segment(&mut self, segment: &LaterSegment) {
        let is_new = self.registry.find_cached_copy(segment.unit.id).is_none();
        if let Some(candidate) = self.build_candidate(segment).filter(|_| is_new) {
            let value = self.utility.compute_segment_value(&candidate);
            if self.evict_for_segment(candidate.segment.unit.size, value).is_some() {
                self.registry.segments.insert(candidate, value);
            }
        }
    }

    /// Restores the unit at `slot` from a snapshot, if it fits in the free cache capacity.
    pub fn restore_unit(&mut self, slot: SlotIndex) {
        let Unit { id, size, .. } = self.registry.get_unit(slot);
        if self.registry.find_cached_copy(id).is_none() && self.has_capacity(size, CopyType::Unit) {
            let value = self.compute_unit_value(slot);
            self.registry.mark_copy_cached(CachedCopy::Unit(slot), value);
        }
    }

    /// Builds the cache entry for `segment`; `None` if it is not eligible as a later segment.
    fn build_candidate(&self, segment: &LaterSegment) -> Option<CachedSegment> {
        let units = &self.registry.units;
        let is_unit = units.find(segment.unit.id).is_some_and(|slot| units[slot].held);
        let unit = Unit { size: segment.unit.size.clamp(1, MAX_BYTES), ..segment.unit };
        (self.settings.kind == PolicyKind::Adaptive && segment.position.is_valid() && !is_unit)
            .then(|| CachedSegment::new(LaterSegment { unit, ..*segment }, &self.utility.routing))
    }

    fn resize_segment(&mut self, slot: SlotIndex, size: u64) -> EvictionVictims {
        if size > self.settings.capacity {
            return EvictionVictims::from(&[self.registry.evict_copy(CachedCopy::Segment(slot))]);
        }
        self.registry.segments.resize_segment(slot, size);
        self.revalue_segment(slot);
        self.evict_excess_copies()
    }

    /// Recomputes and returns the utility of the segment at `slot`.
    pub fn revalue_segment(&mut self, slot: SlotIndex) -> f64 {
        self.registry.segments.refresh_home(slot, &self.utility.routing);
        let value = self.utility.compute_segment_value(&self.registry.segments.table[slot]);
        self.registry.segments.heap.update(slot, value);
        value
    }

    fn evict_for_segment(&mut self, size: u64, value: f64) -> Option<EvictionVictims> {
        if self.has_capacity(size, CopyType::Segment) {
            return Some(EvictionVictims::new());
        }
        self.revalue_next_copies(REVALUATIONS_PER_ATTEMPT);
        self.evict_lower_value_copies(size, CopyType::Segment, value, None)
    }

    /// Revalues about `copies` copies, split between units and later segments by their counts.
    fn revalue_next_copies(&mut self, copies: usize) {
        let (units, segments) = (self.registry.heap.len(), self.registry.segments.heap.len());
        let quota = |count: usize| (copies * count).div_ceil((units + segments).max(1)).min(count);
        for _ in 0..quota(units) {
            if let Some(slot) = self.registry.heap.next_scan_slot() {
                self.revalue_unit(slot);
            }
        }
        for _ in 0..quota(segments) {
            if let Some(slot) = self.registry.segments.heap.next_scan_slot() {
                self.revalue_segment(slot);
            }
        }
    }

    /// Evicts copies with utility below `value` until `size` bytes fit, or evicts none. For a move,
    /// `move_mix` is the mix that produced `value`; planned and pinned units are skipped.
    fn evict_lower_value_copies(
        &mut self,
        size: u64,
        copy_type: CopyType,
        value: f64,
        move_mix: Option<ScaleMix>,
    ) -> Option<EvictionVictims> {
        let mut released: SmallVec<(f64, CachedCopy), 4> = SmallVec::new();
        let mut skipped: SmallVec<(f64, SlotIndex), 4> = SmallVec::new();
        while !self.has_capacity(size, copy_type)
            && released.len() < MAX_VICTIMS
            && skipped.len() < MAX_SKIPPED_VICTIMS
        {
            let Some((victim_value, victim)) =
                self.select_victim(self.is_at_count_limit(copy_type).then_some(copy_type))
            else {
                break;
            };
            if let (CachedCopy::Unit(slot), Some(mix)) = (victim, &move_mix) {
                let role = self.registry.units[slot].role;
                if role.planned || role.pinned || self.compute_value_with_mix(slot, mix) >= value {
                    self.registry.heap.remove(slot);
                    skipped.push((victim_value, slot));
                    continue;
                }
            } else if victim_value >= value {
                break;
            }
            self.registry.mark_copy_released(victim);
            released.push((victim_value, victim));
        }
        skipped.iter().for_each(|&(value, slot)| self.registry.heap.insert(slot, value));
        if !self.has_capacity(size, copy_type) {
            released.iter().for_each(|&(value, held)| self.registry.mark_copy_cached(held, value));
            return None;
        }
        let victims = released.iter().map(|&(_, held)| self.registry.discard_copy(held)).collect();
        self.revalue_next_copies(REVALUATIONS_PER_EVICTION);
        Some(victims)
    }

    pub fn evict_excess_copies(&mut self) -> EvictionVictims {
        let mut victims = EvictionVictims::new();
        if self.registry.cached_bytes() > self.settings.capacity {
            self.revalue_next_copies(REVALUATIONS_PER_EVICTION);
        }
        while self.registry.cached_bytes() > self.settings.capacity {
            let Some((_, victim)) = self.select_victim(None) else { break };
            victims.push(self.registry.evict_copy(victim));
        }
        victims
    }

    fn has_capacity(&self, size: u64, copy_type: CopyType) -> bool {
        self.registry.cached_bytes().saturating_add(size) <= self.settings.capacity
            && !self.is_at_count_limit(copy_type)
    }

    fn is_at_count_limit(&self, copy_type: CopyType) -> bool {
        match copy_type {
            CopyType::Unit => {
                let tracked = self.settings.max_tracked;
                self.registry.heap.len() >= (tracked - tracked.div_ceil(8)).max(1)
            }
            CopyType::Segment => {
                self.registry.segments.heap.len() >= self.settings.max_segments.max(1)
            }
        }
    }

    /// The lowest-utility copy of `copy_type`, or of either type if `None`. Requests do not update
    /// the eviction heaps, so the utility at the top of a heap may be stale.
    fn select_victim(&mut self, copy_type: Option<CopyType>) -> Option<(f64, CachedCopy)> {
        for _ in 0..MAX_CORRECTIONS {
            let (_, held) = self.registry.peek_min(copy_type)?;
            match held {
                CachedCopy::Unit(slot) => self.revalue_unit(slot),
                CachedCopy::Segment(slot) => _ = self.revalue_segment(slot),
            }
            if self.registry.peek_min(copy_type)?.1 == held {
                return self.registry.peek_min(copy_type);
            }
        }
        let (_, held) = self.registry.peek_min(copy_type)?;
        let value = match held {
            CachedCopy::Unit(slot) => {
                self.utility
                    .refresh_unit(self.registry.units.id(slot), &mut self.registry.units[slot]);
                self.compute_unit_value(slot)
            }
            CachedCopy::Segment(slot) => self.revalue_segment(slot),
        };
        Some((value, held))
    }

    pub fn revalue_unit(&mut self, slot: SlotIndex) {
        if self.registry.units[slot].held {
            self.utility.refresh_unit(self.registry.units.id(slot), &mut self.registry.units[slot]);
            let value = self.compute_unit_value(slot);
            self.registry.heap.update(slot, value);
        }
    }

    /// Computes the utility of the unit at `slot`, whose role and counts must be up to date.
    fn compute_unit_value(&mut self, slot: SlotIndex) -> f64 {
        self.compute_value_with_mix(slot, &self.utility.estimator.scale_mix())
    }

    fn compute_value_with_mix(&mut self, slot: SlotIndex, mix: &ScaleMix) -> f64 {
        let units = &self.registry.units;
        self.utility.compute_unit_value(units.id(slot), &units[slot], mix)
    }
}
