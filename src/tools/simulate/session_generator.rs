//! A seeded model of viewer behaviour, which expands a workload's views into playback sessions.

use std::collections::BTreeMap;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::SimulatedRequest;
use super::workload::Workload;
use crate::policy::{PlaybackStep, SegmentPosition, Unit, UnitId};

/// The segment duration in milliseconds, equal to the default opening duration.
const SEGMENT_DURATION_MS: u64 = 12_000;
/// The interval between session starts, across the cluster.
const START_INTERVAL_MS: u64 = 1000;
/// The bit rates of HD, SD and UHD relative to HD, used unless `Workload::abr` is set.
const RELATIVE_BITRATES: [f64; 3] = [1.0, 0.5, 2.0];
/// The rank by bit rate of HD, SD and UHD.
const BITRATE_RANKS: [u8; 3] = [1, 0, 2];

/// The probabilities that a session starts at a random position, and at a chapter point.
const RESUME_PROBABILITY: f64 = 0.10;
const CHAPTER_START_PROBABILITY: f64 = 0.05;
/// The probabilities, after a segment, of a rendition switch, a chapter jump, and a short skip.
const SWITCH_PROBABILITY: f64 = 0.04;
const CHAPTER_JUMP_PROBABILITY: f64 = 0.02;
const SKIP_PROBABILITY: f64 = 0.02;

/// Generates the requests of overlapping sessions, in time order.
struct SessionGenerator<S> {
    workload: Workload,
    starts: S,
    started: u64,
    /// Active viewers, keyed by (next request time in milliseconds, session number).
    viewers: BTreeMap<(u64, u64), SimulatedViewer>,
    random: Rng,
}

#[derive(Clone, Copy)]
struct SimulatedViewer {
    title: SimulatedTitle,
    node: i64,
    quality: usize,
    position: u32,
    step: PlaybackStep,
    watched: u32,
}

#[derive(Clone, Copy)]
struct SimulatedTitle {
    /// The title's HD opening. Every HD segment has the same size as this unit.
    unit: Unit,
    length: u32,
    /// The length of a chapter in segments.
    chapter_length: u32,
    /// The divisor of the probability that a viewer abandons the session.
    retention_factor: f64,
}

impl Workload {
    /// Expands each of the workload's requests into a playback session.
    pub fn into_sessions(self) -> impl Iterator<Item = SimulatedRequest> {
        let (starts, random) =
            (Self { abr: false, ..self }.into_requests(), Rng::with_seed(!self.seed));
        SessionGenerator { workload: self, starts, started: 0, viewers: BTreeMap::new(), random }
    }
}

impl SimulatedTitle {
    fn from_unit(unit: Unit) -> Self {
        let mut random = Rng::with_seed(!unit.id.0);
        let length = (5.0 * libm::pow(20.0, random.f64())) as u32;
        let chapter_length = length.div_ceil(random.u32(2..=6));
        Self { unit, length, chapter_length, retention_factor: 0.4 + 1.2 * random.f64() }
    }
}

impl<S: Iterator<Item = SimulatedRequest>> SessionGenerator<S> {
    fn start_session(&mut self, start: SimulatedRequest) {
        let title = SimulatedTitle::from_unit(start.unit);
        let (sample, random_position) = (self.random.f64(), self.random.u32(..title.length));
        let position = match sample {
            _ if sample < RESUME_PROBABILITY => random_position,
            _ if sample < RESUME_PROBABILITY + CHAPTER_START_PROBABILITY => {
                random_position - random_position % title.chapter_length
            }
            _ => 0,
        };
        let quality = Workload::select_quality(self.random.f64());
        let (node, step) = (start.node, PlaybackStep::Start);
        let viewer = SimulatedViewer { title, node, quality, position, step, watched: 0 };
        self.viewers.insert((self.started * START_INTERVAL_MS, self.started), viewer);
        self.started += 1;
    }

    fn build_request(&self, viewer: &SimulatedViewer, now: u64) -> SimulatedRequest {
        let SimulatedViewer { title, quality, position, step, node, .. } = *viewer;
        let mut unit = self.workload.build_rendition(title.unit, quality);
        if !self.workload.abr {
            let size = ((title.unit.size as f64 * RELATIVE_BITRATES[quality]) as u64).max(1);
            unit = Unit { id: unit.id, size, ..title.unit };
        }
        let segment = SegmentPosition::new(title.unit.id, unit.id, position, title.length);
        let segment = SegmentPosition { rank: BITRATE_RANKS[quality], ..segment };
        if position > 0 {
            let id = UnitId(xxh3_64_with_seed(&position.to_le_bytes(), unit.id.0));
            unit = Unit { id, ..unit };
        }
        SimulatedRequest::from_view(unit, node, now as f64 / 1e3).with_position(segment, step)
    }

    /// The state of `viewer` at its next request; `None` if the session ends.
    fn advance_viewer(&mut self, viewer: SimulatedViewer) -> Option<SimulatedViewer> {
        let (SimulatedViewer { title, .. }, random) = (viewer, &mut self.random);
        let watched = viewer.watched + 1;
        // The probability of leaving falls with the number of segments watched.
        if random.f64() < 0.6 / f64::from(watched + 2) / title.retention_factor {
            return None;
        }
        let (next, sample) = (viewer.position + 1, random.f64());
        let position = match sample {
            _ if sample < CHAPTER_JUMP_PROBABILITY => next.next_multiple_of(title.chapter_length),
            _ if sample < CHAPTER_JUMP_PROBABILITY + SKIP_PROBABILITY => next + random.u32(1..=5),
            _ => next,
        };
        let switches = random.f64() < SWITCH_PROBABILITY;
        let quality =
            if switches { Workload::select_quality(random.f64()) } else { viewer.quality };
        let step = if (position, quality) == (next, viewer.quality) {
            PlaybackStep::Next
        } else {
            PlaybackStep::Other
        };
        let viewer = SimulatedViewer { quality, position, step, watched, ..viewer };
        (position < title.length).then_some(viewer)
    }
}

impl<S: Iterator<Item = SimulatedRequest>> Iterator for SessionGenerator<S> {
    type Item = SimulatedRequest;

    fn next(&mut self) -> Option<SimulatedRequest> {
        let next_ms = self.viewers.first_key_value().map_or(u64::MAX, |(&(time, _), _)| time);
        if self.started * START_INTERVAL_MS <= next_ms
            && let Some(start) = self.starts.next()
        {
            self.start_session(start);
        }
        let ((now, number), viewer) = self.viewers.pop_first()?;
        let request = self.build_request(&viewer, now);
        if let Some(viewer) = self.advance_viewer(viewer) {
            self.viewers.insert((now + SEGMENT_DURATION_MS, number), viewer);
        }
        Some(request)
    }
}
