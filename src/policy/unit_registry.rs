//! The units that a node tracks, and the copies that it has cached.

use super::eviction_heap::EvictionHeap;
use super::later_segments::LaterSegments;
use super::routing::{RoutingState, UnitRole};
use super::{Unit, UnitId};
use crate::policy::popularity::{PopularityEstimator, SlotIndex, SlotTable, ViewCounters};

/// The maximum number of tracked units, in multiples of the cluster's capacity in units.
const TRACKED_SPANS: f64 = 32.0;
const MIN_TRACKED_UNITS: usize = 4096;

/// A node's state for one unit.
#[derive(Clone, Copy)]
pub(super) struct UnitState {
    pub counters: ViewCounters,
    pub size: u64,
    pub origin: u8,
    pub held: bool,
    /// The title whose opening this unit is, if known.
    pub title: Option<UnitId>,
    pub role: UnitRole,
    /// The routing epoch in which `role` was computed.
    epoch: u32,
}

impl UnitState {
    /// Updates `origin` and `title`, and `size` unless the unit is cached.
    pub fn update(&mut self, unit: Unit, find_title: impl FnOnce() -> Option<UnitId>) {
        self.origin = unit.origin;
        self.title = self.title.or_else(find_title);
        if !self.held {
            self.size = unit.size;
        }
    }

    /// Recomputes `role`, if the routing epoch has changed.
    pub fn refresh_role(&mut self, id: UnitId, routing: &RoutingState) {
        if self.epoch != routing.epoch() {
            (self.role, self.epoch) = (routing.compute_role(id, self.role), routing.epoch());
        }
    }
}

/// A cached copy's slot in the unit heap or the later segment heap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CachedCopy {
    Unit(SlotIndex),
    Segment(SlotIndex),
}

/// Units and later segments share the byte capacity, but each type has its own count limit.
#[derive(Clone, Copy)]
pub(super) enum CopyType {
    Unit,
    Segment,
}

#[derive(Default)]
pub(super) struct UnitRegistry {
    pub units: SlotTable<UnitState>,
    pub heap: EvictionHeap,
    /// The total size of the cached units.
    unit_bytes: u64,
    pub segments: LaterSegments,
    /// The count and total bytes of the inserted units, to estimate `span` before the first plan.
    inserted_totals: (u64, f64),
}

impl UnitRegistry {
    /// Inserts an entry for `id`, which must not have one.
    pub fn insert_unit(
        &mut self,
        id: UnitId,
        size: u64,
        max_tracked: usize,
        routing: &RoutingState,
        estimator: &mut PopularityEstimator,
    ) -> SlotIndex {
        let (count, bytes) = (self.inserted_totals.0 + 1, self.inserted_totals.1 + size as f64);
        self.inserted_totals = (count, bytes);
        if count.is_power_of_two() && routing.plan().is_none_or(|plan| plan.span.is_none()) {
            estimator.set_base_time_scale(routing.members.capacity() * count as f64 / bytes);
        }
        let (counters, role, epoch) =
            (ViewCounters::default(), UnitRole::default(), routing.epoch().wrapping_sub(1));
        let entry = UnitState { counters, size, origin: 0, held: false, title: None, role, epoch };
        let useful_count =
            (TRACKED_SPANS * estimator.base_time_scale()) as usize + MIN_TRACKED_UNITS;
        let limit = useful_count.max(2 * self.heap.len() + 2).min(max_tracked.max(2));
        self.units.insert(id, entry, limit, |entry| {
            let mut counters = (!entry.held).then_some(entry.counters)?;
            estimator.decay_counters(&mut counters);
            Some(estimator.scale_mix().estimate_popularity(counters.total()))
        })
    }

    pub fn get_unit(&self, slot: SlotIndex) -> Unit {
        let UnitState { size, origin, .. } = self.units[slot];
        Unit { id: self.units.id(slot), size, origin }
    }

    /// Records the title of the opening `id`. `None` if `id` is not tracked.
    pub fn set_title(&mut self, id: UnitId, title: UnitId) -> Option<SlotIndex> {
        self.units.find(id).inspect(|&slot| self.units[slot].title = Some(title))
    }

    pub fn resize_unit(&mut self, slot: SlotIndex, size: u64) {
        let previous = std::mem::replace(&mut self.units[slot].size, size);
        if self.units[slot].held {
            self.unit_bytes = self.unit_bytes - previous + size;
        }
    }

    /// The total size of the cached units and later segments.
    pub fn cached_bytes(&self) -> u64 {
        self.unit_bytes + self.segments.cached_bytes()
    }

    pub fn peek_min(&self, copy_type: Option<CopyType>) -> Option<(f64, CachedCopy)> {
        let unit = self.heap.peek_min().map(|(value, slot)| (value, CachedCopy::Unit(slot)));
        let segment =
            self.segments.heap.peek_min().map(|(value, slot)| (value, CachedCopy::Segment(slot)));
        match copy_type {
            Some(CopyType::Unit) => unit,
            Some(CopyType::Segment) => segment,
            None => segment.into_iter().chain(unit).min_by(|a, b| a.0.total_cmp(&b.0)),
        }
    }

    /// Whether every cached copy's last computed utility is at least `value`.
    pub fn is_not_above_min_value(&self, value: f64) -> bool {
        self.peek_min(None).is_none_or(|(min_value, _)| value <= min_value)
    }

    pub fn find_cached_copy(&self, id: UnitId) -> Option<CachedCopy> {
        let unit = self.units.find(id).filter(|&slot| self.units[slot].held);
        unit.map(CachedCopy::Unit).or_else(|| self.segments.table.find(id).map(CachedCopy::Segment))
    }

    pub fn mark_copy_cached(&mut self, held: CachedCopy, value: f64) {
        match held {
            CachedCopy::Unit(slot) => {
                self.units[slot].held = true;
                self.unit_bytes += self.units[slot].size;
                self.heap.insert(slot, value);
            }
            CachedCopy::Segment(slot) => self.segments.mark_segment_cached(slot, value),
        }
    }

    /// Marks a copy as not cached. [`Self::mark_copy_cached`] can undo this until
    /// [`Self::discard_copy`].
    pub fn mark_copy_released(&mut self, held: CachedCopy) {
        match held {
            CachedCopy::Unit(slot) => {
                self.units[slot].held = false;
                self.unit_bytes -= self.units[slot].size;
                self.heap.remove(slot);
            }
            CachedCopy::Segment(slot) => self.segments.mark_segment_released(slot),
        }
    }

    pub fn discard_copy(&mut self, released: CachedCopy) -> UnitId {
        match released {
            CachedCopy::Unit(slot) => self.units.id(slot),
            CachedCopy::Segment(slot) => self.segments.discard_segment(slot),
        }
    }

    pub fn evict_copy(&mut self, held: CachedCopy) -> UnitId {
        self.mark_copy_released(held);
        self.discard_copy(held)
    }
}
