//! A fixed-size placement plan summary: units grouped by replica count and by popularity rank.

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use crate::policy::{Plan, UnitId};

const MAX_COLUMNS: usize = 64;

/// A unit's replication class: the number of nodes that the placement plan assigns it to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReplicationBand {
    All,
    Some,
    One,
    None,
}

impl ReplicationBand {
    pub fn from_copy_count(copies: usize, nodes: usize) -> Self {
        match copies {
            0 => Self::None,
            _ if copies == nodes => Self::All,
            1 => Self::One,
            _ => Self::Some,
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        let bands =
            [("all", Self::All), ("some", Self::Some), ("one", Self::One), ("none", Self::None)];
        bands.into_iter().find_map(|(known, band)| name.eq_ignore_ascii_case(known).then_some(band))
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ReplicationBands {
    pub all: BandTotals,
    pub some: BandTotals,
    pub one: BandTotals,
    pub none: BandTotals,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct BandTotals {
    pub units: usize,
    /// The total size of the units in bytes, counting one replica of each.
    size_bytes: u64,
    popularity: f64,
}

pub(super) fn compute_bands(plan: Option<&Plan>) -> ReplicationBands {
    let mut bands = ReplicationBands::default();
    let Some(plan) = plan else { return bands };
    for planned in plan.units() {
        let totals =
            match ReplicationBand::from_copy_count(planned.holders.len(), plan.nodes().len()) {
                ReplicationBand::All => &mut bands.all,
                ReplicationBand::Some => &mut bands.some,
                ReplicationBand::One => &mut bands.one,
                ReplicationBand::None => &mut bands.none,
            };
        totals.units += 1;
        totals.size_bytes = totals.size_bytes.saturating_add(planned.unit.size);
        totals.popularity += planned.popularity;
    }
    bands
}

/// Returns the column boundaries. Widths grow geometrically, since a few units get most views.
pub(super) fn compute_column_edges(units: usize) -> Vec<usize> {
    let mut edges = vec![0];
    for remaining in (1..=MAX_COLUMNS.min(units)).rev() {
        let last = edges[edges.len() - 1];
        let geometric_edge =
            last as f64 * (units as f64 / last.max(1) as f64).powf(1.0 / remaining as f64);
        edges.push(if remaining == 1 {
            units
        } else {
            (geometric_edge as usize).clamp(last + 1, units - remaining + 1)
        });
    }
    edges
}

/// One node's row of the placement map: the unit count in each state, per popularity column.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct MapRow {
    /// Per column, the number of units that are assigned to this node and cached.
    held: Vec<u32>,
    /// Per column, the number of units that are assigned to this node but not cached.
    awaited: Vec<u32>,
    /// Per column, the number of units that are cached but not assigned to this node.
    extra: Vec<u32>,
}

pub(super) fn build_row(
    plan: &Plan,
    node: &str,
    held: &HashSet<UnitId>,
    edges: &[usize],
) -> MapRow {
    let own = plan.nodes().iter().position(|planned| planned.name == node);
    let mut row = MapRow::default();
    for column in edges.windows(2) {
        let (mut cached, mut awaited, mut extra) = (0, 0, 0);
        for planned in plan.units().iter().take(column[1]).skip(column[0]) {
            let is_planned_here = own.is_some_and(|own| planned.holders.contains(own));
            match (is_planned_here, held.contains(&planned.unit.id)) {
                (true, true) => cached += 1,
                (true, false) => awaited += 1,
                (false, true) => extra += 1,
                (false, false) => {}
            }
        }
        row.held.push(cached);
        row.awaited.push(awaited);
        row.extra.push(extra);
    }
    row
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_partitions_to_max_columns() {
        for units in (0..300).chain([100_000, 5_000_000, usize::MAX]) {
            let edges = compute_column_edges(units);
            assert_eq!(edges.len() - 1, units.min(MAX_COLUMNS));
            assert_eq!((edges[0], edges[edges.len() - 1]), (0, units));
            assert!(edges.is_sorted_by(|a, b| a < b), "{edges:?}");
        }
        assert_eq!(compute_column_edges(100_000)[..4], [0, 1, 2, 3]);
    }
}
