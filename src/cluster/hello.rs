//! The request and response of a health check.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::rpc::{RpcEncoding, SiblingRpc};
use super::wire;
use crate::upstream::LinkReport;

/// A node's response to a health check.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct HelloMessage {
    pub name: String,
    /// A random id, generated at process start.
    pub instance: u64,
    /// Bytes of capacity that the node offers to units.
    pub unit_capacity: u64,
    pub capacity: u64,
    /// Bytes that the file system can provide, if less than `capacity`.
    pub disk: Option<u64>,
    pub stored: u64,
    /// The planning window number and digest of the node's current placement plan.
    pub window: u64,
    pub digest: u64,
    /// The settings that all nodes should share, by key.
    pub settings: BTreeMap<String, String>,
    pub moves_pending: u64,
    /// Digest of the purges and pins that the node has applied.
    pub admin_log: u64,
    /// Digest of the node's warm lists.
    pub warm_lists: u64,
    pub draining: bool,
    /// The node is shutting down.
    pub leaving: bool,
    /// Byte totals across restarts, so that cluster totals include the node while it is down.
    pub delivered_bytes: u64,
    pub origin_bytes: u64,
    /// The node's measurements of its origin links.
    pub links: Vec<LinkReport>,
}

impl HelloMessage {
    /// The keys of the shared settings whose values differ in `other`.
    pub fn find_different_settings<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a str> {
        let differs = |(key, local_value): &(&String, &String)| {
            other.settings.get(*key).is_some_and(|other_value| other_value != *local_value)
        };
        self.settings.iter().filter(differs).map(|(key, _)| key.as_str())
    }

    /// Whether `other` has the same placement plan; `None` if the planning window numbers differ.
    pub fn has_same_plan(&self, other: &Self) -> Option<bool> {
        (self.window == other.window).then_some(self.digest == other.digest)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct HelloRequest {
    /// The id of an instance that started, drained or is stopping. The receiver health-checks it.
    pub changed: Option<u64>,
}

impl SiblingRpc for HelloRequest {
    type Response = HelloMessage;

    const ROUTE: &str = wire::HELLO;
    const ENCODING: RpcEncoding = RpcEncoding::Json;
    const MAX_RESPONSE_BYTES: usize = wire::MAX_SMALL_MESSAGE_BYTES;
}
