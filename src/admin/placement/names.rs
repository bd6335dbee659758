//! Display names for a placement plan's nodes and units.

use crate::coordinator::UnitCoordinator;
use crate::placement::NodeSet;
use crate::policy::{Plan, UnitId};

pub(super) fn list_node_names(plan: &Plan, set: NodeSet) -> Vec<String> {
    set.iter().map(|node| plan.nodes()[node].name.clone()).collect()
}

/// The unit's name, or its hash if only siblings have seen the unit.
pub(super) fn format_unit_name(coordinator: &UnitCoordinator, id: UnitId) -> String {
    coordinator.find_unit_name(id).map_or_else(|| format!("{:016x}", id.0), |name| name.to_string())
}
