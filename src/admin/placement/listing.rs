//! One page of the placement plan's units, filtered by a search query.

use std::sync::Arc;

use serde::Serialize;

use super::map::ReplicationBand;
use super::names::{format_unit_name, list_node_names};
use super::{AdminError, node_status};
use crate::admin::search::SearchQuery;
use crate::coordinator::{SharedCatalog, UnitCoordinator};
use crate::placement::NodeSet;
use crate::policy::{Plan, UnitId};
use crate::route::LiveConfig;

const DEFAULT_PAGE_SIZE: usize = 1000;
const MAX_PAGE_SIZE: usize = 10_000;

#[derive(Default)]
pub(super) struct ListingQuery {
    pub offset: usize,
    limit: usize,
    search: SearchQuery,
    band: Option<ReplicationBand>,
    /// If set, lists only the units that the placement plan assigns to the named node.
    node: Option<String>,
    pub summary: bool,
}

#[derive(Default)]
pub(super) struct UnitPage {
    pub total: usize,
    pub units: Vec<UnitRow>,
}

#[derive(Serialize)]
pub(super) struct UnitRow {
    #[serde(skip)]
    pub key: UnitId,
    id: String,
    /// The popularity rank, starting at 1.
    rank: usize,
    size_bytes: u64,
    popularity: f64,
    /// The nodes that the placement plan assigns the unit to.
    nodes: Vec<String>,
    /// The nodes that had the unit cached when the planning window closed.
    held_by: Vec<String>,
    /// Whether this node has the unit cached now.
    held: bool,
    /// The nodes that have the unit cached now. Only with `summary`, which queries each sibling.
    #[serde(skip_serializing_if = "Option::is_none")]
    held_now: Option<Vec<String>>,
    /// For an opening: its top-level manifest and its rendition's label. Only with `summary`.
    #[serde(skip_serializing_if = "Option::is_none")]
    title: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rendition: Option<String>,
}

impl UnitRow {
    pub fn add_summary_fields(&mut self, holders: Vec<String>, catalog: &SharedCatalog) {
        self.held_now = Some(holders);
        (self.title, self.rendition) = catalog.get_title_and_label(self.key).unzip();
    }
}

impl ListingQuery {
    pub fn parse(text: &str, config: &LiveConfig) -> Result<Self, AdminError> {
        let mut query = Self { limit: DEFAULT_PAGE_SIZE, ..Self::default() };
        for (name, value) in url::form_urlencoded::parse(text.as_bytes()) {
            let invalid = |rule: &str| AdminError::bad_request(format!("{name} must {rule}"));
            let number = || value.parse::<usize>().map_err(|_| invalid("be a whole number"));
            match &*name {
                "offset" => query.offset = number()?,
                "limit" => query.limit = number()?.min(MAX_PAGE_SIZE),
                "summary" => {
                    query.summary = value.parse().map_err(|_| invalid("be true or false"))?
                }
                "band" | "node" if value.is_empty() => {}
                "band" => {
                    let band = ReplicationBand::from_name(&value);
                    query.band = Some(band.ok_or_else(|| invalid("be all, some, one or none"))?);
                }
                "node" => query.node = Some(value.into_owned()),
                "q" => query.search = SearchQuery::parse(&value, config)?,
                _ => {}
            }
        }
        if query.summary {
            query.limit = query.limit.min(node_status::MAX_UNITS);
        }
        Ok(query)
    }

    pub fn select_page(&self, coordinator: &UnitCoordinator, plan: &Plan) -> UnitPage {
        let is_on_node = |copies: NodeSet| match &self.node {
            Some(name) => copies.iter().any(|node| plan.nodes()[node].name == *name),
            None => true,
        };
        let matching = plan.units().iter().zip(1..).filter(|(planned, _)| {
            let copies = planned.holders;
            self.band.is_none_or(|band| {
                band == ReplicationBand::from_copy_count(copies.len(), plan.nodes().len())
            }) && is_on_node(copies)
                && (self.search.is_empty()
                    || self.search.matches(&format_unit_name(coordinator, planned.unit.id)))
        });
        let mut listing = UnitPage::default();
        for (planned, rank) in matching {
            listing.total += 1;
            if listing.total <= self.offset || listing.units.len() == self.limit {
                continue;
            }
            let key = planned.unit.id;
            let id = format_unit_name(coordinator, key);
            listing.units.push(UnitRow {
                key,
                id,
                rank,
                size_bytes: planned.unit.size,
                popularity: planned.popularity,
                nodes: list_node_names(plan, planned.holders),
                held_by: list_node_names(plan, planned.held),
                held: coordinator.is_cached(key),
                held_now: None,
                title: None,
                rendition: None,
            });
        }
        listing
    }
}
