//! The policy state that persists across a restart.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::demand::{SavedDemandModel, SavedTitle};
use super::slices::{collect_top_units, run_steps_in_slices, visit_slots};
use super::unit_registry::UnitState;
use super::{LaterSegment, PolicyEngine, PolicyKind, SegmentPosition, Unit, UnitId};
use crate::policy::popularity::{PackedCounts, ViewCounters};
use crate::util::cooperative_yield;

/// An upper bound on the serialized size of one unit or later segment, for realistic values.
const MAX_ENTRY_BYTES: usize = 64;

/// Cached copies and popularity estimates. An on-disk format: add variants, and never change one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum PolicySnapshot {
    V1(SavedUnits),
    V2(SavedUnits, Box<SavedDemand>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedUnits {
    totals: PackedCounts,
    own_totals: PackedCounts,
    weights: PackedCounts,
    #[serde(with = "cooperative_yield")]
    units: Vec<SavedUnit>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct SavedUnit {
    id: UnitId,
    size: u64,
    origin: u8,
    held: bool,
    own: PackedCounts,
    others: PackedCounts,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedDemand {
    demand: SavedDemandModel,
    #[serde(with = "cooperative_yield")]
    titles: Vec<SavedTitle>,
    #[serde(with = "cooperative_yield")]
    segments: Vec<SavedSegment>,
    /// The cached openings, as (unit id, title id) pairs.
    #[serde(with = "cooperative_yield")]
    openings: Vec<(UnitId, UnitId)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct SavedSegment {
    id: UnitId,
    size: u64,
    origin: u8,
    position: SegmentPosition,
    home_key: UnitId,
}

impl PolicyEngine {
    /// Saves up to `max_units` units, at under 64 bytes each: cached ones, then the most valuable.
    /// A cached later segment counts as one unit, and a title as several.
    pub fn take_snapshot(shared: &Mutex<Self>, max_units: usize) -> PolicySnapshot {
        let (held, demand, has_titles) = {
            let policy = shared.lock();
            let has_titles =
                policy.utility.demand.slot_count() + policy.registry.segments.table.len() > 0;
            (policy.registry.heap.len(), policy.utility.demand.save(), has_titles)
        };
        let budget =
            max_units.checked_sub(held + demand.estimate_bytes().div_ceil(MAX_ENTRY_BYTES));
        let Some(mut budget) = budget.filter(|_| has_titles) else {
            return PolicySnapshot::V1(save_units(shared, max_units));
        };
        let segments = save_segments(shared, &mut budget);
        let titles = save_titles(shared, &mut budget);
        let openings = save_openings(shared, &mut budget);
        let units = save_units(shared, held + budget);
        PolicySnapshot::V2(units, Box::new(SavedDemand { demand, titles, segments, openings }))
    }

    /// Restores `snapshot` into a new policy; [`Self::cached_units`] and [`Self::cached_segments`]
    /// then list the restored copies.
    ///
    /// If the capacity has shrunk, keeps the units and segments with the highest value per byte.
    pub fn restore(&mut self, snapshot: PolicySnapshot) {
        let (units, saved) = match snapshot {
            PolicySnapshot::V2(units, saved) if self.settings.kind == PolicyKind::Adaptive => {
                (units, *saved)
            }
            PolicySnapshot::V1(units) | PolicySnapshot::V2(units, _) => {
                return restore_units(self, units);
            }
        };
        self.utility.demand.restore(saved.demand, saved.titles);
        restore_units(self, units);
        for (id, title) in saved.openings {
            if let Some(slot) = self.registry.set_title(id, title) {
                self.admission_controller().revalue_unit(slot);
            }
        }
        for SavedSegment { id, size, origin, position, home_key: UnitId(home_key) } in
            saved.segments
        {
            let segment = LaterSegment { unit: Unit { id, size, origin }, position, home_key };
            self.admission_controller().restore_segment(&segment);
        }
    }
}

fn save_segments(shared: &Mutex<PolicyEngine>, budget: &mut usize) -> Vec<SavedSegment> {
    let mut segments = Vec::new();
    let save = |policy: &mut PolicyEngine, slot| {
        let LaterSegment { unit, position, home_key } =
            policy.registry.segments.table[slot].segment;
        let (Unit { id, size, origin }, home_key) = (unit, UnitId(home_key));
        if segments.len() < *budget {
            segments.push(SavedSegment { id, size, origin, position, home_key });
        }
    };
    visit_slots(shared, |policy| &policy.registry.segments.table, save);
    *budget -= segments.len();
    segments
}

/// Saves titles, most viewed first, using up to three quarters of `budget`.
fn save_titles(shared: &Mutex<PolicyEngine>, budget: &mut usize) -> Vec<SavedTitle> {
    let (slot_count, mut ranked) = (shared.lock().utility.demand.slot_count(), Vec::new());
    run_steps_in_slices(shared, slot_count, |policy, index| {
        let estimate = policy.utility.demand.estimate_share_and_size(index);
        ranked.extend(estimate.map(|(rate, bytes)| (!rate.to_bits(), index, bytes)));
    });
    ranked.sort_unstable_by_key(cooperative_yield::wrap_sort_key(|&rank| rank));
    let (reserved, mut titles) = (*budget / 4, Vec::new());
    run_steps_in_slices(shared, ranked.len(), |policy, position| {
        let (_, index, bytes) = ranked[position];
        if *budget >= reserved + bytes.div_ceil(MAX_ENTRY_BYTES) {
            *budget -= bytes.div_ceil(MAX_ENTRY_BYTES);
            titles.extend(policy.utility.demand.save_title(index));
        }
    });
    titles
}

fn save_openings(shared: &Mutex<PolicyEngine>, budget: &mut usize) -> Vec<(UnitId, UnitId)> {
    const OPENINGS_PER_ENTRY: usize = MAX_ENTRY_BYTES / size_of::<(UnitId, UnitId)>();
    let mut openings = Vec::new();
    let save = |policy: &mut PolicyEngine, slot| {
        let UnitState { title, held, .. } = policy.registry.units[slot];
        let title = title.filter(|_| held && openings.len() / OPENINGS_PER_ENTRY < *budget);
        openings.extend(title.map(|title| (policy.registry.units.id(slot), title)));
    };
    visit_slots(shared, |policy| &policy.registry.units, save);
    *budget -= openings.len().div_ceil(OPENINGS_PER_ENTRY);
    openings
}

fn save_units(shared: &Mutex<PolicyEngine>, max_units: usize) -> SavedUnits {
    let save = |id, &UnitState { size, origin, held, counters, .. }: &UnitState| SavedUnit {
        id,
        size,
        origin,
        held,
        own: counters.own.pack(),
        others: counters.others.pack(),
    };
    let units = collect_top_units(shared, max_units, ViewCounters::total, save);
    let estimator = &shared.lock().utility.estimator;
    SavedUnits {
        units,
        totals: estimator.totals().pack(),
        own_totals: estimator.own_totals().pack(),
        weights: estimator.weights().pack(),
    }
}

fn restore_units(policy: &mut PolicyEngine, mut saved: SavedUnits) {
    policy.utility.estimator.raise_totals(saved.totals.unpack(), saved.own_totals.unpack());
    policy.utility.estimator.set_weights(saved.weights.unpack());
    let mix = policy.utility.estimator.long_term_mix();
    saved.units.sort_by_cached_key(|unit| {
        let popularity =
            mix.estimate_popularity(unit.own.unpack().add_counts(unit.others.unpack()));
        std::cmp::Reverse((unit.held, (popularity / unit.size.max(1) as f64).to_bits()))
    });
    for unit in saved.units.iter().take(policy.settings.max_tracked) {
        let slot = policy.track_unit(Unit { id: unit.id, size: unit.size, origin: unit.origin });
        policy.registry.units[slot].counters.restore(unit.own.unpack(), unit.others.unpack());
        if unit.held {
            policy.admission_controller().restore_unit(slot);
        }
    }
}
