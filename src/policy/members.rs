//! The live nodes, and the latest view count of each.

use std::sync::Arc;

use super::message::ViewProgress;
use super::plan::Plan;
use crate::placement::{self, MAX_NODES, Node, NodeSet};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ClusterMember {
    pub name: Arc<str>,
    /// Capacity for units, in bytes.
    pub capacity: u64,
}

/// A sibling to send a request to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sibling {
    pub name: Arc<str>,
    /// The sibling's index in the list last passed to `set_members`, if it had no duplicate names.
    pub index: usize,
}

/// The cumulative number of views that a sibling has reported for its own viewers.
#[derive(Clone, Copy, Default)]
struct ViewCount {
    latest: Option<u64>,
    reported: u64,
}

#[derive(Default)]
pub(super) struct ClusterMembers {
    names: Vec<Arc<str>>,
    nodes: Vec<Node>,
    counts: Vec<ViewCount>,
    own_index: usize,
    /// For each of the plan's nodes, its member index, or `None` if it is down.
    planned: Vec<Option<usize>>,
    /// Whether each node has the same index in the placement plan and the member list (typical).
    same_order: bool,
}

impl ClusterMembers {
    pub fn new(name: &str, capacity: u64) -> Self {
        let (names, nodes) = (vec![name.into()], vec![Node::new(name, capacity)]);
        Self {
            names,
            nodes,
            counts: vec![ViewCount::default()],
            same_order: true,
            ..Self::default()
        }
    }

    /// Replaces the members, ignoring any beyond [`MAX_NODES`]. Returns whether they changed.
    pub fn set_members(&mut self, members: &[ClusterMember], own_capacity: u64) -> bool {
        let own =
            ClusterMember { name: self.names[self.own_index].clone(), capacity: own_capacity };
        let (mut names, mut nodes) = (Vec::new(), Vec::new());
        for member in members.iter().chain([&own]) {
            let reserved_count = usize::from(member.name != own.name && !names.contains(&own.name));
            if !names.contains(&member.name) && names.len() + reserved_count < MAX_NODES {
                names.push(member.name.clone());
                nodes.push(Node::new(&member.name, member.capacity));
            }
        }
        if nodes == self.nodes {
            return false;
        }
        let count = |node: &Node| self.find(node.key).map(|at| self.counts[at]).unwrap_or_default();
        self.counts = nodes.iter().map(count).collect();
        self.own_index = names.iter().position(|name| *name == own.name).unwrap_or(0);
        (self.names, self.nodes) = (names, nodes);
        true
    }

    /// Maps each node index of `plan` to its member index.
    pub fn map_plan_nodes(&mut self, plan: Option<&Plan>) {
        let nodes = plan.map_or(&[][..], Plan::nodes);
        self.planned = nodes.iter().map(|node| self.find(node.progress.node)).collect();
        self.same_order = self.planned.iter().zip(0..).all(|(&member, node)| member == Some(node));
    }

    /// Maps the plan indices in `planned` to member indices, omitting nodes that are down.
    pub fn to_live_members(&self, planned: NodeSet) -> NodeSet {
        if self.same_order {
            return planned;
        }
        planned.iter().filter_map(|node| *self.planned.get(node)?).collect()
    }

    /// The first member of `candidates` in the rendezvous order of `key`.
    pub fn select_first_member(&self, key: u64, candidates: NodeSet) -> Option<usize> {
        placement::select_rendezvous_node(key, &self.nodes, candidates.iter())
    }

    pub fn find_home(&self, key: u64) -> usize {
        placement::home(key, &self.nodes).unwrap_or(self.own_index)
    }

    /// Returns the count of new views in `progress`. Messages may be lost, repeated or reordered.
    pub fn apply_progress(&mut self, progress: ViewProgress) -> u64 {
        let Some(member) = self.find(progress.node).filter(|&at| at != self.own_index) else {
            return 0;
        };
        let latest = self.counts[member].latest.get_or_insert(progress.views);
        let new_views = progress.views.saturating_sub(*latest);
        *latest += new_views;
        new_views
    }

    /// Records a report's view count. Reports are ordered, so a lower count means a node restart.
    pub fn record_report(&mut self, progress: ViewProgress) {
        if let Some(member) = self.find(progress.node) {
            let count = &mut self.counts[member];
            if progress.views < count.reported {
                count.latest = Some(progress.views);
            }
            count.reported = progress.views;
        }
    }

    fn find(&self, key: u64) -> Option<usize> {
        self.nodes.iter().position(|node| node.key == key)
    }

    pub fn get_sibling(&self, index: usize) -> Sibling {
        Sibling { name: self.names[index].clone(), index }
    }

    pub fn own_index(&self) -> usize {
        self.own_index
    }

    pub fn own_key(&self) -> u64 {
        self.nodes[self.own_index].key
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn capacity(&self) -> f64 {
        self.nodes.iter().map(|node| node.capacity as f64).sum()
    }
}
