//! Replication of warm lists between nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::list::MAX_ENDED_LISTS;
use super::{MAX_LIST_BYTES, MAX_LISTS, WarmListSpec, WarmLists, WarmProgress};
use crate::cluster::anti_entropy::Replica;
use crate::cluster::rpc::{RpcEncoding, SiblingRpc};
use crate::cluster::{Cluster, Error, HelloMessage, Peer, wire};

/// Size limit of a message with a list, whose names may have grown by percent-encoding.
pub(crate) const MAX_MESSAGE_BYTES: usize = 4 * MAX_LIST_BYTES;
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// Requests one list that is missing from, or newer than, the given `(id, version)` pairs.
#[derive(Serialize, Deserialize)]
pub(crate) struct NewerListRequest(pub Vec<(u64, u64)>);

/// Requests the progress of one list, or of all lists if `None`.
#[derive(Serialize, Deserialize)]
pub(crate) struct ProgressRequest(pub Option<u64>);

impl SiblingRpc for WarmListSpec {
    type Response = ();

    const ROUTE: &str = wire::WARM_LIST;
    const ENCODING: RpcEncoding = RpcEncoding::Json;
    const RESPONSE_ENCODING: RpcEncoding = RpcEncoding::Postcard;
    const MAX_RESPONSE_BYTES: usize = wire::MAX_SMALL_MESSAGE_BYTES;
    const TIMEOUT: Duration = CALL_TIMEOUT;
}

impl SiblingRpc for NewerListRequest {
    type Response = Option<WarmListSpec>;

    const ROUTE: &str = wire::WARM_LISTS;
    const ENCODING: RpcEncoding = RpcEncoding::Json;
    const MAX_RESPONSE_BYTES: usize = MAX_MESSAGE_BYTES;
    const TIMEOUT: Duration = CALL_TIMEOUT;
}

impl SiblingRpc for ProgressRequest {
    type Response = Vec<WarmProgress>;

    const ROUTE: &str = wire::WARM_PROGRESS;
    const ENCODING: RpcEncoding = RpcEncoding::Json;
    const MAX_RESPONSE_BYTES: usize = MAX_LIST_BYTES;
}

/// Applies `spec` on this node, and sends it to the live siblings.
pub(crate) async fn broadcast_spec(lists: &Arc<WarmLists>, cluster: &Cluster, spec: WarmListSpec) {
    let sibling_calls = cluster.broadcast_rpc(&spec);
    lists.accept_spec(spec).await;
    sibling_calls.await;
}

impl Replica for WarmLists {
    const NAME: &str = "the warm lists";

    fn get_sibling_digest(hello: &HelloMessage) -> u64 {
        hello.warm_lists
    }

    fn check_in_sync(&self, hello: &HelloMessage) -> bool {
        [0, self.compute_digest()].contains(&hello.warm_lists)
    }

    async fn pull_from(
        self: &Arc<Self>,
        cluster: &Cluster,
        peer: &Peer,
        _: &HelloMessage,
    ) -> Result<(), Error> {
        for _ in 0..MAX_LISTS + MAX_ENDED_LISTS {
            let request = NewerListRequest(self.list_versions());
            let Some(spec) = cluster.send_rpc(peer, request).await? else { break };
            self.accept_spec(spec).await;
        }
        Ok(())
    }

    async fn wait_for_round(&self) {
        tokio::time::sleep(SYNC_INTERVAL).await;
    }
}

/// The progress of this node and of each sibling that responds, by name.
pub(crate) async fn collect_cluster_progress(
    lists: &Arc<WarmLists>,
    cluster: &Cluster,
    list_id: Option<u64>,
) -> BTreeMap<String, Vec<WarmProgress>> {
    let mut nodes = cluster.query_siblings(&ProgressRequest(list_id)).await.by_node;
    nodes.insert(cluster.name.to_string(), lists.collect_progress(list_id));
    nodes
}
