//! Builds the report for a policy comparison or a parameter sweep.

use super::{Plot, PlotAxis, PlotSeries, ReportDocument, ReportSection, recommendation};
use crate::tools::simulate::comparison::SetupTrial;
use crate::tools::simulate::metric::PlotMetric;
use crate::tools::simulate::{ClusterSetup, LinkDelays, PolicyComparison, WindowLength};
use crate::util::quantity::format_size;
use crate::util::table::{Cell, TextTable, format_thousands};

const INTRODUCTION: &str = "\
Delay is the mean wait for a start, from a cold cluster: none from the node's own store, d from a
sibling, D from the origin. MB are per request and include reopt, the bytes that plans move.
The first three shares are of starts, and those from the origin are the cold starts. Backhaul is the
origin's bytes over the viewers', and the peak is the origin's busiest 60 s.";
const PLOTTED_METRICS: [PlotMetric; 3] =
    [PlotMetric::Delay, PlotMetric::Origin, PlotMetric::ColdStarts];
const BOUND_LABEL: &str = "clairvoyant bound";

pub(crate) fn build_report(comparisons: &[PolicyComparison]) -> ReportDocument {
    let mut sections = Vec::new();
    for comparison in comparisons {
        sections.extend(build_sweep_sections(comparison));
        let is_only = comparison.trials.len() == 1;
        sections.extend(
            comparison.trials.iter().map(|t| build_trial_section(&comparison.source, t, is_only)),
        );
    }
    let (title, summary) = match comparisons {
        [only] => {
            (format!("closer on {}", only.source), recommendation::recommend_capacity(&only.trials))
        }
        _ => ("closer on the built-in workloads".to_owned(), None),
    };
    ReportDocument { title, summary, introduction: INTRODUCTION.to_owned(), sections }
}

/// A cluster parameter that a parameter sweep can vary.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SweepParameter {
    Capacity,
    Nodes,
    Window,
    Ratio,
}

impl SweepParameter {
    const ALL: [Self; 4] = [Self::Capacity, Self::Nodes, Self::Window, Self::Ratio];

    fn name(self) -> &'static str {
        match self {
            Self::Capacity => "capacity per node",
            Self::Nodes => "nodes",
            Self::Window => "window",
            Self::Ratio => "D/d",
        }
    }

    fn format_label(self, setup: &ClusterSetup) -> String {
        match (self, self.compute_tick(setup).1) {
            (Self::Nodes, count) if count == "1" => "1 node".to_owned(),
            (Self::Nodes, count) => format!("{count} nodes"),
            (_, value) => format!("{} {value}", self.name()),
        }
    }

    fn compute_tick(self, setup: &ClusterSetup) -> (f64, String) {
        let ratio = setup.delays[0].origin / setup.delays[0].sibling;
        match (self, setup.window) {
            (Self::Capacity, _) => (setup.capacities[0] as f64, format_size(setup.capacities[0])),
            (Self::Nodes, _) => (setup.capacities.len() as f64, setup.capacities.len().to_string()),
            (Self::Window, WindowLength::Requests(count)) => {
                (count as f64, format_thousands(count))
            }
            (Self::Window, WindowLength::Time(time)) => {
                (time.as_secs_f64(), setup.window.to_string())
            }
            (Self::Ratio, _) => (ratio, ((ratio * 100.0).round() / 100.0).to_string()),
        }
    }
}

/// Plots the metrics against the first swept parameter, for each combination of the others.
fn build_sweep_sections(comparison: &PolicyComparison) -> Vec<ReportSection> {
    let trials = &comparison.trials;
    let varies = |setting: &SweepParameter| {
        trials.iter().any(|trial| {
            setting.compute_tick(&trial.setup) != setting.compute_tick(&trials[0].setup)
        })
    };
    let swept: Vec<_> = SweepParameter::ALL.into_iter().filter(varies).collect();
    let Some((&parameter, others)) = swept.split_first() else { return Vec::new() };
    let groups = group_trials(others, trials);
    let axis = PlotAxis::new(
        parameter.name(),
        groups[0].1.iter().map(|trial| parameter.compute_tick(&trial.setup)),
    );
    let line = |name: &str, trials: &[&SetupTrial], value: &dyn Fn(&SetupTrial) -> Option<f64>| {
        PlotSeries {
            name: name.to_owned(),
            points: trials
                .iter()
                .filter_map(|t| Some((parameter.compute_tick(&t.setup).0, value(t)?)))
                .collect(),
        }
    };
    let section = |suffix: &str, lines: &dyn Fn(PlotMetric) -> Vec<PlotSeries>| ReportSection {
        title: format!("{} by {}{suffix}", comparison.source, parameter.name()),
        plots: PLOTTED_METRICS.map(|m| m.build_plot(&axis, lines(m))).into(),
        ..ReportSection::default()
    };
    let mut sections = Vec::new();
    if groups.len() > 1 {
        let suffix = format!(", with {}", trials[0].outcomes[0].policy.name());
        sections.push(section(&suffix, &|metric| {
            let first = |trial: &SetupTrial| Some(metric.compute_value(&trial.outcomes[0].totals));
            groups.iter().map(|(label, trials)| line(label, trials, &first)).collect()
        }));
    }
    for (label, trials) in &groups {
        let suffix = if label.is_empty() { String::new() } else { format!(", at {label}") };
        sections.push(section(&suffix, &|metric| {
            let policies = trials[0].outcomes.iter().enumerate().map(|(at, outcome)| {
                line(&outcome.policy.name(), trials, &|t| {
                    Some(metric.compute_value(&t.outcomes[at].totals))
                })
            });
            let bound =
                line(BOUND_LABEL, trials, &|t| t.bound.filter(|_| metric == PlotMetric::Delay));
            policies.chain([bound]).filter(|series| !series.points.is_empty()).collect()
        }));
    }
    let first = sections.remove(0);
    sections.insert(
        0,
        ReportSection { tables: first.plots.iter().map(Plot::to_table).collect(), ..first },
    );
    sections
}

/// Groups `trials` by their values of `settings`, and labels each group with those values.
fn group_trials<'a>(
    settings: &[SweepParameter],
    trials: &'a [SetupTrial],
) -> Vec<(String, Vec<&'a SetupTrial>)> {
    let mut groups: Vec<(String, Vec<&SetupTrial>)> = Vec::new();
    for trial in trials {
        let labels = settings.iter().map(|setting| setting.format_label(&trial.setup));
        let label = labels.collect::<Vec<_>>().join(", ");
        match groups.iter_mut().find(|group| group.0 == label) {
            Some(group) => group.1.push(trial),
            None => groups.push((label, vec![trial])),
        }
    }
    groups
}

fn build_trial_section(source: &str, trial: &SetupTrial, with_plots: bool) -> ReportSection {
    let header = [
        "policy",
        "delay s",
        "store %",
        "sibling %",
        "origin %",
        "sibling MB",
        "origin MB",
        "reopt MB",
        "origin total",
        "backhaul %",
        "peak Mbit/s",
        "cold starts",
    ];
    let rows = trial.outcomes.iter().map(|outcome| {
        let (totals, by) = (&outcome.totals, outcome.totals.starts_by_source);
        let mut row = vec![Cell::text(outcome.policy.name()), Cell::Number(totals.mean_delay(), 4)];
        row.extend(
            [by.store, by.sibling, by.origin]
                .map(|n| Cell::Number(totals.to_percent_of_starts(n), 1)),
        );
        let fetched = totals.fetched_bytes();
        let bytes = [fetched.sibling, fetched.origin, totals.reopt_bytes.total_bytes()];
        row.extend(bytes.map(|bytes| Cell::Number(totals.to_megabytes_per_request(bytes), 3)));
        row.push(Cell::text(format_size(fetched.origin)));
        row.push(Cell::Number(totals.backhaul_percent(), 1));
        let peak = outcome.peak.megabits_per_second();
        row.push(peak.map_or(Cell::text("-"), |peak| Cell::Number(peak, 1)));
        row.push(Cell::Number(by.origin as f64, 0));
        row
    });
    let bound_row = trial.bound.map(|bound| vec![Cell::text(BOUND_LABEL), Cell::Number(bound, 4)]);
    let over_time = |metric: PlotMetric| {
        let series = trial.outcomes.iter().map(|outcome| PlotSeries {
            name: outcome.policy.name(),
            points: metric.compute_history(outcome),
        });
        metric.build_plot(&PlotAxis::new("requests so far", []), series.collect())
    };
    let metrics = PLOTTED_METRICS.into_iter().filter(|_| with_plots);
    ReportSection {
        title: format!("{source} on {}", trial.setup.format_nodes()),
        note: format_conditions(trial),
        plots: metrics.map(over_time).collect(),
        tables: vec![TextTable::new("", &header, rows.chain(bound_row))],
    }
}

fn format_conditions(trial: &SetupTrial) -> String {
    let list = |part: fn(&LinkDelays) -> f64| {
        let seconds = trial.setup.delays.iter().map(|delay| (part(delay) * 1e4).round() / 1e4);
        let mut seconds: Vec<_> = seconds.map(|seconds| seconds.to_string()).collect();
        seconds.dedup();
        seconds.join("/")
    };
    let totals = &trial.outcomes[0].totals;
    let starts = match totals.has_sessions() {
        true => format!(" (starts: {})", format_thousands(totals.starts)),
        false => String::new(),
    };
    format!(
        "{} requests{starts}, window {}, d = {} s, D = {} s",
        format_thousands(totals.requests),
        SweepParameter::Window.compute_tick(&trial.setup).1,
        list(|delay| delay.sibling),
        list(|delay| delay.origin),
    )
}
