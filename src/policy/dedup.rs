//! A direct-mapped table of recently counted media requests.

use super::{SegmentPosition, UnitId};

/// The number of slots for openings, and for later segments, in a [`RequestDedupTable`].
const TABLE_SIZE: usize = 1024;

/// Recent requests. A collision overwrites the older entry, which miscounts at most one request.
pub(super) struct RequestDedupTable {
    /// Recently requested openings, as (opening id, title id) pairs.
    openings: Vec<Option<(UnitId, UnitId)>>,
    /// Later segments received in gossip, as (rendition id, segment position) pairs.
    gossiped: Vec<Option<(UnitId, u32)>>,
}

impl RequestDedupTable {
    pub fn new() -> Self {
        Self { openings: vec![None; TABLE_SIZE], gossiped: vec![None; TABLE_SIZE] }
    }

    pub fn find_title(&self, opening: UnitId) -> Option<UnitId> {
        let (id, title) = self.openings[opening.0 as usize % TABLE_SIZE]?;
        (id == opening).then_some(title)
    }

    pub fn record_opening(&mut self, SegmentPosition { rendition, title, .. }: &SegmentPosition) {
        self.openings[rendition.0 as usize % TABLE_SIZE] = Some((*rendition, *title));
    }

    pub fn record_gossip(&mut self, segment: &SegmentPosition) {
        self.gossiped[to_table_index(segment)] = Some((segment.rendition, segment.position));
    }

    pub fn is_gossiped(&self, segment: &SegmentPosition) -> bool {
        self.gossiped[to_table_index(segment)] == Some((segment.rendition, segment.position))
    }
}

fn to_table_index(segment: &SegmentPosition) -> usize {
    segment.rendition.0.wrapping_add(segment.position.into()) as usize % TABLE_SIZE
}
