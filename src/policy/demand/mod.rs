//! Estimates the demand for any segment, with no per-segment state.
//!
//! Demand is the title's share of session starts, times the probability that a session requests
//! that position in that rendition, plus the expected requests of the title's active viewers. Nodes
//! exchange requests through [`RequestGossip`](super::RequestGossip), so it is cluster-wide.

mod buckets;
mod forecast;
mod priors;
mod saved;
mod title;
mod viewers;

use serde::{Deserialize, Serialize};

pub(super) use saved::{SavedDemandModel, SavedTitle};

use super::{PlaybackStep, SegmentPosition, UnitId};
use crate::policy::popularity::{SlotIndex, SlotTable};
use forecast::{StartForecast, TitleStarts};
use priors::DemandPriors;
use title::TitleProfile;
use viewers::{ActiveViewers, RequestClock};

/// The number of tracked units that one title (1 to 3 KB of state) counts as.
const UNITS_PER_TITLE: usize = 8;
/// The sample count of the moving averages over all titles, in session starts or segments.
const AVERAGING_WINDOW: f64 = 4096.0;
/// The probability that a viewer switches to a given other rendition, relative to not switching.
const RENDITION_SWITCH_PROBABILITY: f64 = 0.05;

/// Expected requests per view of any unit in the cluster, on the same scale as unit popularity.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct DemandScale {
    pub requests: f64,
    /// The portion of `requests` that are the first request of a playback session.
    pub starts: f64,
}

struct TitleState {
    starts: TitleStarts,
    title: TitleProfile,
    viewers: ActiveViewers,
}

/// Traffic totals over recent playback sessions. All fields decay at the same rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct TrafficTotals {
    starts: f32,
    /// The decayed count of requests for main renditions.
    requests: f32,
    /// The decayed count of unit views, including views of standalone objects.
    views: f32,
}

/// A cumulative mean for the first `AVERAGING_WINDOW` samples, then an exponential one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct MovingAverage {
    value: f64,
    count: f64,
}

impl MovingAverage {
    fn add(&mut self, value: f64) {
        self.count = (self.count + 1.0).min(AVERAGING_WINDOW);
        self.value += (value - self.value) / self.count;
    }
}

#[derive(Default)]
pub(super) struct DemandModel {
    titles: SlotTable<TitleState>,
    max_titles: usize,
    forecast: StartForecast,
    priors: DemandPriors,
    traffic: TrafficTotals,
    /// The number of requests for main renditions, used as [`RequestClock::now`].
    request_count: u64,
    request_interval: MovingAverage,
    segment_bytes: MovingAverage,
    opening_bytes: MovingAverage,
}

fn compute_max_titles(max_tracked: usize) -> usize {
    (max_tracked / UNITS_PER_TITLE).max(16)
}

impl DemandModel {
    pub fn set_max_tracked(&mut self, max_tracked: usize) {
        self.max_titles = compute_max_titles(max_tracked);
    }

    pub fn new(max_tracked: usize) -> Self {
        Self { max_titles: compute_max_titles(max_tracked), ..Self::default() }
    }

    /// Records a request that represents `weight` sampled requests. `segment` must be valid.
    pub fn record_request(&mut self, segment: &SegmentPosition, step: PlaybackStep, weight: f32) {
        let slot = self.titles.find(segment.title).unwrap_or_else(|| {
            let (starts, title) = (TitleStarts::default(), TitleProfile::new(segment.length));
            self.insert_title(segment.title, starts, title)
        });
        // Sessions begun before a restart, or on a node without gossip, have no recorded start.
        if segment.is_main
            && (step == PlaybackStep::Start || self.titles[slot].title.is_missing_start(segment))
        {
            self.record_start(slot, segment);
        }
        self.titles[slot].title.record_request(segment, weight, &mut self.priors);
        if segment.is_main {
            self.traffic.requests += weight;
            self.request_count += weight as u64;
            let clock = self.clock();
            if let Some(interval) = self.titles[slot].viewers.record_request(segment, step, clock) {
                // Clamp the sample, so that a paused viewer does not skew the average.
                self.request_interval
                    .add((interval as f64).min(4.0 * clock.request_interval + 16.0));
            }
            self.remove_idle_viewers(slot);
        }
    }

    fn clock(&self) -> RequestClock {
        RequestClock { now: self.request_count, request_interval: self.request_interval.value }
    }

    fn remove_idle_viewers(&mut self, slot: SlotIndex) {
        let clock = self.clock();
        self.titles[slot].viewers.remove_idle_viewers(clock);
    }

    fn insert_title(&mut self, id: UnitId, starts: TitleStarts, title: TitleProfile) -> SlotIndex {
        let state = TitleState { starts, title, viewers: ActiveViewers::default() };
        let share = |state: &TitleState| Some(self.forecast.estimate_share(&mut { state.starts }));
        self.titles.insert(id, state, self.max_titles, share)
    }

    fn record_start(&mut self, slot: SlotIndex, segment: &SegmentPosition) {
        let state = &mut self.titles[slot];
        let weight = state.title.record_start(segment, &mut self.priors);
        self.forecast.record_start(&mut state.starts, weight);
        let TrafficTotals { starts, requests, views } = self.traffic;
        let decay = 1.0 - weight / AVERAGING_WINDOW as f32;
        self.traffic = TrafficTotals {
            starts: starts * decay + weight,
            requests: requests * decay,
            views: views * decay,
        };
    }

    /// Records `views` views of units, on any node.
    pub fn record_views(&mut self, views: u64) {
        if self.traffic.starts > 0.0 {
            self.traffic.views = (self.traffic.views + views as f32).min(1e12);
        }
    }

    /// Records the `size` of a later segment, in a cluster that has `capacity` bytes.
    pub fn record_segment_size(&mut self, segment: &SegmentPosition, size: u64, capacity: f64) {
        if segment.is_main || self.segment_bytes.count == 0.0 {
            self.segment_bytes.add(size as f64);
            self.opening_bytes.add(size as f64 * f64::from(segment.opening.max(1)));
            let span = capacity / (self.segment_bytes.value * self.requests_per_start());
            self.forecast.set_base_time_scale(span);
        }
    }

    /// The mean size of an opening, or `None` until a later segment has been recorded.
    pub fn opening_bytes(&self) -> Option<f64> {
        (self.opening_bytes.count > 0.0).then_some(self.opening_bytes.value)
    }

    fn requests_per_start(&self) -> f64 {
        f64::from(self.traffic.requests + 1.0) / f64::from(self.traffic.starts + 1.0)
    }

    fn starts_per_view(&self) -> f64 {
        // Resumed sessions count no view, so cap the ratio of session starts to views at 16.
        (f64::from(self.traffic.starts + 1.0) / f64::from(self.traffic.views + 1.0)).min(16.0)
    }

    /// Estimates the share of all session starts for the title at `slot`.
    fn estimate_start_share(&mut self, slot: SlotIndex) -> f64 {
        self.forecast.estimate_share(&mut self.titles[slot].starts)
    }

    /// The demand for a later segment. `segment` must be valid.
    pub fn estimate_demand(&mut self, segment: &SegmentPosition) -> DemandScale {
        let Some(slot) = self.titles.find(segment.title) else { return DemandScale::default() };
        let (rate, scale) = (self.estimate_start_share(slot), self.starts_per_view());
        self.remove_idle_viewers(slot);
        let state = &self.titles[slot];
        let (requests, starts) = state.title.estimate_probabilities(segment, &self.priors);
        DemandScale {
            requests: scale
                * (rate * f64::from(requests) + self.estimate_upcoming_requests(state, segment)),
            starts: scale * rate * f64::from(starts),
        }
    }

    /// The expected requests for `segment` by active viewers at earlier positions, each divided by
    /// its wait in session starts plus one span (an evicted copy's approximate residence time).
    fn estimate_upcoming_requests(&self, state: &TitleState, segment: &SegmentPosition) -> f64 {
        let position = state.title.scale_position(segment);
        let reach = |position| f64::from(state.title.estimate_reach(position, &self.priors));
        let requests = state.viewers.iter_viewers_before(position).map(|viewer| {
            let arrival_probability = (reach(position) / reach(viewer.position)).min(1.0);
            let is_same_rendition = viewer.rendition == segment.rendition || !segment.is_main;
            let segments_ahead = f64::from(position - viewer.position);
            let wait = segments_ahead * self.request_interval.value / self.requests_per_start();
            arrival_probability * if is_same_rendition { 1.0 } else { RENDITION_SWITCH_PROBABILITY }
                / (wait + self.forecast.base_time_scale())
        });
        requests.sum()
    }

    /// The per-byte demand for the opening of `rendition`; `None` if it or `title` is unknown.
    pub fn estimate_opening_demand(
        &mut self,
        title: UnitId,
        rendition: UnitId,
    ) -> Option<DemandScale> {
        let slot = self.titles.find(title)?;
        let (requests, starts) =
            self.titles[slot].title.estimate_opening_probabilities(rendition, &self.priors)?;
        let rate = self.estimate_start_share(slot) * self.starts_per_view();
        Some(DemandScale { requests: rate * f64::from(requests), starts: rate * f64::from(starts) })
    }

    /// The slot count of `titles`, including vacant slots.
    pub fn slot_count(&self) -> usize {
        self.titles.slot_count()
    }
}
