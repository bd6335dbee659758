//! Each node's current cache contents, which may be newer than those in the placement plan.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::sync::Arc;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::{AdminError, map, pinned, run_blocking_task};
use crate::admin::NodeReader;
use crate::admin::query::{NodeQuery, QueryResult};
use crate::catalog::FULL_SPAN;
use crate::cluster::rpc::{NodeResponses, RpcEncoding, SiblingRpc};
use crate::cluster::{HelloMessage, wire};
use crate::http::{Key, MissCause};
use crate::metrics::{ByteSource, OriginStats};
use crate::policy::UnitId;
use crate::stats::{self, TrafficSample};
use crate::util::clock;

/// The maximum number of unit ids per request, chosen to fit `wire::MAX_SMALL_MESSAGE_BYTES`.
pub(super) const MAX_UNITS: usize = 1000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::admin) struct NodeStatusRequest {
    pub units: Vec<UnitId>,
    pub object: Option<Key>,
    /// If set, requests the node's summary with its `MapRow` over this number of units.
    pub map_of: Option<usize>,
}

#[derive(Default, Serialize, Deserialize)]
pub(in crate::admin) struct NodeStatus {
    /// The requested `units` that the node has cached.
    cached: Vec<UnitId>,
    pub(super) copy: Option<ObjectCopy>,
    /// Whether the origin's latest response for the object could not be reused for other requests.
    pub(super) is_unshareable: bool,
    /// The recurring miss cause on this node: the string form of a [`crate::http::MissCause`].
    pub(super) miss: Option<String>,
    pub(super) summary: Option<NodeSummary>,
    /// Request statistics per origin; empty unless `map_of` was set.
    pub(super) origins: BTreeMap<String, OriginStats>,
}

impl SiblingRpc for NodeStatusRequest {
    type Response = NodeStatus;

    const ROUTE: &str = wire::NODE_STATUS;
    const ENCODING: RpcEncoding = RpcEncoding::Json;
    const MAX_RESPONSE_BYTES: usize = wire::MAX_SMALL_MESSAGE_BYTES;
}

/// The state of an object in one node's store.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ObjectCopy {
    size_bytes: u64,
    whole: bool,
    /// Remaining TTL of a complete copy. Zero if the copy must be revalidated first.
    fresh_seconds: Option<u64>,
}

impl ObjectCopy {
    /// Returns the miss cause of the next request for the whole object, given its `copies`.
    pub fn predict_miss<'a>(copies: impl Iterator<Item = &'a Self>) -> Option<MissCause> {
        match copies.map(|copy| copy.fresh_seconds).max() {
            None => Some(MissCause::Cold),
            Some(None) => Some(MissCause::Partial),
            Some(Some(0)) => Some(MissCause::Expired),
            Some(Some(_)) => None,
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct NodeSummary {
    version: String,
    units_held: usize,
    pub traffic: NodeTraffic,
    map: map::MapRow,
}

/// Traffic totals across all restarts of a node with the same data directory.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct NodeTraffic {
    /// The number of playback starts, keyed by `ByteSource` label.
    pub starts: BTreeMap<String, u64>,
    /// The sum of the playback start delays of all `starts`, in seconds.
    pub delay_seconds: f64,
    pub delivered_bytes: u64,
    /// Bytes fetched from the origin for any purpose, each counted once.
    pub origin_bytes: u64,
}

impl From<TrafficSample> for NodeTraffic {
    fn from(
        TrafficSample { starts, delay_micros, delivered_bytes, origin_bytes, .. }: TrafficSample,
    ) -> Self {
        let starts = ByteSource::ALL.map(|source| (source.label().into(), starts[source as usize]));
        let delay_seconds = delay_micros as f64 / 1e6;
        Self { starts: starts.into(), delay_seconds, delivered_bytes, origin_bytes }
    }
}

impl From<&HelloMessage> for NodeTraffic {
    fn from(&HelloMessage { delivered_bytes, origin_bytes, .. }: &HelloMessage) -> Self {
        Self { delivered_bytes, origin_bytes, ..Self::default() }
    }
}

impl<'a> Sum<&'a Self> for NodeTraffic {
    fn sum<I: Iterator<Item = &'a Self>>(nodes: I) -> Self {
        let mut sum = Self::default();
        for node in nodes {
            for (source, count) in &node.starts {
                let starts = sum.starts.entry(source.clone()).or_default();
                *starts = starts.saturating_add(*count);
            }
            sum.delay_seconds += node.delay_seconds;
            sum.delivered_bytes = sum.delivered_bytes.saturating_add(node.delivered_bytes);
            sum.origin_bytes = sum.origin_bytes.saturating_add(node.origin_bytes);
        }
        sum
    }
}

/// Queries this node and its live siblings. Siblings that are down are omitted from `unreached`.
pub(super) async fn collect_statuses(
    reader: &Arc<NodeReader>,
    request: NodeStatusRequest,
) -> Result<NodeResponses<NodeStatus>, AdminError> {
    let (siblings, own) =
        tokio::join!(reader.cluster.broadcast_rpc(&request), request.execute(reader.clone()));
    let mut by_node = BTreeMap::from([(reader.cluster.name.to_string(), own?)]);
    let mut unreached = Vec::new();
    for (name, response) in siblings {
        match response {
            Ok(status) => drop(by_node.insert(name, status)),
            Err(_) => unreached.push(name),
        }
    }
    Ok(NodeResponses { by_node, unreached })
}

impl NodeResponses<NodeStatus> {
    pub(super) fn list_holders(&self, id: UnitId) -> Vec<String> {
        let holders = self.by_node.iter().filter(|(_, status)| status.cached.contains(&id));
        holders.map(|(name, _)| name.clone()).collect()
    }
}

impl NodeQuery for NodeStatusRequest {
    async fn execute(self, reader: Arc<NodeReader>) -> QueryResult<Self> {
        run_blocking_task(move || build_node_status(&reader, self)).await
    }
}

fn build_node_status(
    reader: &NodeReader,
    NodeStatusRequest { mut units, object, map_of }: NodeStatusRequest,
) -> NodeStatus {
    units.truncate(MAX_UNITS);
    let pinned = pinned::list_pinned_units(&reader.pins, &reader.coordinator.titles);
    units.retain(|id| pinned.contains_key(id) || reader.coordinator.is_cached(*id));
    NodeStatus {
        cached: units,
        copy: object.and_then(|key| get_object_copy(reader, key)),
        is_unshareable: object.is_some_and(|key| reader.cache.is_unshareable(key)),
        miss: object.and_then(|key| Some(reader.cache.get_miss_cause(key)?.label().to_owned())),
        origins: map_of.map(|_| reader.metrics.routes.collect_origin_stats()).unwrap_or_default(),
        summary: map_of.map(|count| build_node_summary(reader, count, pinned.into_keys())),
    }
}

fn get_object_copy(reader: &NodeReader, key: Key) -> Option<ObjectCopy> {
    let (_, size_bytes) = reader.store.get_name_and_length(key)?;
    let fresh_period = reader.store.get_fresh_period(key, &FULL_SPAN);
    let fresh_seconds =
        fresh_period.map(|fresh_period| fresh_period.end.saturating_sub(clock::now()) / 1000);
    Some(ObjectCopy { size_bytes, whole: fresh_seconds.is_some(), fresh_seconds })
}

fn build_node_summary(
    reader: &NodeReader,
    count: usize,
    pinned: impl Iterator<Item = UnitId>,
) -> NodeSummary {
    let cached: Vec<_> =
        reader.coordinator.list_cached_units().into_iter().map(|unit| unit.id).collect();
    let cached: HashSet<_> = pinned.chain(cached).collect();
    let row = |plan: Arc<_>| {
        map::build_row(&plan, &reader.cluster.name, &cached, &map::compute_column_edges(count))
    };
    NodeSummary {
        version: env!("CARGO_PKG_VERSION").into(),
        units_held: cached.len(),
        traffic: reader.stats.history.sample_metrics(&reader.metrics, stats::now_seconds()).into(),
        map: reader.coordinator.plan().map(row).unwrap_or_default(),
    }
}
