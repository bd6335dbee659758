//! An indexed min-heap of cached copies, ordered by utility.

use crate::policy::popularity::SlotIndex;

#[derive(Default)]
pub(super) struct EvictionHeap {
    /// The (utility, slot) of each cached copy, with the utility as last computed.
    heap: Vec<(f64, SlotIndex)>,
    /// The slots of `heap`, in a round-robin order that is independent of their utilities.
    scan_order: Vec<SlotIndex>,
    /// Each cached slot's index in `heap` and in `scan_order`.
    indices: Vec<(u32, u32)>,
    scan_cursor: usize,
}

impl EvictionHeap {
    pub fn len(&self) -> usize {
        self.heap.len()
    }

    pub fn slots(&self) -> impl Iterator<Item = SlotIndex> {
        self.scan_order.iter().copied()
    }

    pub fn peek_min(&self) -> Option<(f64, SlotIndex)> {
        self.heap.first().copied()
    }

    /// The next slot in round-robin order.
    pub fn next_scan_slot(&mut self) -> Option<SlotIndex> {
        self.scan_cursor =
            self.scan_cursor.checked_sub(1).unwrap_or(usize::MAX).min(self.len().checked_sub(1)?);
        Some(self.scan_order[self.scan_cursor])
    }

    pub fn insert(&mut self, slot: SlotIndex, value: f64) {
        self.indices.resize(self.indices.len().max(slot.index() + 1), (0, 0));
        self.indices[slot.index()].1 = self.scan_order.len() as u32;
        self.scan_order.push(slot);
        self.heap.push((value, slot));
        self.sift_entry(self.len() - 1);
    }

    /// `slot` must be in the heap.
    pub fn update(&mut self, slot: SlotIndex, value: f64) {
        let index = self.indices[slot.index()].0 as usize;
        self.heap[index].0 = value;
        self.sift_entry(index);
    }

    /// `slot` must be in the heap.
    pub fn remove(&mut self, slot: SlotIndex) {
        let index = self.indices[slot.index()].0 as usize;
        let scan_index = self.indices[slot.index()].1;
        self.scan_order.swap_remove(scan_index as usize);
        if let Some(moved) = self.scan_order.get(scan_index as usize) {
            self.indices[moved.index()].1 = scan_index;
        }
        self.heap.swap_remove(index);
        if index < self.len() {
            self.sift_entry(index);
        }
    }

    fn sift_entry(&mut self, mut index: usize) {
        let moving = self.heap[index];
        while index > 0 && moving.0 < self.heap[(index - 1) / 2].0 {
            self.set_entry(index, self.heap[(index - 1) / 2]);
            index = (index - 1) / 2;
        }
        while let Some(left) = self.heap.get(2 * index + 1) {
            let right_is_less = self.heap.get(2 * index + 2).is_some_and(|right| right.0 < left.0);
            let child = 2 * index + 1 + usize::from(right_is_less);
            if self.heap[child].0 >= moving.0 {
                break;
            }
            self.set_entry(index, self.heap[child]);
            index = child;
        }
        self.set_entry(index, moving);
    }

    fn set_entry(&mut self, index: usize, item: (f64, SlotIndex)) {
        self.heap[index] = item;
        self.indices[item.1.index()].0 = index as u32;
    }
}
