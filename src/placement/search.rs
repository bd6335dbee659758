//! Local search with a fixed budget, for units that are large relative to node capacity.
//!
//! Each step perturbs the placement and refills it greedily. Early steps may accept a small loss,
//! so the search can leave a local optimum.

use super::home::mix_bits;
use super::packing::PartialPlacement;
use super::{NodeSet, Problem};
use crate::util::cooperative_yield;

/// The maximum number of units that the search may move. A set of them fits in a `u64`.
pub(super) const MAX_UNITS: usize = 48;
/// The maximum number of units repartitioned between two nodes, since every subset is tried.
const MAX_REPARTITIONED_UNITS: usize = 8;
/// The maximum number of evictions, and of repartitions, in one step.
const MAX_ATTEMPTS: usize = 9;
/// Each round's initial temperature, as a fraction of the optimality gap. None suits all inputs.
const ROUND_TEMPERATURES: [f64; 6] = [0.3, 1.0, 2.0, 0.5, 1.5, 1.0];

/// A unit that the search may move.
#[derive(Clone, Copy)]
pub(super) struct SearchCandidate {
    pub index: usize,
    pub size: u64,
    pub first_utility: f64,
    pub replica_utility: f64,
    /// The extra utility of a copy on a node in `held`.
    pub incumbent_bonus: f64,
    pub held: NodeSet,
}

/// Rearranges `units` for `steps` steps. `gap` bounds the possible gain in the objective.
pub(super) fn improve_packing(
    problem: &Problem,
    packing: &mut PartialPlacement,
    units: &[SearchCandidate],
    gap: f64,
    steps: u32,
) {
    let mut search = LocalSearch::new(problem, packing, units);
    let (mut best, mut accepted) = (search.state.clone(), search.state.clone());
    let length = steps / ROUND_TEMPERATURES.len() as u32;
    for (temperature, step) in ROUND_TEMPERATURES
        .iter()
        .flat_map(|temperature| (0..length).map(move |step| (temperature, step)))
    {
        cooperative_yield::yield_if_due();
        if step % 2 == 0 {
            search.compact_and_add_copy();
        } else {
            search.toggle_random_copy();
        }
        search.add_fitting_copies(None);
        let decay = f64::from(length - step) / f64::from(length);
        if search.state.objective
            >= accepted.objective - temperature * decay * decay * (gap - best.objective).max(0.0)
        {
            accepted.copy_from(&search.state);
        } else {
            search.state.copy_from(&accepted);
        }
        // The margin prevents rounding errors from counting as improvements.
        if accepted.objective > best.objective + gap * 1e-6 {
            best.copy_from(&accepted);
        }
    }
    for (unit, candidate) in units.iter().enumerate() {
        let holders = best.stores.iter().filter(|store| store.contains(unit));
        packing.replace_holders(candidate.index, holders.map(|store| store.index).collect());
    }
    packing.set_free_bytes(best.stores.iter().map(|store| (store.index, store.free_bytes)));
}

#[derive(Clone, Copy)]
struct NodeContents {
    index: usize,
    capacity: u64,
    free_bytes: u64,
    /// A bitmask of the search candidates that are assigned to this node.
    units: u64,
}

impl NodeContents {
    fn contains(&self, unit: usize) -> bool {
        self.units >> unit & 1 == 1
    }
}

#[derive(Clone)]
struct SearchState {
    /// Each node's contents, sorted by node key so that the input order has no effect.
    stores: Vec<NodeContents>,
    copies: [u8; MAX_UNITS],
    /// The utility gained since the search began.
    objective: f64,
}

impl SearchState {
    fn find_max_free_bytes(&self) -> u64 {
        self.stores.iter().map(|store| store.free_bytes).max().unwrap_or(0)
    }

    fn copy_from(&mut self, other: &Self) {
        self.stores.copy_from_slice(&other.stores);
        (self.copies, self.objective) = (other.copies, other.objective);
    }
}

/// Either the first copy of a unit or its replicas.
#[derive(Clone, Copy)]
struct CopyGroup {
    unit: usize,
    first: bool,
    size: u64,
}

struct LocalSearch<'a> {
    units: &'a [SearchCandidate],
    /// The copy groups, sorted by descending utility per byte.
    order: Vec<CopyGroup>,
    state: SearchState,
    rng_state: u64,
}

impl<'a> LocalSearch<'a> {
    fn new(problem: &Problem, packing: &PartialPlacement, units: &'a [SearchCandidate]) -> Self {
        let holders = || units.iter().map(|unit| packing.holders[unit.index]).enumerate();
        let store = |index: usize| NodeContents {
            index,
            capacity: problem.nodes[index].capacity,
            free_bytes: packing.free_bytes[index],
            units: holders().map(|(unit, set)| u64::from(set.contains(index)) << unit).sum(),
        };
        let mut stores: Vec<_> = (0..problem.nodes.len()).map(store).collect();
        stores.sort_unstable_by_key(|store| problem.nodes[store.index].key);
        let mut copies = [0; MAX_UNITS];
        holders().for_each(|(unit, set)| copies[unit] = set.len() as u8);

        let density = |&CopyGroup { unit, first, size }: &CopyGroup| {
            (if first { units[unit].first_utility } else { units[unit].replica_utility })
                / size as f64
        };
        let copy_groups = |unit: usize| {
            [true, false].map(|first| CopyGroup { unit, first, size: units[unit].size })
        };
        let mut order: Vec<_> = (0..units.len()).flat_map(copy_groups).collect();
        order.sort_by(|a, b| density(b).total_cmp(&density(a)));
        Self { units, order, state: SearchState { stores, copies, objective: 0.0 }, rng_state: 0 }
    }

    /// Adds a random unit to a random node, or removes the unit if the node already holds it.
    fn toggle_random_copy(&mut self) {
        let (unit, node) = (self.next_random_index(self.units.len()), self.pick_random_node());
        let size = self.units[unit].size;
        if self.state.stores[node].contains(unit) {
            self.remove_copy(unit, node);
            return self.add_fitting_copies(Some(unit));
        }
        if size > self.state.stores[node].capacity {
            return;
        }
        // With probability 1/2 the copy is moved, so that evicted units can use its old node.
        let from = self.state.stores.iter().position(|store| store.contains(unit));
        if let Some(from) = from.filter(|_| self.next_random_index(2) == 0) {
            self.remove_copy(unit, from);
        }
        while self.state.stores[node].free_bytes < size && self.evict_random_unit(node) {}
        if self.next_random_index(3) == 0 {
            self.evict_random_unit(node);
        }
        self.try_add_copy(unit, node);
    }

    /// Adds a random copy after consolidating the cluster's fragmented free space on one node.
    fn compact_and_add_copy(&mut self) {
        let (unit, target) = (self.next_random_index(self.units.len()), self.pick_random_node());
        let (size, store) = (self.units[unit].size, self.state.stores[target]);
        if size > store.capacity || store.contains(unit) {
            return;
        }
        for _ in 0..MAX_ATTEMPTS {
            let free =
                self.state.stores.iter().map(|store| store.free_bytes).fold(0, u64::saturating_add);
            if free >= size {
                break;
            }
            let node = self.pick_random_node();
            self.evict_random_unit(node);
        }
        for attempt in 0..MAX_ATTEMPTS {
            if self.state.stores[target].free_bytes >= size {
                break;
            }
            // Every third repartition excludes `target`, to diversify subsequent repartitions.
            let other = if attempt % 3 == 2 { self.pick_random_node() } else { target };
            let full = self.pick_random_node();
            self.repartition_nodes(full, other);
        }
        self.try_add_copy(unit, target);
    }

    /// Repartitions the units of nodes `full` and `other` to minimise the free bytes of `full`.
    fn repartition_nodes(&mut self, full: usize, other: usize) {
        let mut shared = self.state.stores[full].units ^ self.state.stores[other].units;
        while shared.count_ones() as usize > MAX_REPARTITIONED_UNITS {
            shared ^= 1 << self.pick_random_unit(shared);
        }
        // `sums` has the total bytes of each subset of `shared`; `best` is the subset for `full`.
        let mut sums = [0u64; 1 << MAX_REPARTITIONED_UNITS];
        let mut best = 0;
        for (bit, unit) in iter_set_bits(shared).enumerate() {
            let on_full = self.state.stores[full].contains(unit);
            best |= usize::from(on_full) << bit;
            self.remove_copy(unit, if on_full { full } else { other });
            let (without, with) = sums.split_at_mut(1 << bit);
            let size = self.units[unit].size;
            without.iter().zip(with).for_each(|(sum, more)| *more = sum.saturating_add(size));
        }
        let free_limit = self.state.stores[full].free_bytes;
        for (subset, &sum) in sums[..1 << shared.count_ones()].iter().enumerate() {
            if sum > sums[best] && sum <= free_limit {
                best = subset;
            }
        }
        for (bit, unit) in iter_set_bits(shared).enumerate() {
            self.try_add_copy(unit, if best >> bit & 1 == 1 { full } else { other });
        }
    }

    /// Removes a random movable unit from `node`. Returns `false` if there is none.
    fn evict_random_unit(&mut self, node: usize) -> bool {
        let units = self.state.stores[node].units;
        if units != 0 {
            let unit = self.pick_random_unit(units);
            self.remove_copy(unit, node);
        }
        units != 0
    }

    /// Adds every copy that fits, by descending utility per byte, each on the best-fit node.
    fn add_fitting_copies(&mut self, except: Option<usize>) {
        let mut free_limit = self.state.find_max_free_bytes();
        for at in 0..self.order.len() {
            let CopyGroup { unit, first, size } = self.order[at];
            while size <= free_limit
                && first == (self.state.copies[unit] == 0)
                && Some(unit) != except
            {
                let stores = self.state.stores.iter().enumerate();
                let eligible =
                    stores.filter(|(_, store)| store.free_bytes >= size && !store.contains(unit));
                let held = self.units[unit].held;
                let best_fit = eligible
                    .min_by_key(|(_, store)| (!held.contains(store.index), store.free_bytes));
                let Some((node, _)) = best_fit else { break };
                self.try_add_copy(unit, node);
                free_limit = self.state.find_max_free_bytes();
            }
        }
    }

    fn try_add_copy(&mut self, unit: usize, node: usize) {
        let (size, utility) = (self.units[unit].size, self.compute_marginal_utility(unit, node));
        let store = &mut self.state.stores[node];
        if store.free_bytes >= size && !store.contains(unit) {
            store.units |= 1 << unit;
            store.free_bytes -= size;
            self.state.copies[unit] += 1;
            self.state.objective += utility;
        }
    }

    fn remove_copy(&mut self, unit: usize, node: usize) {
        let store = &mut self.state.stores[node];
        store.units &= !(1 << unit);
        store.free_bytes += self.units[unit].size;
        self.state.copies[unit] -= 1;
        self.state.objective -= self.compute_marginal_utility(unit, node);
    }

    /// The utility that one more copy of `unit` on `node` would add.
    fn compute_marginal_utility(&self, unit: usize, node: usize) -> f64 {
        let SearchCandidate { first_utility, replica_utility, incumbent_bonus, held, .. } =
            self.units[unit];
        let incumbent_bonus =
            if held.contains(self.state.stores[node].index) { incumbent_bonus } else { 0.0 };
        incumbent_bonus + if self.state.copies[unit] == 0 { first_utility } else { replica_utility }
    }

    fn pick_random_node(&mut self) -> usize {
        self.next_random_index(self.state.stores.len())
    }

    fn pick_random_unit(&mut self, units: u64) -> usize {
        iter_set_bits(units).nth(self.next_random_index(units.count_ones() as usize)).unwrap_or(0)
    }

    /// A random number below `upper_bound`. Implemented here so that no dependency affects a plan.
    fn next_random_index(&mut self, upper_bound: usize) -> usize {
        self.rng_state = self.rng_state.wrapping_add(0x9E37_79B9_7F4A_7C15);
        (((mix_bits(self.rng_state) >> 32) * upper_bound as u64) >> 32) as usize
    }
}

fn iter_set_bits(mut units: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let unit = (units != 0).then(|| units.trailing_zeros() as usize)?;
        units &= units - 1;
        Some(unit)
    })
}
