//! One title's session statistics: retention by position, rendition shares and resume points.

use serde::{Deserialize, Serialize};

use super::buckets::{BUCKET_COUNT, compute_bucket_width, to_bucket_index};
use super::priors::{DemandPriors, PHASE_COUNT, PlaybackPhase, TrackClass};
use crate::policy::popularity::is_valid_count;
use crate::policy::{SegmentPosition, UnitId};

/// The pseudocount of the cross-title priors, in playback sessions.
const PRIOR_SESSIONS: f32 = 20.0;
/// The pseudocount of the rendition priors, in rendition choices (about one per session).
const PRIOR_CHOICES: f32 = 40.0;
/// The prior probability that a title has only one main rendition.
const SINGLE_RENDITION_PRIOR: f32 = 0.01;
/// The number of session starts at which all of a title's counts are halved.
const HALVING_THRESHOLD_STARTS: f32 = 1024.0;
const MAX_RENDITIONS: usize = 32;
const MAX_RESUME_POINTS: usize = 24;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct TitleProfile {
    /// The segment count in the latest request for a main rendition.
    length: u32,
    starts: f32,
    /// Session starts in the opening; `unmatched_resumes` counts those at no known resume point.
    opening_starts: f32,
    unmatched_resumes: f32,
    /// The number of requests per segment in each position bucket, over all main renditions.
    reach: Vec<f32>,
    /// The number of requests for main renditions, indexed by playback phase.
    main: [f32; PHASE_COUNT],
    renditions: Vec<RenditionCounts>,
    /// The most common resume positions, each with its number of resumes after the first.
    resume_points: Vec<(u32, f32)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct RenditionCounts {
    id: UnitId,
    track: TrackClass,
    opening: u32,
    requests: [f32; PHASE_COUNT],
}

impl TitleProfile {
    pub fn new(length: u32) -> Self {
        Self { length, ..Self::default() }
    }

    /// Whether `segment` has more requests than the recorded session starts account for.
    pub fn is_missing_start(&self, segment: &SegmentPosition) -> bool {
        let requests =
            self.reach.get(to_bucket_index(self.scale_position(segment))).copied().unwrap_or(0.0);
        self.starts == 0.0 || requests > 1.5 * self.starts + 2.0
    }

    /// Records a session start at `segment`. Returns its weight, from 0 to 1.
    pub fn record_start(&mut self, segment: &SegmentPosition, priors: &mut DemandPriors) -> f32 {
        if self.starts > HALVING_THRESHOLD_STARTS {
            self.halve_counts();
        }
        self.length = segment.length;
        let weight = if segment.is_in_opening() {
            self.opening_starts += 1.0;
            1.0
        } else if self.record_resume(segment.position) {
            1.0
        } else {
            // Seeks are indistinguishable from resumes, so the weight decreases quadratically.
            self.unmatched_resumes += 1.0;
            let ratio = ((2.0 + 2.0 * self.opening_starts) / self.unmatched_resumes).min(1.0);
            ratio * ratio
        };
        self.starts += weight;
        if self.can_update_priors() {
            priors.record_start(self.length, !segment.is_in_opening(), weight);
        }
        weight
    }

    /// Records a resume at `position`. Returns whether it was already in `resume_points`.
    fn record_resume(&mut self, position: u32) -> bool {
        if let Some(point) = self.resume_points.iter_mut().find(|point| point.0 == position) {
            point.1 += 1.0;
            return true;
        }
        if self.resume_points.len() == MAX_RESUME_POINTS {
            // If resume counts are equal, the first resume point, which is the oldest, is evicted.
            let victim =
                (0..MAX_RESUME_POINTS).min_by_key(|&at| self.resume_points[at].1.to_bits());
            self.resume_points.remove(victim.unwrap_or(0));
        }
        self.resume_points.push((position, 0.0));
        false
    }

    pub fn record_request(
        &mut self,
        segment: &SegmentPosition,
        weight: f32,
        priors: &mut DemandPriors,
    ) {
        if segment.is_main {
            self.length = segment.length;
        }
        let (phase, bucket) =
            (PlaybackPhase::from_position(segment), to_bucket_index(self.scale_position(segment)));
        self.rendition_mut(segment).requests[phase as usize] += weight;
        let share_of_bucket = 1.0 / compute_bucket_width(bucket, self.length) as f32;
        // A weighted sample must not raise the bucket's `reach` above the session count `starts`.
        let max_requests = self.starts - self.reach.get(bucket).copied().unwrap_or(0.0);
        let requests = (weight * share_of_bucket).min(max_requests.max(share_of_bucket));
        if segment.is_main {
            self.main[phase as usize] += weight;
            self.reach.resize(self.reach.len().max(bucket + 1), 0.0);
            self.reach[bucket] += requests;
        }
        if self.can_update_priors() {
            priors.record_track(phase, TrackClass::from_position(segment), weight);
            if segment.is_main {
                priors.record_reach(self.length, bucket, weight * share_of_bucket);
            }
        }
    }

    /// A title's first session does not update the priors, since it may be a crawler's.
    fn can_update_priors(&self) -> bool {
        self.starts > 1.0
    }

    /// The probabilities that a session requests `segment`, and that a session starts there.
    pub fn estimate_probabilities(
        &self,
        segment: &SegmentPosition,
        priors: &DemandPriors,
    ) -> (f32, f32) {
        let (position, track) = (self.scale_position(segment), TrackClass::from_position(segment));
        let own = self
            .find_rendition(segment.rendition)
            .map_or([0.0; PHASE_COUNT], |counts| counts.requests);
        let share = self.estimate_track_share(PlaybackPhase::Later, track, own, priors);
        let uniform_share = priors.estimate_resume_share(self.length) / self.length as f32;
        let (mut resumes, mut resumed) = (uniform_share, 0.0);
        for &(point, repeats) in self.resume_points.iter().filter(|point| point.0 <= position) {
            // Subtract the resumes that a uniform distribution would put at this position.
            let excess = repeats - self.starts * uniform_share;
            if excess > 0.0 {
                let excess = excess / (self.starts + PRIOR_SESSIONS);
                resumes += if point == position { excess } else { 0.0 };
                resumed += excess * priors.estimate_reach(self.length, position - point);
            }
        }
        // A bucket's mean underestimates the requests at and just after a chapter start.
        (self.estimate_reach(position, priors).max(resumed).max(resumes) * share, resumes * share)
    }

    /// [`Self::estimate_probabilities`] per byte of an opening; `None` if `id` is unknown.
    pub fn estimate_opening_probabilities(
        &self,
        id: UnitId,
        priors: &DemandPriors,
    ) -> Option<(f32, f32)> {
        let RenditionCounts { track, opening, requests, .. } = *self.find_rendition(id)?;
        let probability = |phase, position| {
            self.estimate_reach(position, priors)
                * self.estimate_track_share(phase, track, requests, priors)
        };
        let (first, count) = (probability(PlaybackPhase::First, 0), opening.max(1) as f32);
        let later =
            if opening > 1 { probability(PlaybackPhase::Opening, opening / 2) } else { 0.0 };
        Some(((first + (count - 1.0) * later) / count, first))
    }

    /// The share of the title's sessions that request `position`, in any main rendition.
    pub fn estimate_reach(&self, position: u32, priors: &DemandPriors) -> f32 {
        let own = self.reach.get(to_bucket_index(position)).copied().unwrap_or(0.0);
        let prior = priors.estimate_reach(self.length, position);
        (own + PRIOR_SESSIONS * prior) / (self.starts + PRIOR_SESSIONS)
    }

    fn estimate_track_share(
        &self,
        phase: PlaybackPhase,
        track: TrackClass,
        own: [f32; PHASE_COUNT],
        priors: &DemandPriors,
    ) -> f32 {
        let main = self.main[phase as usize];
        let prior = PRIOR_CHOICES * (main / self.starts.max(1.0)).max(1.0);
        let prior_share = priors.estimate_track_share(phase, track);
        let share = ((own[phase as usize] + prior * prior_share) / (main + prior)).min(1.0);
        if track != (TrackClass { is_main: true, rank: 0 }) || own != self.main {
            return share;
        }
        // Every session so far has used only the lowest rendition, so there may be no other.
        let null_probability = prior_share.powi(self.starts.min(16.0) as i32);
        share + (1.0 - share) * SINGLE_RENDITION_PRIOR / (SINGLE_RENDITION_PRIOR + null_probability)
    }

    /// Scales the position of `segment` to the main rendition. Other tracks' segments may differ.
    pub fn scale_position(&self, segment: &SegmentPosition) -> u32 {
        match segment.is_main || segment.length == self.length {
            true => segment.position,
            false => {
                (u64::from(segment.position) * u64::from(self.length) / u64::from(segment.length))
                    as u32
            }
        }
    }

    fn find_rendition(&self, id: UnitId) -> Option<&RenditionCounts> {
        self.renditions.iter().find(|rendition| rendition.id == id)
    }

    fn rendition_mut(&mut self, segment: &SegmentPosition) -> &mut RenditionCounts {
        let (id, track, opening) =
            (segment.rendition, TrackClass::from_position(segment), segment.opening);
        let at = self.renditions.iter().position(|counts| counts.id == id).unwrap_or_else(|| {
            if self.renditions.len() == MAX_RENDITIONS {
                let requests =
                    |&at: &usize| self.renditions[at].requests.iter().sum::<f32>() as u64;
                self.renditions.swap_remove((0..MAX_RENDITIONS).min_by_key(requests).unwrap_or(0));
            }
            let requests = [0.0; PHASE_COUNT];
            self.renditions.push(RenditionCounts { id, track, opening, requests });
            self.renditions.len() - 1
        });
        let rendition = &mut self.renditions[at];
        (rendition.track, rendition.opening) = (track, opening);
        rendition
    }

    fn halve_counts(&mut self) {
        let counts = [&mut self.starts, &mut self.opening_starts, &mut self.unmatched_resumes]
            .into_iter()
            .chain(&mut self.reach)
            .chain(&mut self.main)
            .chain(self.renditions.iter_mut().flat_map(|rendition| &mut rendition.requests))
            .chain(self.resume_points.iter_mut().map(|point| &mut point.1));
        counts.for_each(|count| *count /= 2.0);
    }

    /// An upper bound on the serialized size of this profile, in bytes.
    pub fn estimate_saved_bytes(&self) -> usize {
        32 + 4 * self.reach.len() + 27 * self.renditions.len() + 9 * self.resume_points.len()
    }

    /// Validates a profile loaded from disk.
    pub fn is_valid(&self) -> bool {
        let mut counts = [self.starts, self.opening_starts, self.unmatched_resumes]
            .into_iter()
            .chain(self.reach.iter().copied())
            .chain(self.main)
            .chain(self.renditions.iter().flat_map(|rendition| rendition.requests))
            .chain(self.resume_points.iter().map(|point| point.1));
        self.length > 0
            && self.reach.len() <= BUCKET_COUNT
            && self.renditions.len() <= MAX_RENDITIONS
            && self.resume_points.len() <= MAX_RESUME_POINTS
            && counts.all(is_valid_count)
    }
}
