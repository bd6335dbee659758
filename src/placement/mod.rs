//! Assignment of units to nodes: the objective, CLoSER, a lower bound, and rendezvous hashing.
//!
//! A viewer at one of N nodes has a delay of 0 if that node holds the unit, `d` if a sibling does,
//! and `D` otherwise. So a unit's first copy saves `π·(N·D − (N−1)·d)` and each further copy `π·d`.
//! A result depends on the set of units and nodes alone: not on their order, nor on the CPU.
//!
//! ```
//! use closer::placement::{Method, Node, Problem, Unit};
//!
//! let units = [Unit::new(1, 100.0, 10), Unit::new(2, 2.0, 10), Unit::new(3, 1.0, 10)];
//! let nodes = [Node::new("a", 20), Node::new("b", 20)];
//! let problem = Problem::new(&units, &nodes)?;
//! let holders = problem.place(Method::Adaptive);
//! assert_eq!(holders.iter().map(|set| set.len()).collect::<Vec<_>>(), [2, 1, 1]);
//! assert!(problem.mean_delay(&holders) <= problem.lower_bound() + 1e-9);
//! # Ok::<(), closer::placement::Error>(())
//! ```

mod adaptive;
mod home;
mod node_set;
mod packing;
mod paper;
mod problem;
mod relaxation;
mod search;
#[cfg(test)]
mod tests;

pub(crate) use home::select_rendezvous_node;
pub use home::{Node, home};
pub use node_set::{MAX_NODES, NodeSet};
pub use problem::{DEFAULT_ORIGIN_DELAY, DEFAULT_SIBLING_DELAY, Error, MAX_NUMBER, Problem, Unit};

use crate::util::cooperative_yield::iter_with_yields;

/// The placement algorithm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    /// Ranks first copies and replicas separately, then improves the packing by local search.
    #[default]
    Adaptive,
    /// The paper's Algorithm 2, which reduces to its Algorithm 1 if all units have equal size.
    Paper,
}

impl Problem<'_> {
    /// The nodes assigned to each unit, in input order. No node's capacity is exceeded.
    pub fn place(&self, method: Method) -> Vec<NodeSet> {
        let placed = match method {
            Method::Adaptive => adaptive::place_units(self),
            Method::Paper => paper::place_units(self),
        };
        let mut holders = vec![NodeSet::EMPTY; placed.len()];
        iter_with_yields(&self.input_indices)
            .zip(placed)
            .for_each(|(&index, set)| holders[index] = set);
        holders
    }

    /// A lower bound on the mean delay of any placement: the optimum with fractional copies.
    pub fn lower_bound(&self) -> f64 {
        self.compute_mean_delay(relaxation::compute_lower_bound(self))
    }
}
