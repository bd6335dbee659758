//! Iterates over all units in slices, releasing the policy lock so that requests can proceed.

use std::cmp::Reverse;

use parking_lot::{Mutex, MutexGuard};

use super::unit_registry::UnitState;
use super::{PolicyEngine, UnitId};
use crate::policy::popularity::{DecayedCounts, SlotIndex, SlotTable, ViewCounters};
use crate::util::cooperative_yield;

/// The number of units processed per lock acquisition, which takes under 0.1 ms.
const UNITS_PER_SLICE: usize = 128;

/// Calls `step` with each index below `count`, releasing the lock between slices.
pub(super) fn run_steps_in_slices(
    shared: &Mutex<PolicyEngine>,
    count: usize,
    mut step: impl FnMut(&mut PolicyEngine, usize),
) {
    let mut policy = shared.lock();
    for index in 0..count {
        if index % UNITS_PER_SLICE == UNITS_PER_SLICE - 1 {
            MutexGuard::unlocked_fair(&mut policy, cooperative_yield::yield_if_due);
        }
        step(&mut policy, index);
    }
}

/// Calls `visit` with each occupied slot of the policy's `table`, releasing the lock between
/// slices.
pub(super) fn visit_slots<T>(
    shared: &Mutex<PolicyEngine>,
    table: impl Fn(&PolicyEngine) -> &SlotTable<T>,
    mut visit: impl FnMut(&mut PolicyEngine, SlotIndex),
) {
    let slot_count = table(&shared.lock()).slot_count();
    run_steps_in_slices(shared, slot_count, |policy, index| {
        if let Some(slot) = table(policy).get_slot(index) {
            visit(policy, slot);
        }
    });
}

/// Maps up to `limit` units through `describe`: cached units first, then by `counts` per byte.
pub(super) fn collect_top_units<T>(
    shared: &Mutex<PolicyEngine>,
    limit: usize,
    counts: impl Fn(&ViewCounters) -> DecayedCounts,
    describe: impl Fn(UnitId, &UnitState) -> T,
) -> Vec<T> {
    let (slot_count, mix) = {
        let policy = shared.lock();
        (policy.registry.units.slot_count(), policy.utility.estimator.long_term_mix())
    };
    let mut ranked = Vec::with_capacity(slot_count);
    run_steps_in_slices(shared, slot_count, |policy, index| {
        let Some(slot) = policy.registry.units.get_slot(index) else { return };
        let entry = &mut policy.registry.units[slot];
        policy.utility.estimator.decay_counters(&mut entry.counters);
        let density = mix.estimate_popularity(counts(&entry.counters)) / entry.size as f64;
        if entry.held || density > 0.0 {
            ranked.push((Reverse((entry.held, (density as f32).to_bits())), index));
        }
    });
    if ranked.len() > limit {
        ranked.select_nth_unstable_by_key(limit, cooperative_yield::wrap_sort_key(|&rank| rank));
        ranked.truncate(limit);
        ranked.sort_unstable_by_key(cooperative_yield::wrap_sort_key(|&(_, index)| index));
    }
    let mut entries = Vec::with_capacity(ranked.len());
    run_steps_in_slices(shared, ranked.len(), |policy, rank_index| {
        if let Some(slot) = policy.registry.units.get_slot(ranked[rank_index].1) {
            policy.utility.estimator.decay_counters(&mut policy.registry.units[slot].counters);
            entries.push(describe(policy.registry.units.id(slot), &policy.registry.units[slot]));
        }
    });
    entries
}
