//! The mutating admin routes: re-plan, purge, warm and drain.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::fields::RequestFields;
use super::responses::{
    DrainResponse, NodePurgeResult, NodeWarmResult, PurgeResponse, ReplanResponse, WarmResponse,
};
use super::warm_lists::WarmListRoutes;
use super::{AdminError, run_detached_task, warm_lists};
use crate::auth::privacy::secrets;
use crate::cluster::rpc::NodeResponses;
use crate::cluster::{Cluster, PlannedRequest};
use crate::coordinator::UnitCoordinator;
use crate::prefetch::PrefetchService;
use crate::route::LiveConfig;
use crate::stats::{EventKind, NodeStats};
use crate::tasks::PurgeScope;
use crate::tasks::admin_log::{ActionResult, AdminAction, AdminLog};
use crate::tasks::hello::HelloBuilder;
use crate::tasks::pins::{MAX_PINS, PinRegistry};
use crate::tasks::title_manifests::{ManifestSelection, parse_title_manifests};
use crate::tasks::window::WindowCloser;
use crate::util::quantity::format_duration;

const DEFAULT_HOLD: Duration = Duration::from_hours(1);
const MAX_HOLD: Duration = Duration::from_hours(90 * 24);
const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_mins(1);
/// The maximum drain timeout, which with the preceding re-plan fits [`super::REQUEST_TIMEOUT`].
const MAX_DRAIN_TIMEOUT: Duration = Duration::from_mins(9);
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The total timeout for a title's manifests, so that an unresponsive origin cannot block a purge.
const MANIFEST_READ_TIMEOUT: Duration = Duration::from_secs(5);

type AdminResult<T> = Result<Json<T>, AdminError>;

/// The state of the routes that force a new placement plan: re-plan and drain.
pub(crate) struct ReplanRoutes {
    pub cluster: Arc<Cluster>,
    pub coordinator: Arc<UnitCoordinator>,
    pub stats: Arc<NodeStats>,
    pub window_closer: Arc<WindowCloser>,
    pub hello: Arc<HelloBuilder>,
}

/// The state of the routes that append to the admin log: purge and warm.
pub(crate) struct AdminLogRoutes {
    pub config: Arc<LiveConfig>,
    pub coordinator: Arc<UnitCoordinator>,
    pub prefetch: Arc<PrefetchService>,
    pub pins: Arc<PinRegistry>,
    pub admin_log: Arc<AdminLog>,
    pub stats: Arc<NodeStats>,
    pub warm_list_routes: Arc<WarmListRoutes>,
}

/// Closes the planning window, and responds once every live node has adopted the new plan.
pub(super) async fn handle_replan(
    State(state): State<Arc<ReplanRoutes>>,
) -> AdminResult<ReplanResponse> {
    let unreached = force_replan(&state).await?;
    let own = state.hello.build();
    Ok(Json(ReplanResponse {
        window: own.window,
        digest: format!("{:016x}", own.digest),
        unreached,
    }))
}

/// Forces a new placement plan, and returns the live siblings that did not confirm it.
async fn force_replan(state: &Arc<ReplanRoutes>) -> Result<Vec<String>, AdminError> {
    let windows = &state.cluster.windows;
    let number = state.cluster.next_window();
    state.window_closer.close_window(number).await;
    if !windows.wait_until_planned(number).await {
        let message = "planning timed out; the plan will be adopted when it is ready";
        return Err(AdminError::new(StatusCode::GATEWAY_TIMEOUT, message));
    }
    let request = PlannedRequest { window: windows.last_planned_window() };
    let responses = state.cluster.broadcast_rpc(&request).await;
    state.cluster.check_siblings().await;
    Ok(responses.into_iter().filter_map(|(name, it)| it.is_err().then_some(name)).collect())
}

pub(super) async fn handle_purge(
    State(state): State<Arc<AdminLogRoutes>>,
    fields: RequestFields,
) -> AdminResult<PurgeResponse> {
    fields.reject_unknown_fields(&["url", "prefix", "title"])?;
    let names = |field| fields.get_purge_names(field, &state.config);
    let scopes: Vec<_> =
        match (names("url")?, names("prefix")?, fields.get_object_name("title", &state.config)?) {
            (Some(urls), None, None) => urls.into_iter().map(PurgeScope::Url).collect(),
            (None, Some(prefixes), None) => prefixes.into_iter().map(PurgeScope::Prefix).collect(),
            (None, None, Some(title)) => {
                read_unknown_manifests(&state, &title).await;
                vec![PurgeScope::from_title(title, &state.coordinator.titles)]
            }
            _ => return Err(AdminError::bad_request("give exactly one of url, prefix and title")),
        };
    let description = scopes.last().map(PurgeScope::to_description).unwrap_or_default();
    let purging = async move {
        let (id, own) = state.admin_log.issue_action(AdminAction::Purge(scopes)).await;
        let outcome = state.admin_log.push_entry(id, None, own).await;
        let objects: usize = outcome.by_node.values().map(|result| result.objects).sum();
        let text = format!("{description}; objects removed: {objects}");
        state.stats.events.add(EventKind::Purge, &text);
        (outcome, objects)
    };
    let (NodeResponses { by_node: nodes, unreached }, objects) = run_detached_task(purging).await?;
    tracing::info!(objects, ?unreached, "purged");
    let nodes =
        nodes.into_iter().map(|(name, result)| NodePurgeResult { name, objects: result.objects });
    Ok(Json(PurgeResponse { objects, nodes: nodes.collect(), unreached }))
}

async fn read_unknown_manifests(state: &AdminLogRoutes, title: &str) {
    let (catalog, timeout) = (&state.coordinator.titles, MANIFEST_READ_TIMEOUT);
    let parsing =
        parse_title_manifests(catalog, &state.prefetch, title, ManifestSelection::Unknown);
    if tokio::time::timeout(timeout, parsing).await.is_err() {
        tracing::warn!(?timeout, "reading a purged title's manifests timed out");
    }
}

pub(super) async fn handle_warm(
    State(state): State<Arc<AdminLogRoutes>>,
    fields: RequestFields,
) -> Result<Response, AdminError> {
    if warm_lists::FIELDS.iter().any(|field| fields.contains(field)) {
        let list = warm_lists::submit_list(state.warm_list_routes.clone(), fields, MAX_HOLD);
        return Ok(Json(list.await?).into_response());
    }
    fields.reject_unknown_fields(&[&["title", "hold"], &warm_lists::FIELDS[..]].concat())?;
    let Some(title) = fields.get_object_name("title", &state.config)? else {
        return Err(AdminError::bad_request("title is missing; give the URL of a manifest or MP4"));
    };
    let hold = fields.get_duration("hold", DEFAULT_HOLD, MAX_HOLD)?;
    let NodeResponses { by_node: nodes, unreached } =
        run_detached_task(pin_on_all_nodes(state, title.clone(), hold)).await??;
    let node = |(name, ActionResult { units, bytes, error, .. })| NodeWarmResult {
        name,
        units,
        bytes,
        error,
    };
    let nodes = nodes.into_iter().map(node).collect();
    Ok(Json(WarmResponse { title, hold_seconds: hold.as_secs_f64(), nodes, unreached })
        .into_response())
}

async fn pin_on_all_nodes(
    state: Arc<AdminLogRoutes>,
    title: String,
    hold: Duration,
) -> Result<NodeResponses<ActionResult>, AdminError> {
    if hold.is_zero() {
        warm_lists::end_single_title_list(&state.warm_list_routes, &title).await;
    }
    let pins = state.pins.list_active_pins();
    let was_pinned = pins.iter().any(|(held, _)| *held == title);
    if pins.len() >= MAX_PINS && !was_pinned && !hold.is_zero() {
        let message =
            format!("title: {MAX_PINS} titles are pinned already; end a hold, or use a list");
        return Err(AdminError::new(StatusCode::CONFLICT, message));
    }
    let build_pin_action = |hold: Duration| AdminAction::Warm {
        title: title.clone(),
        milliseconds: hold.as_millis() as u64,
    };
    // Warm this node first, so that the siblings fetch from it instead of the origin.
    let (id, own) = state.admin_log.issue_action(build_pin_action(hold)).await;
    if !was_pinned && let Some(error) = &own.error {
        // Siblings may already have pulled the pin, so cancel it with a zero-duration pin.
        state.admin_log.issue_action(build_pin_action(Duration::ZERO)).await;
        let message = format!("title cannot be warmed: {error}");
        return Err(AdminError::new(StatusCode::UNPROCESSABLE_ENTITY, message));
    }
    let suffix = if hold.is_zero() {
        "is no longer pinned".into()
    } else {
        format!("for {}", format_duration(hold))
    };
    state.stats.events.add(EventKind::Warm, &format!("{} {suffix}", secrets::mask_secrets(&title)));
    Ok(state.admin_log.push_entry(id, Some(&title), own).await)
}

pub(super) async fn handle_drain(
    State(state): State<Arc<ReplanRoutes>>,
    fields: RequestFields,
) -> AdminResult<DrainResponse> {
    fields.reject_unknown_fields(&["timeout", "resume"])?;
    let timeout = fields.get_duration("timeout", DEFAULT_DRAIN_TIMEOUT, MAX_DRAIN_TIMEOUT)?;
    let resume = fields.get_bool("resume")?;
    run_detached_task(set_draining(state.clone(), !resume)).await??;
    if !timeout.is_zero() {
        tokio::time::timeout(timeout, wait_for_handover(&state)).await.unwrap_or(Ok(()))?;
    }
    let units_left = if resume { 0 } else { count_sole_copies(&state) };
    Ok(Json(DrainResponse {
        drained: state.coordinator.is_draining() && units_left == 0,
        units_left,
    }))
}

/// Removes this node's capacity from the cluster if `draining`, or else restores it, and re-plans.
async fn set_draining(state: Arc<ReplanRoutes>, draining: bool) -> Result<(), AdminError> {
    state.coordinator.set_draining(draining);
    state.cluster.notify_membership_change();
    state.cluster.announce_change().await;
    let text = if draining { "transferring units to the siblings" } else { "resumed" };
    tracing::info!("{text}");
    state.stats.events.add(EventKind::Drain, text);
    force_replan(&state).await.map(drop)
}

/// Waits until siblings have cached every unit exclusive to this node, or the drain is cancelled.
async fn wait_for_handover(state: &Arc<ReplanRoutes>) -> Result<(), AdminError> {
    while state.coordinator.is_draining() {
        // A placement plan uses the cache state at window close and counts in-flight units as
        // cached, so `count_sole_copies` is exact only for a new plan with no pending moves.
        if state.cluster.siblings().iter().all(|(_, hello)| hello.moves_pending == 0) {
            force_replan(state).await?;
            if count_sole_copies(state) == 0 {
                break;
            }
        }
        tokio::time::sleep(DRAIN_POLL_INTERVAL).await;
        state.cluster.check_siblings().await;
    }
    Ok(())
}

/// Counts the units that are assigned to other nodes but cached only on this node.
fn count_sole_copies(state: &ReplanRoutes) -> usize {
    let Some(plan) = state.coordinator.plan() else { return 0 };
    let Some(own) = plan.nodes().iter().position(|node| *node.name == *state.cluster.name) else {
        return 0;
    };
    let reassigned = plan.units().iter().filter(|unit| !unit.holders.without(own).is_empty());
    reassigned.filter(|unit| unit.held.contains(own) && unit.held.len() == 1).count()
}
