//! The input of a placement, its validation, and the objective.

use super::home::Node;
use super::node_set::{MAX_NODES, NodeSet};
use crate::util::cooperative_yield::{iter_with_yields, wrap_sort_key};

/// The default sibling delay `d` in seconds, used until it is measured or configured.
pub const DEFAULT_SIBLING_DELAY: f64 = 0.5;
/// The default origin delay `D` in seconds, used until it is measured or configured.
pub const DEFAULT_ORIGIN_DELAY: f64 = 5.0;
/// The maximum popularity or delay, which keeps their products and sums finite.
pub const MAX_NUMBER: f64 = 1e100;

/// An indivisible item to place.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Unit {
    /// Unique identifier. Also breaks ties and selects the home node.
    pub key: u64,
    /// The view rate, on any scale that all units share.
    pub popularity: f64,
    /// Size in bytes.
    pub size: u64,
    /// The sibling delay `d` in seconds. Capped at `origin_delay`: a slower sibling is not used.
    pub sibling_delay: f64,
    /// The origin delay `D` in seconds.
    pub origin_delay: f64,
    /// The nodes that currently cache the unit. A copy moves only for a sufficient delay saving.
    pub held: NodeSet,
}

impl Unit {
    /// An uncached unit with the default delays.
    pub fn new(key: u64, popularity: f64, size: u64) -> Self {
        Self {
            key,
            popularity,
            size,
            sibling_delay: DEFAULT_SIBLING_DELAY,
            origin_delay: DEFAULT_ORIGIN_DELAY,
            held: NodeSet::EMPTY,
        }
    }

    /// The delay that the first copy saves, summed over one viewer at each node.
    pub(crate) fn compute_first_saving(&self, nodes: usize) -> f64 {
        let n = nodes as f64;
        n * self.popularity * self.origin_delay - (n - 1.0) * self.compute_replica_saving()
    }

    /// The delay that each replica saves, on the scale of [`Self::compute_first_saving`].
    pub(crate) fn compute_replica_saving(&self) -> f64 {
        self.popularity * self.sibling_delay.min(self.origin_delay)
    }

    /// The delay that remains with `copies` copies, on the scale of [`Self::compute_first_saving`].
    pub(super) fn compute_delay(&self, copies: usize, nodes: usize) -> f64 {
        match copies {
            0 => nodes as f64 * self.popularity * self.origin_delay,
            _ => nodes.saturating_sub(copies) as f64 * self.compute_replica_saving(),
        }
    }
}

/// The reason that [`Problem::new`] rejected its input.
#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// There are no nodes, or more than [`MAX_NODES`].
    #[error("{0} nodes were given; give 1 to {MAX_NODES}")]
    NodeCount(usize),
    /// Two nodes share a name.
    #[error("the node at index {0} has a duplicate name; node names must be unique")]
    DuplicateNode(usize),
    /// Two units share a key.
    #[error("the unit at index {0} has a duplicate key; unit keys must be unique")]
    DuplicateUnit(usize),
    /// A unit has size 0.
    #[error("the unit at index {0} has size 0; give it at least one byte")]
    EmptyUnit(usize),
    /// A popularity or delay is negative, not a number, or above [`MAX_NUMBER`].
    #[error("the unit at index {0} needs a popularity and delays from 0 to {MAX_NUMBER:e}")]
    BadNumber(usize),
}

/// A validated set of units and nodes.
#[derive(Debug)]
pub struct Problem<'a> {
    /// The units, by descending popularity per byte, then key. Every sum and tie-break follows this
    /// order, so the input order has no effect. The planner's rankings are similar, so they read
    /// memory almost sequentially.
    pub(super) units: Vec<Unit>,
    /// The index of each unit in the input.
    pub(super) input_indices: Vec<usize>,
    pub(super) nodes: &'a [Node],
}

impl<'a> Problem<'a> {
    /// Validates the input. A unit larger than every node is valid, but never placed.
    pub fn new(units: &[Unit], nodes: &'a [Node]) -> Result<Self, Error> {
        if !(1..=MAX_NODES).contains(&nodes.len()) {
            return Err(Error::NodeCount(nodes.len()));
        }
        let is_duplicate = |&i: &usize| nodes[..i].iter().any(|node| node.key == nodes[i].key);
        if let Some(index) = (0..nodes.len()).find(is_duplicate) {
            return Err(Error::DuplicateNode(index));
        }
        for (index, unit) in iter_with_yields(units).enumerate() {
            if unit.size == 0 {
                return Err(Error::EmptyUnit(index));
            }
            let numbers = [unit.popularity, unit.sibling_delay, unit.origin_delay];
            if !numbers.iter().all(|number| (0.0..=MAX_NUMBER).contains(number)) {
                return Err(Error::BadNumber(index));
            }
        }
        if let Some(index) = find_duplicate_key(units) {
            return Err(Error::DuplicateUnit(index));
        }
        // `abs` turns −0 into 0, as `to_descending_key` requires.
        let density = |unit: &Unit| unit.popularity.abs() / unit.size as f64;
        let rank =
            |(index, unit): (usize, &Unit)| (to_descending_key(density(unit)), unit.key, index);
        let mut order: Vec<_> = iter_with_yields(units).enumerate().map(rank).collect();
        let sort_key =
            |&(density, key, _): &(u64, u64, _)| u128::from(density) << 64 | u128::from(key);
        order.sort_unstable_by_key(wrap_sort_key(sort_key));
        let input_indices: Vec<usize> =
            iter_with_yields(&order).map(|&(.., index)| index).collect();
        drop(order);
        Ok(Self {
            units: iter_with_yields(&input_indices).map(|&index| units[index]).collect(),
            input_indices,
            nodes,
        })
    }

    /// The mean start-up delay in seconds; 0 if the total popularity is 0.
    ///
    /// `holders` is in the order of the units. Units past its end count as uncached.
    pub fn mean_delay(&self, holders: &[NodeSet]) -> f64 {
        let copies = |unit: usize| holders.get(self.input_indices[unit]).map_or(0, |set| set.len());
        self.compute_mean_delay(self.compute_total_delay(copies))
    }

    /// The total delay, on the scale of [`Unit::compute_first_saving`].
    pub(super) fn compute_total_delay(&self, copies: impl Fn(usize) -> usize) -> f64 {
        let units = iter_with_yields(&self.units).enumerate();
        units.map(|(index, unit)| unit.compute_delay(copies(index), self.nodes.len())).sum()
    }

    pub(super) fn compute_mean_delay(&self, total_delay: f64) -> f64 {
        match self.units.iter().map(|unit| unit.popularity).sum() {
            0.0 => 0.0,
            views => total_delay / views / self.nodes.len() as f64,
        }
    }

    /// The units that fit on some node, by descending `utility` per byte.
    pub(super) fn rank_units(&self, utility: impl Fn(&Unit) -> f64) -> Vec<RankedUnit> {
        let max_capacity = self.nodes.iter().map(|node| node.capacity).max().unwrap_or(0);
        let fitting =
            iter_with_yields(&self.units).enumerate().filter(|(_, unit)| unit.size <= max_capacity);
        let mut ranked = Vec::with_capacity(self.units.len());
        ranked.extend(fitting.map(|(index, unit)| RankedUnit {
            density: utility(unit).abs() / unit.size as f64,
            index,
        }));
        ranked.sort_by_key(wrap_sort_key(|entry: &RankedUnit| to_descending_key(entry.density)));
        ranked
    }
}

/// A unit's entry in a ranking by utility per byte.
#[derive(Clone, Copy, Debug)]
pub(super) struct RankedUnit {
    pub(super) density: f64,
    pub(super) index: usize,
}

/// A descending sort key. `number` must be non-negative, so that it orders as its bits do.
fn to_descending_key(number: f64) -> u64 {
    !number.to_bits()
}

fn find_duplicate_key(units: &[Unit]) -> Option<usize> {
    let mut keys: Vec<_> = iter_with_yields(units).map(|unit| unit.key).collect();
    keys.sort_unstable_by_key(wrap_sort_key(|&key| key));
    let duplicate = keys.windows(2).find(|pair| pair[0] == pair[1])?[0];
    (0..units.len()).filter(|&index| units[index].key == duplicate).nth(1)
}
