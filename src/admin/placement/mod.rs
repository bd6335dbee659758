//! `/admin/placement` and `/admin/explain`: the placement plan, node status, and placement reasons.

mod cause;
mod explain;
mod listing;
mod map;
mod names;
mod node_status;
mod nodes;
mod origins;
mod page;
mod pinned;
mod reason;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use http::HeaderMap;
use http::header::VARY;
use serde::{Deserialize, Serialize};

pub(crate) use explain::ViewerStats;
pub(super) use explain::get_explanation;
pub(super) use node_status::NodeStatusRequest;
pub(crate) use nodes::MemberStatus;
pub(crate) use origins::OriginStatus;
pub(crate) use pinned::PinStatus;

use super::access::PageKey;
use super::responses::WarmList;
use super::warm_lists::WarmListRoutes;
use super::{AdminError, NodeReader, run_blocking_task, warm_lists};
use crate::cluster::Cluster;
use crate::cluster::rpc::NodeResponses;
use crate::coordinator::UnitCoordinator;
use crate::policy::Plan;
use crate::route::LiveConfig;
use crate::tasks::hello::HelloBuilder;
use crate::tasks::pins::PinRegistry;
use listing::{ListingQuery, UnitPage};
use node_status::{NodeTraffic, collect_statuses};

#[derive(Serialize)]
struct PlacementResponse {
    node: String,
    window: u64,
    window_seconds: f64,
    digest: String,
    expected_delay_seconds: f64,
    nodes: Vec<MemberStatus>,
    /// The number of units on all pages.
    total_units: usize,
    offset: usize,
    units: Vec<listing::UnitRow>,
    #[serde(skip_serializing_if = "Option::is_none")]
    summary: Option<ClusterSummary>,
}

/// A summary of the cluster, whose size is independent of the number of units.
#[derive(Serialize, Deserialize)]
pub(crate) struct ClusterSummary {
    pub bands: map::ReplicationBands,
    /// The placement map's column boundaries, as indexes into the units sorted by popularity.
    columns: Vec<usize>,
    /// Traffic summed over the responding nodes, plus unreachable nodes' last reported bytes.
    pub traffic: NodeTraffic,
    nodes: BTreeMap<String, node_status::NodeSummary>,
    pub origins: Vec<OriginStatus>,
    pub holds: Vec<PinStatus>,
    pub warm_lists: Vec<WarmList>,
    pub unreached: Vec<String>,
}

pub(crate) struct PlacementRoutes {
    pub config: Arc<LiveConfig>,
    pub cluster: Arc<Cluster>,
    pub coordinator: Arc<UnitCoordinator>,
    pub pins: Arc<PinRegistry>,
    pub hello: Arc<HelloBuilder>,
    pub reader: Arc<NodeReader>,
    pub warm_list_routes: Arc<WarmListRoutes>,
}

pub(super) async fn get_placement(
    State(state): State<Arc<PlacementRoutes>>,
    Extension(page_key): Extension<PageKey>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, AdminError> {
    let response = if page::is_html_preferred(&headers) {
        page::render_page(&page_key)
    } else {
        let query = ListingQuery::parse(query.as_deref().unwrap_or_default(), &state.config)?;
        Json(describe_placement(&state, query).await?).into_response()
    };
    Ok(([(VARY, "Accept")], response).into_response())
}

async fn describe_placement(
    state: &Arc<PlacementRoutes>,
    query: ListingQuery,
) -> Result<PlacementResponse, AdminError> {
    let (plan, offset, includes_summary) = (state.coordinator.plan(), query.offset, query.summary);
    let UnitPage { total, mut units } = match plan.clone() {
        Some(plan) => {
            let coordinator = state.coordinator.clone();
            run_blocking_task(move || query.select_page(&coordinator, &plan)).await?
        }
        None => UnitPage::default(),
    };
    let mut summary = None;
    if includes_summary {
        summary = Some(summarize_cluster(state, plan.clone(), &mut units).await?);
    }
    let plan = plan.as_deref();
    Ok(PlacementResponse {
        node: state.cluster.name.to_string(),
        window: plan.map_or(0, |plan| plan.window),
        window_seconds: state.config.get().window.as_secs_f64(),
        digest: format!("{:016x}", plan.map_or(0, |plan| plan.digest)),
        expected_delay_seconds: plan.map_or(0.0, |plan| plan.expected_delay),
        nodes: nodes::list_members(&state.cluster, &state.hello.build(), plan),
        total_units: total,
        offset,
        units,
        summary,
    })
}

/// Queries every node for its summary, and for which of `listed` it has cached.
async fn summarize_cluster(
    state: &Arc<PlacementRoutes>,
    plan: Option<Arc<Plan>>,
    listed: &mut [listing::UnitRow],
) -> Result<ClusterSummary, AdminError> {
    let count = plan.as_ref().map_or(0, |plan| plan.units().len());
    let units = listed.iter().map(|unit| unit.key).collect();
    let request = NodeStatusRequest { units, object: None, map_of: Some(count) };
    let statuses = collect_statuses(&state.reader, request).await?;
    for unit in listed {
        unit.add_summary_fields(statuses.list_holders(unit.key), &state.coordinator.titles);
    }
    let NodeResponses { by_node, unreached } = statuses;
    let origins =
        origins::merge_origin_stats(by_node.iter().map(|(node, status)| (node, &status.origins)));
    let nodes: BTreeMap<_, _> =
        by_node.into_iter().filter_map(|(name, status)| Some((name, status.summary?))).collect();
    // Omitting an unreachable node's origin bytes would overstate the origin bandwidth saved.
    let hellos =
        state.cluster.peers().iter().filter_map(|peer| peer.health().hello).collect::<Vec<_>>();
    let unreachable_nodes = hellos.iter().filter(|hello| !nodes.contains_key(&hello.name));
    let unreachable_nodes = BTreeMap::from_iter(
        unreachable_nodes.map(|hello| (&hello.name, NodeTraffic::from(&**hello))),
    );
    let traffic = nodes.values().map(|node| &node.traffic).chain(unreachable_nodes.values()).sum();
    Ok(ClusterSummary {
        bands: run_blocking_task(move || map::compute_bands(plan.as_deref())).await?,
        columns: map::compute_column_edges(count),
        traffic,
        nodes,
        origins,
        holds: pinned::list_pins(&state.pins),
        warm_lists: warm_lists::describe_all_lists(&state.warm_list_routes).await,
        unreached,
    })
}
