//! The cluster flags, and their expansion into one `ClusterSetup` per combination.

use std::mem::discriminant;
use std::time::Duration;

use anyhow::ensure;
use clap::value_parser;

use crate::cli::values::{build_range_parser, dedup_values, parse_capacity, validate_delays};
use crate::placement::MAX_NODES;
use crate::policy::{DEFAULT_ALPHA, DEFAULT_START_WEIGHT};
use crate::tools::simulate::{ClusterSetup, LinkDelays, WindowLength};
use crate::util::quantity::parse_duration;

/// The maximum number of simulation runs. All are in memory at once, to read the input in one pass.
const MAX_RUNS: usize = 1400;
const MAX_ORIGINS: usize = 64;

#[derive(clap::Args)]
pub(super) struct ClusterArgs {
    /// The number of nodes
    #[arg(long, default_value = "4", value_name = "N,...", value_delimiter = ',',
        value_parser = value_parser!(u16).range(1..=MAX_NODES as i64))]
    nodes: Vec<u16>,
    /// Each node's capacity
    #[arg(long, default_value = "2GB", value_name = "SIZE,...", value_delimiter = ',', value_parser = parse_capacity)]
    capacity: Vec<u64>,
    /// One cluster of unequal nodes, instead of --nodes and --capacity
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = parse_capacity,
        conflicts_with_all = ["nodes", "capacity"])]
    caches: Vec<u64>,
    /// A count of requests, or a duration like 60s
    #[arg(long, default_value = "30000", value_name = "W,...", value_delimiter = ',')]
    window: Vec<WindowLength>,
    /// The ratio of origin delay to sibling delay (D/d), instead of --sibling-delay
    #[arg(long, value_name = "R,...", value_delimiter = ',', value_parser = build_range_parser(1.001..=1e6),
        conflicts_with = "sibling_delay")]
    delay_ratio: Vec<f64>,
    /// The start-up delay from a sibling (d)
    #[arg(long, value_name = "T", default_value = "500ms", value_parser = parse_duration)]
    sibling_delay: Duration,
    /// The start-up delay from the origin (D). Several values simulate one origin each
    #[arg(long, value_name = "T,...", default_value = "5s", value_delimiter = ',', value_parser = parse_duration)]
    origin_delay: Vec<Duration>,
    /// The weight of the latest window, for the paper and windowed policies
    #[arg(long, default_value_t = DEFAULT_ALPHA, value_parser = build_range_parser(1e-6..=1.0))]
    alpha: f64,
    /// The weight of a start's bytes in the adaptive policy: higher for fewer cold starts, lower
    /// for less origin traffic
    #[arg(long, value_name = "N", default_value_t = DEFAULT_START_WEIGHT, value_parser = build_range_parser(1.0..=1000.0))]
    start_weight: f64,
    /// Disable opening prefetch and read-ahead, as with prefetch.enabled = false
    #[arg(long)]
    no_prefetch: bool,
}

impl ClusterArgs {
    pub fn origin_count(&self) -> u8 {
        self.origin_delay.len() as u8
    }

    /// Whether any `--window` is a duration, not a request count, so requests need timestamps.
    pub fn needs_timestamps(&self) -> bool {
        matches!(self.window[0], WindowLength::Time(_))
    }

    /// Returns a setup for each combination of flag values. `policies` counts toward `MAX_RUNS`.
    pub fn build_setups(&self, policies: usize) -> anyhow::Result<Vec<ClusterSetup>> {
        let counts =
            [self.nodes.len(), self.capacity.len(), self.window.len(), self.delay_ratio.len()];
        let runs = counts.iter().fold(policies, |runs, &count| runs.saturating_mul(count.max(1)));
        ensure!(
            runs <= MAX_RUNS,
            "this sweep makes {runs} runs and the limit is {MAX_RUNS}; give fewer values, or fewer --policy"
        );
        ensure!(
            self.window.iter().all(|window| discriminant(window) == discriminant(&self.window[0])),
            "--window mixes counts and durations; sweep one kind at a time"
        );
        let delays = self.build_delay_lists()?;
        let mut setups = Vec::new();
        for capacities in self.build_capacity_lists()? {
            for window in dedup_values(&self.window) {
                setups.extend(delays.iter().map(|delays| ClusterSetup {
                    capacities: capacities.clone(),
                    window,
                    delays: delays.clone(),
                    alpha: self.alpha,
                    start_weight: self.start_weight,
                    prefetch: !self.no_prefetch,
                    on_disk: false,
                }));
            }
        }
        Ok(setups)
    }

    fn build_capacity_lists(&self) -> anyhow::Result<Vec<Vec<u64>>> {
        ensure!(
            self.caches.len() <= MAX_NODES,
            "--caches has too many nodes; give at most {MAX_NODES}"
        );
        ensure!(
            dedup_values(&self.capacity) == self.capacity,
            "--capacity repeats a size, and each size is a separate run; for unequal nodes use --caches"
        );
        if !self.caches.is_empty() {
            return Ok(vec![self.caches.clone()]);
        }
        let sized = |nodes: u16| self.capacity.iter().map(move |&bytes| vec![bytes; nodes.into()]);
        Ok(dedup_values(&self.nodes).into_iter().flat_map(sized).collect())
    }

    /// Returns, for each sibling delay, a list with the `LinkDelays` of every origin.
    fn build_delay_lists(&self) -> anyhow::Result<Vec<Vec<LinkDelays>>> {
        let origins: Vec<_> = self.origin_delay.iter().map(Duration::as_secs_f64).collect();
        ensure!(
            origins.len() <= MAX_ORIGINS,
            "--origin-delay has too many values; give at most {MAX_ORIGINS}"
        );
        let mut siblings: Vec<_> =
            dedup_values(&self.delay_ratio).iter().map(|r| origins[0] / r).collect();
        if siblings.is_empty() {
            siblings.push(self.sibling_delay.as_secs_f64());
        }
        siblings
            .iter()
            .map(|&sibling| {
                origins.iter().map(|&origin| validate_delays(sibling, origin)).collect()
            })
            .collect()
    }
}
