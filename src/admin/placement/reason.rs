//! Explains the placement plan's decision for one unit, and why the cache contents may differ.

use std::time::Duration;

use serde::Serialize;

use super::names::list_node_names;
use crate::policy::{Plan, UnitId};
use crate::util::quantity::{format_duration, format_size};

#[derive(Serialize)]
pub(super) struct PlacementDecision {
    id: String,
    /// For an opening, the label of its rendition.
    rendition: Option<String>,
    reason: PlacementReason,
    why: String,
    size_bytes: Option<u64>,
    /// The unit's popularity rank; null if the unit is not in the placement plan.
    rank: Option<usize>,
    popularity: f64,
    nodes: Vec<String>,
    held_now: Vec<String>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum PlacementReason {
    Planned,
    Warmed,
    /// The unit is cached, though the placement plan assigns it to no node.
    Admitted,
    NoViews,
    TooLarge,
    Outranked,
}

pub(super) fn explain_placement(
    plan: Option<&Plan>,
    key: UnitId,
    id: String,
    rendition: Option<String>,
    size_bytes: Option<u64>,
    pin_duration: Option<Duration>,
    held_now: Vec<String>,
) -> PlacementDecision {
    let mut decision = PlacementDecision {
        id,
        rendition,
        reason: PlacementReason::NoViews,
        why: "It had no views when the last window closed.".into(),
        size_bytes,
        rank: None,
        popularity: 0.0,
        nodes: vec![],
        held_now,
    };
    if let Some((plan, planned)) = plan.and_then(|plan| Some((plan, plan.get(key)?))) {
        decision.rank =
            plan.units().iter().position(|other| other.unit.id == key).map(|index| index + 1);
        decision.size_bytes = Some(planned.unit.size);
        decision.popularity = planned.popularity;
        decision.nodes = list_node_names(plan, planned.holders);
        if let Some(found) = explain_plan_entry(plan, &decision, planned.unit.size) {
            (decision.reason, decision.why) = found;
        }
    }
    if let Some(remaining) = pin_duration.map(format_duration) {
        let why = format!(
            "Its title was warmed: it is pinned for another {remaining}, outside the plan."
        );
        return PlacementDecision { reason: PlacementReason::Warmed, why, ..decision };
    }
    let missing = format_difference(&decision.nodes, &decision.held_now);
    if !missing.is_empty() {
        decision.why += &format!(
            " It is not on {missing} now: a move or its next view copies it there, if that \
             node is up and no other unit has gained higher utility."
        );
    }
    let extra = format_difference(&decision.held_now, &decision.nodes);
    if !extra.is_empty() {
        decision.why += &format!(
            " It is cached on {extra} outside the plan, until higher-utility content evicts it."
        );
        if decision.nodes.is_empty() {
            decision.reason = PlacementReason::Admitted;
        }
    }
    decision
}

fn explain_plan_entry(
    plan: &Plan,
    decision: &PlacementDecision,
    size: u64,
) -> Option<(PlacementReason, String)> {
    let (copies, nodes) = (decision.nodes.len(), plan.nodes().len());
    let demand_text = format!(
        "It gets {} of the views for {}",
        format_percent(decision.popularity),
        format_size(size)
    );
    let max_capacity = plan.nodes().iter().map(|node| node.capacity).max().unwrap_or(0);
    Some(match copies {
        0 if size > max_capacity => {
            let (size, max_capacity) = (format_size(size), format_size(max_capacity));
            let why = format!(
                "It needs {size}, and no node has more than {max_capacity} for units, beside the later \
                 segments that it caches. It would fit with a larger capacity or a shorter opening."
            );
            (PlacementReason::TooLarge, why)
        }
        0 if decision.popularity <= 0.0 => return None,
        0 => {
            let density = decision.popularity / size as f64;
            let denser_count = (plan.units().iter())
                .filter(|other| other.popularity / other.unit.size as f64 > density)
                .count();
            let why = format!(
                "{demand_text}. Units with more views per byte: {denser_count}. The capacity saves \
                 more delay with other copies, so the plan leaves this one at the origin."
            );
            (PlacementReason::Outranked, why)
        }
        _ if nodes == 1 => {
            (PlacementReason::Planned, format!("{demand_text}, so the plan caches it."))
        }
        _ if copies == nodes => (
            PlacementReason::Planned,
            format!("{demand_text}, so the plan caches it on every node."),
        ),
        _ => {
            let holders = decision.nodes.join(", ");
            let why = format!(
                "{demand_text}, so the plan caches it on {holders}. Other nodes fetch it from a sibling, \
                 since their capacity saves more delay with other units."
            );
            (PlacementReason::Planned, why)
        }
    })
}

fn format_difference(names: &[String], excluded: &[String]) -> String {
    let only = names.iter().filter(|name| !excluded.contains(name));
    only.cloned().collect::<Vec<_>>().join(", ")
}

/// Formats `share` as a percentage with at least two significant digits, for values down to 1e-8.
fn format_percent(share: f64) -> String {
    let decimals = (-share.log10().floor() - 1.0).clamp(0.0, 7.0) as usize;
    format!("{:.decimals$}%", share * 100.0)
}
