//! The end of a planning window: building the node's report and adopting the placement plan.

use std::cmp::Reverse;
use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::plan::PlannedUnit;
use super::report::{MAX_BYTES, MAX_UNITS, ReportEntry};
use super::slices::{collect_top_units, run_steps_in_slices, visit_slots};
use super::unit_registry::UnitState;
use super::{Plan, PolicyEngine, PolicyKind, PolicyReport, Sibling, Unit};
use crate::util::cooperative_yield;

/// The minimum expected views of a unit per planning window for a move to fetch from the origin.
const MIN_VIEWS_FOR_ORIGIN_MOVE: f64 = 2.0;
/// The maximum reported units, as a multiple of cluster capacity. Lower ranks cannot affect a plan.
const REPORTED_SPANS: f64 = 4.0;
const MIN_REPORTED_UNITS: usize = 1024;
/// The reported capacity is at least `capacity` over this divisor, as `Plan::base_time_scale`
/// depends on it.
const MIN_PLANNABLE_DIVISOR: u64 = 16;

/// A copy that the placement plan assigns to this node and that is not cached yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Move {
    pub unit: Unit,
    /// Siblings to try in order. They respond only if they have the unit cached.
    pub if_held: SmallVec<Sibling, 2>,
    /// Whether to fetch from the origin if no sibling in `if_held` has the unit.
    pub from_origin: bool,
    /// Whether this is the cluster's first copy. If not, the source sibling may still be fetching.
    pub first: bool,
}

impl PolicyEngine {
    /// Ends planning window `number`, which need not be consecutive. Returns the report to publish.
    pub fn close_window(shared: &Mutex<Self>, number: u64) -> PolicyReport {
        let limit = shared.lock().compute_report_limit();
        let to_entry = |id, &UnitState { size, origin, held, counters, .. }: &UnitState| {
            ReportEntry { id, size, origin, held, counts: counters.own.pack() }
        };
        let units = collect_top_units(shared, limit, |counters| counters.own, to_entry);
        shared.lock().end_window(number, units)
    }

    fn compute_report_limit(&self) -> usize {
        let useful_count = (REPORTED_SPANS * self.utility.estimator.base_time_scale()) as usize
            + MIN_REPORTED_UNITS;
        (useful_count + self.registry.heap.len()).min(self.settings.max_reported).min(MAX_UNITS)
    }

    /// The bytes available to the placement plan. Excludes later segments whose home is this node,
    /// or planned copies would be rejected. Unit admission can still evict those segments.
    fn plannable_capacity(&self) -> u64 {
        let capacity = self.settings.capacity;
        capacity
            .saturating_sub(self.registry.segments.home_bytes)
            .max(capacity / MIN_PLANNABLE_DIVISOR)
    }

    fn end_window(&mut self, number: u64, units: Vec<ReportEntry>) -> PolicyReport {
        let report = PolicyReport {
            node: self.settings.name.clone(),
            window: number,
            capacity: self.plannable_capacity().min(MAX_BYTES),
            paper: self.settings.kind != PolicyKind::Adaptive,
            views: self.views.own_view_count(),
            window_views: self.views.own_window_views(),
            totals: self.utility.estimator.own_totals().pack(),
            weights: self.utility.estimator.weights().pack(),
            delays: self.meter.delays(),
            units,
        };
        if self.views.close_window() {
            self.utility.estimator.end_window();
        }
        report
    }

    /// Installs `plan`, and returns this node's moves, most valuable first.
    ///
    /// Nothing is evicted here: an unplanned copy is evicted when its space is needed.
    pub fn adopt_plan(shared: &Mutex<Self>, plan: Arc<Plan>) -> Vec<Move> {
        let old = shared.lock().install_plan(&plan);
        // Deallocating a large plan is slow, so it is dropped outside the lock.
        drop(old);
        let mut moves = Vec::new();
        run_steps_in_slices(shared, plan.units().len(), |policy, plan_index| {
            moves.extend(policy.apply_planned_unit(&plan.units()[plan_index], &plan));
        });
        let revalue = |policy: &mut Self, slot| policy.admission_controller().revalue_unit(slot);
        visit_slots(shared, |policy| &policy.registry.units, revalue);
        let revalue =
            |policy: &mut Self, slot| _ = policy.admission_controller().revalue_segment(slot);
        visit_slots(shared, |policy| &policy.registry.segments.table, revalue);
        let rank =
            |(value, planned_move): &(f64, Move)| Reverse((planned_move.first, value.to_bits()));
        moves.sort_by_key(cooperative_yield::wrap_sort_key(rank));
        cooperative_yield::iter_with_yields(moves).map(|(_, planned_move)| planned_move).collect()
    }

    /// [`Self::cached_units`] for a shared policy. May miss units admitted or evicted concurrently.
    pub fn collect_cached_units(shared: &Mutex<Self>) -> Vec<Unit> {
        let mut units = Vec::new();
        let collect = |Self { registry, .. }: &mut Self, slot| {
            units.extend(registry.units[slot].held.then(|| registry.get_unit(slot)))
        };
        visit_slots(shared, |policy| &policy.registry.units, collect);
        units
    }

    /// Applies the view counts, totals and span of `plan`, and returns the previous plan.
    fn install_plan(&mut self, plan: &Arc<Plan>) -> Option<Arc<Plan>> {
        let old = self.utility.set_plan(plan);
        for node in plan.nodes() {
            self.utility.routing.members.record_report(node.progress);
            self.apply_progress(node.progress);
        }
        self.views.backdate_sibling_views();
        if self.settings.kind == PolicyKind::Adaptive {
            self.utility.estimator.raise_totals(plan.totals, Default::default());
        }
        if let Some(span) = plan.span {
            self.utility.estimator.set_base_time_scale(span);
        }
        old
    }

    /// Applies the cluster's counts for `planned`, and returns any required move with its value.
    fn apply_planned_unit(&mut self, planned: &PlannedUnit, plan: &Plan) -> Option<(f64, Move)> {
        let (id, own) = (planned.unit.id, self.utility.routing.members.own_index());
        let location = self.utility.routing.resolve_location(id, Some(planned));
        let (is_planned_here, first) = (location.planned.contains(own), location.primary == own);
        let slot = match self.registry.units.find(id) {
            Some(slot) => slot,
            None if is_planned_here || first => self.track_unit(planned.unit),
            None => return None,
        };
        let entry = &mut self.registry.units[slot];
        self.utility.estimator.decay_counters(&mut entry.counters);

        // The primary node's counts include unreported views. Other nodes only extrapolate counts.
        if entry.role.primary && first && location.held.len() <= 1 {
            entry.counters.raise_total(planned.counts);
        } else {
            entry.counters.replace_total(planned.counts);
        }
        if !is_planned_here || entry.held {
            return None;
        }
        let views =
            planned.popularity * plan.window_views.max(self.utility.estimator.base_time_scale());
        let from_origin = first
            && (self.settings.kind != PolicyKind::Adaptive || views >= MIN_VIEWS_FOR_ORIGIN_MOVE);
        let sources = if location.held.without(own).is_empty() {
            location.held.with(location.primary)
        } else {
            location.held
        };
        let if_held = self.utility.routing.select_siblings(id, sources);
        if if_held.is_empty() && !from_origin {
            return None;
        }
        let value = planned.popularity / planned.unit.size as f64;
        Some((value, Move { unit: planned.unit, if_held, from_origin, first }))
    }
}
