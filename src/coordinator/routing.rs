//! Selects the node from which to fetch an object.

use super::titles::SharedCatalog;
use crate::catalog::ObjectClass;
use crate::http::Key;
use crate::policy::{Plan, PolicyEngine, RouteSource, UnitId, UnitRoute};

/// The maximum number of a manifest's units that are checked for a sibling that caches one.
const MAX_SEARCHED_UNITS: usize = 32;

pub(super) fn select_route(
    policy: &PolicyEngine,
    titles: &SharedCatalog,
    plan: Option<&Plan>,
    class: &ObjectClass,
    key: Key,
) -> UnitRoute {
    let holder = match (class, plan) {
        (ObjectClass::Opening(opening, _), _) => return policy.route_unit(opening.id),
        (ObjectClass::Unknown, _) => return policy.route_unit(UnitId(key.0)),
        // A manifest is cached with its units, which may be on a node other than its home.
        (ObjectClass::Manifest(_), Some(plan)) => {
            let catalog = titles.read();
            let mut ids =
                catalog.list_openings(key).take(MAX_SEARCHED_UNITS).map(|opening| opening.id);
            let held = ids.find(|id| plan.get(*id).is_some_and(|unit| !unit.held.is_empty()));
            held.map(|id| policy.route_unit(id).source)
        }
        _ => None,
    };
    let source = policy.find_home(key.0);
    let if_held = match holder.filter(|holder| *holder != source) {
        Some(RouteSource::Sibling(holder)) => [holder].into_iter().collect(),
        _ => Default::default(),
    };
    UnitRoute { if_held, source }
}
