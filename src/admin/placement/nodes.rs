//! The status of each cluster member, from this node's health checks.

use serde::{Deserialize, Serialize};

use crate::cluster::{Cluster, HelloMessage, PeerState};
use crate::policy::Plan;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct MemberStatus {
    pub name: String,
    url: Option<String>,
    alive: bool,
    /// The reason that the node is down; `None` if it is alive.
    pub problem: Option<String>,
    pub draining: bool,
    pub capacity_bytes: u64,
    /// Bytes that the file system can provide, if less than `capacity_bytes`.
    pub disk_bytes: Option<u64>,
    pub planned_bytes: u64,
    pub stored_bytes: u64,
    /// Whether the node's placement plan equals this node's; null if it is down or windows differ.
    pub agrees: Option<bool>,
    pub different_settings: Vec<String>,
    pub moves_pending: u64,
}

pub(super) fn list_members(
    cluster: &Cluster,
    own: &HelloMessage,
    plan: Option<&Plan>,
) -> Vec<MemberStatus> {
    let known = |hello: &HelloMessage, alive: bool| MemberStatus {
        name: hello.name.clone(),
        alive,
        draining: hello.draining,
        capacity_bytes: hello.capacity,
        disk_bytes: hello.disk,
        planned_bytes: plan
            .and_then(|plan| plan.nodes().iter().find(|node| node.name == hello.name))
            .map_or(0, |node| node.planned_bytes),
        stored_bytes: hello.stored,
        agrees: own.has_same_plan(hello).filter(|_| alive),
        different_settings: own.find_different_settings(hello).map(str::to_owned).collect(),
        moves_pending: hello.moves_pending,
        ..MemberStatus::default()
    };
    let mut nodes = vec![known(own, true)];
    for peer in cluster.peers().iter() {
        let health = peer.health();
        let problem = match health.state {
            PeerState::Local => continue,
            PeerState::Alive => None,
            PeerState::Unchecked => Some("it has not been checked yet".to_owned()),
            PeerState::Down(reason) => Some(reason),
        };
        let name = cluster.get_peer_name(peer);
        let node = match health.hello {
            Some(hello) if hello.name == name => known(&hello, problem.is_none()),
            _ => MemberStatus { name, ..MemberStatus::default() },
        };
        nodes.push(MemberStatus { url: Some(peer.url.to_string()), problem, ..node });
    }
    // For a sibling with several addresses, prefer one that is alive.
    nodes.sort_by(|a, b| (&a.name, !a.alive).cmp(&(&b.name, !b.alive)));
    nodes.dedup_by(|a, b| a.name == b.name);
    nodes
}
