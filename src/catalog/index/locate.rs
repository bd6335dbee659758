//! Catalog lookups that use the segment indexes.

use std::sync::Arc;

use super::{LadderEntry, RenditionIndex, Segment};
use crate::catalog::{Catalog, ChildEntry, Title};
use crate::http::{Key, strip_query};
use crate::media::{DEFAULT_BANDWIDTH, TrackKind};
use crate::policy::{SegmentPosition, UnitId};

/// The maximum number of playlists searched under the matched playlist's parent.
const MAX_SEARCHED_PLAYLISTS: usize = 32;

/// A rendition's track and bandwidth, which determine its rank.
type RankKey = (TrackKind, u64);

impl Catalog {
    /// Finds the segment that contains byte `offset` of the object `name` with cache key `key`.
    pub fn locate_segment(&self, name: &Arc<str>, key: Key, offset: u64) -> Option<Segment> {
        let by_opening =
            self.find_openings_containing(key).filter_map(|opening| self.get_title(opening.title));
        let by_pattern =
            std::iter::once_with(|| self.find_title_by_segment(strip_query(name))).flatten();
        // Playlists may share a path pattern: I-frame playlists name ranges of the others'
        // segments, and some playlists differ only in their queries.
        let candidates = by_opening.chain(by_pattern).flat_map(|title| {
            let parent = std::iter::once_with(|| self.get_parent(title.key())).flatten();
            let children =
                parent.flat_map(|parent| parent.children.iter().take(MAX_SEARCHED_PLAYLISTS));
            [title].into_iter().chain(children.filter_map(|child| self.peek_title(child.key)))
        });
        let mut matches = candidates.filter_map(|title| {
            let mut renditions = title.index.renditions.iter();
            renditions.find_map(|rendition| {
                Some((title, rendition, rendition.find_position(name, offset)?))
            })
        });
        let first = matches.next()?;
        let (title, rendition, position) = match first.1.track {
            TrackKind::Image => {
                matches.find(|other| other.1.track != TrackKind::Image).unwrap_or(first)
            }
            _ => first,
        };
        self.build_segment(title, rendition, position, name.clone())
    }

    pub fn get_segment(&self, rendition: UnitId, position: u32) -> Option<Segment> {
        let title = self.get_title(self.get_opening(rendition)?.title)?;
        let rendition = title.index.get(rendition)?;
        self.build_segment(title, rendition, position, rendition.get_segment_name(position)?)
    }

    /// The renditions of the title `key`, in manifest order.
    pub fn build_ladder(&self, key: Key) -> Vec<LadderEntry> {
        let Some(title) = self.get_title(key) else { return Vec::new() };
        let local =
            title.index.renditions.iter().map(|rendition| (rendition.id, get_rank_key(rendition)));
        let variants = title.children.iter().map(|child| {
            let opening = self.peek_title(child.key).and_then(|playlist| playlist.openings.first());
            (opening.map_or(UnitId(child.key.0), |opening| opening.id), get_child_rank_key(child))
        });
        let all = Vec::from_iter(local.chain(variants));
        let to_entry = |(at, &(rendition, (track, bandwidth))): (usize, &(UnitId, RankKey))| {
            let (rank, _) = compute_rank(all.iter().map(|(_, key)| *key), at, (track, bandwidth));
            LadderEntry { rendition, bandwidth, track, rank }
        };
        all.iter().enumerate().map(to_entry).collect()
    }

    fn build_segment(
        &self,
        title: &Title,
        rendition: &RenditionIndex,
        position: u32,
        name: Arc<str>,
    ) -> Option<Segment> {
        let key = title.key();
        let in_parent = self.get_parent(key).and_then(|parent| {
            Some((parent, parent.children.iter().position(|child| child.key == key)?))
        });
        let (root, bandwidth, (rank, is_main)) = match in_parent {
            Some((parent, at)) => {
                let target = get_child_rank_key(&parent.children[at]);
                let keys = parent.children.iter().map(get_child_rank_key);
                (parent.key(), target.1, compute_rank(keys, at, target))
            }
            None => {
                let (all, target) = (&title.index.renditions, get_rank_key(rendition));
                let at = all.iter().position(|other| other.id == rendition.id)?;
                (
                    key,
                    target.1,
                    compute_rank(all.iter().map(|other| get_rank_key(other)), at, target),
                )
            }
        };
        let (run, at) = rendition.find_run(position)?;

        let segment_position = SegmentPosition {
            title: UnitId(root.0),
            rendition: rendition.id,
            rank,
            is_main,
            position,
            length: rendition.segment_count(),
            opening: rendition.opening_segment_count,
        };
        Some(Segment {
            position: segment_position,
            name,
            span: run.get_span(at),
            duration: run.get_duration(at),
            estimated_bytes: run.estimate_bytes(at, bandwidth),
            discontinuity_count: rendition.count_discontinuities(position),
        })
    }
}

fn get_rank_key(rendition: &RenditionIndex) -> RankKey {
    (rendition.track, rendition.bandwidth.unwrap_or(DEFAULT_BANDWIDTH))
}

fn get_child_rank_key(child: &ChildEntry) -> RankKey {
    (child.track.unwrap_or_default(), child.bandwidth.unwrap_or(DEFAULT_BANDWIDTH))
}

/// Returns the rank of `target` among `all`, and whether its track is the main track.
fn compute_rank(all: impl Iterator<Item = RankKey>, at: usize, target: RankKey) -> (u8, bool) {
    let (mut rank, mut is_main) = (0u8, true);
    for (other, (track, bandwidth)) in all.enumerate() {
        rank =
            rank.saturating_add(u8::from(track == target.0 && (bandwidth, other) < (target.1, at)));
        is_main &= track >= target.0;
    }
    (rank, is_main)
}
