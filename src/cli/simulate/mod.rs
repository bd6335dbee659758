//! `closer simulate`.

mod page;
mod progress;
mod sweep;

use std::collections::BTreeMap;
use std::convert::Infallible;

use std::path::{Path, PathBuf};

use anyhow::ensure;
use clap::{ArgGroup, ValueEnum, value_parser};
use regex_lite::Regex;
use serde_json::json;

use self::page::ReportFile;
use self::progress::ReplayProgress;
use self::sweep::ClusterArgs;
use super::output::{OutputFormat, print_json, print_text};
use super::values::{build_range_parser, dedup_values};
use crate::tools::simulate::input::{TextInput, TraceOptions, TraceReader};
use crate::tools::simulate::report::{ReportDocument, build_report};
use crate::tools::simulate::workload::{Workload, WorkloadShape};
use crate::tools::simulate::{
    ClusterSetup, ComparisonSpec, Experiment, ExperimentRunner, MAX_OPENING_SEGMENTS,
    PolicyComparison, SimulatedPolicy,
};
use crate::util::quantity::parse_size;

/// The maximum number of `--trace` files, since all of them are open concurrently.
const MAX_TRACES: usize = 256;
/// The default number of segments per opening: 12 s in segments of 4 s.
const DEFAULT_OPENING_SEGMENTS: u32 = 3;
const CLUSTER_HEADING: &str =
    "Cluster (several values of --nodes, --capacity, --window or --delay-ratio make a sweep)";
const EXAMPLES: &str = "\
Examples:
  closer simulate
  closer simulate --trace access.log.gz --nodes 2,4 --capacity 10GB,50GB --report sizing.html
  closer simulate --trace edge-1.log edge-2.log --nodes 2 --capacity 200GB --window 60s
  closer simulate --viewings --policy adaptive,s3-fifo
  closer simulate --workload churn --policy adaptive,hash --window 1000
  closer simulate --paper --report paper.html";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("input").args(["trace", "workload", "paper"]))]
pub(super) struct Args {
    /// A CSV of views (video and optionally time, size and node), a CSV of playback sessions
    /// (time,node,video,rendition,segment,is_start), or an access log (combined, JSON lines, W3C,
    /// Squid or CSV); plain, or in gzip, zstd, xz or bzip2; - for standard input. Several are
    /// merged by time
    #[arg(long, value_name = "FILE", num_args = 1..)]
    trace: Vec<PathBuf>,
    /// Built-in workloads [default: all, if there is no --trace]
    #[arg(long, value_enum, value_delimiter = ',', ignore_case = true)]
    workload: Vec<WorkloadShape>,
    /// Rerun the paper's experiments: those named, or all
    #[arg(long, value_enum, value_name = "PART", value_delimiter = ',', num_args = 0..,
        conflicts_with_all = ["policy", "bound", "size", "requests", "correlation", "abr", "viewings", "nodes",
            "capacity", "caches", "window", "delay_ratio", "sibling_delay", "origin_delay", "alpha",
            "start_weight", "no_prefetch"])]
    paper: Option<Vec<Experiment>>,
    /// The policies to compare [default: all, and the bound]
    #[arg(long, value_enum, value_delimiter = ',', ignore_case = true)]
    policy: Vec<SimulatedPolicy>,
    /// Add the clairvoyant bound, which keeps every request in memory
    #[arg(long)]
    bound: bool,
    /// Add to the JSON the size of the last window's reports and the time that its plan takes
    #[arg(long, conflicts_with = "paper")]
    window_costs: bool,
    /// Each unit's size, for a CSV with no size column, a log, or the zipf workload [default: 15MB,
    /// or as logged]. In a CSV of playback sessions, a segment's size in rendition 0, which doubles
    /// with each rendition [default: 1MB]
    #[arg(long, value_parser = parse_unit_size)]
    size: Option<u64>,
    /// The random seed, for the workloads and for assigning requests that name no node
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also write one self-contained HTML page with plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// How to print the results
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: OutputFormat,
    #[command(flatten, next_help_heading = CLUSTER_HEADING)]
    cluster: ClusterArgs,
    #[command(flatten, next_help_heading = "Traces")]
    rows: TraceArgs,
    #[command(flatten, next_help_heading = "Workloads")]
    generated: WorkloadArgs,
}

#[derive(clap::Args)]
#[group(requires = "trace", conflicts_with_all = ["workload", "paper"])]
struct TraceArgs {
    /// Keep only the URLs or videos that match; a first group names the unit
    #[arg(long = "match", value_name = "REGEX")]
    only: Option<Regex>,
    /// How many segments of a rendition in an access log are its opening [default: 3]
    #[arg(long, value_name = "N", conflicts_with = "only",
        value_parser = value_parser!(u32).range(1..=i64::from(MAX_OPENING_SEGMENTS)))]
    opening_segments: Option<u32>,
    /// Treat URLs that differ only in their query as one
    #[arg(long)]
    ignore_query: bool,
    /// Count and skip rows that cannot be parsed
    #[arg(long)]
    skip_bad_rows: bool,
}

#[derive(clap::Args)]
#[group(conflicts_with = "trace")]
struct WorkloadArgs {
    /// Follow each start with the rest of its playback session
    #[arg(long)]
    viewings: bool,
    /// How many starts to generate [default: 300000, or 50000 with --viewings]
    #[arg(long, value_parser = value_parser!(u64).range(1..=10_000_000_000))]
    requests: Option<u64>,
    /// The probability that a request repeats the previous one [default: 0, or 0.9 for correlated]
    #[arg(long, value_name = "RHO", value_parser = build_range_parser(0.0..=0.9999))]
    correlation: Option<f64>,
    /// Request each title in three renditions
    #[arg(long)]
    abr: bool,
    /// With --paper: the workloads' lengths, relative to the paper's traces [default: 1]
    #[arg(long, requires = "paper", conflicts_with = "workload", value_parser = build_range_parser(1e-6..=10.0))]
    scale: Option<f64>,
}

fn parse_unit_size(text: &str) -> anyhow::Result<u64> {
    let bytes = parse_size(text)?;
    ensure!(bytes > 0, "a unit has at least one byte; give a size like 15MB");
    Ok(bytes)
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    // Create the report file first, so that a bad path fails before a long run.
    let page = args.report.as_deref().map(|path| ReportFile::create(path, &args.trace));
    let page = page.transpose()?;
    let (document, comparisons) = match &args.paper {
        Some(parts) => (run_paper_experiments(&args, parts), Vec::new()),
        None => {
            let comparisons = compare_policies(&args)?;
            (build_report(&comparisons), comparisons)
        }
    };
    // Print the results of a long run even if the report file cannot be written.
    let written = page.map_or(Ok(()), |page| page.write(&document));
    match args.format {
        OutputFormat::Table => print_text(&document)?,
        OutputFormat::Json if args.paper.is_some() => {
            print_json(&json!({ "experiments": document.sections }))?;
        }
        OutputFormat::Json => {
            let results: Vec<_> = comparisons.iter().flat_map(PolicyComparison::records).collect();
            print_json(&BTreeMap::from([("results", results)]))?;
        }
    }
    written
}

fn run_paper_experiments(args: &Args, parts: &[Experiment]) -> ReportDocument {
    let parts = select_variants(parts);
    let (scale, seed) = (args.generated.scale.unwrap_or(1.0), args.seed);
    let mut progress = ReplayProgress::new(Some(
        ExperimentRunner { scale, seed, progress: drop }.count_requests(&parts),
    ));
    ExperimentRunner { scale, seed, progress: |requests| progress.advance(requests) }.run(&parts)
}

fn compare_policies(args: &Args) -> anyhow::Result<Vec<PolicyComparison>> {
    let policies = select_variants(&args.policy);
    let setups = args.cluster.build_setups(policies.len())?;
    let bound = args.bound || args.policy.is_empty();
    let window_costs = args.window_costs;
    let spec = ComparisonSpec { setups: &setups, policies: &policies, bound, window_costs };
    let comparisons = match args.trace.split_first() {
        Some((first, others)) => vec![replay_trace(args, first, others, spec)?],
        None => replay_workloads(args, spec),
    };
    let trial = &comparisons[0].trials[0];
    if bound && trial.bound.is_none() && trial.outcomes[0].totals.starts > 0 {
        let max =
            crate::util::table::format_thousands(crate::tools::simulate::MAX_BOUND_REQUESTS as u64);
        eprintln!("note: the clairvoyant bound is left out above {max} requests");
    }
    Ok(comparisons)
}

fn replay_trace(
    args: &Args,
    path: &Path,
    others: &[PathBuf],
    spec: ComparisonSpec,
) -> anyhow::Result<PolicyComparison> {
    ensure!(others.len() < MAX_TRACES, "there are too many traces; give at most {MAX_TRACES}");
    ensure!(dedup_values(&args.trace) == args.trace, "--trace names a file twice; give each once");
    let options = TraceOptions {
        size: args.size,
        seed: args.seed,
        origins: args.cluster.origin_count(),
        needs_time: args.cluster.needs_timestamps(),
        match_pattern: args.rows.only.clone(),
        ignore_query: args.rows.ignore_query,
        skip_bad_rows: args.rows.skip_bad_rows,
        opening_segments: args.rows.opening_segments.unwrap_or(DEFAULT_OPENING_SEGMENTS),
    };
    let inputs = others.iter().map(|path| TextInput::open(path)).collect::<Result<_, _>>()?;
    let mut trace = TraceReader::open(TextInput::open(path)?, inputs, options)?;
    let with_overhead =
        |setup: &ClusterSetup| ClusterSetup { on_disk: trace.is_inferred(), ..setup.clone() };
    let setups: Vec<_> = spec.setups.iter().map(with_overhead).collect();
    let spec = ComparisonSpec { setups: &setups, ..spec };
    let name = path.file_name().filter(|&name| name != "-");
    let name = name.map_or("standard input".into(), |name| name.to_string_lossy());
    let name = match others.len() {
        0 => name,
        count => format!("{name} and {count} more").into(),
    };
    let mut progress = ReplayProgress::new(None);
    let comparison = PolicyComparison::run(&name, &mut trace, spec, move |n| progress.advance(n))?;
    trace.collect_notes().iter().for_each(|note| eprintln!("note: {note}"));
    if let Some(ClusterSetup { window, .. }) =
        setups.iter().find(|it| trace.is_shorter_than(it.window))
    {
        eprintln!(
            "note: the trace is shorter than one window ({window}), so no plan was made; give a longer trace, or a shorter --window"
        );
    }
    Ok(comparison)
}

fn replay_workloads(args: &Args, spec: ComparisonSpec) -> Vec<PolicyComparison> {
    let shapes = select_variants(&args.workload);
    let viewings = args.generated.viewings;
    let starts = args.generated.requests.unwrap_or(if viewings { 50_000 } else { 300_000 });
    let mut progress = ReplayProgress::new((!viewings).then_some(starts * shapes.len() as u64));
    let replay = |shape: WorkloadShape| {
        let defaults = Workload::new(shape, starts);
        let workload = Workload {
            seed: args.seed,
            size: args.size.unwrap_or(defaults.size),
            correlation: args.generated.correlation.unwrap_or(defaults.correlation),
            abr: args.generated.abr || defaults.abr,
            origins: args.cluster.origin_count(),
            ..defaults
        };
        let with_delays = |setup: &ClusterSetup| ClusterSetup {
            delays: workload.build_delays(&setup.delays),
            ..setup.clone()
        };
        let setups: Vec<_> = spec.setups.iter().map(with_delays).collect();
        let requests: Box<dyn Iterator<Item = _>> = if viewings {
            Box::new(workload.into_sessions())
        } else {
            Box::new(workload.into_requests())
        };
        let (requests, spec) =
            (requests.map(Ok::<_, Infallible>), ComparisonSpec { setups: &setups, ..spec });
        let Ok(comparison) =
            PolicyComparison::run(&shape.name(), requests, spec, |n| progress.advance(n));
        comparison
    };
    shapes.into_iter().map(replay).collect()
}

/// The distinct values in `chosen`, or every variant if `chosen` is empty.
fn select_variants<T: ValueEnum + PartialEq>(chosen: &[T]) -> Vec<T> {
    dedup_values(if chosen.is_empty() { T::value_variants() } else { chosen })
}
