//! The logical clock that decays view counts, and the learned weights that give unit popularity.

use std::array;
use std::ops::RangeInclusive;

use super::counts::{DecayedCounts, SCALE_COUNT, compute_decay_factors};

/// The longest time scale, in spans. One span is as many views as the cluster can cache units.
const MAX_SCALE_SPANS: f64 = 256.0;
/// The number of views over which a node learns its time scale weights, as a multiple of `span`.
const LEARNING_WINDOW_SPANS: f64 = 0.1;
/// Short time scales have low initial weights, so that a single view is not treated as a burst.
const INITIAL_WEIGHTS: [f64; SCALE_COUNT] = [0.01, 0.02, 0.07, 0.2, 0.2, 0.25, 0.25];
/// The placement plan's shortest time scale, in views. Shorter bursts end before a plan applies.
const MIN_BURST_VIEWS: f64 = 200.0;
const SPAN_RANGE: RangeInclusive<f64> = 16.0..=1e9;
/// The minimum weight of a time scale, so that the weight can recover when demand changes.
const MIN_WEIGHT: f64 = 1e-3;

/// The event on which view counts decay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DecayMode {
    /// Counts decay on every view in the cluster. The time scale weights are learned.
    PerView,
    /// Counts decay per planning window (the paper's equation 4). Uses only the longest time scale.
    PerWindow { alpha: f64 },
}

/// One node's view counts for one unit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ViewCounters {
    /// The exact view counts of this node's viewers, and the only counts that the node reports.
    pub own: DecayedCounts,
    /// Views by the siblings' viewers, as known to this node.
    pub others: DecayedCounts,
    /// The clock value up to which the counts have been decayed.
    updated_at: f64,
}

impl ViewCounters {
    pub fn total(&self) -> DecayedCounts {
        self.own.add_counts(self.others)
    }

    /// Raises `others` so that the total is at least `total`.
    pub fn raise_total(&mut self, total: DecayedCounts) {
        self.others = self.others.max(total.saturating_sub(self.own));
    }

    /// Sets `others` to the part of `total` that exceeds `own`.
    pub fn replace_total(&mut self, total: DecayedCounts) {
        self.others = total.saturating_sub(self.own);
    }

    /// Restores saved counts, as of the time up to which these counters have been decayed.
    pub fn restore(&mut self, own: DecayedCounts, others: DecayedCounts) {
        (self.own, self.others) = (own, others);
    }

    pub fn add_own_counts(&mut self, counts: DecayedCounts) {
        self.own = self.own.add_counts(counts);
    }

    pub fn subtract_own_counts(&mut self, counts: DecayedCounts) {
        self.own = self.own.saturating_sub(counts);
    }
}

/// Per-scale coefficients that convert counts to a share of all views.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ScaleMix([f64; SCALE_COUNT]);

impl ScaleMix {
    /// Divides each time scale's weight by its entry in `totals`, the view counts of all units.
    fn new(weights: &[f64; SCALE_COUNT], totals: &[f64; SCALE_COUNT]) -> Self {
        Self(array::from_fn(|scale| weights[scale] / totals[scale].max(1e-9)))
    }

    /// The weights for placement: time scales under `MIN_BURST_VIEWS` merge into the next longer.
    pub fn without_bursts(
        mut weights: [f64; SCALE_COUNT],
        totals: &[f64; SCALE_COUNT],
        span: f64,
    ) -> Self {
        let shortest = MAX_SCALE_SPANS * span.max(*SPAN_RANGE.start())
            / f64::from(1 << (2 * (SCALE_COUNT - 1)));
        let is_burst_scale =
            |scale: &usize| shortest * f64::from(1 << (2 * scale)) < MIN_BURST_VIEWS;
        let burst_scale_count = (0..SCALE_COUNT - 1).take_while(is_burst_scale).count();
        let bursts: f64 = weights[..burst_scale_count].iter_mut().map(std::mem::take).sum();
        weights[burst_scale_count] += bursts;
        let sum = weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let weights = weights.map(|weight| weight / sum);
        Self::new(&weights, totals)
    }

    pub fn estimate_popularity(&self, counts: DecayedCounts) -> f64 {
        self.compute_components(counts).iter().sum()
    }

    fn compute_components(&self, counts: DecayedCounts) -> [f64; SCALE_COUNT] {
        array::from_fn(|scale| self.0[scale] * f64::from(counts.0[scale]))
    }
}

/// The state shared by all of a node's [`ViewCounters`].
#[derive(Clone, Debug)]
pub(crate) struct PopularityEstimator {
    decay_mode: DecayMode,
    /// The logical time, in time constants of the longest time scale.
    clock: f64,
    base_time_scale: f64,
    /// The decay factor of each scale for one view.
    decay_per_view: [f64; SCALE_COUNT],
    totals: [f64; SCALE_COUNT],
    own_totals: [f64; SCALE_COUNT],
    weights: [f64; SCALE_COUNT],
    sample_count: f64,
    learning_window_spans: f64,
}

impl PopularityEstimator {
    pub fn new(decay_mode: DecayMode) -> Self {
        let weights = match decay_mode {
            DecayMode::PerView => INITIAL_WEIGHTS,
            DecayMode::PerWindow { .. } => {
                array::from_fn(|scale| f64::from(scale == SCALE_COUNT - 1))
            }
        };
        let zero = [0.0; SCALE_COUNT];
        let mut estimator = Self {
            decay_mode,
            clock: 0.0,
            base_time_scale: 0.0,
            decay_per_view: zero,
            totals: zero,
            own_totals: zero,
            weights,
            sample_count: 0.0,
            learning_window_spans: LEARNING_WINDOW_SPANS,
        };
        estimator.set_base_time_scale(0.0);
        estimator
    }

    /// Sets the number of views over which the weights are learned, as a multiple of `span`.
    pub fn with_learning_window(self, learning_window_spans: f64) -> Self {
        Self { learning_window_spans, ..self }
    }

    /// Sets `span`, the base of the time scales, to the cluster's capacity in `units`.
    pub fn set_base_time_scale(&mut self, units: f64) {
        self.base_time_scale = units.clamp(*SPAN_RANGE.start(), *SPAN_RANGE.end());
        self.decay_per_view = compute_decay_factors(self.age_per_view());
    }

    pub fn base_time_scale(&self) -> f64 {
        self.base_time_scale
    }

    fn age_per_view(&self) -> f64 {
        match self.decay_mode {
            DecayMode::PerView => 1.0 / (MAX_SCALE_SPANS * self.base_time_scale),
            DecayMode::PerWindow { .. } => 0.0,
        }
    }

    /// Counts a view by one of this node's viewers.
    pub fn record_own_view(&mut self, counters: &mut ViewCounters) {
        self.clock += self.age_per_view();
        for scale in 0..SCALE_COUNT {
            self.totals[scale] = self.totals[scale] * self.decay_per_view[scale] + 1.0;
            self.own_totals[scale] = self.own_totals[scale] * self.decay_per_view[scale] + 1.0;
        }
        counters.add_own_counts(DecayedCounts([1.0; SCALE_COUNT]));
    }

    /// Records an uncertain view with weight `part`.
    pub fn record_partial_view(&mut self, counters: &mut ViewCounters, part: f32) {
        self.advance_clock(self.age_per_view() * f64::from(part));
        self.totals = self.totals.map(|total| total + f64::from(part));
        self.decay_counters(counters);
        counters.add_own_counts(DecayedCounts([part; SCALE_COUNT]));
    }

    /// Records a view at a sibling. [`Self::advance_by_views`] advances the clock for it.
    pub fn record_sibling_view(&self, counters: &mut ViewCounters) {
        counters.others = counters.others.add_counts(DecayedCounts([1.0; SCALE_COUNT]));
    }

    /// Adds the estimated sibling views per local view, at most `nodes - 1`, to `counters`.
    pub fn extrapolate_sibling_views(&self, counters: &mut ViewCounters, nodes: usize) {
        let unseen = |scale: usize| self.totals[scale] / self.own_totals[scale].max(1.0) - 1.0;
        let max = nodes as f64 - 1.0;
        let counts = array::from_fn(|scale| unseen(scale).min(max).max(0.0) as f32);
        counters.others = counters.others.add_counts(DecayedCounts(counts));
    }

    /// Advances the clock and the totals by `views` views at siblings.
    pub fn advance_by_views(&mut self, views: u64) {
        let age = self.age_per_view() * views as f64;
        let factors = self.advance_clock(age);
        for (scale, total) in self.totals.iter_mut().enumerate() {
            *total += match 1.0 - self.decay_per_view[scale] {
                0.0 => views as f64,
                loss => (1.0 - factors[scale]) / loss,
            };
        }
    }

    /// Applies the per-window decay, after a planning window in which the cluster had views.
    pub fn end_window(&mut self) {
        if let DecayMode::PerWindow { alpha } = self.decay_mode {
            self.advance_clock(-libm::log(1.0 - alpha));
        }
    }

    fn advance_clock(&mut self, age: f64) -> [f64; SCALE_COUNT] {
        // At an `age` of 80 all counts are zero, and the cap preserves the precision of `clock`.
        let age = age.min(80.0);
        self.clock += age;
        let factors = compute_decay_factors(age);
        for (scale, factor) in factors.iter().enumerate() {
            self.totals[scale] *= factor;
            self.own_totals[scale] *= factor;
        }
        factors
    }

    /// Decays `counters` to the current clock. Call this before any other use of `counters`.
    pub fn decay_counters(&self, counters: &mut ViewCounters) {
        if counters.updated_at != self.clock {
            let factors = compute_decay_factors(self.clock - counters.updated_at);
            *counters = ViewCounters {
                own: counters.own.apply_decay(&factors),
                others: counters.others.apply_decay(&factors),
                updated_at: self.clock,
            };
        }
    }

    /// One online expectation-maximization step: favours the time scales that predicted this view.
    pub fn update_weights(&mut self, counters: &ViewCounters) {
        if self.decay_mode != DecayMode::PerView {
            return;
        }
        let parts = self.scale_mix().compute_components(counters.total());
        let sum: f64 = parts.iter().sum();
        if sum <= 0.0 {
            return;
        }
        self.sample_count =
            (self.sample_count + 1.0).min(self.base_time_scale * self.learning_window_spans);
        let rate = 1.0 / (self.sample_count + 16.0);
        for (weight, part) in self.weights.iter_mut().zip(parts) {
            *weight = (*weight + rate * (part / sum - *weight)).max(MIN_WEIGHT);
        }
    }

    pub fn scale_mix(&self) -> ScaleMix {
        ScaleMix::new(&self.weights, &self.totals)
    }

    pub fn long_term_mix(&self) -> ScaleMix {
        ScaleMix::without_bursts(self.weights, &self.totals, self.base_time_scale)
    }

    pub fn weights(&self) -> DecayedCounts {
        DecayedCounts(self.weights.map(|weight| weight as f32))
    }

    pub fn totals(&self) -> DecayedCounts {
        DecayedCounts(self.totals.map(|total| total as f32))
    }

    pub fn own_totals(&self) -> DecayedCounts {
        DecayedCounts(self.own_totals.map(|total| total as f32))
    }

    /// Raises the totals to include views from before this node started counting.
    pub fn raise_totals(&mut self, totals: DecayedCounts, own_totals: DecayedCounts) {
        for scale in 0..SCALE_COUNT {
            self.totals[scale] = self.totals[scale].max(f64::from(totals.0[scale]));
            self.own_totals[scale] = self.own_totals[scale].max(f64::from(own_totals.0[scale]));
        }
    }

    /// Sets previously learned `weights`, after normalising them.
    pub fn set_weights(&mut self, weights: DecayedCounts) {
        let sum: f32 = weights.0.iter().sum();
        if self.decay_mode == DecayMode::PerView && sum > 0.0 {
            self.weights = weights.0.map(|weight| f64::from(weight / sum).max(MIN_WEIGHT));
        }
    }
}
