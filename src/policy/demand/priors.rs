//! Priors learned from the sessions of all titles. They dominate until a title has many sessions.

use serde::{Deserialize, Serialize};

use super::buckets::to_bucket_index;
use crate::policy::SegmentPosition;
use crate::policy::popularity::is_valid_count;

/// The number of title length classes. Each class covers a factor of two.
const LENGTH_CLASS_COUNT: usize = 14;
/// The number of distinct bit rate ranks, for main tracks and for other tracks.
const RANK_COUNT: usize = 16;
/// The session or request count at which all counts are halved, so that the priors can adapt.
const HALVING_THRESHOLD: f32 = 16_384.0;
/// The weight of the built-in initial estimates, in sessions.
const INITIAL_PSEUDOCOUNT: f32 = 4.0;

/// The phase of a session. Rendition shares differ between phases.
#[derive(Clone, Copy)]
pub(super) enum PlaybackPhase {
    First,
    Opening,
    Later,
}

pub(super) const PHASE_COUNT: usize = 3;

impl PlaybackPhase {
    pub fn from_position(segment: &SegmentPosition) -> Self {
        match segment.position {
            _ if !segment.is_in_opening() => Self::Later,
            0 => Self::First,
            _ => Self::Opening,
        }
    }
}

/// The key by which renditions share priors across titles.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TrackClass {
    pub is_main: bool,
    pub rank: u8,
}

impl TrackClass {
    pub fn from_position(segment: &SegmentPosition) -> Self {
        Self { is_main: segment.is_main, rank: segment.rank }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct DemandPriors {
    classes: [LengthClass; LENGTH_CLASS_COUNT],
    phases: [TrackShares; PHASE_COUNT],
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct LengthClass {
    starts: f32,
    resumes: f32,
    /// Per position bucket: (requests per segment, session starts of titles that include it).
    buckets: Vec<(f32, f32)>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct TrackShares {
    /// The number of requests for main tracks in this playback phase.
    main: f32,
    tracks: [[f32; RANK_COUNT]; 2],
}

impl DemandPriors {
    pub fn record_start(&mut self, length: u32, is_resume: bool, weight: f32) {
        let class = self.class_mut(length);
        class.starts += weight;
        class.resumes += if is_resume { weight } else { 0.0 };
        class.buckets[..=to_bucket_index(length - 1)]
            .iter_mut()
            .for_each(|bucket| bucket.1 += weight);
        if class.starts > HALVING_THRESHOLD {
            (class.starts, class.resumes) = (class.starts / 2.0, class.resumes / 2.0);
            class.buckets.iter_mut().for_each(|bucket| *bucket = (bucket.0 / 2.0, bucket.1 / 2.0));
        }
    }

    pub fn record_reach(&mut self, length: u32, bucket: usize, requests: f32) {
        self.class_mut(length).buckets[bucket].0 += requests;
    }

    pub fn record_track(&mut self, phase: PlaybackPhase, track: TrackClass, weight: f32) {
        let shares = &mut self.phases[phase as usize];
        shares.tracks[usize::from(track.is_main)][to_rank_index(track)] += weight;
        shares.main += if track.is_main { weight } else { 0.0 };
        if shares.main > HALVING_THRESHOLD {
            shares.main /= 2.0;
            shares.tracks.as_flattened_mut().iter_mut().for_each(|count| *count /= 2.0);
        }
    }

    /// The share of sessions that request `position`, in any main rendition.
    pub fn estimate_reach(&self, length: u32, position: u32) -> f32 {
        let buckets = &self.classes[to_class_index(length)].buckets;
        let (requests, starts) =
            buckets.get(to_bucket_index(position)).copied().unwrap_or_default();
        let initial = 1.0 / (1.0 + position as f32).sqrt();
        ((requests + INITIAL_PSEUDOCOUNT * initial) / (starts + INITIAL_PSEUDOCOUNT)).min(1.0)
    }

    /// The share of sessions that start after the opening.
    pub fn estimate_resume_share(&self, length: u32) -> f32 {
        let class = &self.classes[to_class_index(length)];
        class.resumes / (class.starts + INITIAL_PSEUDOCOUNT)
    }

    /// The requests for `track` in `phase`, per request for a main track.
    pub fn estimate_track_share(&self, phase: PlaybackPhase, track: TrackClass) -> f32 {
        let shares = &self.phases[phase as usize];
        let count = shares.tracks[usize::from(track.is_main)][to_rank_index(track)];
        ((count + INITIAL_PSEUDOCOUNT / 2.0) / (shares.main + INITIAL_PSEUDOCOUNT)).min(1.0)
    }

    /// An upper bound on the serialized size of the priors, in bytes.
    pub fn estimate_saved_bytes(&self) -> usize {
        let classes = self.classes.iter().map(|class| 9 + 8 * class.buckets.len());
        size_of_val(&self.phases) + classes.sum::<usize>()
    }

    /// Validates priors that were loaded from disk.
    pub fn is_valid(&self) -> bool {
        let classes = self.classes.iter().flat_map(|class| {
            let buckets = class.buckets.iter().flat_map(|bucket| [bucket.0, bucket.1]);
            buckets.chain([class.starts, class.resumes])
        });
        let phases = (self.phases.iter())
            .flat_map(|shares| shares.tracks.into_iter().flatten().chain([shares.main]));
        classes.chain(phases).all(is_valid_count)
    }

    fn class_mut(&mut self, length: u32) -> &mut LengthClass {
        let class = &mut self.classes[to_class_index(length)];
        class.buckets.resize(class.buckets.len().max(to_bucket_index(length - 1) + 1), (0.0, 0.0));
        class
    }
}

fn to_class_index(length: u32) -> usize {
    (length.max(1).ilog2() as usize).min(LENGTH_CLASS_COUNT - 1)
}

fn to_rank_index(track: TrackClass) -> usize {
    usize::from(track.rank).min(RANK_COUNT - 1)
}
