//! Replays requests against the server's own policy and against baseline policies.
//!
//! The input is read once, in batches, and every run processes each batch.

mod baselines;
mod belady;
mod cache_cluster;
mod cluster;
mod comparison;
mod experiments;
pub(crate) mod input;
mod metric;
mod model;
mod optimum;
mod outcome;
mod peak;
mod read_ahead;
pub(crate) mod report;
mod run;
mod servers;
mod session_generator;
#[cfg(test)]
mod tests;
mod window;
pub(crate) mod workload;

pub(crate) use belady::MAX_BOUND_REQUESTS;
pub(crate) use comparison::{ComparisonSpec, PolicyComparison};
pub(crate) use experiments::{Experiment, ExperimentRunner};
pub(crate) use model::{
    ClusterSetup, LinkDelays, SimulatedPolicy, SimulatedRequest, format_node_name,
};
pub(crate) use servers::MAX_OPENING_SEGMENTS;
pub(crate) use window::WindowLength;
