//! The table of cached later segments. Uncached segments have no state.

use super::eviction_heap::EvictionHeap;
use super::routing::RoutingState;
use super::{SegmentPosition, Unit, UnitId};
use crate::policy::popularity::{SlotIndex, SlotTable};

/// One segment after a rendition's opening.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LaterSegment {
    pub unit: Unit,
    pub position: SegmentPosition,
    /// The key for [`PolicyEngine::find_home`](super::PolicyEngine::find_home): the object's key,
    /// or the id of the opening in the same file.
    pub home_key: u64,
}

#[derive(Clone, Copy)]
pub(super) struct CachedSegment {
    pub segment: LaterSegment,
    /// Whether this node is the segment's home, which makes this the cluster's first copy.
    pub at_home: bool,
    /// The routing epoch in which `at_home` was computed.
    epoch: u32,
}

#[derive(Default)]
pub(super) struct LaterSegments {
    pub table: SlotTable<CachedSegment>,
    pub heap: EvictionHeap,
    cached_bytes: u64,
    /// The total size of the segments whose home is this node.
    pub home_bytes: u64,
}

impl CachedSegment {
    pub fn new(segment: LaterSegment, routing: &RoutingState) -> Self {
        Self { segment, at_home: routing.is_home(segment.home_key), epoch: routing.epoch() }
    }
}

impl LaterSegments {
    pub fn cached_bytes(&self) -> u64 {
        self.cached_bytes
    }

    pub fn mark_segment_cached(&mut self, slot: SlotIndex, value: f64) {
        let CachedSegment { segment, at_home, .. } = self.table[slot];
        self.cached_bytes += segment.unit.size;
        self.home_bytes += if at_home { segment.unit.size } else { 0 };
        self.heap.insert(slot, value);
    }

    /// Marks the segment as not cached, but keeps `slot` so that [`Self::mark_segment_cached`] can
    /// undo it.
    pub fn mark_segment_released(&mut self, slot: SlotIndex) {
        let CachedSegment { segment, at_home, .. } = self.table[slot];
        self.cached_bytes -= segment.unit.size;
        self.home_bytes -= if at_home { segment.unit.size } else { 0 };
        self.heap.remove(slot);
    }

    /// Removes a segment that [`Self::mark_segment_released`] has released.
    pub fn discard_segment(&mut self, slot: SlotIndex) -> UnitId {
        let id = self.table.id(slot);
        self.table.remove(id);
        id
    }

    /// Sets the segment's `size` and resets its utility to 0, so the caller must recompute it.
    pub fn resize_segment(&mut self, slot: SlotIndex, size: u64) {
        self.mark_segment_released(slot);
        self.table[slot].segment.unit.size = size;
        self.mark_segment_cached(slot, 0.0);
    }

    pub fn update_position(&mut self, slot: SlotIndex, position: SegmentPosition) {
        self.table[slot].segment.position = position;
    }

    /// Recomputes `at_home` for the segment at `slot`, if the routing epoch has changed.
    pub fn refresh_home(&mut self, slot: SlotIndex, routing: &RoutingState) {
        let previous = self.table[slot];
        if previous.epoch != routing.epoch() {
            let size =
                |cached: &CachedSegment| if cached.at_home { cached.segment.unit.size } else { 0 };
            self.table[slot] = CachedSegment::new(previous.segment, routing);
            self.home_bytes = self.home_bytes + size(&self.table[slot]) - size(&previous);
        }
    }

    pub fn insert(&mut self, cached: CachedSegment, value: f64) {
        let slot = self.table.insert(cached.segment.unit.id, cached, usize::MAX, |_| None);
        self.mark_segment_cached(slot, value);
    }
}
