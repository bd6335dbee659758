//! The routes that siblings call, except object requests, which the pipeline serves.

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::response::IntoResponse;
use axum::routing::{any, post};
use bytes::Bytes;
use http::StatusCode;

use super::placement::NodeStatusRequest;
use super::query::{NodeQuery, NodeReader};
use super::{AdminError, history, run_detached_task, stored, tail, titles};
use crate::cache::{AccessScope, Cache, CachedSpansRequest, DropRequest};
use crate::catalog::{LiveListing, UnitDescriptions};
use crate::cluster::rpc::{EncodedResponse, MAX_QUERY_BYTES, SiblingRpc};
use crate::cluster::wire::{self, MAX_SMALL_MESSAGE_BYTES};
use crate::cluster::{Cluster, HelloMessage, HelloRequest, PlannedRequest, ReportRequest};
use crate::coordinator::{UnitCoordinator, descriptions};
use crate::route::LiveConfig;
use crate::tasks::admin_log::AdminLog;
use crate::tasks::admin_log::replication::{self, PullRequest, PushRequest};
use crate::tasks::hello::HelloBuilder;
use crate::tasks::runner::BackgroundRunner;
use crate::tasks::warming::siblings::{self, NewerListRequest, ProgressRequest};
use crate::tasks::warming::{WarmListSpec, WarmLists};
use crate::tasks::window::{DescribeRequest, WindowCloser};
use crate::util::clock;

pub(crate) struct SiblingRoutes {
    pub config: Arc<LiveConfig>,
    pub cluster: Arc<Cluster>,
    pub coordinator: Arc<UnitCoordinator>,
    pub cache: Arc<Cache>,
    pub admin_log: Arc<AdminLog>,
    pub warm_lists: Arc<WarmLists>,
    pub runner: Arc<BackgroundRunner>,
    pub window_closer: Arc<WindowCloser>,
    pub hello: Arc<HelloBuilder>,
    pub reader: Arc<NodeReader>,
}

type SiblingRouter = Router<Arc<SiblingRoutes>>;

/// The listener verifies the cluster secret before it dispatches to these routes.
pub(super) fn build_router<S: Clone + Send + Sync + 'static>(
    state: &Arc<SiblingRoutes>,
) -> Router<S> {
    let report_bytes = state.config.get().limits.report_size as usize;
    Router::new()
        .merge(route_rpc(MAX_SMALL_MESSAGE_BYTES, serve_hello))
        .merge(route_encoded_rpc(MAX_SMALL_MESSAGE_BYTES, close_window))
        .merge(route_rpc(MAX_SMALL_MESSAGE_BYTES, wait_for_plan))
        .merge(route_encoded_rpc(report_bytes, describe_units))
        .merge(route_rpc(report_bytes, async |state, request: UnitDescriptions| {
            descriptions::import_descriptions(&state.coordinator, request, clock::now());
            Ok(())
        }))
        .merge(route_rpc(report_bytes, async |state, listing: LiveListing| {
            let now = clock::now();
            state.coordinator.titles.record_live_listing(listing, now, now);
            Ok(())
        }))
        .merge(route_rpc(MAX_SMALL_MESSAGE_BYTES, async |state, scope: AccessScope| {
            Ok(state.cache.wait_for_header_probe(scope).await)
        }))
        .merge(route_rpc(MAX_SMALL_MESSAGE_BYTES, async |state, request: DropRequest| {
            state
                .cache
                .invalidator()
                .invalidate_local_copies(&request.names, request.version)
                .await;
            Ok(())
        }))
        .merge(route_rpc(replication::MAX_MESSAGE_BYTES, async |state, request: PullRequest| {
            Ok(state.admin_log.serve_pull(request))
        }))
        .merge(route_rpc(replication::MAX_MESSAGE_BYTES, |state, request: PushRequest| {
            run_detached_task(async move { state.admin_log.serve_push(request).await })
        }))
        .merge(route_rpc(siblings::MAX_MESSAGE_BYTES, async |state, spec: WarmListSpec| {
            state.warm_lists.accept_spec(spec).await;
            Ok(())
        }))
        .merge(route_rpc(MAX_SMALL_MESSAGE_BYTES, async |state, NewerListRequest(known)| {
            Ok(state.warm_lists.find_newer_spec(&known))
        }))
        .merge(route_rpc(MAX_SMALL_MESSAGE_BYTES, async |state, ProgressRequest(list_id)| {
            Ok(state.warm_lists.collect_progress(list_id))
        }))
        .merge(route_query::<NodeStatusRequest>(MAX_SMALL_MESSAGE_BYTES))
        .merge(route_query::<titles::RankingRequest>(MAX_QUERY_BYTES))
        .merge(route_query::<titles::CountersRequest>(MAX_QUERY_BYTES))
        .merge(route_query::<history::HistoryRequest>(MAX_QUERY_BYTES))
        .merge(route_query::<tail::TailRequest>(MAX_QUERY_BYTES))
        .merge(route_query::<stored::OutlinesRequest>(MAX_QUERY_BYTES))
        .merge(route_query::<CachedSpansRequest>(MAX_QUERY_BYTES))
        .route(&format!("{}{{*route}}", wire::PREFIX), any(reject_unknown_route))
        .with_state(state.clone())
}

/// Handles every request of another protocol version, object requests included.
async fn reject_unknown_route() -> impl IntoResponse {
    let message = format!("sibling protocol version {} has no such route", wire::VERSION);
    ([(wire::PROTOCOL, wire::VERSION.to_string())], AdminError::new(StatusCode::NOT_FOUND, message))
}

/// Builds the route for RPC `Q`, with a request body limit of `max_bytes`.
fn route_encoded_rpc<Q: SiblingRpc, F>(
    max_bytes: usize,
    handler: impl Fn(Arc<SiblingRoutes>, Q) -> F + Copy + Send + Sync + 'static,
) -> SiblingRouter
where
    F: Future<Output = Result<EncodedResponse<Q>, AdminError>> + Send,
{
    let serve = move |State(state), body: Bytes| async move {
        let malformed = |_| AdminError::bad_request("the message is malformed");
        let request = Q::ENCODING.decode(&body).map_err(malformed)?;
        handler(state, request).await.map(|response| response.0)
    };
    Router::new().route(Q::ROUTE, post(serve).layer(DefaultBodyLimit::max(max_bytes)))
}

/// Like [`route_encoded_rpc`], and encodes the response of `handler`.
fn route_rpc<Q: SiblingRpc, F>(
    max_bytes: usize,
    handler: impl Fn(Arc<SiblingRoutes>, Q) -> F + Copy + Send + Sync + 'static,
) -> SiblingRouter
where
    F: Future<Output = Result<Q::Response, AdminError>> + Send,
{
    route_encoded_rpc(max_bytes, move |state, request: Q| async move {
        Ok(EncodedResponse::encode(&handler(state, request).await?))
    })
}

fn route_query<Q: NodeQuery>(max_bytes: usize) -> SiblingRouter {
    route_rpc(max_bytes, |state, query: Q| query.execute(state.reader.clone()))
}

async fn serve_hello(
    state: Arc<SiblingRoutes>,
    request: HelloRequest,
) -> Result<HelloMessage, AdminError> {
    if let Some(instance) = request.changed {
        state.cluster.check_instance(instance).await;
    }
    Ok(state.hello.build())
}

/// Closes the planning window `window` if it is still open, and returns this node's report.
async fn close_window(
    state: Arc<SiblingRoutes>,
    ReportRequest { window }: ReportRequest,
) -> Result<EncodedResponse<ReportRequest>, AdminError> {
    if !state.cluster.windows.is_plausible(window) {
        return Err(AdminError::bad_request(format!("window {window} is too far ahead")));
    }
    Ok(state.window_closer.close_window(window).await)
}

async fn wait_for_plan(
    state: Arc<SiblingRoutes>,
    PlannedRequest { window }: PlannedRequest,
) -> Result<(), AdminError> {
    // The caller may have been partitioned from this node when it requested the report.
    close_window(state.clone(), ReportRequest { window }).await?;
    let timeout_error = || AdminError::new(StatusCode::GATEWAY_TIMEOUT, "no plan yet");
    state.cluster.windows.wait_until_planned(window).await.then_some(()).ok_or_else(timeout_error)
}

async fn describe_units(
    state: Arc<SiblingRoutes>,
    DescribeRequest(ids): DescribeRequest,
) -> Result<EncodedResponse<DescribeRequest>, AdminError> {
    let limit = state.config.get().limits.report_size as usize;
    let coordinator = state.coordinator.clone();
    let describing = state.runner.run(move || {
        let find_name = |id| coordinator.find_standalone_name(id);
        let response =
            descriptions::describe_units(&coordinator, &ids, limit, clock::now(), find_name);
        EncodedResponse::encode(&response)
    });
    Ok(describing.await.unwrap_or_default())
}
