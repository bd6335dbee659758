//! The exact optimum with fractional copies: a lower bound, and the start of every adaptive plan.
//!
//! A node caches a unit at most once, so all copies after the t-th must fit in the nodes other than
//! the t largest. These limits are nested, so a greedy choice by descending saving per byte is
//! optimal.

use super::problem::{Problem, RankedUnit, Unit};
use crate::util::cooperative_yield::iter_with_yields;

/// First copies and replicas (further copies), each by descending saving per byte.
pub(super) struct CopyRankings {
    pub first: Vec<RankedUnit>,
    pub replicas: Vec<RankedUnit>,
}

/// Whether an entry comes from the first-copy ranking or the replica ranking.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CopyKind {
    First,
    Replica,
}

impl CopyRankings {
    /// Merges both rankings. A unit's first copy comes before its replicas.
    pub fn iter_merged(&self) -> impl Iterator<Item = (CopyKind, &RankedUnit)> {
        let (mut first, mut replica_entries) =
            (self.first.iter().peekable(), self.replicas.iter().peekable());
        iter_with_yields(std::iter::from_fn(move || match (first.peek(), replica_entries.peek()) {
            (Some(a), Some(b)) if a.density < b.density => {
                Some((CopyKind::Replica, replica_entries.next()?))
            }
            (Some(_), _) => Some((CopyKind::First, first.next()?)),
            (None, _) => Some((CopyKind::Replica, replica_entries.next()?)),
        }))
    }
}

/// The fractional copy count of each unit, indexed as `problem.units`.
pub(super) fn solve_relaxation(problem: &Problem, rankings: &CopyRankings) -> Vec<f64> {
    let mut capacities: Vec<u64> = problem.nodes.iter().map(|node| node.capacity).collect();
    capacities.sort_unstable_by(|a, b| b.cmp(a));
    // `free_bytes[t]` is the remaining capacity for each unit's copies after its t-th copy.
    let mut free_bytes: Vec<u128> = (0..capacities.len())
        .map(|t| capacities[t..].iter().map(|&bytes| u128::from(bytes)).sum())
        .collect();
    let mut copies = vec![0.0; problem.units.len()];
    for (kind, &RankedUnit { index, .. }) in rankings.iter_merged() {
        if free_bytes[0] == 0 {
            break;
        }
        let unit = &problem.units[index];
        let size = u128::from(unit.size);
        let taken = match kind {
            CopyKind::First => size.min(free_bytes[0]),
            CopyKind::Replica => {
                let fitting = capacities.partition_point(|&capacity| capacity >= unit.size);
                allocate_replicas(&mut free_bytes[..fitting], size)
            }
        };
        free_bytes[0] -= taken;
        copies[index] += if taken == size { 1.0 } else { taken as f64 / size as f64 };
    }
    copies
}

/// Returns the maximum replica bytes that fit, and subtracts them from `free_bytes[1..]`.
fn allocate_replicas(free_bytes: &mut [u128], size: u128) -> u128 {
    let below = |t: usize| size * (t as u128).saturating_sub(1);
    let allowed = free_bytes.iter().enumerate().map(|(t, remaining)| remaining + below(t));
    let taken = allowed.fold(below(free_bytes.len()), u128::min);
    for (t, remaining) in free_bytes.iter_mut().enumerate().skip(1) {
        *remaining -= taken.saturating_sub(below(t));
    }
    taken
}

pub(super) fn compute_lower_bound(problem: &Problem) -> f64 {
    let nodes = problem.nodes.len();
    let rankings = CopyRankings {
        first: problem.rank_units(|unit| unit.compute_first_saving(nodes)),
        replicas: problem.rank_units(|unit| unit.compute_replica_saving()),
    };
    compute_fractional_delay(problem, &solve_relaxation(problem, &rankings))
}

/// [`Problem::compute_total_delay`] with fractional `copies`.
pub(super) fn compute_fractional_delay(problem: &Problem, copies: &[f64]) -> f64 {
    let nodes = problem.nodes.len();
    let delay = |(unit, &copies): (&Unit, &f64)| {
        let whole = copies as usize;
        let part = copies - whole as f64;
        unit.compute_delay(whole, nodes) * (1.0 - part)
            + unit.compute_delay(whole + 1, nodes) * part
    };
    iter_with_yields(&problem.units).zip(copies).map(delay).sum()
}
