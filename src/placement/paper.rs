//! The paper's Algorithm 2, with three errors in its Phase III corrected (see
//! `docs/internals/paper.md`).

use super::NodeSet;
use super::packing::PartialPlacement;
use super::problem::{Problem, RankedUnit};
use crate::util::cooperative_yield::iter_with_yields;

pub(super) fn place_units(problem: &Problem) -> Vec<NodeSet> {
    let order = problem.rank_units(|unit| unit.popularity);
    let mut bytes = fill_nodes(problem, &order);
    replace_replicas(problem, &order, &mut bytes);
    round_copies(problem, &order, &bytes)
}

/// Phase I: fills each node in `order`, the last unit fractionally. Returns bytes per unit (`y`).
fn fill_nodes(problem: &Problem, order: &[RankedUnit]) -> Vec<u128> {
    let mut bytes = vec![0; order.len()];
    for node in problem.nodes {
        let mut free = node.capacity;
        for (ranked, cached) in iter_with_yields(order).zip(&mut bytes) {
            if free == 0 {
                break;
            }
            let taken = problem.units[ranked.index].size.min(free);
            *cached += u128::from(taken);
            free -= taken;
        }
    }
    bytes
}

/// Phase II: first copies replace replicas while they save more delay per byte.
fn replace_replicas(problem: &Problem, order: &[RankedUnit], bytes: &mut [u128]) {
    let size = |k: usize| u128::from(problem.units[order[k].index].size);
    let mut k2 = 0;
    for k1 in iter_with_yields(0..order.len()).rev() {
        while bytes[k1] > size(k1) {
            while k2 < order.len() && bytes[k2] >= size(k2) {
                k2 += 1;
            }
            let Some(uncached_unit) = order.get(k2) else { return };
            let gain = problem.units[uncached_unit.index].compute_first_saving(problem.nodes.len());
            let loss = problem.units[order[k1].index].compute_replica_saving();
            if gain / size(k2) as f64 <= loss / size(k1) as f64 {
                return;
            }
            let moved = (bytes[k1] - size(k1)).min(size(k2) - bytes[k2]);
            bytes[k1] -= moved;
            bytes[k2] += moved;
        }
    }
}

/// Phase III: fractional copies are dropped, and single copies share the remaining capacity.
fn round_copies(problem: &Problem, order: &[RankedUnit], bytes: &[u128]) -> Vec<NodeSet> {
    let mut packing = PartialPlacement::new(problem);
    for (unit, cached) in iter_with_yields(order).zip(bytes) {
        match cached / u128::from(problem.units[unit.index].size) {
            0 => {}
            1 => packing.add_copy(unit.index),
            copies => packing.add_copies(unit.index, copies as usize),
        }
    }
    packing.holders
}
