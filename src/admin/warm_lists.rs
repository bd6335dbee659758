//! `/admin/warm` for a list of titles: creating a list, ending it, and reporting its progress.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use http::StatusCode;

use super::fields::RequestFields;
use super::responses::{WarmFailure, WarmList, WarmListNode, WarmListsResponse};
use super::{AdminError, run_detached_task};
use crate::auth::privacy::secrets;
use crate::cluster::Cluster;
use crate::http::strip_query;
use crate::route::LiveConfig;
use crate::stats::{EventKind, NodeStats};
use crate::tasks::warming::{
    MAX_LISTS, MAX_TITLES, WarmListSpec, WarmLists, WarmOptions, WarmProgress, siblings,
};
use crate::util::quantity::format_duration;

/// A request with any of these fields is a warm list request.
pub(super) const FIELDS: [&str; 5] = ["titles", "whole", "renditions", "between", "end"];
/// The default pin duration, long enough for a list restricted to nightly `between` hours.
const DEFAULT_HOLD: Duration = Duration::from_hours(7 * 24);
const MAX_RENDITIONS: usize = 64;

pub(crate) struct WarmListRoutes {
    pub config: Arc<LiveConfig>,
    pub cluster: Arc<Cluster>,
    pub warm_lists: Arc<WarmLists>,
    pub stats: Arc<NodeStats>,
}

pub(super) async fn submit_list(
    state: Arc<WarmListRoutes>,
    fields: RequestFields,
    max_hold: Duration,
) -> Result<WarmList, AdminError> {
    let lists = &state.warm_lists;
    let spec = if let Some(id) = parse_list_id(&fields, "end")? {
        fields.reject_unknown_fields(&["end"])?;
        let old = find_spec(&state, id)?;
        lists.create_spec(id, old.titles, old.options, 0)
    } else {
        fields.reject_unknown_fields(&[
            "title",
            "titles",
            "hold",
            "whole",
            "renditions",
            "between",
        ])?;
        let (titles, options) = (parse_titles(&fields, &state.config)?, parse_options(&fields)?);
        let hold = fields.get_duration("hold", DEFAULT_HOLD, max_hold)?;
        let id = WarmListSpec::compute_id(&titles);
        lists.create_spec(id, titles.into(), options, hold.as_millis() as u64)
    };
    let others = lists.list_active_specs().iter().filter(|other| other.id != spec.id).count();
    if others >= MAX_LISTS && spec.milliseconds > 0 {
        let message = format!("titles: there are {MAX_LISTS} warm lists already; end one first");
        return Err(AdminError::new(StatusCode::CONFLICT, message));
    }
    state.stats.events.add(EventKind::Warm, &format_event_text(&spec));
    run_detached_task(async move {
        siblings::broadcast_spec(&state.warm_lists, &state.cluster, spec.clone()).await;
        describe_one_list(&state, &spec).await
    })
    .await
}

fn format_event_text(spec: &WarmListSpec) -> String {
    let first = spec.titles.first().map(|title| secrets::mask_secrets(title)).unwrap_or_default();
    let titles = match spec.titles.len() {
        1 => format!("1 title, {first},"),
        count => format!("{count} titles, such as {first},"),
    };
    match Duration::from_millis(spec.milliseconds) {
        Duration::ZERO => format!("the list {:012x} is ended", spec.id),
        hold => format!("a list of {titles} for {}", format_duration(hold)),
    }
}

/// Ends the list that contains only `title`, if there is one.
pub(super) async fn end_single_title_list(state: &WarmListRoutes, title: &str) {
    let (lists, id) = (&state.warm_lists, WarmListSpec::compute_id(&[title.into()]));
    if find_spec(state, id).is_ok() {
        let spec = lists.create_spec(id, [].into(), WarmOptions::default(), 0);
        siblings::broadcast_spec(lists, &state.cluster, spec).await;
    }
}

pub(super) async fn get_warm_lists(
    State(state): State<Arc<WarmListRoutes>>,
    fields: RequestFields,
) -> Result<Json<WarmListsResponse>, AdminError> {
    fields.reject_unknown_fields(&["list"])?;
    let lists = match parse_list_id(&fields, "list")? {
        None => describe_all_lists(&state).await,
        Some(id) => vec![describe_one_list(&state, &find_spec(&state, id)?).await],
    };
    Ok(Json(WarmListsResponse { lists }))
}

/// Describes every active list, omitting the names of failed titles.
pub(super) async fn describe_all_lists(state: &WarmListRoutes) -> Vec<WarmList> {
    let specs = state.warm_lists.list_active_specs();
    if specs.is_empty() {
        return Vec::new();
    }
    let nodes = siblings::collect_cluster_progress(&state.warm_lists, &state.cluster, None).await;
    specs.iter().map(|spec| describe_list(state, spec, &nodes)).collect()
}

/// Describes the list `spec`, including the names of failed titles.
async fn describe_one_list(state: &WarmListRoutes, spec: &WarmListSpec) -> WarmList {
    let nodes =
        siblings::collect_cluster_progress(&state.warm_lists, &state.cluster, Some(spec.id));
    describe_list(state, spec, &nodes.await)
}

fn describe_list(
    state: &WarmListRoutes,
    spec: &WarmListSpec,
    responses: &BTreeMap<String, Vec<WarmProgress>>,
) -> WarmList {
    let (mut nodes, mut failures) = (Vec::new(), Vec::new());
    for (name, lists) in responses {
        let is_same_version =
            |item: &&WarmProgress| (item.id, item.version) == (spec.id, spec.version);
        let Some(progress) = lists.iter().find(is_same_version) else { continue };
        let WarmProgress { done, failed, bytes, bytes_to_fetch, waiting, .. } = *progress;
        nodes.push(WarmListNode {
            name: name.clone(),
            done,
            failed,
            bytes,
            bytes_to_fetch,
            waiting,
        });
        failures.extend(progress.failures.iter().map(|(title, error)| WarmFailure {
            title: title.to_string(),
            node: name.clone(),
            error: error.to_string(),
        }));
    }
    let unreached =
        state.cluster.list_unreached_siblings(|name| nodes.iter().any(|node| node.name == name));
    WarmList {
        list: format!("{:012x}", spec.id),
        titles: spec.titles.len(),
        whole: spec.options.whole,
        renditions: spec.options.renditions.clone(),
        between: spec.options.between.map(|hours| hours.to_string()),
        seconds_left: spec.milliseconds.div_ceil(1000),
        nodes,
        failures,
        unreached,
    }
}

fn find_spec(state: &WarmListRoutes, id: u64) -> Result<WarmListSpec, AdminError> {
    state.warm_lists.list_active_specs().into_iter().find(|spec| spec.id == id).ok_or_else(|| {
        let message = format!("there is no warm list {id:012x}; it may have ended");
        AdminError::new(StatusCode::NOT_FOUND, message)
    })
}

fn parse_list_id(fields: &RequestFields, field: &str) -> Result<Option<u64>, AdminError> {
    let invalid = |_| {
        AdminError::bad_request(format!("{field} must be a list's id, as `closer status` shows it"))
    };
    fields.get_string(field)?.map(|text| u64::from_str_radix(text, 16).map_err(invalid)).transpose()
}

/// Returns the distinct titles. An invalid path is kept, and later reported as a failed title.
fn parse_titles(fields: &RequestFields, config: &LiveConfig) -> Result<Vec<Arc<str>>, AdminError> {
    let (mut seen, mut titles) = (foldhash::HashSet::default(), Vec::new());
    let given = fields.get_string("title")?.into_iter().chain(fields.get_strings("titles")?);
    for text in given.filter(|text| !text.is_empty()) {
        let truncate_invalid = |_| String::from_iter(strip_query(text).chars().take(200));
        let name: Arc<str> = RequestFields::parse_object_name("title", text, config)
            .unwrap_or_else(truncate_invalid)
            .into();
        titles.extend(seen.insert(name.clone()).then_some(name));
    }
    match titles.len() {
        0 => Err(AdminError::bad_request(
            "titles is missing or empty; give the URLs of manifests or MP4s",
        )),
        1..=MAX_TITLES => Ok(titles),
        _ => Err(AdminError::bad_request(format!(
            "titles has more than {MAX_TITLES}; split the list"
        ))),
    }
}

fn parse_options(fields: &RequestFields) -> Result<WarmOptions, AdminError> {
    let (whole, renditions) = (fields.get_bool("whole")?, fields.get_strings("renditions")?);
    if !whole && !renditions.is_empty() {
        return Err(AdminError::bad_request(
            "renditions says which to keep whole, so it needs whole",
        ));
    }
    if renditions.len() > MAX_RENDITIONS
        || renditions.iter().any(|item| !(1..=256).contains(&item.len()))
    {
        return Err(AdminError::bad_request(format!(
            "renditions takes up to {MAX_RENDITIONS} names of 1 to 256 bytes"
        )));
    }
    let between = fields.get_string("between")?.map(str::parse).transpose();
    Ok(WarmOptions {
        whole,
        renditions: renditions.into_iter().map(str::to_owned).collect(),
        between: between.map_err(|error| AdminError::bad_request(format!("between: {error}")))?,
    })
}
