//! A bounded table of units, whose entries have stable indices.

use std::ops::{Index, IndexMut};

use foldhash::HashMap;

use super::UnitId;

/// The number of entries sampled to select a victim when the table is full.
const EVICTION_SAMPLE_SIZE: usize = 8;

/// An entry's index, valid until the entry is removed or evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SlotIndex(u32);

impl SlotIndex {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

pub(crate) struct SlotTable<T> {
    /// The slot of each unit id. Never iterated, so the hasher's random seed has no effect.
    slots: HashMap<UnitId, SlotIndex>,
    entries: Vec<(UnitId, T)>,
    vacant: Vec<SlotIndex>,
    sample_cursor: usize,
}

impl<T> Default for SlotTable<T> {
    fn default() -> Self {
        let (slots, entries, vacant) = Default::default();
        Self { slots, entries, vacant, sample_cursor: 0 }
    }
}

impl<T> SlotTable<T> {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn find(&self, id: UnitId) -> Option<SlotIndex> {
        self.slots.get(&id).copied()
    }

    pub fn id(&self, slot: SlotIndex) -> UnitId {
        self.entries[slot.index()].0
    }

    /// Inserts `id`, which must be absent. At `limit` entries, evicts the sampled entry of lowest
    /// `utility`. Entries whose utility is `None` are exempt, and must be a minority.
    pub fn insert(
        &mut self,
        id: UnitId,
        entry: T,
        limit: usize,
        utility: impl Fn(&T) -> Option<f64>,
    ) -> SlotIndex {
        if self.vacant.is_empty() && self.len() >= limit.clamp(1, u32::MAX as usize) {
            self.remove(self.id(self.select_victim(utility)));
            self.sample_cursor = (self.sample_cursor + EVICTION_SAMPLE_SIZE) % self.entries.len();
        }
        let slot = self.vacant.pop().unwrap_or(SlotIndex(self.entries.len() as u32));
        match self.entries.get_mut(slot.index()) {
            Some(occupied) => *occupied = (id, entry),
            None => self.entries.push((id, entry)),
        }
        self.slots.insert(id, slot);
        slot
    }

    fn select_victim(&self, utility: impl Fn(&T) -> Option<f64>) -> SlotIndex {
        // Entries exempt from eviction cluster. A prime stride skips them and visits every index.
        const STRIDE: u64 = 4_294_967_311;
        let count = self.entries.len() as u64;
        let stride = STRIDE % count;
        let indices =
            (0..count).map(|step| (self.sample_cursor as u64 + step) % count * stride % count);
        let sample = indices.filter_map(|at| Some((utility(&self.entries[at as usize].1)?, at)));
        let victim = sample.take(EVICTION_SAMPLE_SIZE).min_by(|a, b| a.0.total_cmp(&b.0));
        SlotIndex(victim.map_or(0, |(_, at)| at as u32))
    }

    pub fn remove(&mut self, id: UnitId) {
        self.vacant.extend(self.slots.remove(&id));
    }

    /// The number of slots, including vacant ones.
    pub fn slot_count(&self) -> usize {
        self.entries.len()
    }

    /// The slot at `index`; `None` if it is vacant.
    pub fn get_slot(&self, index: usize) -> Option<SlotIndex> {
        let (id, _) = self.entries.get(index)?;
        let slot = SlotIndex(index as u32);
        (self.vacant.is_empty() || self.find(*id) == Some(slot)).then_some(slot)
    }
}

impl<T> Index<SlotIndex> for SlotTable<T> {
    type Output = T;

    fn index(&self, slot: SlotIndex) -> &T {
        &self.entries[slot.index()].1
    }
}

impl<T> IndexMut<SlotIndex> for SlotTable<T> {
    fn index_mut(&mut self, slot: SlotIndex) -> &mut T {
        &mut self.entries[slot.index()].1
    }
}
