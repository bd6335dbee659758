//! Compares policies and cluster setups on one request stream.

use serde::Serialize;

use super::belady::BeladyBound;
use super::cache_cluster::WindowCosts;
use super::outcome::{RunOutcome, RunTotals};
use super::run::{SimulationRun, replay_requests};
use super::{ClusterSetup, SimulatedPolicy, SimulatedRequest, peak};

pub(crate) struct PolicyComparison {
    /// The workload's or the file's name.
    pub source: String,
    pub trials: Vec<SetupTrial>,
}

/// The outcomes of all policies for one `ClusterSetup`.
pub(crate) struct SetupTrial {
    pub setup: ClusterSetup,
    pub outcomes: Vec<RunOutcome>,
    /// The offline lower bound, if it was requested and the trace was short enough.
    pub bound: Option<f64>,
}

/// The clusters and policies to compare.
#[derive(Clone, Copy)]
pub(crate) struct ComparisonSpec<'a> {
    pub setups: &'a [ClusterSetup],
    /// The policies to simulate. Must not be empty.
    pub policies: &'a [SimulatedPolicy],
    pub bound: bool,
    pub window_costs: bool,
}

impl PolicyComparison {
    /// Reads `requests` once. Calls `progress` with the size of each replayed batch.
    pub fn run<E>(
        source: &str,
        requests: impl Iterator<Item = Result<SimulatedRequest, E>>,
        spec: ComparisonSpec,
        mut progress: impl FnMut(u64),
    ) -> Result<Self, E> {
        let runs =
            |setup| spec.policies.iter().map(move |&policy| SimulationRun::new(policy, setup));
        let mut belady = BeladyBound::default();
        let mut runs: Vec<_> = spec.setups.iter().flat_map(runs).collect();
        replay_requests(requests, &mut runs, |batch| {
            if spec.bound {
                belady.record_requests(batch);
            }
            progress(batch.len() as u64);
        })?;
        let outcomes = Vec::from_iter(runs.into_iter().map(|run| run.finish(spec.window_costs)));
        let mut trials: Vec<SetupTrial> = Vec::new();
        for (setup, outcomes) in spec.setups.iter().zip(outcomes.chunks(spec.policies.len())) {
            // The lower bound is independent of the planning window length and the sibling delay.
            let equivalent = trials.iter().find(|trial| trial.setup.capacities == setup.capacities);
            let bound = equivalent.map_or_else(|| belady.compute_bound(setup), |trial| trial.bound);
            trials.push(SetupTrial { setup: setup.clone(), outcomes: outcomes.to_vec(), bound });
        }
        Ok(Self { source: source.to_owned(), trials })
    }

    /// One record per policy and cluster.
    pub fn records(&self) -> impl Iterator<Item = ResultRecord<'_>> {
        self.trials.iter().flat_map(move |trial| {
            trial.outcomes.iter().map(move |outcome| ResultRecord {
                policy: outcome.policy,
                mean_delay_seconds: outcome.totals.mean_delay(),
                origin_bytes: outcome.totals.fetched_bytes().origin,
                cold_starts: outcome.totals.starts_by_source.origin,
                peak_origin_mbit_per_second: outcome.peak.megabits_per_second(),
                peak_interval_seconds: peak::INTERVAL_SECONDS,
                totals: outcome.totals,
                source: &self.source,
                nodes: trial.setup.capacities.len(),
                capacity_bytes: &trial.setup.capacities,
                window: trial.setup.window.to_string(),
                sibling_delay_seconds: trial.setup.delays[0].sibling,
                origin_delay_seconds: trial.setup.delays[0].origin,
                clairvoyant_bound_seconds: trial.bound,
                last_window: outcome.last_window,
            })
        })
    }
}

/// One policy's result on one cluster, in the schema of `--format json`.
#[derive(Serialize)]
pub(crate) struct ResultRecord<'a> {
    policy: SimulatedPolicy,
    mean_delay_seconds: f64,
    origin_bytes: u64,
    cold_starts: u64,
    peak_origin_mbit_per_second: Option<f64>,
    peak_interval_seconds: f64,
    #[serde(flatten)]
    totals: RunTotals,
    source: &'a str,
    nodes: usize,
    capacity_bytes: &'a [u64],
    window: String,
    sibling_delay_seconds: f64,
    origin_delay_seconds: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    clairvoyant_bound_seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_window: Option<WindowCosts>,
}
