//! Per-request state: the request id, the viewer, the route and the config snapshot.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::{ClientInfo, Route, RouteTable};
use crate::config::{AuthConfig, Config, PropagationMode};

/// Identifies a request in debug logs. Its fills and prefetches inherit the id, across siblings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RequestId(u64);

/// A request's id, viewer, route and config snapshot, which a config reload does not affect.
#[derive(Clone)]
pub(crate) struct RequestContext {
    pub id: RequestId,
    /// The viewer's IP address; `None` for an internal or sibling request.
    pub client: Option<IpAddr>,
    /// The viewer on whose behalf the request is made, if the routes need more than `client`.
    pub client_info: Option<Arc<ClientInfo<'static>>>,
    /// Whether a viewer on this node or on a sibling is waiting for the response.
    pub is_awaited: bool,
    /// Whether the origin request includes the route's configured credentials.
    pub uses_route_credentials: bool,
    routes: Arc<RouteTable>,
    route: u8,
}

impl RequestId {
    pub fn new() -> Self {
        Self(fastrand::u64(..1 << 48))
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}", self.0)
    }
}

impl RequestContext {
    pub(super) fn new(id: RequestId, routes: Arc<RouteTable>, route: u8) -> Self {
        Self {
            id,
            client: None,
            client_info: None,
            is_awaited: false,
            uses_route_credentials: true,
            routes,
            route,
        }
    }

    /// Records the viewer's `client_info`, and marks the request as awaited by that viewer.
    pub(super) fn attach_viewer(&mut self, client_info: &ClientInfo) {
        let route = self.route();
        let is_needed =
            self.routes.has_hosts() || route.forwards_site() || route.uses_auth_request();
        self.client_info = is_needed.then(|| Arc::new(client_info.to_owned()));
        (self.client, self.is_awaited) = (Some(client_info.address), true);
    }

    /// Marks an internal or sibling request as made on behalf of the viewer `client_info`.
    pub fn inherit_viewer(
        &mut self,
        client_info: Option<Arc<ClientInfo<'static>>>,
        is_awaited: bool,
    ) {
        (self.client_info, self.is_awaited) = (client_info, is_awaited);
    }

    /// Enables the route's credentials only if the auth check admitted the request (`is_admitted`).
    pub(super) fn record_auth_result(&mut self, is_admitted: bool) {
        self.uses_route_credentials = is_admitted;
    }

    pub fn config(&self) -> &Config {
        self.routes.config()
    }

    pub fn routes(&self) -> &Arc<RouteTable> {
        &self.routes
    }

    pub fn route(&self) -> &Route {
        self.routes.get(self.route)
    }

    /// Whether a stored manifest may be rewritten at delivery.
    pub fn may_change_manifests(&self) -> bool {
        let propagates = |auth: &AuthConfig| auth.propagation != PropagationMode::None;
        self.config().manifests.is_rewriting_enabled()
            || self.route().auth.as_ref().is_some_and(propagates)
    }

    /// A hash of the scheme and host that the viewer used.
    pub fn compute_site_hash(&self) -> u128 {
        let hash = |it: &ClientInfo| {
            xxh3_128_with_seed(it.host.to_ascii_lowercase().as_bytes(), it.https.into())
        };
        self.client_info.as_deref().map_or(0, hash)
    }
}
