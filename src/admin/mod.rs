//! The routes that are served locally, not proxied: health, metrics, admin and sibling routes.

mod access;
mod actions;
mod error;
mod fields;
mod health;
mod history;
mod names;
mod placement;
mod query;
pub(crate) mod responses;
mod search;
mod siblings;
mod stored;
mod tail;
mod titles;
mod warm_lists;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRef;
use axum::routing::{get, post};
use axum::{Router, middleware};
use http::StatusCode;

pub(crate) use access::{CHALLENGE, COMMAND_HEADER, DirectPeer, contains_secret};
pub(crate) use actions::{AdminLogRoutes, ReplanRoutes};
pub(crate) use health::HealthRoutes;
pub(crate) use placement::{
    ClusterSummary, MemberStatus, OriginStatus, PinStatus, PlacementRoutes, ViewerStats,
};
pub(crate) use query::NodeReader;
pub(crate) use siblings::SiblingRoutes;
pub(crate) use stored::{RenditionCoverage, TitleCoverage};
pub(crate) use tail::TailBatch;
pub(crate) use titles::{TitleRow, TitlesResponse};
pub(crate) use warm_lists::WarmListRoutes;

use crate::cluster::wire;
use crate::route::LiveConfig;
use error::{AdminError, run_blocking_task, run_detached_task};

/// The timeout of every local route, including the time to read the request body.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_mins(10);

/// Defines [`AdminState`], and makes each of its fields extractable as a sub-state.
macro_rules! define_admin_state {
    ($($field:ident: $state:ty,)*) => {
        /// The router's state. No handler receives it: each extracts the sub-states that it uses.
        #[derive(Clone)]
        pub(crate) struct AdminState {
            $(pub $field: Arc<$state>,)*
        }

        $(impl FromRef<AdminState> for Arc<$state> {
            fn from_ref(state: &AdminState) -> Self {
                state.$field.clone()
            }
        })*
    };
}

define_admin_state! {
    config: LiveConfig,
    health: HealthRoutes,
    replan: ReplanRoutes,
    admin_log: AdminLogRoutes,
    warm_lists: WarmListRoutes,
    placement: PlacementRoutes,
    siblings: SiblingRoutes,
    reader: NodeReader,
}

/// Whether `path` is served by these routes instead of being proxied.
pub(crate) fn is_reserved_path(path: &str) -> bool {
    matches!(path, "/metrics" | "/healthz" | "/readyz")
        || path.starts_with("/admin/")
        || path.starts_with(wire::PREFIX)
}

/// Builds the router for the local routes. `listener` is their bind address.
pub(crate) fn build_router(state: AdminState, listener: SocketAddr) -> Router {
    let admin = Router::new()
        .route("/placement", get(placement::get_placement))
        .route("/replan", post(actions::handle_replan))
        .route("/purge", post(actions::handle_purge))
        .route("/warm", post(actions::handle_warm).get(warm_lists::get_warm_lists))
        .route("/drain", post(actions::handle_drain))
        .route("/explain", get(placement::get_explanation))
        .route("/titles", get(titles::get_titles))
        .route("/history", get(history::get_history))
        .route("/tail", get(tail::get_tail))
        .fallback(async || {
            let message = "there is no such admin route; docs/reference/admin.md lists them";
            AdminError::new(StatusCode::NOT_FOUND, message)
        })
        .layer(middleware::from_fn_with_state(
            (state.config.clone(), listener),
            access::enforce_access,
        ));
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(health::get_readiness))
        .route("/metrics", get(health::get_metrics))
        .nest("/admin", admin)
        .merge(siblings::build_router(&state.siblings))
        .with_state(state)
}
