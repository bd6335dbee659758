//! Several nodes configured as peers.

use std::ops::Deref;

use serde::Deserialize;

use super::{LinkState, Node, Port, Setup, TcpRelay, wait_until};

/// Nodes named `a`, `b`, …, each configured with the full peer list, including itself.
pub struct Cluster {
    nodes: Vec<Node>,
    /// The relays, indexed as `relays[from][to]`; empty unless started by `with_relays`.
    relays: Vec<Vec<TcpRelay>>,
}

impl Cluster {
    /// Starts `count` nodes with the same `setup`.
    pub fn start(count: usize, setup: &Setup) -> Self {
        Self::from_setups(vec![setup.clone(); count])
    }

    /// Starts one node for each element of `setups`.
    pub fn from_setups(setups: Vec<Setup>) -> Self {
        Self::spawn_nodes(setups, false).await_first_plan()
    }

    /// Like [`Self::from_setups`], with a relay for each direction between two nodes.
    pub fn with_relays(setups: Vec<Setup>) -> Self {
        Self::spawn_nodes(setups, true).await_first_plan()
    }

    /// Starts the nodes and waits for readiness, but not for the cluster to form.
    pub fn spawn_nodes(setups: Vec<Setup>, relayed: bool) -> Self {
        let ports: Vec<Port> = setups.iter().map(|_| Port::reserve()).collect();
        let row = |_| ports.iter().map(|port| TcpRelay::start(port.address())).collect();
        let relays: Vec<Vec<TcpRelay>> =
            if relayed { ports.iter().map(row).collect() } else { Vec::new() };
        let direct: Vec<String> = ports.iter().map(Port::url).collect();
        let mut nodes = Vec::new();
        for (index, (setup, port)) in setups.into_iter().zip(ports).enumerate() {
            let mut setup = setup.flag("--node", char::from(b'a' + index as u8));
            let peers = match relays.get(index) {
                Some(row) => row.iter().map(TcpRelay::url).collect(),
                None => direct.clone(),
            };
            if peers.len() > 1 {
                setup = peers.iter().fold(setup.with_secret(), |setup, url| setup.peer(url));
            }
            nodes.push(Node::new(setup, port));
        }
        nodes.iter().for_each(Node::spawn);
        nodes.iter().for_each(Node::await_ready);
        Self { nodes, relays }
    }

    fn await_first_plan(self) -> Self {
        self.await_membership();
        // Each node closes a planning window when it joins the cluster.
        wait_until("the first plan is adopted", || {
            let windows: Vec<f64> =
                self.iter().map(|node| node.get_metric("closer_window")).collect();
            windows.iter().all(|window| *window > 0.0 && *window == windows[0])
        });
        self
    }

    /// Waits until each running node reports exactly the other running nodes as alive.
    #[track_caller]
    pub fn await_membership(&self) {
        let siblings = self.running_nodes().count() as u64 - 1;
        for node in self.running_nodes() {
            node.await_metric("closer_siblings_alive", siblings);
        }
    }

    /// Returns the nodes for which [`Node::is_running`] is true.
    pub fn running_nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_running())
    }

    /// The relay for connections from node `from` to node `to`.
    pub fn relay(&self, from: usize, to: usize) -> &TcpRelay {
        &self.relays[from][to]
    }

    /// Sets both directions between `node` and every other node to `link`.
    pub fn set_links(&self, node: usize, link: LinkState) {
        for other in (0..self.nodes.len()).filter(|other| *other != node) {
            self.relay(node, other).set_link(link);
            self.relay(other, node).set_link(link);
        }
    }

    /// Calls [`Node::await_fills`] on every running node.
    #[track_caller]
    pub fn await_fills(&self) {
        for node in self.running_nodes() {
            node.await_fills();
        }
    }

    /// Waits for in-flight fills, closes the planning window, and waits for the new plan's moves.
    #[track_caller]
    pub fn replan(&self) {
        self.await_fills();
        self.running_nodes().next().unwrap().close_window();
        wait_until("all moves are done", || self.sum_metric("closer_moves_pending") == 0.0);
        self.await_fills();
    }

    /// Fails the test unless all running nodes report the same plan digest.
    #[track_caller]
    pub fn assert_same_plan(&self) {
        let digests: Vec<String> =
            self.running_nodes().map(|node| node.get_placement().digest).collect();
        assert!(digests.iter().all(|digest| *digest == digests[0]), "digests differ: {digests:?}");
    }

    /// The sum of the metric `selector` over the running nodes.
    #[track_caller]
    pub fn sum_metric(&self, selector: &str) -> f64 {
        self.running_nodes().map(|node| node.get_metric(selector)).sum()
    }
}

impl Deref for Cluster {
    type Target = [Node];

    fn deref(&self) -> &[Node] {
        &self.nodes
    }
}

/// The `/admin/placement` response, with the fields that users' scripts may rely on.
#[derive(Debug, Deserialize)]
pub struct PlacementReport {
    /// The name of the responding node.
    pub node: String,
    /// The sequence number of the planning window.
    pub window: u64,
    /// The digest of the placement plan, which is equal on nodes that adopted the same plan.
    pub digest: String,
    /// The cluster members known to the responding node.
    pub nodes: Vec<PlacementNode>,
    /// The units, in descending order of popularity.
    pub units: Vec<PlacedUnit>,
}

/// A node in [`PlacementReport`].
#[derive(Debug, Deserialize)]
pub struct PlacementNode {
    /// The node name, from `--node`.
    pub name: String,
    /// Whether the node passes health checks.
    pub alive: bool,
    /// The node's cache capacity in bytes, from `--capacity`.
    pub capacity_bytes: u64,
    /// The total size in bytes of the units that the placement plan assigns to the node.
    pub planned_bytes: u64,
    /// The shared settings that differ from those of the responding node.
    pub different_settings: Vec<String>,
}

/// A unit in [`PlacementReport`].
#[derive(Debug, Deserialize)]
pub struct PlacedUnit {
    /// The unit id, which begins with the manifest or object path.
    pub id: String,
    /// The unit's size in bytes.
    pub size_bytes: u64,
    /// The cluster-wide popularity estimate.
    pub popularity: f64,
    /// The names of the nodes to which the placement plan assigns the unit.
    pub nodes: Vec<String>,
    /// Whether the responding node has the unit cached.
    pub held: bool,
}

impl PlacementReport {
    /// The first unit whose id begins with `prefix`.
    pub fn find_unit(&self, prefix: &str) -> Option<&PlacedUnit> {
        self.units.iter().find(|unit| unit.id.starts_with(prefix))
    }

    /// The number of planned copies of the first unit whose id begins with `prefix`.
    pub fn count_copies(&self, prefix: &str) -> usize {
        self.find_unit(prefix).map_or(0, |unit| unit.nodes.len())
    }
}
