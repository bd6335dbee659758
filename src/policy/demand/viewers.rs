//! The active viewers of one title, which predict requests for the segments after their positions.

use smallvec::SmallVec;

use crate::policy::{PlaybackStep, SegmentPosition, UnitId};

/// The maximum tracked viewers per title. A title with more is cached for its session rate alone.
const MAX_VIEWERS: usize = 24;
/// The maximum forward skip, in segments, that is attributed to the same viewer.
const MAX_SKIP_SEGMENTS: u32 = 8;
/// The minimum `score` at which a viewer counts as playing. A random seek may score 1 by chance.
const MIN_PLAYING_SCORE: u8 = 2;
const MAX_SCORE: u8 = 4;
/// The idle timeout of a viewer, in multiples of `request_interval`.
const IDLE_TIMEOUT_INTERVALS: f64 = 3.0;

/// A logical clock that counts requests for main renditions, cluster-wide.
#[derive(Clone, Copy)]
pub(super) struct RequestClock {
    pub now: u64,
    /// The mean clock ticks between two requests of one viewer.
    pub request_interval: f64,
}

#[derive(Clone, Copy)]
pub(super) struct ActiveViewer {
    pub rendition: UnitId,
    pub position: u32,
    last_seen: u64,
    /// A playback confidence score: incremented by a sequential request, decremented by a skip.
    score: u8,
}

#[derive(Default)]
pub(super) struct ActiveViewers(SmallVec<ActiveViewer, 1>);

impl ActiveViewers {
    /// Records a request. If sequential, returns the clock ticks since the viewer's last request.
    pub fn record_request(
        &mut self,
        segment: &SegmentPosition,
        step: PlaybackStep,
        clock: RequestClock,
    ) -> Option<u64> {
        let SegmentPosition { rendition, position, .. } = *segment;
        let score = if segment.is_in_opening() { MIN_PLAYING_SCORE } else { 0 };
        let updated = ActiveViewer { rendition, position, last_seen: clock.now, score };
        // Exclude a viewer already at `position`: a match would merge two distinct viewers.
        let is_behind = |viewer: &&mut ActiveViewer| {
            step != PlaybackStep::Start
                && (1..=MAX_SKIP_SEGMENTS).contains(&position.saturating_sub(viewer.position))
        };
        let match_cost = |viewer: &&mut ActiveViewer| {
            let timing_error =
                (clock.now - viewer.last_seen).abs_diff(clock.request_interval as u64);
            (viewer.position + 1 != position, viewer.rendition != rendition, timing_error)
        };
        if let Some(viewer) = self.0.iter_mut().filter(is_behind).min_by_key(match_cost) {
            let previous = std::mem::replace(viewer, updated);
            let is_next = previous.position + 1 == position;
            let new_score = previous.score.saturating_add_signed(if is_next { 1 } else { -1 });
            viewer.score = new_score.clamp(score, MAX_SCORE);
            return is_next.then_some(clock.now - previous.last_seen);
        }
        if self.0.len() < MAX_VIEWERS {
            self.0.push(updated);
        } else if let Some(oldest) = self.0.iter_mut().min_by_key(|viewer| viewer.last_seen) {
            *oldest = updated;
        }
        None
    }

    pub fn remove_idle_viewers(&mut self, clock: RequestClock) {
        self.0.retain(|viewer| {
            (clock.now - viewer.last_seen) as f64
                <= IDLE_TIMEOUT_INTERVALS * clock.request_interval + 8.0
        });
        // Free the allocation: most titles have had many concurrent viewers, but few have them now.
        if self.0.len() <= 1 {
            self.0.shrink_to_fit();
        }
    }

    pub fn iter_viewers_before(&self, position: u32) -> impl Iterator<Item = &ActiveViewer> {
        self.0
            .iter()
            .filter(move |viewer| viewer.score >= MIN_PLAYING_SCORE && viewer.position < position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The positions of the viewers who count as playing after `requests`.
    fn collect_playing_positions(
        requests: impl IntoIterator<Item = (u32, PlaybackStep)>,
    ) -> Vec<u32> {
        let (mut viewers, title) = (ActiveViewers::default(), UnitId(1));
        for ((position, step), now) in requests.into_iter().zip(0..) {
            let segment = SegmentPosition::new(title, title, position, 100);
            viewers.record_request(&segment, step, RequestClock { now, request_interval: 0.0 });
        }
        viewers.iter_viewers_before(100).map(|viewer| viewer.position).collect()
    }

    #[test]
    fn tracks_all_viewers_when_one_skips_to_shared_position() {
        let repeat =
            |(position, count)| vec![(position, PlaybackStep::from_position(position)); count];
        let requests = [(0, 12), (1, 12), (2, 11), (3, 12)].map(repeat).concat();
        assert_eq!(collect_playing_positions(requests), [3; 12]);
    }

    #[test]
    fn excludes_seek_only_viewer_from_playing_viewers() {
        use PlaybackStep::{Other, Start};
        assert!(collect_playing_positions([(40, Start), (43, Other), (70, Other)]).is_empty());
    }
}
