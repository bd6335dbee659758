//! The exact optimum of a small problem, by branch and bound. It shares no code with the planner.
//!
//! Delay depends only on how many copies each unit has. One search enumerates those counts, and a
//! second checks that they can be packed. Both take exponential time: the limit is about 20 units.

use foldhash::HashSet;

use crate::placement::Unit;

/// The minimum mean delay over all placements.
pub(crate) fn compute_optimum(units: &[Unit], capacities: &[u64]) -> f64 {
    let mut units = units.to_vec();
    // Sort by descending size: large units fail to pack, which prunes the search early.
    units.sort_by_key(|unit| std::cmp::Reverse(unit.size));
    let nodes = capacities.len();
    let mut savings = Vec::new();
    for (index, unit) in units.iter().enumerate() {
        let fitting = capacities.iter().filter(|&&bytes| bytes >= unit.size).count();
        let saving =
            |copies| compute_delay(unit, copies, nodes) - compute_delay(unit, copies + 1, nodes);
        savings.extend((0..fitting).map(|copies| (saving(copies) / unit.size as f64, index)));
    }
    savings.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut search =
        BranchAndBound { units: &units, capacities, savings, counts: Vec::new(), best: f64::MAX };
    search.explore_branch(0.0, capacities.iter().sum());
    search.best / nodes as f64 / units.iter().map(|unit| unit.popularity).sum::<f64>()
}

fn compute_delay(unit: &Unit, copies: usize, nodes: usize) -> f64 {
    let miss_delay = if copies == 0 { unit.origin_delay } else { unit.sibling_delay };
    unit.popularity * miss_delay * (nodes - copies) as f64
}

struct BranchAndBound<'a> {
    units: &'a [Unit],
    capacities: &'a [u64],
    /// The (delay saving per byte, unit index) of each possible copy, in descending order.
    savings: Vec<(f64, usize)>,
    /// The copy count of each unit assigned on the current branch.
    counts: Vec<usize>,
    best: f64,
}

impl BranchAndBound<'_> {
    fn explore_branch(&mut self, delay: f64, free: u64) {
        let (next, nodes) = (self.counts.len(), self.capacities.len());
        let Some(unit) = self.units.get(next) else {
            self.best = delay;
            return;
        };
        let choices = (0..=nodes).filter_map(|copies| {
            let remaining = free.checked_sub(unit.size * copies as u64)?;
            let cost = delay + compute_delay(unit, copies, nodes);
            Some((cost + self.compute_lower_bound(next + 1, remaining), copies, cost, remaining))
        });
        let mut choices: Vec<_> = choices.collect();
        choices.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (bound, copies, cost, remaining) in choices {
            self.counts.push(copies);
            if bound < self.best && (copies == 0 || self.is_feasible()) {
                self.explore_branch(cost, remaining);
            }
            self.counts.pop();
        }
    }

    /// A lower bound on the delay of the units from `first` on: fractional copies in `free` bytes.
    fn compute_lower_bound(&self, first: usize, mut free: u64) -> f64 {
        let nodes = self.capacities.len();
        let mut bound: f64 =
            self.units[first..].iter().map(|unit| compute_delay(unit, 0, nodes)).sum();
        for &(density, unit) in self.savings.iter().filter(|saving| saving.1 >= first) {
            let bytes = self.units[unit].size.min(free);
            bound -= density * bytes as f64;
            free -= bytes;
        }
        bound
    }

    fn is_feasible(&self) -> bool {
        let sizes = self.units.iter().map(|unit| unit.size);
        let mut items: Vec<_> =
            sizes.zip(self.counts.iter().copied()).filter(|w| w.1 > 0).collect();
        // A unit with a copy on every node needs no branching, so pack those first.
        items.sort_by_key(|&(_, copies)| copies < self.capacities.len());
        can_pack_items(&items, self.capacities.to_vec(), &mut HashSet::default())
    }
}

/// Whether each (size, copies) in `items` fits on `copies` distinct nodes with `free` bytes.
fn can_pack_items(
    items: &[(u64, usize)],
    mut free: Vec<u64>,
    failed: &mut HashSet<Vec<u64>>,
) -> bool {
    let Some((&(size, copies), rest)) = items.split_first() else { return true };
    let smallest = items.iter().map(|&(size, _)| size).min().unwrap_or(0);
    free.retain(|&bytes| bytes >= smallest);
    free.sort_unstable();
    let required: u64 = items.iter().map(|&(size, copies)| size * copies as u64).sum();
    if required > free.iter().sum() || !failed.insert([&free[..], &[required]].concat()) {
        return false;
    }
    (0..1u32 << free.len()).filter(|set| set.count_ones() as usize == copies).any(|set| {
        let subtract_size =
            |(node, bytes): (usize, &u64)| bytes.checked_sub(size * u64::from(set >> node & 1));
        let remaining: Option<_> = free.iter().enumerate().map(subtract_size).collect();
        remaining.is_some_and(|remaining| can_pack_items(rest, remaining, failed))
    })
}
