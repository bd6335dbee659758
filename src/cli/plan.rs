//! `closer plan`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::ValueEnum;
use serde::Serialize;

use super::output::OutputFormat;
use super::values::{parse_capacity, validate_delays};
use crate::placement::{Method, Node, NodeSet, Problem};
use crate::tools::simulate::format_node_name;
use crate::tools::simulate::input::{TextInput, VideoList, read_videos};
use crate::util::quantity::{format_size, parse_duration};
use crate::util::table::{Cell, TextTable, format_thousands};

const MAX_LISTED_VIDEOS: usize = 6;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  closer plan videos.csv --caches 2GB,2GB,4GB")]
pub(super) struct Args {
    /// CSV with the columns video, popularity and size, and optionally sibling_delay and
    /// origin_delay; - for standard input
    #[arg(value_name = "VIDEOS.csv")]
    videos: PathBuf,
    /// Each node's capacity
    #[arg(long, required = true, value_name = "SIZE,...", value_delimiter = ',', value_parser = parse_capacity)]
    caches: Vec<u64>,
    /// The placement algorithm
    #[arg(long, value_enum, ignore_case = true, default_value = "adaptive")]
    policy: PlanAlgorithm,
    /// The start-up delay from a sibling (d), for rows without sibling_delay
    #[arg(long, value_name = "T", default_value = "500ms", value_parser = parse_duration)]
    sibling_delay: Duration,
    /// The start-up delay from the origin (D), for rows without origin_delay
    #[arg(long, value_name = "T", default_value = "5s", value_parser = parse_duration)]
    origin_delay: Duration,
    /// How to print the plan
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: OutputFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum PlanAlgorithm {
    /// Close to the optimum
    Adaptive,
    /// The paper's Algorithm 2
    Paper,
}

#[derive(Serialize)]
struct PlanReport<'a> {
    mean_delay_seconds: f64,
    lower_bound_seconds: f64,
    nodes: Vec<PlannedNode<'a>>,
}

#[derive(Serialize)]
struct PlannedNode<'a> {
    name: String,
    capacity_bytes: u64,
    used_bytes: u64,
    /// The ids of the units placed on this node, in descending order of popularity.
    units: Vec<&'a str>,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let default =
        validate_delays(args.sibling_delay.as_secs_f64(), args.origin_delay.as_secs_f64())?;
    let videos = read_videos(TextInput::open(&args.videos)?, default)?;
    let node = |(index, &bytes)| Node::new(&format_node_name(index), bytes);
    let nodes: Vec<_> = args.caches.iter().enumerate().map(node).collect();
    let problem = Problem::new(&videos.units, &nodes).context("cannot place on these --caches")?;
    let holders = problem.place(match args.policy {
        PlanAlgorithm::Adaptive => Method::Adaptive,
        PlanAlgorithm::Paper => Method::Paper,
    });
    let mean_delay_seconds = problem.mean_delay(&holders);
    let plan = PlanReport {
        mean_delay_seconds,
        // Rounding must not make the lower bound exceed an equal `mean_delay_seconds`.
        lower_bound_seconds: problem.lower_bound().min(mean_delay_seconds),
        nodes: group_by_node(&videos, &holders, &args.caches),
    };
    report_oversize_videos(&videos, &args.caches);
    args.format.print_document(&plan, || format_plan(&plan, &holders))
}

fn report_oversize_videos(videos: &VideoList, caches: &[u64]) {
    let max_capacity = caches.iter().copied().max().unwrap_or(0);
    let named = videos.names.iter().zip(&videos.units);
    let mut oversize = named.filter(|(_, unit)| unit.size > max_capacity);
    if let Some((name, _)) = oversize.next() {
        let count = 1 + oversize.count();
        eprintln!(
            "note: larger than every cache, so left at the origin: {name:?} ({count} in all)"
        );
    }
}

fn group_by_node<'a>(
    videos: &'a VideoList,
    holders: &[NodeSet],
    caches: &[u64],
) -> Vec<PlannedNode<'a>> {
    let empty = |(index, &capacity_bytes)| PlannedNode {
        name: format_node_name(index).to_string(),
        capacity_bytes,
        used_bytes: 0,
        units: Vec::new(),
    };
    let mut nodes: Vec<_> = caches.iter().enumerate().map(empty).collect();
    let mut placed: Vec<_> =
        (0..holders.len()).filter(|&index| !holders[index].is_empty()).collect();
    placed.sort_unstable_by(|&a, &b| {
        let by_popularity = videos.units[b].popularity.total_cmp(&videos.units[a].popularity);
        by_popularity.then_with(|| videos.names[a].cmp(&videos.names[b]))
    });
    for video in placed {
        for node in holders[video].iter() {
            nodes[node].used_bytes += videos.units[video].size;
            nodes[node].units.push(&videos.names[video]);
        }
    }
    nodes
}

fn format_plan(plan: &PlanReport, holders: &[NodeSet]) -> String {
    let rows = plan.nodes.iter().map(|node| {
        let mut shown = node.units[..node.units.len().min(MAX_LISTED_VIDEOS)].join(", ");
        if node.units.len() > MAX_LISTED_VIDEOS {
            shown += ", … (all with --format json)";
        }
        vec![
            Cell::text(&node.name),
            Cell::text(format_size(node.capacity_bytes)),
            Cell::text(format_size(node.used_bytes)),
            Cell::Number(node.units.len() as f64, 0),
            Cell::Text(shown),
        ]
    });
    let table =
        TextTable::new("", &["node", "capacity", "used", "videos", "most popular first"], rows);
    let [none, one, several] = [0, 1, 2].map(|copies| {
        format_thousands(holders.iter().filter(|set| set.len().min(2) == copies).count() as u64)
    });
    format!(
        "{table}\n\
         videos       {several} on several nodes, {one} on one, {none} on none\n\
         mean delay   {:.4} s\n\
         lower bound  {:.4} s (the optimum if videos could be split)\n",
        plan.mean_delay_seconds, plan.lower_bound_seconds
    )
}
