//! Response bodies of the mutating admin routes. The admin commands deserialize the same types.

use serde::{Deserialize, Serialize};

#[derive(Serialize)]
pub(super) struct ReplanResponse {
    pub window: u64,
    pub digest: String,
    /// Live siblings that did not confirm the new placement plan.
    pub unreached: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PurgeResponse {
    /// The number of purged objects, summed over all nodes.
    pub objects: usize,
    pub nodes: Vec<NodePurgeResult>,
    pub unreached: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct NodePurgeResult {
    pub name: String,
    pub objects: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WarmResponse {
    pub title: String,
    pub hold_seconds: f64,
    pub nodes: Vec<NodeWarmResult>,
    pub unreached: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct NodeWarmResult {
    pub name: String,
    pub units: usize,
    pub bytes: u64,
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WarmListsResponse {
    pub lists: Vec<WarmList>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WarmList {
    /// The list's id.
    pub list: String,
    pub titles: usize,
    pub whole: bool,
    pub renditions: Vec<String>,
    pub between: Option<String>,
    pub seconds_left: u64,
    pub nodes: Vec<WarmListNode>,
    /// The titles that failed to warm; empty unless the request specified this list.
    pub failures: Vec<WarmFailure>,
    pub unreached: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WarmListNode {
    pub name: String,
    /// The number of warmed titles. `failed` is also a title count.
    pub done: usize,
    pub failed: usize,
    /// The bytes reserved by the list, including `bytes_to_fetch`.
    pub bytes: u64,
    pub bytes_to_fetch: u64,
    /// Whether titles are pending while the current time is outside the list's `between` range.
    pub waiting: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WarmFailure {
    pub title: String,
    pub node: String,
    pub error: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct DrainResponse {
    pub drained: bool,
    /// The number of units that are assigned to other nodes but cached only on this node.
    pub units_left: usize,
}
