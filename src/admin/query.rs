//! The read-only queries that an admin route runs on every node.

use std::sync::Arc;

use super::AdminError;
use crate::cache::Cache;
use crate::cluster::Cluster;
use crate::cluster::rpc::{NodeResponses, SiblingRpc};
use crate::coordinator::UnitCoordinator;
use crate::metrics::Metrics;
use crate::prefetch::PrefetchService;
use crate::route::LiveConfig;
use crate::stats::NodeStats;
use crate::store::Store;
use crate::tasks::pins::PinRegistry;

/// The components that a [`NodeQuery`] reads. Also the state of `/admin/explain`, `/admin/titles`,
/// `/admin/history` and `/admin/tail`.
pub(crate) struct NodeReader {
    pub config: Arc<LiveConfig>,
    pub metrics: Arc<Metrics>,
    pub cluster: Arc<Cluster>,
    pub store: Arc<Store>,
    pub coordinator: Arc<UnitCoordinator>,
    pub cache: Arc<Cache>,
    pub prefetch: Arc<PrefetchService>,
    pub pins: Arc<PinRegistry>,
    pub stats: Arc<NodeStats>,
}

pub(super) type QueryResult<Q> = Result<<Q as SiblingRpc>::Response, AdminError>;

pub(super) trait NodeQuery: SiblingRpc {
    fn execute(self, reader: Arc<NodeReader>) -> impl Future<Output = QueryResult<Self>> + Send;
}

/// Executes `query` concurrently on this node and its siblings.
pub(super) async fn query_all_nodes<Q: NodeQuery>(
    reader: &Arc<NodeReader>,
    query: Q,
) -> Result<NodeResponses<Q::Response>, AdminError> {
    let sibling_calls = reader.cluster.query_siblings(&query);
    let (siblings, own) = tokio::join!(sibling_calls, query.execute(reader.clone()));
    Ok(siblings.with_response(&reader.cluster.name, own?))
}
