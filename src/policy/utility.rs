//! The utility of a copy: the delay and backhaul that it saves, per byte.
//!
//! Any copy saves start-up delay for the sessions that begin with it; a first copy also saves
//! backhaul on every request. A session's first request, for an opening of mean size, has a weight
//! of `start_weight` per byte. Until a later segment is recorded, utility counts only delay.

use std::sync::Arc;

use super::delays::{DelayMeter, SourceDelays};
use super::demand::{DemandModel, DemandScale};
use super::later_segments::CachedSegment;
use super::routing::RoutingState;
use super::unit_registry::UnitState;
use super::{Plan, PolicyKind, PolicySettings, Unit, UnitId};
use crate::policy::popularity::{DecayMode, PopularityEstimator, ScaleMix};

/// The utility multiplier for a copy planned for this node, so caches converge to the placement.
const PLANNED_COPY_FACTOR: f64 = 1.1;

/// Inputs to a copy's utility: `routing`, `estimator`, `demand`, `delays`.
pub(super) struct UtilityModel {
    pub routing: RoutingState,
    pub estimator: PopularityEstimator,
    pub demand: DemandModel,
    /// The placement plan's link delays, so all nodes value a unit equally; initially local delays.
    delays: SourceDelays,
    kind: PolicyKind,
    start_weight: f64,
}

impl UtilityModel {
    pub fn new(settings: &PolicySettings, delays: SourceDelays) -> Self {
        Self {
            routing: RoutingState::new(&settings.name, settings.capacity),
            estimator: PopularityEstimator::new(match settings.kind {
                PolicyKind::Adaptive => DecayMode::PerView,
                PolicyKind::Paper { alpha } => DecayMode::PerWindow { alpha },
            }),
            demand: DemandModel::new(settings.max_tracked),
            delays,
            kind: settings.kind,
            start_weight: settings.start_weight,
        }
    }

    /// Recomputes the role of `entry`, and decays its counts.
    pub fn refresh_unit(&self, id: UnitId, entry: &mut UnitState) {
        entry.refresh_role(id, &self.routing);
        self.estimator.decay_counters(&mut entry.counters);
    }

    /// Copies the link delays from `meter`, unless a placement plan is installed.
    pub fn update_local_delays(&mut self, meter: &DelayMeter) {
        if self.routing.plan().is_none() {
            self.delays = meter.delays();
        }
    }

    /// Installs `plan` and its delays, and returns the previous plan.
    pub fn set_plan(&mut self, plan: &Arc<Plan>) -> Option<Arc<Plan>> {
        self.delays = plan.delays.clone();
        self.routing.set_plan(plan.clone())
    }

    /// Computes a unit's utility. `entry` must be up to date (see [`Self::refresh_unit`]).
    pub fn compute_unit_value(&mut self, id: UnitId, entry: &UnitState, mix: &ScaleMix) -> f64 {
        let unit = Unit { id, size: entry.size, origin: entry.origin };
        // Pinned units also get the maximum utility, so that no victim search has to skip them.
        if (entry.role.planned || entry.role.pinned) && self.kind != PolicyKind::Adaptive {
            return f64::MAX;
        }
        let is_first = entry.role.primary || entry.role.pinned;
        let plan_factor = if entry.role.planned { PLANNED_COPY_FACTOR } else { 1.0 };
        let views = mix.estimate_popularity(entry.counters.total());
        let Some(mean_opening_bytes) = self.demand.opening_bytes() else {
            return self.compute_delay_saved(unit, views, is_first) * plan_factor
                / unit.size as f64;
        };
        // The title's session starts predict an opening's demand better than its own view counts.
        let pooled =
            entry.title.and_then(|title| self.demand.estimate_opening_demand(title, unit.id));
        let demand = pooled.unwrap_or(DemandScale { requests: views, starts: views });
        self.compute_saving(unit, demand, is_first, mean_opening_bytes) * plan_factor
    }

    pub fn compute_segment_value(&mut self, cached: &CachedSegment) -> f64 {
        let (unit, demand) =
            (cached.segment.unit, self.demand.estimate_demand(&cached.segment.position));
        let mean_opening_bytes = self.demand.opening_bytes().unwrap_or(unit.size as f64);
        self.compute_saving(unit, demand, cached.at_home, mean_opening_bytes)
    }

    fn compute_saving(
        &self,
        unit: Unit,
        demand: DemandScale,
        is_first: bool,
        mean_opening_bytes: f64,
    ) -> f64 {
        let delay = self.compute_delay_saved(unit, demand.starts, is_first) / unit.size as f64;
        let opening = Unit { size: mean_opening_bytes as u64, ..unit };
        let backhaul =
            if is_first { self.compute_delay_saved(opening, demand.requests, true) } else { 0.0 };
        let backhaul_weight = 1.0 / self.start_weight.max(1.0);
        delay * (1.0 - backhaul_weight) + backhaul / mean_opening_bytes * backhaul_weight
    }

    fn compute_delay_saved(&self, unit: Unit, starts: f64, is_first: bool) -> f64 {
        let unit = self.delays.build_placement_unit(unit, starts);
        if is_first {
            unit.compute_first_saving(self.routing.members.len())
        } else {
            unit.compute_replica_saving()
        }
    }
}
