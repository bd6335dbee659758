//! Detects from live playlists that a segment's name has been reused, and that a multivariant
//! playlist references a live stream. Either event expires a cached response's assumed TTL.

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::{LastLiveState, NameMapper, TitleKind};
use crate::http::Key;
use crate::media::Manifest;
use crate::util::GenerationalMap;

const GENERATION_SEGMENTS: usize = 28_000;
const GENERATION_PARENTS: usize = 3500;
/// The interval at which a `parents` entry is renewed and announced to siblings.
const PARENT_RENEWAL_INTERVAL_MS: u64 = 600_000;
/// The live edge tolerance in segments: one for the edge's step size, one for playlist lag.
const EDGE_SLACK_SEGMENTS: u64 = 2;

/// The data from one fetch of a live manifest, or the subset that is sent to siblings.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LiveListing {
    stream: Key,
    kind: TitleKind,
    /// The multivariant playlist that references `stream`.
    parent: Option<Key>,
    segments: Vec<ListedSegment>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct ListedSegment {
    key: Key,
    position: u64,
    /// The segment's maximum age at fetch time; an older cached response is stale.
    max_age_ms: u64,
}

pub(crate) struct LiveNames {
    /// Maps (stream, segment) to the latest position and its playlist's fetch time. The key
    /// includes the stream because two playlists may number one segment differently.
    positions: GenerationalMap<(Key, Key), (u64, u64)>,
    /// Per-segment timestamps: a response validated earlier is from a previous use of the name.
    cutoffs: GenerationalMap<Key, u64>,
    parents: GenerationalMap<Key, LastLiveState>,
}

impl LiveListing {
    /// Builds the listing of the manifest `name`; `None` unless the manifest is live.
    pub fn from_manifest(
        manifest: &Manifest,
        name: &str,
        parent: Option<Key>,
        mapper: &NameMapper,
    ) -> Option<Self> {
        let live = manifest.live?;
        let slack_ms = EDGE_SLACK_SEGMENTS.saturating_mul(live.segment.as_millis() as u64);
        // If a segment name is listed twice, keep only its later position.
        let mut seen = HashSet::default();
        let segments = manifest.live_segments.iter().rev().filter_map(|segment| {
            let key = Key::from_name(&mapper.map_url(&segment.url)?);
            let max_age_ms = slack_ms.saturating_add(segment.distance_from_edge.as_millis() as u64);
            seen.insert(key).then_some(ListedSegment {
                key,
                position: segment.position,
                max_age_ms,
            })
        });
        let (stream, kind) = (Key::from_live_stream(name), TitleKind::from_live_timing(live));
        Some(Self { stream, kind, parent, segments: segments.collect() })
    }
}

impl Default for LiveNames {
    fn default() -> Self {
        Self {
            positions: GenerationalMap::new(GENERATION_SEGMENTS),
            cutoffs: GenerationalMap::new(GENERATION_SEGMENTS),
            parents: GenerationalMap::new(GENERATION_PARENTS),
        }
    }
}

impl LiveNames {
    /// Records a playlist that the origin returned at `fetched_at`. Returns the update that
    /// siblings must receive before a player receives that playlist.
    pub fn record_listing(
        &mut self,
        listing: LiveListing,
        fetched_at: u64,
        now: u64,
    ) -> Option<LiveListing> {
        let mut reused = Vec::new();
        for segment in listing.segments {
            let id = (listing.stream, segment.key);
            let cutoff = match self.positions.get(&id) {
                Some(&(_, recorded_at)) if recorded_at > fetched_at => continue,
                Some(&(position, _)) if position == segment.position => continue,
                Some(_) => {
                    reused.push(ListedSegment { max_age_ms: 0, ..segment });
                    now
                }
                None => fetched_at.saturating_sub(segment.max_age_ms),
            };
            self.positions.insert(id, (segment.position, fetched_at));
            self.cutoffs.insert(segment.key, cutoff.max(self.get_cutoff(segment.key)));
        }
        let is_due = |parent: &Key| {
            self.get_parent(*parent).is_none_or(|live| live.at + PARENT_RENEWAL_INTERVAL_MS < now)
        };
        let parent = listing.parent.filter(is_due);
        if let Some(parent) = parent {
            self.parents.insert(parent, LastLiveState { kind: listing.kind, at: now });
        }
        let should_announce = parent.is_some() || !reused.is_empty();
        should_announce.then_some(LiveListing { parent, segments: reused, ..listing })
    }

    pub(super) fn get_cutoff(&self, segment: Key) -> u64 {
        self.cutoffs.get(&segment).copied().unwrap_or(0)
    }

    /// Returns when a child of the multivariant playlist `key` was last recorded as live.
    pub(super) fn get_parent(&self, key: Key) -> Option<LastLiveState> {
        self.parents.get(&key).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Creates a listing for `stream` with one segment, `Key(1)`, at `position` on the live edge.
    fn create_listing(stream: u64, position: u64) -> LiveListing {
        let segments = vec![ListedSegment { key: Key(1), position, max_age_ms: 4000 }];
        let kind = TitleKind::Live { segment_ms: 2000, update_interval_ms: 2000 };
        LiveListing { stream: Key(stream), kind, parent: None, segments }
    }

    #[test]
    fn detects_name_reuse_when_position_changes_within_stream() {
        let mut names = LiveNames::default();
        // Stream, position, fetch time, whether an announcement is expected, expected cutoff.
        let cases = [
            (7, 0, 10_000, false, 6000),
            (7, 0, 12_000, false, 6000),
            (8, 40, 10_000, false, 6000),
            (7, 5, 20_000, true, 20_010),
            (7, 0, 19_000, false, 20_010),
            (7, 5, 22_000, false, 20_010),
        ];
        for (stream, position, fetched_at, should_announce, cutoff) in cases {
            let announcement =
                names.record_listing(create_listing(stream, position), fetched_at, fetched_at + 10);
            assert_eq!(
                (announcement.is_some(), names.get_cutoff(Key(1))),
                (should_announce, cutoff),
                "{fetched_at}"
            );
        }
    }
}
