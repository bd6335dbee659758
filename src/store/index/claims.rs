//! Claims: the byte ranges that units protect from eviction.

use std::mem;

use foldhash::HashSet;
use smallvec::SmallVec;

use super::StoreIndex;
use crate::http::{Key, RANGE_ALIGNMENT_BYTES, Span};
use crate::store::entry_table::SpanClaim;
use crate::store::object::BlockRef;

impl StoreIndex {
    /// Protects `parts`, even if not yet stored, from eviction. Replaces the claims of `unit`.
    pub fn set_claims(&mut self, unit: u64, parts: &[(Key, Span)]) {
        self.release_claims(unit);
        for (key, span) in parts {
            self.entries.get_or_insert(*key).add_claim(unit, span.clone());
        }
        if !matches!(parts, [(Key(key), _)] if *key == unit) {
            self.units.insert(unit, parts.iter().map(|(key, _)| *key).collect());
        }
    }

    /// Removes the claims of `unit`, and moves its blocks to the front of the eviction queue.
    pub fn release_claims(&mut self, unit: u64) {
        let keys = self.units.remove(&unit);
        for &key in keys.as_deref().unwrap_or(&[Key(unit)]) {
            let Some(entry) = self.entries.get_mut(&key) else { continue };
            let freed = entry.take_claims(unit);
            for block in entry.objects.iter_mut().flat_map(|object| &mut object.blocks) {
                let overlaps_any =
                    |claims: &[SpanClaim]| claims.iter().any(|claim| block.overlaps(&claim.span));
                if block.pages == 0 || !overlaps_any(&freed) {
                    continue;
                }
                // A partly claimed block needs a rewrite to be evicted, so queue it last.
                if overlaps_any(&entry.claims) {
                    if block.on_disk.mark_queued() {
                        self.disk_queue.push_back(BlockRef { key, id: block.id });
                    }
                    continue;
                }
                block.on_disk.take_used_bit();
                if block.on_disk.mark_queued() {
                    self.disk_queue.push_front(BlockRef { key, id: block.id });
                }
            }
            self.remove_empty_entry(key);
        }
    }

    /// Splits `span` at claim boundaries. Returns each subrange, and whether it is claimed.
    pub fn split_at_claims(&self, key: Key, span: &Span) -> SmallVec<(Span, bool), 2> {
        let claims = self.entries.get(&key).map_or(&[][..], |entry| &entry.claims);
        let is_claimed = |at: u64| claims.iter().any(|claim| claim.span.contains(&at));
        let edges = claims.iter().flat_map(|claim| [claim.span.start, claim.span.end]);
        let mut edges: SmallVec<u64, 4> =
            edges.filter(|&at| span.start < at && at < span.end).collect();
        edges.sort_unstable();
        let (mut subranges, mut start) = (SmallVec::new(), span.start);
        let mut claimed = is_claimed(start);
        for at in edges {
            if is_claimed(at) != claimed {
                subranges.push((start..at, claimed));
                (start, claimed) = (at, !claimed);
            }
        }
        subranges.push((start..span.end, claimed));
        subranges
    }

    /// The bytes that trimming a claimed block would free; `None` if too few to justify a rewrite.
    pub fn count_trimmable_bytes(&self, key: Key, span: &Span) -> Option<u64> {
        let unclaimed = self.split_at_claims(key, span).into_iter().filter(|(_, claimed)| !claimed);
        Some(unclaimed.map(|(span, _)| span.end - span.start).sum())
            .filter(|bytes| *bytes > RANGE_ALIGNMENT_BYTES)
    }

    /// Adds the claimed, memory-only blocks in `span` to `to_write`. Returns whether any exist.
    pub fn queue_unwritten_blocks(&mut self, key: Key, span: &Span) -> bool {
        let Some(entry) = self.entries.get(&key) else { return false };
        let blocks = entry.objects.iter().flat_map(|object| &object.blocks);
        let mut unwritten = blocks
            .filter(|block| block.pages == 0 && block.overlaps(span) && entry.is_claimed(block))
            .peekable();
        let has_any = unwritten.peek().is_some();
        self.to_write.extend(unwritten.map(|block| BlockRef { key, id: block.id }));
        has_any
    }

    pub fn take_blocks_to_write(&mut self) -> HashSet<BlockRef> {
        mem::take(&mut self.to_write)
    }
}
