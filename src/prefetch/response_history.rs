//! Tracks the objects and routes that recently returned an unstorable response.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;

use crate::cache::ObjectRequest;
use crate::catalog::ObjectClass;
use crate::coordinator;
use crate::http::{Head, Key, SharingScope};
use crate::util::{build_lru, clock};

const MAX_OBJECTS: u64 = 10_000;
/// The TTL of an entry in `unstorable`. A storable response removes the entry earlier.
const OBJECT_TTL: Duration = Duration::from_hours(1);
const ROUTE_TTL_MS: u64 = 600_000;

pub(super) struct ResponseHistory {
    unstorable: moka::sync::Cache<Key, StatusCode>,
    /// The response history of each route, indexed by route index.
    routes: [RouteHistory; 256],
}

#[derive(Default)]
struct RouteHistory {
    has_storable_segment: AtomicBool,
    /// The time of the last unstorable segment response with status below 400, plus `ROUTE_TTL_MS`.
    distrusted_until: AtomicU64,
}

impl ResponseHistory {
    pub fn new() -> Self {
        let unstorable = build_lru(MAX_OBJECTS).time_to_live(OBJECT_TTL).build();
        Self { unstorable, routes: std::array::from_fn(|_| RouteHistory::default()) }
    }

    pub fn record_response(&self, request: &ObjectRequest, head: &Head) {
        let is_manifest = matches!(request.class(), ObjectClass::Manifest(_))
            || coordinator::is_probable_manifest(head);
        // A manifest that must be revalidated each time is still the same for every viewer.
        let is_storable = match is_manifest {
            true => head.status == StatusCode::OK && head.sharing >= SharingScope::Shared,
            false => is_reusable(head),
        };
        let (key, is_segment) = (request.key(), request.class().is_segment());
        let route = &self.routes[usize::from(request.context.route().index)];
        if is_storable {
            if is_segment && !route.has_storable_segment.load(Relaxed) {
                route.has_storable_segment.store(true, Relaxed);
            }
            if self.unstorable.contains_key(&key) {
                self.unstorable.invalidate(&key);
            }
            return;
        }
        let is_viewer_specific =
            request.is_personal() || matches!(head.status.as_u16(), 401 | 403 | 416);
        // Viewers' requests for other objects, such as API calls, would evict the relevant entries.
        let is_relevant = request.requester.background_purpose().is_some()
            || ((is_segment || is_manifest) && !is_viewer_specific);
        if is_relevant {
            self.unstorable.insert(key, head.status);
            if is_segment && head.status.as_u16() < 400 {
                route.distrusted_until.store(clock::now() + ROUTE_TTL_MS, Relaxed);
            }
        }
    }

    /// The status of the object's latest response, if that was unstorable.
    pub fn get_unstorable_status(&self, key: Key) -> Option<StatusCode> {
        self.unstorable.get(&key)
    }

    /// Whether the route has served segments, and recently none that could not be stored.
    pub fn serves_storable_segments(&self, route_index: u8) -> bool {
        let route = &self.routes[usize::from(route_index)];
        route.has_storable_segment.load(Relaxed)
            && route.distrusted_until.load(Relaxed) <= clock::now()
    }
}

/// Whether a stored copy of `head` could serve a later request without revalidation.
pub(super) fn is_reusable(head: &Head) -> bool {
    head.status == StatusCode::OK
        && head.sharing >= SharingScope::Shared
        && head.freshness.expires > head.freshness.timing.validated
}
