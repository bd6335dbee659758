//! Forecasts each title's share of future session starts.
//!
//! The share is a learned weighted sum of counts with several decay rates. A title's first session
//! predicts less than another session of a popular title, and nothing while a crawler is active. So
//! titles are grouped in tiers by session count, and each tier learns its own weights.

use std::array;

use serde::{Deserialize, Serialize};

use crate::policy::popularity::{
    DecayMode, DecayedCounts, PackedCounts, PopularityEstimator, SCALE_COUNT, ViewCounters,
    is_valid_count,
};

/// The number of popularity tiers. Tier `n` has the titles with up to 2ⁿ session starts.
const TIER_COUNT: usize = 8;
/// The learning window of the weights that all tiers share, in multiples of the estimator's span.
const LEARNING_WINDOW_SPANS: f64 = 2.0;
/// The pseudocount, in session starts, of the shared weights as a prior for each tier's weights.
const PRIOR_STARTS: f32 = 16.0;
/// The number of session starts over which each tier's time scale weights are learned.
const TIER_WINDOW_STARTS: f32 = 4096.0;

/// One title's exponentially decayed counts of session starts, and its popularity tier.
#[derive(Clone, Copy, Default)]
pub(super) struct TitleStarts {
    counters: ViewCounters,
    tier: u8,
}

impl TitleStarts {
    /// Packs the counts for storage. Call [`StartForecast::estimate_share`] first, to decay them.
    pub fn pack(&self) -> PackedCounts {
        self.counters.own.pack()
    }
}

#[derive(Clone, Copy, Default)]
struct ForecastTier {
    /// The decayed session start counts, summed over all titles in the tier.
    counters: ViewCounters,
    statistics: EmStatistics,
    /// The coefficient of each time scale's count in a title's share of session starts.
    mix: [f32; SCALE_COUNT],
}

/// Expectation-maximization statistics: the attributed and predicted session starts per time scale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct EmStatistics {
    attributed: [f32; SCALE_COUNT],
    predicted: [f32; SCALE_COUNT],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SavedForecast {
    totals: PackedCounts,
    weights: PackedCounts,
    span: f32,
    statistics: [EmStatistics; TIER_COUNT],
}

pub(super) struct StartForecast {
    /// A popularity estimator whose logical clock counts session starts, not views.
    estimator: PopularityEstimator,
    tiers: [ForecastTier; TIER_COUNT],
}

impl Default for StartForecast {
    fn default() -> Self {
        let estimator = PopularityEstimator::new(DecayMode::PerView)
            .with_learning_window(LEARNING_WINDOW_SPANS);
        Self { estimator, tiers: Default::default() }
    }
}

impl StartForecast {
    pub fn base_time_scale(&self) -> f64 {
        self.estimator.base_time_scale()
    }

    /// Sets the base length of the time scales to `sessions`, the count that fills the cluster.
    pub fn set_base_time_scale(&mut self, sessions: f64) {
        if !(0.9..1.1).contains(&(sessions / self.base_time_scale())) {
            self.estimator.set_base_time_scale(sessions);
        }
    }

    pub fn estimate_share(&self, starts: &mut TitleStarts) -> f64 {
        self.estimator.decay_counters(&mut starts.counters);
        self.compute_components(starts).iter().sum::<f32>().into()
    }

    fn compute_components(&self, starts: &TitleStarts) -> [f32; SCALE_COUNT] {
        let mix = &self.tiers[usize::from(starts.tier)].mix;
        array::from_fn(|scale| mix[scale] * starts.counters.own.0[scale])
    }

    /// Records a session start with weight `part`, which is below 1 if it may be a seek instead.
    pub fn record_start(&mut self, starts: &mut TitleStarts, part: f32) {
        self.estimator.decay_counters(&mut starts.counters);
        self.tiers.iter_mut().for_each(|tier| self.estimator.decay_counters(&mut tier.counters));
        if part == 1.0 {
            self.run_em_step(starts);
        }
        self.tiers[usize::from(starts.tier)].counters.subtract_own_counts(starts.counters.own);
        self.estimator.record_partial_view(&mut starts.counters, part);
        self.assign_tier(starts);
        self.update_tier_mixes();
    }

    /// Runs one online expectation-maximization step for a session start of the title in `starts`.
    fn run_em_step(&mut self, starts: &TitleStarts) {
        self.estimator.update_weights(&starts.counters);
        let (totals, decay) = (self.estimator.totals().0, 1.0 - 1.0 / TIER_WINDOW_STARTS);
        for ForecastTier { counters, statistics, .. } in &mut self.tiers {
            // Clamp to 1e-9, because arithmetic on subnormal floats is very slow.
            statistics.attributed = statistics.attributed.map(|credit| (credit * decay).max(1e-9));
            statistics.predicted = array::from_fn(|scale| {
                let share = counters.own.0[scale] / totals[scale].max(1.0);
                (statistics.predicted[scale] * decay + share).max(1e-9)
            });
        }
        let parts = self.compute_components(starts);
        let sum: f32 = parts.iter().sum();
        if sum > 0.0 {
            let credit = &mut self.tiers[usize::from(starts.tier)].statistics.attributed;
            credit.iter_mut().zip(parts).for_each(|(credit, part)| *credit += part / sum);
        }
    }

    fn assign_tier(&mut self, starts: &mut TitleStarts) {
        let count =
            (starts.counters.own.0[SCALE_COUNT - 1].round() as u32).clamp(1, 1 << (TIER_COUNT - 1));
        starts.tier = count.next_power_of_two().ilog2() as u8;
        let counters = &mut self.tiers[usize::from(starts.tier)].counters;
        self.estimator.decay_counters(counters);
        counters.add_own_counts(starts.counters.own);
    }

    fn update_tier_mixes(&mut self) {
        let (DecayedCounts(weights), DecayedCounts(totals)) =
            (self.estimator.weights(), self.estimator.totals());
        for ForecastTier { statistics, mix, .. } in &mut self.tiers {
            *mix = array::from_fn(|scale| {
                let credit = statistics.attributed[scale] + PRIOR_STARTS * weights[scale];
                credit / (statistics.predicted[scale] + PRIOR_STARTS) / totals[scale].max(1.0)
            });
        }
    }

    pub fn save(&self) -> SavedForecast {
        SavedForecast {
            totals: self.estimator.totals().pack(),
            weights: self.estimator.weights().pack(),
            span: self.base_time_scale() as f32,
            statistics: self.tiers.map(|tier| tier.statistics),
        }
    }

    /// Restores the forecast from `saved`, which must pass [`SavedForecast::is_valid`].
    pub fn restore(&mut self, saved: &SavedForecast) {
        self.estimator.set_base_time_scale(saved.span.into());
        self.estimator.raise_totals(saved.totals.unpack(), DecayedCounts::default());
        self.estimator.set_weights(saved.weights.unpack());
        for (tier, statistics) in self.tiers.iter_mut().zip(saved.statistics) {
            tier.statistics = statistics;
        }
        self.update_tier_mixes();
    }

    pub fn restore_starts(&mut self, counts: PackedCounts) -> TitleStarts {
        let mut starts = TitleStarts::default();
        self.estimator.decay_counters(&mut starts.counters);
        starts.counters.restore(counts.unpack(), DecayedCounts::default());
        self.assign_tier(&mut starts);
        starts
    }
}

impl SavedForecast {
    pub fn is_valid(&self) -> bool {
        let counts = self.statistics.iter().flat_map(|tier| [tier.attributed, tier.predicted]);
        counts.flatten().chain([self.span]).all(is_valid_count)
    }
}
