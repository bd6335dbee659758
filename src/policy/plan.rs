//! Computes the placement plan from the nodes' reports. The result is bit-identical on every node.

use std::array;
use std::cmp::Reverse;

use foldhash::HashMap;
use xxhash_rust::xxh3::Xxh3;

use super::delays::SourceDelays;
use super::message::ViewProgress;
use super::{PolicyReport, Unit, UnitId};
use crate::placement::{self, MAX_NODES, Method, Node, NodeSet, Problem};
use crate::policy::popularity::{DecayedCounts, SCALE_COUNT, ScaleMix};
use crate::util::cooperative_yield::{iter_with_yields, wrap_sort_key};

/// The assignment of units to nodes.
#[derive(Debug)]
pub(crate) struct Plan {
    /// The highest planning window number among the nodes' reports.
    pub window: u64,
    /// A hash of the node keys and the planned holders of each unit.
    pub digest: u64,
    /// Mean start-up delay in seconds over the reported units, once all moves are complete.
    pub expected_delay: f64,
    nodes: Vec<PlannedNode>,
    units: Vec<PlannedUnit>,
    /// Each unit's index in `units`. Never iterated, so the hasher's random seed has no effect.
    unit_indices: HashMap<UnitId, u32>,
    pub(super) delays: SourceDelays,
    pub(super) totals: DecayedCounts,
    pub(super) window_views: f64,
    /// The cluster's capacity divided by the mean unit size; `None` if no units were reported.
    pub(super) span: Option<f64>,
}

#[derive(Debug)]
pub(crate) struct PlannedNode {
    pub name: String,
    pub capacity: u64,
    pub planned_bytes: u64,
    pub(super) progress: ViewProgress,
}

#[derive(Debug)]
pub(crate) struct PlannedUnit {
    pub unit: Unit,
    /// The unit's share of the cluster's views.
    pub popularity: f64,
    /// The planned holders, as indices into [`Plan::nodes`]. Empty for a cold unit.
    pub holders: NodeSet,
    /// The nodes that had the unit cached when the planning window closed.
    pub held: NodeSet,
    pub(super) counts: DecayedCounts,
}

impl Plan {
    /// The nodes that sent a report, sorted by name.
    pub fn nodes(&self) -> &[PlannedNode] {
        &self.nodes
    }

    /// Every reported unit, most popular first.
    pub fn units(&self) -> &[PlannedUnit] {
        &self.units
    }

    pub fn get(&self, id: UnitId) -> Option<&PlannedUnit> {
        self.unit_indices.get(&id).map(|&unit_index| &self.units[unit_index as usize])
    }
}

/// Computes the plan from the live nodes' `reports`, in any order. Uses each node's latest report.
///
/// The paper's method is used if most nodes run it, so a change of policy can be rolled out.
pub(crate) fn compute_plan<'a>(reports: impl IntoIterator<Item = &'a PolicyReport>) -> Plan {
    let mut reports: Vec<_> = reports.into_iter().filter(|r| r.validate().is_ok()).collect();
    reports.sort_by_key(|report| (&report.node, Reverse((report.window, report.views))));
    reports.dedup_by_key(|report| &report.node);
    reports.truncate(MAX_NODES);

    let totals =
        reports.iter().fold(DecayedCounts::default(), |sum, r| sum.add_counts(r.totals.unpack()));
    let delays = SourceDelays::from_node_delays(
        &reports.iter().map(|report| &report.delays).collect::<Vec<_>>(),
    );
    let nodes: Vec<_> = reports.iter().map(|r| Node::new(&r.node, r.capacity)).collect();
    let mut units = merge_reports(&reports);
    let capacity: f64 = nodes.iter().map(|node| node.capacity as f64).sum();
    let bytes: f64 = iter_with_yields(&units).map(|unit| unit.unit.size as f64).sum();
    let span = (bytes > 0.0).then(|| capacity * units.len() as f64 / bytes);
    let weights = sum_weights(&reports);
    let mix = ScaleMix::without_bursts(weights, &totals.0.map(f64::from), span.unwrap_or(0.0));
    iter_with_yields(&mut units)
        .for_each(|unit| unit.popularity = mix.estimate_popularity(unit.counts));
    let paper = 2 * reports.iter().filter(|report| report.paper).count() > reports.len();
    let method = if paper { Method::Paper } else { Method::Adaptive };
    let expected_delay = assign_holders(&mut units, &nodes, &delays, method);

    let mut planned: Vec<_> = (reports.iter().zip(&nodes))
        .map(|(report, node)| PlannedNode {
            name: report.node.clone(),
            capacity: report.capacity,
            planned_bytes: 0,
            progress: ViewProgress { node: node.key, views: report.views },
        })
        .collect();
    for unit in iter_with_yields(&units) {
        unit.holders.iter().for_each(|node| planned[node].planned_bytes += unit.unit.size);
    }
    let digest = compute_digest(&nodes, &units);
    let rank = |unit: &PlannedUnit| (Reverse(unit.popularity.to_bits()), unit.unit.id);
    units.sort_unstable_by_key(wrap_sort_key(rank));
    Plan {
        window: reports.iter().map(|report| report.window).max().unwrap_or(0),
        digest,
        expected_delay,
        nodes: planned,
        unit_indices: iter_with_yields(&units).map(|unit| unit.unit.id).zip(0..).collect(),
        delays,
        totals,
        window_views: reports.iter().map(|report| report.window_views as f64).sum(),
        span,
        units,
    }
}

/// Sums the nodes' time scale weights, weighted by capacity: nodes learn from their cached units.
fn sum_weights(reports: &[&PolicyReport]) -> [f64; SCALE_COUNT] {
    array::from_fn(|scale| {
        let weighted =
            |r: &&PolicyReport| f64::from(r.weights.unpack().0[scale]) * (r.capacity as f64 + 1.0);
        reports.iter().map(weighted).sum()
    })
}

/// Merges `reports` in node order. Returns the units sorted by id.
fn merge_reports(reports: &[&PolicyReport]) -> Vec<PlannedUnit> {
    let mut unit_indices: HashMap<UnitId, usize> = HashMap::default();
    unit_indices.reserve(reports.iter().map(|report| report.units.len()).max().unwrap_or(0));
    let mut units = Vec::new();
    for (node, report) in reports.iter().enumerate() {
        for (entry, unit) in iter_with_yields(&report.units).zip(report.units()) {
            let unit_index = *unit_indices.entry(entry.id).or_insert_with(|| {
                let (holders, held, counts) = Default::default();
                units.push(PlannedUnit { unit, popularity: 0.0, holders, held, counts });
                units.len() - 1
            });
            let merged = &mut units[unit_index];
            // Prefer a caching node's exact unit size; other nodes may have only an estimate.
            if (entry.held, entry.size) > (!merged.held.is_empty(), merged.unit.size) {
                merged.unit = unit;
            }
            if entry.held {
                merged.held = merged.held.with(node);
            }
            merged.counts = merged.counts.add_counts(entry.counts.unpack());
        }
    }
    units.sort_unstable_by_key(wrap_sort_key(|unit: &PlannedUnit| unit.unit.id));
    units
}

/// Sets `holders` on each of `units`, and returns the expected delay in seconds.
fn assign_holders(
    units: &mut [PlannedUnit],
    nodes: &[Node],
    delays: &SourceDelays,
    method: Method,
) -> f64 {
    let placement_units: Vec<_> = iter_with_yields(&*units)
        .map(|unit| placement::Unit {
            held: unit.held,
            ..delays.build_placement_unit(unit.unit, unit.popularity)
        })
        .collect();
    // With valid reports, `Problem::new` fails only if there are no nodes.
    let Ok(problem) = Problem::new(&placement_units, nodes) else { return 0.0 };
    let holders = problem.place(method);
    iter_with_yields(units).zip(&holders).for_each(|(unit, &holders)| unit.holders = holders);
    problem.mean_delay(&holders)
}

fn compute_digest(nodes: &[Node], units: &[PlannedUnit]) -> u64 {
    let mut hash = Xxh3::new();
    for node in nodes {
        hash.update(&node.key.to_le_bytes());
    }
    for unit in iter_with_yields(units).filter(|unit| !unit.holders.is_empty()) {
        hash.update(&unit.unit.id.0.to_le_bytes());
        hash.update(&unit.holders.bits().to_le_bytes());
    }
    hash.digest()
}
