//! `/admin/tail`: the requests that have completed on any node since a listener's last poll.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::fields::RequestFields;
use super::query::{NodeQuery, QueryResult, query_all_nodes};
use super::{AdminError, NodeReader};
use crate::cluster::rpc::{RpcEncoding, SiblingRpc};
use crate::cluster::wire;
use crate::stats::{LoggedRequest, QueuedRequests, TailFilter};
use crate::util::random;

const MAX_PATTERN_BYTES: usize = 256;
/// The approximate size limit of one response. Excess requests are dropped and counted in `lost`.
const MAX_BATCH_BYTES: usize = 6 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct TailBatch {
    /// The listener id that the client must send in its next poll.
    pub listener: u64,
    /// The completed requests, sorted by arrival time.
    pub requests: Vec<Arc<LoggedRequest>>,
    pub lost: u64,
    /// The nodes on which this poll registered the listener.
    pub began: Vec<String>,
    pub unreached: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct TailRequest {
    listener: u64,
    filter: TailFilter,
}

impl SiblingRpc for TailRequest {
    type Response = QueuedRequests;

    const ROUTE: &str = wire::TAIL;
    const ENCODING: RpcEncoding = RpcEncoding::Json;
    /// A short timeout, since the other nodes' queues grow while this RPC is pending.
    const TIMEOUT: Duration = Duration::from_secs(1);
}

impl NodeQuery for TailRequest {
    async fn execute(self, reader: Arc<NodeReader>) -> QueryResult<Self> {
        if self.filter.pattern.len() > MAX_PATTERN_BYTES {
            return Err(AdminError::bad_request(format!(
                "match must have at most {MAX_PATTERN_BYTES} bytes"
            )));
        }
        let drained = reader.stats.tail.drain_queue(self.listener, self.filter, Instant::now());
        drained.map_err(|error| AdminError::new(StatusCode::TOO_MANY_REQUESTS, error.to_string()))
    }
}

pub(super) async fn get_tail(
    State(reader): State<Arc<NodeReader>>,
    fields: RequestFields,
) -> Result<Json<TailBatch>, AdminError> {
    fields.reject_unknown_fields(&["listener", "match", "misses"])?;
    // Limit the id to 53 bits, the integer precision of a JavaScript number.
    let listener = fields.get_u64("listener")?.unwrap_or_else(|| random::generate_id() >> 11);
    let pattern = super::names::percent_encode(fields.get_string("match")?.unwrap_or_default());
    let filter = TailFilter { pattern, misses: fields.get_bool("misses")? };
    let responses = query_all_nodes(&reader, TailRequest { listener, filter }).await?;
    let (requests, began, unreached) = (Vec::new(), Vec::new(), responses.unreached);
    let mut batch = TailBatch { listener, requests, lost: 0, began, unreached };
    for (node, QueuedRequests { requests, lost, is_new }) in responses.by_node {
        batch.requests.extend(requests);
        batch.lost = batch.lost.saturating_add(lost);
        batch.began.extend(is_new.then_some(node));
    }
    batch.requests.sort_by(|a, b| a.time.cmp(&b.time));
    let (count, mut total_bytes) = (batch.requests.len(), 0);
    batch.requests.retain(|request| {
        total_bytes += request.estimate_bytes();
        total_bytes <= MAX_BATCH_BYTES
    });
    batch.lost = batch.lost.saturating_add((count - batch.requests.len()) as u64);
    Ok(Json(batch))
}
