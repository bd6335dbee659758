//! A placement under construction, which is always feasible.

use std::cmp::Reverse;

use super::{NodeSet, Problem, Unit, home, select_rendezvous_node};

pub(super) struct PartialPlacement<'a> {
    problem: &'a Problem<'a>,
    pub holders: Vec<NodeSet>,
    pub free_bytes: Vec<u64>,
}

impl<'a> PartialPlacement<'a> {
    pub fn new(problem: &'a Problem<'a>) -> Self {
        Self {
            problem,
            holders: vec![NodeSet::EMPTY; problem.units.len()],
            free_bytes: problem.nodes.iter().map(|node| node.capacity).collect(),
        }
    }

    /// Adds one copy of `unit`, on a current holder if possible, else on the first eligible node in
    /// rendezvous order. Does nothing if no node has enough free bytes.
    pub fn add_copy(&mut self, unit: usize) {
        let &Unit { key, size, held, .. } = &self.problem.units[unit];
        let (nodes, holders) = (self.problem.nodes, self.holders[unit]);
        let is_eligible = |&node: &usize| {
            self.free_bytes.get(node).is_some_and(|&free| free >= size) && !holders.contains(node)
        };
        let node = select_rendezvous_node(key, nodes, held.iter().filter(is_eligible))
            .or_else(|| home(key, nodes).filter(is_eligible))
            .or_else(|| select_rendezvous_node(key, nodes, (0..nodes.len()).filter(is_eligible)));
        if let Some(node) = node {
            self.assign_copy(unit, node);
        }
    }

    /// Adds up to `copies` copies of `unit`. Prefers high-capacity nodes, which fill up last.
    pub fn add_copies(&mut self, unit: usize, copies: usize) {
        let &Unit { key, held, .. } = &self.problem.units[unit];
        let mut chosen = self.find_eligible_nodes(unit);
        for _ in copies..chosen.len() {
            let last = chosen.iter().max_by_key(|&index| {
                let node = &self.problem.nodes[index];
                (Reverse(node.capacity), !held.contains(index), node.compute_rank(key))
            });
            chosen = last.map_or(chosen, |node| chosen.without(node));
        }
        chosen.iter().for_each(|node| self.assign_copy(unit, node));
    }

    /// The nodes that lack `unit` and have enough free bytes for it.
    pub fn find_eligible_nodes(&self, unit: usize) -> NodeSet {
        let (size, holders) = (self.problem.units[unit].size, self.holders[unit]);
        (0..self.free_bytes.len())
            .filter(|&n| self.free_bytes[n] >= size && !holders.contains(n))
            .collect()
    }

    /// Sets the holders of `unit` only. The caller must then call [`Self::set_free_bytes`].
    pub fn replace_holders(&mut self, unit: usize, holders: NodeSet) {
        self.holders[unit] = holders;
    }

    /// Sets each node's free bytes from the (node index, free bytes) pairs in `nodes`.
    pub fn set_free_bytes(&mut self, nodes: impl Iterator<Item = (usize, u64)>) {
        nodes.for_each(|(node, bytes)| self.free_bytes[node] = bytes);
    }

    /// Assigns a copy of `unit` to `node`, which must be in [`Self::find_eligible_nodes`].
    pub fn assign_copy(&mut self, unit: usize, node: usize) {
        self.free_bytes[node] -= self.problem.units[unit].size;
        self.holders[unit] = self.holders[unit].with(node);
    }
}
