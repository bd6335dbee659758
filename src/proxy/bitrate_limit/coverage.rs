//! Finds the cached upcoming segments of renditions whose bitrate exceeds the backhaul share.

use std::time::Duration;

use super::ladder::{BitrateLadder, BitrateLimit};
use crate::cache::{Cache, CachedSpansRequest};
use crate::cluster::Cluster;
use crate::coordinator::SharedCatalog;
use crate::http::{Key, Span};
use crate::policy::{SegmentPosition, UnitId};

/// The number of upcoming later segments that must be cached for a rendition to count as stored.
const LOOKAHEAD_SEGMENTS: u32 = 8;
/// The timeout for querying a sibling, after which it is assumed to have no segment cached.
const SIBLING_TIMEOUT: Duration = Duration::from_millis(250);

pub(super) struct CacheCoverage {
    pub title: Key,
    pub ladder: BitrateLadder,
    share: u64,
    missing: Vec<(UnitId, Vec<(Key, Span)>)>,
}

impl CacheCoverage {
    /// Checks this node's store, from the viewer's `position` or else from the title's start.
    pub fn new(
        titles: &SharedCatalog,
        cache: &Cache,
        title: Key,
        position: Option<&SegmentPosition>,
        share: u64,
    ) -> Self {
        let (ladder, mut missing) = (BitrateLadder::new(titles.build_ladder(title)), Vec::new());
        for rendition in ladder.find_renditions_above(share) {
            let Some(mut parts) = list_upcoming_segments(titles, rendition, position) else {
                continue;
            };
            parts.retain(|(key, span)| !cache.has_span(*key, span));
            let is_stored = parts.is_empty();
            missing.push((rendition, parts));
            if is_stored {
                break;
            }
        }
        Self { title, ladder, share, missing }
    }

    /// Removes from `missing` the segments that any sibling has cached.
    pub async fn query_siblings(&mut self, cluster: &Cluster) {
        let parts = Vec::from_iter(self.missing.iter().flat_map(|(_, parts)| parts).cloned());
        if parts.is_empty() {
            return;
        }
        let calls = cluster.broadcast_rpc_with_timeout(&CachedSpansRequest(parts), SIBLING_TIMEOUT);
        let responses = Vec::from_iter(calls.await.into_iter().filter_map(|(_, it)| it.ok()));
        let mut is_cached =
            (0..).map(|index| responses.iter().any(|cached| cached.get(index) == Some(&true)));
        for (_, parts) in &mut self.missing {
            parts.retain(|_| is_cached.next() != Some(true));
        }
    }

    pub fn compute_limit(&self) -> Option<BitrateLimit> {
        let is_stored = |id| self.missing.iter().any(|(own, parts)| *own == id && parts.is_empty());
        self.ladder.compute_limit(self.share, is_stored)
    }
}

/// The upcoming segments of `rendition` to look up; `None` if its playlist is not parsed yet.
fn list_upcoming_segments(
    titles: &SharedCatalog,
    rendition: UnitId,
    viewer: Option<&SegmentPosition>,
) -> Option<Vec<(Key, Span)>> {
    let own @ SegmentPosition { length, opening, .. } = titles.get_segment(rendition, 0)?.position;
    let next = viewer
        .map_or(0, |viewer| own.scale_position(viewer.position.saturating_add(1), viewer.length));
    // Clamp to the last `LOOKAHEAD_SEGMENTS`, or the limit would be removed at every title's end.
    let first = next.min(length.saturating_sub(LOOKAHEAD_SEGMENTS)).max(opening);
    let segments = (first..length)
        .take(LOOKAHEAD_SEGMENTS as usize)
        .map(|index| titles.get_segment(rendition, index));
    segments.map(|segment| segment.map(|it| (Key::from_name(&it.name), it.span))).collect()
}
