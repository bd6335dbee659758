//! `/readyz` and `/metrics`.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use http::header::CONTENT_TYPE;

use crate::cluster::Cluster;
use crate::coordinator::UnitCoordinator;
use crate::metrics::Metrics;
use crate::proxy::NodeLifecycle;
use crate::stats::NodeStats;
use crate::tasks::hello::HelloBuilder;

pub(crate) struct HealthRoutes {
    pub lifecycle: Arc<NodeLifecycle>,
    pub metrics: Arc<Metrics>,
    pub cluster: Arc<Cluster>,
    pub coordinator: Arc<UnitCoordinator>,
    pub stats: Arc<NodeStats>,
    pub hello: Arc<HelloBuilder>,
}

pub(super) async fn get_readiness(
    State(state): State<Arc<HealthRoutes>>,
) -> (StatusCode, &'static str) {
    let reason = if state.lifecycle.is_draining() {
        "shutting down\n"
    } else if state.coordinator.is_draining() {
        "drained\n"
    } else if !state.lifecycle.is_ready() {
        "starting\n"
    } else {
        return (StatusCode::OK, "ready\n");
    };
    (StatusCode::SERVICE_UNAVAILABLE, reason)
}

/// Updates the gauges that are computed at scrape time, and renders all metrics.
pub(super) async fn get_metrics(State(state): State<Arc<HealthRoutes>>) -> impl IntoResponse {
    let (metrics, siblings, own) = (&state.metrics, state.cluster.siblings(), state.hello.build());
    let disagreeing = siblings.iter().filter(|(_, hello)| {
        own.has_same_plan(hello) == Some(false)
            || own.find_different_settings(hello).next().is_some()
    });
    metrics.siblings_disagreeing.set(disagreeing.count() as i64);
    metrics.siblings_alive.set(siblings.len() as i64);
    metrics.siblings_configured.set(state.cluster.sibling_names().len() as i64);
    let (cached, tracked) = state.coordinator.count_units();
    metrics.units_held.set(cached as i64);
    metrics.later_bytes_held.set(state.coordinator.segments.later_segment_bytes() as i64);
    metrics.tail_listeners.set(state.stats.tail.expire_listeners(Instant::now()) as i64);
    metrics.units_tracked.set(tracked as i64);
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics.render())
}
