//! Finds a title's sustainable renditions, and the bitrate limit to announce.

use crate::catalog::LadderEntry;
use crate::media::TrackKind;
use crate::policy::UnitId;

/// The maximum number of renditions, highest first, whose segments are looked up in the stores.
const MAX_CHECKED_RENDITIONS: usize = 16;

/// A title's renditions. Bitrates are in bit/s.
pub(super) struct BitrateLadder {
    /// The video renditions, in ascending order of bandwidth.
    video: Vec<LadderEntry>,
    /// The lowest bitrate of a separate audio track; 0 if there is none.
    audio_bitrate: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::proxy) struct BitrateLimit {
    /// The bandwidth of the lowest unsustainable rendition.
    pub ceiling: u64,
    /// The highest bitrate that a player should choose, including audio.
    pub max_bitrate: u64,
    /// The viewer's share of the backhaul bandwidth.
    pub share: u64,
}

impl BitrateLadder {
    pub fn new(mut renditions: Vec<LadderEntry>) -> Self {
        let audio_bitrate =
            renditions.iter().filter(|rendition| rendition.track == TrackKind::Audio);
        let audio_bitrate = audio_bitrate.map(|rendition| rendition.bandwidth).min().unwrap_or(0);
        renditions.retain(|rendition| rendition.track == TrackKind::Video);
        renditions.sort_by_key(|rendition| rendition.bandwidth);
        Self { video: renditions, audio_bitrate }
    }

    pub fn top_bitrate(&self) -> u64 {
        self.video.last().map_or(0, |rendition| self.compute_required_bitrate(rendition))
    }

    /// The renditions that exceed `share`, and so are sustainable only if stored, highest first.
    /// The lowest rendition is never included, since a player has no fallback below it.
    pub fn find_renditions_above(&self, share: u64) -> impl Iterator<Item = UnitId> {
        let lowest = self.video.first().map_or(0, |rendition| rendition.bandwidth);
        let exceeds_share = move |rendition: &&LadderEntry| {
            rendition.bandwidth > lowest && self.compute_required_bitrate(rendition) > share
        };
        self.video
            .iter()
            .rev()
            .take_while(exceeds_share)
            .take(MAX_CHECKED_RENDITIONS)
            .map(|rendition| rendition.rendition)
    }

    /// Computes the bitrate limit for `share`; `None` if the highest rendition is sustainable.
    pub fn compute_limit(
        &self,
        share: u64,
        is_stored: impl Fn(UnitId) -> bool,
    ) -> Option<BitrateLimit> {
        let is_sustainable = |rendition: &&LadderEntry| {
            self.compute_required_bitrate(rendition) <= share || is_stored(rendition.rendition)
        };
        let best = self.video.iter().rfind(is_sustainable).or(self.video.first())?;
        let ceiling =
            self.video.iter().find(|rendition| rendition.bandwidth > best.bandwidth)?.bandwidth;
        Some(BitrateLimit {
            ceiling,
            max_bitrate: self.compute_required_bitrate(best).max(share),
            share,
        })
    }

    fn compute_required_bitrate(&self, rendition: &LadderEntry) -> u64 {
        rendition.bandwidth.saturating_add(self.audio_bitrate)
    }
}

impl BitrateLimit {
    /// The highest rate that triggers no upswitch to `ceiling`, and at least `share`.
    pub fn pacing_rate(&self) -> u64 {
        (self.ceiling - self.ceiling / 30).max(self.share)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Builds a bitrate ladder in which each rendition's id equals its bandwidth.
    fn build_ladder(video: &[u64], audio: u64) -> BitrateLadder {
        let rendition = |bandwidth, track| LadderEntry {
            rendition: UnitId(bandwidth),
            bandwidth,
            track,
            rank: 0,
        };
        let video = video.iter().map(|bandwidth| rendition(*bandwidth, TrackKind::Video));
        BitrateLadder::new(video.chain([rendition(audio, TrackKind::Audio)]).collect())
    }

    #[test]
    fn sets_ceiling_one_rendition_above_highest_sustainable() {
        let ladder = build_ladder(&[3000, 400, 6000, 1200], 100);
        let ceiling =
            |share, stored| Some(ladder.compute_limit(share, |id| id.0 == stored)?.ceiling);
        assert_eq!(ceiling(2000, 0), Some(3000));
        assert_eq!(ceiling(3050, 0), Some(3000), "the audio bitrate counts too");
        assert_eq!(ceiling(4000, 0), Some(6000));
        assert_eq!(ceiling(2000, 3000), Some(6000));
        assert_eq!(ceiling(10, 0), Some(1200), "the lowest is always allowed");
        assert_eq!(ceiling(6100, 0), None);
        assert_eq!(ceiling(10, 6000), None);
    }

    #[test]
    fn returns_no_limit_with_fewer_than_two_distinct_bitrates() {
        for video in [&[][..], &[3000], &[3000, 3000]] {
            assert_eq!(build_ladder(video, 0).compute_limit(10, |_| false), None);
            assert_eq!(build_ladder(video, 0).find_renditions_above(10).count(), 0);
        }
    }

    #[test]
    fn paces_below_ceiling_unless_bandwidth_share_is_higher() {
        let pace = |share| {
            build_ladder(&[400, 3000], 500).compute_limit(share, |_| false).unwrap().pacing_rate()
        };
        assert_eq!((pace(2000), pace(3400)), (2900, 3400));
    }
}
