//! Reproduces the experiments in section 5 of the paper on the built-in workloads.

use std::convert::Infallible;

use clap::ValueEnum;

use super::SimulatedPolicy::{Adaptive, LfuWindowed, LruWindowed, Paper, PaperNoSharing};
use super::comparison::SetupTrial;
use super::metric::PlotMetric;
use super::model::build_nodes;
use super::optimum::compute_optimum;
use super::outcome::RunOutcome;
use super::report::{Plot, PlotAxis, PlotSeries, ReportDocument, ReportSection};
use super::workload::{Workload, WorkloadShape};
use super::{
    ClusterSetup, ComparisonSpec, LinkDelays, PolicyComparison, SimulatedPolicy, WindowLength,
};
use crate::placement::{self, Method, Problem};
use crate::util::table::{Cell, TextTable, format_thousands};

const GB: u64 = 1_000_000_000;
const MB: u64 = 1_000_000;
/// Synthetic substitutes for the paper's traces, with the request counts of the originals.
const TRACES: [(WorkloadShape, f64); 2] =
    [(WorkloadShape::Youtube, 8.9e6), (WorkloadShape::Netflix, 15.5e6)];
/// Indices into [`TRACES`]. The paper numbers each pair of figures or tables in this order too.
const YOUTUBE: usize = 0;
const NETFLIX: usize = 1;
/// The sibling and origin byte metrics for delivery and for reoptimization.
const PURPOSES: [(&str, [PlotMetric; 2]); 2] = [
    ("delivery", [PlotMetric::SiblingDelivery, PlotMetric::OriginDelivery]),
    ("reopt", [PlotMetric::SiblingReopt, PlotMetric::OriginReopt]),
];
/// The policies of the paper's Tables 3 and 4, in table order, followed by `Adaptive`.
const COMPARED_POLICIES: [SimulatedPolicy; 5] =
    [Paper, LfuWindowed, LruWindowed, PaperNoSharing, Adaptive];
/// The paper's Tables 1 and 2: sibling and origin MB per request, for delivery and reoptimization.
const PUBLISHED_BYTES_BY_PURPOSE: [[[f64; 2]; 2]; 2] =
    [[[3.9, 2.99], [0.0164, 0.02]], [[6.72, 1.72], [0.0162, 0.0062]]];
/// The paper's Tables 3 and 4: sibling and origin MB per request, in [`COMPARED_POLICIES`] order.
const PUBLISHED_BYTES_BY_POLICY: [[[f64; 2]; 4]; 2] = [
    [[5.5, 2.8], [0.1, 8.3], [2.6, 16.0], [0.0, 8.5]],
    [[7.6, 1.8], [0.1, 6.3], [2.5, 5.9], [0.0, 6.3]],
];

const INTRODUCTION: &str = "\
The experiments of \"CLoSER: Video Caching in Small-Cell Edge Networks with Local Content Sharing\"
(Mahboob, Kar, Chakareski and Alam). The workloads are synthetic substitutes for its traces, so
compare shapes and ratios, not digits. Unless varied: 4 nodes of 2 GB, d = 0.5 s, D = 5 s, α = 0.4,
windows of 30,000 requests, a cold start.";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Experiment {
    /// Figures 5 and 6: against the exact optimum
    Optimum,
    /// Tables 1-4 and Figures 7, 8, 15 and 16: bytes and delay, against the baselines
    Rivals,
    /// Figures 9-14: the window and temporal correlation
    Windows,
    /// Figures 17 and 18: D/d
    Ratio,
    /// Figures 19-22: several qualities
    Abr,
}

/// Runs experiments on workloads with `scale` times the paper's request counts.
pub(crate) struct ExperimentRunner<P> {
    pub scale: f64,
    pub seed: u64,
    /// A progress callback, called with the request count of each replayed batch.
    pub progress: P,
}

impl<P: FnMut(u64)> ExperimentRunner<P> {
    /// Returns the number of requests that [`Self::run`] replays for `experiments`.
    pub fn count_requests(&self, experiments: &[Experiment]) -> u64 {
        let [youtube, netflix] =
            [YOUTUBE, NETFLIX].map(|trace| self.build_workload(trace).requests);
        let requests = |experiment: &Experiment| match experiment {
            Experiment::Optimum => 0,
            Experiment::Rivals => youtube + netflix,
            Experiment::Windows => 3 * (youtube + netflix),
            Experiment::Ratio => netflix,
            Experiment::Abr => 2 * (youtube + netflix),
        };
        experiments.iter().map(requests).sum()
    }

    pub fn run(&mut self, experiments: &[Experiment]) -> ReportDocument {
        let (mut sections, traces) = (Vec::new(), [YOUTUBE, NETFLIX]);
        for experiment in experiments {
            match experiment {
                Experiment::Optimum => sections.push(self.run_optimum_experiment()),
                Experiment::Rivals => sections.extend(traces.map(|it| self.compare_baselines(it))),
                Experiment::Windows => {
                    sections.extend(traces.map(|it| self.sweep_window_sizes(it)))
                }
                Experiment::Ratio => sections.push(self.sweep_delay_ratios()),
                Experiment::Abr => sections.extend(traces.map(|it| self.run_abr_experiment(it))),
            }
        }
        let title = "The paper's experiments, rerun".to_owned();
        ReportDocument { title, summary: None, introduction: INTRODUCTION.to_owned(), sections }
    }

    fn build_workload(&self, trace: usize) -> Workload {
        let (shape, length) = TRACES[trace];
        Workload { seed: self.seed, ..Workload::new(shape, ((length * self.scale) as u64).max(1)) }
    }

    fn replay_workload(
        &mut self,
        workload: Workload,
        setups: &[ClusterSetup],
        policies: &[SimulatedPolicy],
    ) -> Vec<SetupTrial> {
        let requests = workload.into_requests().map(Ok::<_, Infallible>);
        let spec = ComparisonSpec { setups, policies, bound: false, window_costs: false };
        let Ok(comparison) = PolicyComparison::run("", requests, spec, &mut self.progress);
        comparison.trials
    }

    /// Builds a section of `plots`, with a data table for each plot that has explicit ticks.
    fn build_section(&self, topic: &str, trace: usize, plots: Vec<Plot>) -> ReportSection {
        let workload = self.build_workload(trace);
        let with_ticks = plots.iter().filter(|plot| !plot.x.ticks.is_empty());
        ReportSection {
            title: format!("{topic} ({})", workload.shape.name()),
            note: format!("{} requests", format_thousands(workload.requests)),
            tables: with_ticks.map(Plot::to_table).collect(),
            plots,
        }
    }

    fn run_optimum_experiment(&self) -> ReportSection {
        let mut units = self.build_workload(YOUTUBE).build_placement_units();
        units.truncate(20);
        let plot = |number, name, clusters: Vec<(u64, Vec<u64>)>| {
            let line = |name: &str, delay: &dyn Fn(&[u64]) -> f64| PlotSeries {
                name: name.to_owned(),
                points: clusters.iter().map(|(x, sizes)| (*x as f64, delay(sizes))).collect(),
            };
            let series = vec![
                line("adaptive", &|sizes| compute_planned_delay(&units, sizes, Method::Adaptive)),
                line("paper", &|sizes| compute_planned_delay(&units, sizes, Method::Paper)),
                line("optimum", &|sizes| compute_optimum(&units, sizes)),
            ];
            let axis = build_axis(name, clusters.iter().map(|cluster| cluster.0));
            build_figure(number, PlotMetric::Delay, &axis, series)
        };
        let by_size = [50, 100, 150, 200, 250].map(|size| (size, vec![size * MB; 4]));
        let by_count = (2..=8).map(|nodes| (nodes, vec![300 * MB; nodes as usize]));
        let plots = vec![
            plot(5, "MB on each of 4 nodes", by_size.into()),
            plot(6, "nodes of 300 MB", by_count.collect()),
        ];
        let note = "The 20 most popular titles, with their popularity known".to_owned();
        ReportSection { note, ..self.build_section("Against the exact optimum", YOUTUBE, plots) }
    }

    fn compare_baselines(&mut self, trace: usize) -> ReportSection {
        let workload = self.build_workload(trace);
        let trials = self.replay_workload(workload, &[build_default_setup()], &COMPARED_POLICIES);
        let outcomes = &trials[0].outcomes;
        let section =
            self.build_section("Bytes and delay", trace, build_baseline_plots(trace, outcomes));
        ReportSection { tables: build_baseline_tables(trace, outcomes), ..section }
    }

    fn sweep_window_sizes(&mut self, trace: usize) -> ReportSection {
        let windows = [1_000, 10_000, 100_000, 1_000_000, 5_000_000];
        let setups = windows.map(|count| ClusterSetup {
            window: WindowLength::Requests(count),
            ..build_default_setup()
        });
        let lines = [0.0, 0.9, 0.99].map(|correlation| {
            let workload = Workload { correlation, steady: true, ..self.build_workload(trace) };
            (format!("ρ = {correlation}"), self.replay_workload(workload, &setups, &[Paper]))
        });
        let figures = [(9, PlotMetric::Origin), (11, PlotMetric::Sibling), (13, PlotMetric::Delay)];
        let plots = figures.map(|(number, metric)| {
            plot_sweeps(number + trace, metric, &build_axis("window", windows), &lines)
        });
        self.build_section("The window and temporal correlation", trace, plots.into())
    }

    fn sweep_delay_ratios(&mut self) -> ReportSection {
        let ratios = [2, 5, 10, 20, 50, 100];
        let setups = ratios.map(|ratio| {
            let origin = placement::DEFAULT_ORIGIN_DELAY;
            let delays = vec![LinkDelays { sibling: origin / ratio as f64, origin }];
            ClusterSetup { delays, ..build_default_setup() }
        });
        let policies = [Adaptive, Paper, PaperNoSharing, LruWindowed, LfuWindowed];
        let trials = self.replay_workload(self.build_workload(NETFLIX), &setups, &policies);
        let (lines, axis) = ([(String::new(), trials)], build_axis("D/d", ratios));
        let plots = [(17, PlotMetric::Origin), (17, PlotMetric::Sibling), (18, PlotMetric::Delay)]
            .map(|(number, metric)| plot_sweeps(number, metric, &axis, &lines));
        self.build_section("Faster siblings", NETFLIX, plots.into())
    }

    fn run_abr_experiment(&mut self, trace: usize) -> ReportSection {
        let factors = [1, 2, 5, 10];
        let lines = [("one quality", false), ("ABR", true)].map(|(name, abr)| {
            let workload = Workload { abr, ..self.build_workload(trace) };
            let setups = factors.map(|factor| {
                let setup = ClusterSetup::new(4, 2 * GB * factor);
                ClusterSetup { delays: workload.build_delays(&setup.delays), ..setup }
            });
            (name.to_owned(), self.replay_workload(workload, &setups, &[Paper]))
        });
        let figures =
            [(19, PlotMetric::Delay), (21, PlotMetric::Origin), (21, PlotMetric::Sibling)];
        let axis = build_axis("times 2 GB per node", factors);
        let plots =
            figures.map(|(number, metric)| plot_sweeps(number + trace, metric, &axis, &lines));
        self.build_section("Several qualities", trace, plots.into())
    }
}

/// Plots the paper's Figures 7, 8 and 15 or 16, from `outcomes` in [`COMPARED_POLICIES`] order.
fn build_baseline_plots(trace: usize, outcomes: &[RunOutcome]) -> Vec<Plot> {
    let axis = PlotAxis::new("requests so far", []);
    let line = |name: &str, outcome: &RunOutcome, metric: PlotMetric| PlotSeries {
        name: name.to_owned(),
        points: metric.compute_history(outcome),
    };
    let mut plots = Vec::new();
    for (number, (_, [sibling, origin])) in (7..).zip(PURPOSES) {
        let paper = &outcomes[0];
        let series = vec![line("siblings", paper, sibling), line("origin", paper, origin)];
        plots.push(build_figure(number, origin, &axis, series));
    }
    let delays = outcomes.iter().rev().map(|o| line(&o.policy.name(), o, PlotMetric::Delay));
    plots.push(build_figure(15 + trace, PlotMetric::Delay, &axis, delays.collect()));
    plots
}

/// Builds the paper's Tables 1 and 3, or 2 and 4, with both published and simulated values.
fn build_baseline_tables(trace: usize, outcomes: &[RunOutcome]) -> Vec<TextTable> {
    let header = ["", "sibling", "printed", "origin", "printed", "delay s"];
    let row = |name: &str,
               outcome: &RunOutcome,
               metrics: [PlotMetric; 2],
               published: Option<&[f64; 2]>| {
        let mut cells = vec![Cell::text(name)];
        for (at, metric) in metrics.into_iter().enumerate() {
            cells.push(Cell::Number(metric.compute_value(&outcome.totals), 4));
            cells.push(published.map_or(Cell::text(""), |pair| Cell::text(pair[at])));
        }
        cells
    };
    let by_purpose = PURPOSES
        .into_iter()
        .zip(&PUBLISHED_BYTES_BY_PURPOSE[trace])
        .map(|((name, metrics), published)| row(name, &outcomes[0], metrics, Some(published)));
    let by_policy = outcomes.iter().enumerate().map(|(at, outcome)| {
        let (name, published) = (outcome.policy.name(), PUBLISHED_BYTES_BY_POLICY[trace].get(at));
        let mut cells = row(&name, outcome, [PlotMetric::Sibling, PlotMetric::Origin], published);
        cells.push(Cell::Number(outcome.totals.mean_delay(), 4));
        cells
    });
    let caption = |number| format!("Table {}: MB per request", number + trace);
    vec![
        TextTable::new(&caption(1), &header[..5], by_purpose),
        TextTable::new(&caption(3), &header, by_policy),
    ]
}

/// The mean start-up delay in seconds of the placement that `method` computes for `units`.
pub(super) fn compute_planned_delay(
    units: &[placement::Unit],
    capacities: &[u64],
    method: Method,
) -> f64 {
    Problem::new(units, &build_nodes(capacities))
        .map_or(f64::NAN, |problem| problem.mean_delay(&problem.place(method)))
}

fn build_default_setup() -> ClusterSetup {
    ClusterSetup::new(4, 2 * GB)
}

fn build_axis(name: &str, values: impl IntoIterator<Item = u64>) -> PlotAxis {
    PlotAxis::new(name, values.into_iter().map(|value| (value as f64, format_thousands(value))))
}

fn build_figure(number: usize, metric: PlotMetric, x: &PlotAxis, series: Vec<PlotSeries>) -> Plot {
    let plot = metric.build_plot(x, series);
    Plot { title: format!("Figure {number}. {}", plot.title), ..plot }
}

/// Plots one series per policy and sweep. Each sweep's trials are in the order of `x.ticks`.
fn plot_sweeps(
    number: usize,
    metric: PlotMetric,
    x: &PlotAxis,
    sweeps: &[(String, Vec<SetupTrial>)],
) -> Plot {
    let series = sweeps.iter().flat_map(|(name, trials)| {
        trials[0].outcomes.iter().enumerate().map(move |(at, outcome)| PlotSeries {
            name: if name.is_empty() { outcome.policy.name() } else { name.clone() },
            points: (x.ticks.iter().zip(trials))
                .map(|(tick, trial)| (tick.0, metric.compute_value(&trial.outcomes[at].totals)))
                .collect(),
        })
    });
    build_figure(number, metric, x, series.collect())
}
