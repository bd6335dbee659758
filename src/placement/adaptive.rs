//! The adaptive planner: round the relaxed optimum, refill the capacity that rounding left free,
//! and run a local search if the result is still far from the lower bound.

use super::NodeSet;
use super::packing::PartialPlacement;
use super::problem::{Problem, RankedUnit, Unit};
use super::relaxation::{self, CopyKind, CopyRankings};
use super::search::{self, SearchCandidate};
use crate::util::cooperative_yield::iter_with_yields;

/// Relative utility bonus of an existing copy, so that noise in the estimates causes no moves.
const INCUMBENT_BONUS: f64 = 0.1;

/// The relative gap to the lower bound above which local search runs, and its number of steps.
struct SearchBudget {
    tolerance: f64,
    steps: u32,
}

const EMPTY_CLUSTER_BUDGET: SearchBudget = SearchBudget { tolerance: 0.001, steps: 60_000 };
/// A smaller search budget: a running cluster replans each window from estimates, and moves cost.
const RUNNING_CLUSTER_BUDGET: SearchBudget = SearchBudget { tolerance: 0.03, steps: 1000 };

pub(super) fn place_units(problem: &Problem) -> Vec<NodeSet> {
    let nodes = problem.nodes.len();
    let rankings = CopyRankings {
        first: problem.rank_units(|unit| compute_first_utility(unit, nodes)),
        replicas: problem.rank_units(|unit| {
            unit.compute_replica_saving() * compute_incumbent_factor(unit.held.len() > 1)
        }),
    };
    let copies = relaxation::solve_relaxation(problem, &rankings);
    let mut packing = round_relaxation(problem, &rankings, &copies);

    let running = problem.units.iter().any(|unit| !unit.held.is_empty());
    let budget = if running { RUNNING_CLUSTER_BUDGET } else { EMPTY_CLUSTER_BUDGET };
    let bound = relaxation::compute_fractional_delay(problem, &copies);
    let gap = |packing: &PartialPlacement| {
        problem.compute_total_delay(|unit| packing.holders[unit].len()) - bound
    };
    // The absolute term absorbs floating-point rounding error.
    let tolerance = bound * budget.tolerance + problem.compute_total_delay(|_| 0) * 1e-12;
    if gap(&packing) <= tolerance {
        return packing.holders;
    }
    if running {
        // The existing copies preserve the result of the previous search, which rounding discards.
        let existing = pack_existing_copies(problem, &rankings);
        if compute_objective(problem, &existing) >= compute_objective(problem, &packing) {
            packing = existing;
        }
    }
    let gap = gap(&packing);
    if gap > tolerance {
        let candidates = select_marginal_units(problem, &rankings, &copies);
        // The cost of a step is proportional to the node count.
        let steps = budget.steps * 8 / nodes.max(8) as u32;
        search::improve_packing(problem, &mut packing, &candidates, gap, steps);
        add_fitting_copies(problem, &mut packing, &rankings);
    }
    packing.holders
}

fn compute_incumbent_factor(exists: bool) -> f64 {
    if exists { 1.0 + INCUMBENT_BONUS } else { 1.0 }
}

fn compute_first_utility(unit: &Unit, nodes: usize) -> f64 {
    unit.compute_first_saving(nodes) * compute_incumbent_factor(!unit.held.is_empty())
}

fn build_candidate(problem: &Problem, index: usize) -> SearchCandidate {
    let unit = &problem.units[index];
    let replica_utility = unit.compute_replica_saving();
    SearchCandidate {
        index,
        size: unit.size,
        first_utility: compute_first_utility(unit, problem.nodes.len()),
        replica_utility,
        incumbent_bonus: replica_utility * INCUMBENT_BONUS,
        held: unit.held,
    }
}

/// The objective that the local search maximises: the total utility of all copies.
fn compute_objective(problem: &Problem, packing: &PartialPlacement) -> f64 {
    let placed = iter_with_yields(0..problem.units.len())
        .filter(|&index| !packing.holders[index].is_empty());
    let utility = |index: usize| {
        let (unit, holders) = (build_candidate(problem, index), packing.holders[index]);
        let incumbent_count = holders.both(unit.held).len() as f64;
        unit.first_utility
            + unit.replica_utility * (holders.len() - 1) as f64
            + unit.incumbent_bonus * incumbent_count
    };
    placed.map(utility).sum()
}

fn round_relaxation<'a>(
    problem: &'a Problem,
    rankings: &CopyRankings,
    copies: &[f64],
) -> PartialPlacement<'a> {
    let mut packing = PartialPlacement::new(problem);
    // Units with several copies are the most constrained, so they are placed first.
    for unit in iter_with_yields(&rankings.replicas).filter(|unit| copies[unit.index] >= 2.0) {
        packing.add_copies(unit.index, copies[unit.index] as usize);
    }
    for unit in iter_with_yields(&rankings.first).filter(|unit| copies[unit.index] >= 1.0) {
        if packing.holders[unit.index].is_empty() {
            packing.add_copy(unit.index);
        }
    }
    add_fitting_copies(problem, &mut packing, rankings);
    packing
}

/// Packs the existing copies that still fit, then fills the remaining capacity.
fn pack_existing_copies<'a>(problem: &'a Problem, rankings: &CopyRankings) -> PartialPlacement<'a> {
    let mut packing = PartialPlacement::new(problem);
    for unit in iter_with_yields(&rankings.first) {
        let nodes = packing.find_eligible_nodes(unit.index).both(problem.units[unit.index].held);
        nodes.iter().for_each(|node| packing.assign_copy(unit.index, node));
    }
    add_fitting_copies(problem, &mut packing, rankings);
    packing
}

/// Adds every copy that still fits, by descending utility per byte.
fn add_fitting_copies(problem: &Problem, packing: &mut PartialPlacement, rankings: &CopyRankings) {
    let find_max_free =
        |packing: &PartialPlacement| packing.free_bytes.iter().copied().max().unwrap_or(0);
    let mut max_free_bytes = find_max_free(packing);
    for (kind, unit) in rankings.iter_merged() {
        if problem.units[unit.index].size > max_free_bytes {
            continue;
        }
        match (kind, packing.holders[unit.index].is_empty()) {
            (CopyKind::First, true) => packing.add_copy(unit.index),
            (CopyKind::Replica, false) => packing.add_copies(unit.index, packing.free_bytes.len()),
            _ => continue,
        }
        max_free_bytes = find_max_free(packing);
    }
}

/// The units nearest to the fractional optimum's cutoff in the first-copy or replica ranking.
fn select_marginal_units(
    problem: &Problem,
    rankings: &CopyRankings,
    copies: &[f64],
) -> Vec<SearchCandidate> {
    let cutoff = |order: &[RankedUnit], whole: f64| {
        order.iter().rposition(|unit| copies[unit.index] >= whole).map_or(0, |last| last + 1)
    };
    let cutoffs = [
        (&rankings.first, cutoff(&rankings.first, 1.0)),
        (&rankings.replicas, cutoff(&rankings.replicas, 2.0)),
    ];
    let mut chosen = Vec::new();
    for distance in 0..search::MAX_UNITS {
        for (order, cutoff) in cutoffs {
            let indices = [Some(cutoff + distance), cutoff.checked_sub(distance + 1)];
            for unit in indices.into_iter().filter_map(|at| order.get(at?)) {
                if chosen.len() < search::MAX_UNITS && !chosen.contains(&unit.index) {
                    chosen.push(unit.index);
                }
            }
        }
    }
    chosen.into_iter().map(|index| build_candidate(problem, index)).collect()
}
