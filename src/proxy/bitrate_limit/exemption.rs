//! Exempts a restarted first segment from pacing, so that a viewer does not wait twice.
//!
//! Shaka measures its first segment as it arrives. If the rate allows a higher rendition, it aborts
//! the segment and requests the same position in that rendition. It has measured the rate by then,
//! and does not switch again for 8 s, so pacing the second request would only delay the first
//! frame.

use std::time::Duration;

use super::pace::MAX_PACING_TIME;
use crate::policy::{PlaybackStep, SegmentPosition};
use crate::util::DirectMappedCache;

/// Recent paced startup segments. Timestamps are in milliseconds.
pub(super) struct PacingExemptions {
    /// The latest paced startup segment, keyed by viewer id and title.
    waits: DirectMappedCache<Option<PacedWait>>,
}

/// A paced segment that a viewer needs before it can play.
#[derive(Clone, Copy)]
struct PacedWait {
    segment: SegmentPosition,
    ends_at: u64,
}

impl PacingExemptions {
    pub fn new() -> Self {
        Self { waits: DirectMappedCache::new(MAX_PACING_TIME.as_millis() as u64) }
    }

    /// Records a request that would be paced for `pacing_time`, and returns whether it is exempt.
    ///
    /// A player that switches down, or that requests the segment again after receiving all of it,
    /// as hls.js does after a bandwidth test, is still measuring. It is not exempt.
    pub fn check_exemption(
        &self,
        viewer: u64,
        segment: &SegmentPosition,
        step: PlaybackStep,
        pacing_time: Duration,
        now: u64,
    ) -> bool {
        if step == PlaybackStep::Next {
            return false;
        }
        let key = viewer ^ segment.title.0;
        let is_restart = self.waits.get(key, now).flatten().is_some_and(|wait| {
            now < wait.ends_at
                && segment.rank > wait.segment.rank
                && segment.position
                    == segment.scale_position(wait.segment.position, wait.segment.length)
        });
        let wait = PacedWait {
            segment: *segment,
            ends_at: now + pacing_time.min(MAX_PACING_TIME).as_millis() as u64,
        };
        self.waits.insert(key, (!is_restart).then_some(wait), now);
        is_restart
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::UnitId;

    /// Returns whether each of `requests`, as (viewer, rank, position, time), is exempt after
    /// viewer 1 requested segment 5 of rank 1 at time 0, paced for 1 s.
    fn check_exemptions<const N: usize>(
        first_step: PlaybackStep,
        requests: [(u64, u8, u32, u64); N],
    ) -> [bool; N] {
        let exemptions = PacingExemptions::new();
        let check_request = |(viewer, rank, position, now): (u64, u8, u32, u64), step| {
            let (title, rendition) = (UnitId(9), UnitId(rank.into()));
            let segment = SegmentPosition {
                title,
                rendition,
                rank,
                is_main: true,
                position,
                length: 30,
                opening: 3,
            };
            exemptions.check_exemption(viewer, &segment, step, Duration::from_secs(1), now)
        };
        assert!(!check_request((1, 1, 5, 0), first_step));
        requests.map(|request| check_request(request, PlaybackStep::Other))
    }

    #[test]
    fn exempts_one_upswitch_during_first_paced_segment() {
        assert_eq!(
            check_exemptions(PlaybackStep::Start, [(1, 2, 5, 250), (1, 3, 5, 300)]),
            [true, false]
        );
    }

    #[test]
    fn paces_requests_other_than_startup_upswitch() {
        for (request, description) in [
            ((1, 2, 5, 1000), "after the whole segment"),
            ((1, 0, 5, 250), "a downswitch"),
            ((1, 1, 5, 250), "a retry"),
            ((1, 2, 7, 250), "another position"),
            ((2, 2, 5, 250), "another viewer"),
        ] {
            assert_eq!(check_exemptions(PlaybackStep::Start, [request]), [false], "{description}");
        }
        assert_eq!(
            check_exemptions(PlaybackStep::Next, [(1, 2, 5, 250)]),
            [false],
            "a viewer who is playing"
        );
    }
}
