//! `/admin/explain`: why a URL or title is or is not cached. Fetches nothing and counts no view.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::{RawQuery, State};
use serde::{Deserialize, Serialize};

use super::cause::MissExplanation;
use super::names::format_unit_name;
use super::node_status::{NodeStatusRequest, ObjectCopy, collect_statuses};
use super::reason::{self, PlacementDecision};
use super::{AdminError, pinned, run_blocking_task};
use crate::admin::stored::{self, TitleCoverage};
use crate::admin::{NodeReader, names, titles};
use crate::catalog::{ObjectClass, TitleKind};
use crate::coordinator::UnitExtent;
use crate::http::{Key, MissCause, RangeSpec};
use crate::policy::UnitId;
use crate::route::{self, RequestId, RoutedRequest};
use crate::stats::TitleName;

const MAX_RENDITIONS: usize = 64;

#[derive(Serialize)]
pub(in crate::admin) struct Explanation {
    /// The object's name in the store.
    url: String,
    kind: ObjectKind,
    why: &'static str,
    /// The miss cause, if requests for the object go to the origin.
    miss: Option<MissExplanation>,
    /// The name of the parent manifest, if different from `url`.
    title: Option<String>,
    /// The state of each node's cached copy, keyed by node name.
    copies: BTreeMap<String, ObjectCopy>,
    /// `stored` and `viewers` describe the object's title, or the object if it has no title.
    stored: Option<TitleCoverage>,
    viewers: Option<ViewerStats>,
    units: Vec<PlacementDecision>,
    unreached: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ViewerStats {
    #[serde(flatten)]
    pub traffic: titles::TitleTraffic,
    /// For each time interval of the title, the fraction of playback sessions that requested it.
    pub reach: Option<Vec<f64>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum ObjectKind {
    Title,
    TitleWithoutOpenings,
    UnreadableManifest,
    Opening,
    LaterSegment,
    Live,
    Licence,
    Lone,
    NoUnit,
    NotCacheable,
    NoOrigin,
    Unknown,
}

impl ObjectKind {
    fn description(self) -> &'static str {
        match self {
            Self::Title => {
                "This is a title. The opening of each rendition is a unit, placed by its own views; \
                 the manifest stays cached while one of them is."
            }
            Self::TitleWithoutOpenings => {
                "This manifest leads to no opening that the node knows. Either no player has \
                 requested its playlists yet, or its media is on another host; `closer inspect` \
                 shows which."
            }
            Self::UnreadableManifest => {
                "This manifest could not be read, so its objects are placed one by one. \
                 `closer inspect` shows the error."
            }
            Self::Opening => "This object is part of an opening, and is cached with that opening.",
            Self::LaterSegment => {
                "This segment comes after its title's opening, so it is not planned. Its home node \
                 caches it while its utility per byte is higher than that of other objects."
            }
            Self::Live => {
                "This is live content, which is never planned. It stays briefly in memory, and the \
                 cluster requests it from the origin once."
            }
            Self::Licence => {
                "This is a key or licence. It is never part of a unit, and is stored only if the \
                 origin's headers allow that."
            }
            Self::Lone => "No known manifest names this object, so it is a unit by itself.",
            Self::NoUnit => {
                "This object is cached while it is recent, in capacity that units leave free. No \
                 node caches it as a unit."
            }
            Self::NotCacheable => "The origin's latest response could not be reused.",
            Self::NoOrigin => "No configured origin serves this path, so the response is 404.",
            Self::Unknown => "No node has this object, or knows of a title that has it.",
        }
    }
}

pub(in crate::admin) async fn get_explanation(
    State(state): State<Arc<NodeReader>>,
    RawQuery(query): RawQuery,
) -> Result<Json<Explanation>, AdminError> {
    let config = state.config.get();
    let mut arguments = url::form_urlencoded::parse(query.as_deref().unwrap_or("").as_bytes());
    let (_, requested_url) = arguments.find(|(name, _)| name == "url").ok_or_else(|| {
        AdminError::bad_request(
            "url is missing; give a path or URL, as in /admin/explain?url=/film/main.mpd",
        )
    })?;
    if requested_url.len() as u64 > config.limits.url_length {
        let message = format!("url is longer than {} bytes", config.limits.url_length);
        return Err(AdminError::bad_request(message));
    }
    let requested_url = requested_url.trim().to_owned();
    // A unit id may have a rendition suffix after the `#`.
    let name = names::resolve_name(&requested_url, &state.config.routes());
    let explainer = state.clone();
    let found = match run_blocking_task(move || find_unit_by_id(&explainer, &requested_url)).await?
    {
        Some(found) => found,
        None => {
            let name = name.map_err(|error| {
                AdminError::bad_request(format!("url is not a path or URL that is served: {error}"))
            })?;
            match route::route_name(state.config.routes(), RequestId::new(), &name) {
                Ok(object) => identify_object(&state, &object),
                Err(_) => IdentifiedObject {
                    name,
                    kind: ObjectKind::NoOrigin,
                    title: None,
                    units: Vec::new(),
                },
            }
        }
    };
    build_explanation(&state, found).await.map(Json)
}

/// An object name with its classification by this node's catalog.
struct IdentifiedObject {
    name: String,
    kind: ObjectKind,
    title: Option<String>,
    units: Vec<UnitId>,
}

/// Finds a unit whose `id` is not a URL: a group name, or the hash of a unit with no known name.
fn find_unit_by_id(state: &NodeReader, id: &str) -> Option<IdentifiedObject> {
    // A `[[units]]` rule may produce a group name with the syntax of a path.
    let has_path_syntax = id.starts_with('/')
        || state.config.routes().find_by_name(id).is_some_and(|it| it.has_host_in_names());
    if has_path_syntax && state.config.get().units.is_empty() {
        return None;
    }
    let plan = state.coordinator.plan()?;
    let mut ids = plan.units().iter().map(|planned| planned.unit.id);
    let unit = ids.find(|unit| format_unit_name(&state.coordinator, *unit) == id)?;
    let titles = &state.coordinator.titles;
    let title = titles.get_opening(unit).and_then(|opening| titles.get_summary(opening.title));
    let kind = match title {
        Some(title) if title.kind == TitleKind::Group => ObjectKind::Opening,
        _ if has_path_syntax => return None,
        _ => ObjectKind::Lone,
    };
    Some(IdentifiedObject { name: id.to_owned(), kind, title: None, units: vec![unit] })
}

fn identify_object(state: &NodeReader, object: &RoutedRequest) -> IdentifiedObject {
    let (name, titles) = (object.name().to_string(), &state.coordinator.titles);
    let found = titles.classify_request(object, RangeSpec::Whole);
    let openings = titles.list_openings(object.key()).into_iter().take(MAX_RENDITIONS);
    let mut units: Vec<_> = openings.map(|opening| opening.id).collect();
    let kind = match found.class {
        ObjectClass::Opening(opening, _) => {
            units = vec![opening.id];
            ObjectKind::Opening
        }
        ObjectClass::Manifest(TitleKind::Unreadable) => ObjectKind::UnreadableManifest,
        ObjectClass::Manifest(TitleKind::Live { .. }) | ObjectClass::LiveSegment => {
            ObjectKind::Live
        }
        ObjectClass::Manifest(_) if units.is_empty() => ObjectKind::TitleWithoutOpenings,
        ObjectClass::Manifest(_) => ObjectKind::Title,
        ObjectClass::LaterSegment => ObjectKind::LaterSegment,
        ObjectClass::Licence => ObjectKind::Licence,
        ObjectClass::Unknown => {
            units = vec![UnitId(object.key().0)];
            ObjectKind::Unknown
        }
    };
    let title = titles.get_summary(found.title).filter(|_| found.title != object.key());
    IdentifiedObject { name, kind, title: title.map(|title| title.name.to_string()), units }
}

/// Builds the explanation of `object`: each node's copy, and its units' placement decisions.
async fn build_explanation(
    state: &Arc<NodeReader>,
    object: IdentifiedObject,
) -> Result<Explanation, AdminError> {
    let IdentifiedObject { name, mut kind, title, mut units } = object;
    let request = NodeStatusRequest {
        units: units.clone(),
        object: Some(Key::from_name(&name)),
        map_of: None,
    };
    let title_name = title.as_deref().unwrap_or(&name);
    let display_name = state.stats.titles.get_display_name(&TitleName::from_name(title_name));
    let title_keys = Vec::from_iter(display_name.map(|name| Key::from_name(&name)));
    let (statuses, stored, (counts, _)) = tokio::try_join!(
        collect_statuses(state, request),
        stored::compute_title_coverage(state, title_name.into()),
        titles::sum_cluster_counters(state, title_keys),
    )?;
    let viewers = counts
        .first()
        .map(|(_, it)| ViewerStats { traffic: it.into(), reach: it.compute_retention_curve() });
    let plan = state.coordinator.plan();
    let copies: BTreeMap<_, _> = (statuses.by_node.iter())
        .filter_map(|(node, status)| Some((node.clone(), status.copy.clone()?)))
        .collect();
    if kind == ObjectKind::Unknown {
        units.retain(|id| {
            plan.as_ref().is_some_and(|plan| plan.get(*id).is_some())
                || !statuses.list_holders(*id).is_empty()
        });
        kind = match (units.is_empty(), copies.is_empty()) {
            (false, _) => ObjectKind::Lone,
            (true, false) => ObjectKind::NoUnit,
            (true, true) => ObjectKind::Unknown,
        };
    }
    let recurring_miss =
        statuses.by_node.values().find_map(|it| MissCause::from_label(it.miss.as_deref()?));
    let is_unshareable = statuses.by_node.values().any(|status| status.is_unshareable);
    let is_uncacheable =
        recurring_miss.is_some_and(|miss| !matches!(miss, MissCause::Status | MissCause::Vary));
    if copies.is_empty() && (is_unshareable || is_uncacheable) {
        kind = ObjectKind::NotCacheable;
    }
    let can_predict_miss =
        !matches!(kind, ObjectKind::NotCacheable | ObjectKind::NoOrigin) && !name.contains('#');
    let miss = recurring_miss
        .or_else(|| can_predict_miss.then(|| ObjectCopy::predict_miss(copies.values()))?);
    let holders: Vec<_> = units.into_iter().map(|id| (id, statuses.list_holders(id))).collect();
    let state = state.clone();
    let explain_units = move || {
        let pinned = pinned::list_pinned_units(&state.pins, &state.coordinator.titles);
        let decision = |(id, held_now)| {
            let opening = state.coordinator.titles.get_opening(id);
            let size = opening.map(|opening| UnitExtent::Opening(opening).to_unit().size);
            let (name, pin_duration) =
                (format_unit_name(&state.coordinator, id), pinned.get(&id).copied());
            let rendition =
                state.coordinator.titles.get_title_and_label(id).map(|(_, label)| label);
            let plan = plan.as_deref();
            reason::explain_placement(plan, id, name, rendition, size, pin_duration, held_now)
        };
        holders.into_iter().map(decision).collect()
    };
    let units = run_blocking_task(explain_units).await?;
    let unreached = statuses.unreached;
    Ok(Explanation {
        url: name,
        kind,
        why: kind.description(),
        miss: miss.map(MissExplanation::from),
        title,
        copies,
        stored,
        viewers,
        units,
        unreached,
    })
}
