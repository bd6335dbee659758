//! Detects the first request of each playback session, in bounded memory.
//!
//! Viewers are identified only by address and player, so several may share a hash. Each has a
//! cursor in the title, and a request that continues none of the cursors starts a session.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{SegmentPosition, UnitId};
use crate::util::GenerationalMap;

/// The time without a request after which a session ends.
const IDLE_TIMEOUT_MS: u64 = 300_000;
/// The maximum forward skip, in segments, that continues a session.
const MAX_SKIP_SEGMENTS: u32 = 8;
/// The maximum number of cursors per viewer hash and title.
const MAX_CURSORS: usize = 64;
/// The maximum number of (viewer, title) keys in each of the two generations.
const GENERATION_CAPACITY: usize = 50_000;

/// A request's role in its session. Siblings parse it as JSON, so do not add variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum PlaybackStep {
    /// The session's first request, at the beginning of the title or at a resume point.
    Start,
    /// A request for the segment after the previous one, in the same rendition.
    Next,
    /// Any other request, such as a skip, a retry, a rendition switch, or an audio request.
    Other,
}

#[cfg(test)]
impl PlaybackStep {
    /// The step at `position`, in a session that plays from the beginning.
    pub fn from_position(position: u32) -> Self {
        if position == 0 { Self::Start } else { Self::Next }
    }
}

pub(crate) struct SessionTracker {
    /// The playback cursors for each (viewer hash, title id) key.
    cursors: GenerationalMap<(u64, UnitId), PlaybackCursors>,
}

type PlaybackCursors = SmallVec<PlaybackCursor, 1>;

#[derive(Clone, Copy)]
struct PlaybackCursor {
    position: (UnitId, u32),
    length: u32,
    last_seen: u64,
}

impl Default for SessionTracker {
    fn default() -> Self {
        Self::with_shard_count(1)
    }
}

impl SessionTracker {
    /// Creates one of `shards` trackers, which partition the viewers and share the memory limit.
    pub fn with_shard_count(shards: usize) -> Self {
        Self { cursors: GenerationalMap::new(GENERATION_CAPACITY / shards) }
    }

    /// Records and classifies a media request. `viewer` is a hash of the viewer's identifying
    /// fields, and `now` is in milliseconds.
    pub fn classify_request(
        &mut self,
        viewer: u64,
        segment: &SegmentPosition,
        now: u64,
    ) -> PlaybackStep {
        if !segment.is_main {
            return PlaybackStep::Other;
        }
        self.cursors.rotate_full_generation();
        let key = (viewer, segment.title);
        let cursors = self.cursors.get_or_insert_with(key, PlaybackCursors::default);
        cursors.retain(|cursor| now < cursor.last_seen + IDLE_TIMEOUT_MS);
        let position = (segment.rendition, segment.position);
        let updated = PlaybackCursor { position, length: segment.length, last_seen: now };
        // Select the nearest cursor; a tie selects the most recently used.
        let candidates = cursors
            .iter_mut()
            .filter_map(|cursor| Some((cursor.compute_distance(segment)?, cursor)));
        if let Some((distance, cursor)) =
            candidates.min_by_key(|(distance, cursor)| (*distance, !cursor.last_seen))
        {
            *cursor = updated;
            return if distance == 0 { PlaybackStep::Next } else { PlaybackStep::Other };
        }
        if cursors.len() == MAX_CURSORS {
            let oldest = (0..MAX_CURSORS).min_by_key(|&at| cursors[at].last_seen);
            cursors.swap_remove(oldest.unwrap_or(0));
        }
        cursors.push(updated);
        PlaybackStep::Start
    }

    /// Whether `viewer` was recently sent the beginning of `segment`. A player of a progressive
    /// file may fetch a segment in several ranges, or abort a response that it has buffered ahead.
    pub fn has_begun_segment(&self, viewer: u64, segment: &SegmentPosition, now: u64) -> bool {
        let key = (viewer, segment.title);
        let mut cursors = self.cursors.get(&key).into_iter().flatten();
        cursors.any(|PlaybackCursor { position: (rendition, position), last_seen, .. }| {
            let ahead = position.checked_sub(segment.position);
            *rendition == segment.rendition
                && ahead.is_some_and(|by| by <= MAX_SKIP_SEGMENTS)
                && now < last_seen + IDLE_TIMEOUT_MS
        })
    }
}

impl PlaybackCursor {
    /// The cost of matching `segment` to this cursor; `None` if it belongs to another session.
    fn compute_distance(&self, segment: &SegmentPosition) -> Option<u32> {
        let (rendition, position) = self.position;
        match segment.position.checked_sub(segment.scale_position(position, self.length)) {
            Some(1) => Some(u32::from(rendition != segment.rendition)),
            // A player that switches rendition may fetch the same position again.
            Some(0) if rendition != segment.rendition => Some(2),
            Some(ahead @ 2..=MAX_SKIP_SEGMENTS) => Some(1 + ahead),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn make_position(rendition: u64, position: u32) -> SegmentPosition {
        let segment = SegmentPosition::new(UnitId(1), UnitId(rendition), position, 100);
        SegmentPosition { is_main: rendition != 0, opening: 3, ..segment }
    }

    /// One letter for each request of (viewer, rendition, position). Rendition 0 is audio.
    fn classify_requests(requests: &[(u64, u64, u32)]) -> String {
        let mut tracker = SessionTracker::default();
        let classify = |(&(viewer, rendition, position), now)| {
            tracker.classify_request(viewer, &make_position(rendition, position), now)
        };
        let to_letter = |step| match step {
            PlaybackStep::Start => 'S',
            PlaybackStep::Next => 'n',
            PlaybackStep::Other => '-',
        };
        requests.iter().zip(0..).map(classify).map(to_letter).collect()
    }

    #[test]
    fn classifies_one_start_per_session_at_any_position() {
        assert_eq!(
            classify_requests(&[(1, 0, 0), (1, 1, 0), (1, 0, 1), (1, 2, 0), (1, 2, 1), (1, 1, 5)]),
            "-S--n-"
        );
        assert_eq!(classify_requests(&[(1, 1, 40), (1, 1, 41), (2, 1, 42)]), "SnS");
    }

    #[test]
    fn classifies_rendition_switch_as_other_step() {
        assert_eq!(classify_requests(&[(1, 1, 5), (1, 2, 6), (1, 2, 7)]), "S-n");
    }

    #[test]
    fn distinguishes_viewers_with_same_hash_by_position() {
        assert_eq!(
            classify_requests(&[(1, 1, 0), (1, 1, 0), (1, 1, 1), (1, 1, 50), (1, 1, 1), (1, 1, 2)]),
            "SSnSnn"
        );
    }

    #[test]
    fn starts_new_session_after_idle_timeout() {
        let mut tracker = SessionTracker::default();
        tracker.classify_request(1, &make_position(1, 7), 0);
        let step = tracker.classify_request(1, &make_position(1, 8), IDLE_TIMEOUT_MS);
        assert_eq!(step, PlaybackStep::Start);
    }

    #[test]
    fn bounds_viewer_and_cursor_counts() {
        let mut tracker = SessionTracker::default();
        for viewer in 0..3 * GENERATION_CAPACITY as u64 {
            tracker.classify_request(viewer, &make_position(1, 0), 0);
        }
        (0..1000).for_each(|now| _ = tracker.classify_request(0, &make_position(1, 0), now));
        assert!(tracker.cursors.entry_count() <= 2 * GENERATION_CAPACITY);
        assert_eq!(tracker.cursors.get(&(0, UnitId(1))).unwrap().len(), MAX_CURSORS);
    }
}
