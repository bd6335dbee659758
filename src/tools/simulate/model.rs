//! The inputs of a simulation: requests, the cluster, and the choice of policy.

use std::sync::Arc;

use clap::ValueEnum;
use serde::Serialize;

use super::window::WindowLength;
use crate::placement::{DEFAULT_ORIGIN_DELAY, DEFAULT_SIBLING_DELAY, Node};
use crate::policy::{
    ClusterMember, DEFAULT_ALPHA, DEFAULT_START_WEIGHT, PlaybackStep, SegmentPosition, Unit,
};
use crate::util::quantity::format_size;

/// The default unit size in bytes, used if the input specifies none.
pub(super) const DEFAULT_UNIT_BYTES: u64 = 15_000_000;

/// One viewer request. If `position` is `None`, a `Start` step is one view of one unit, and any
/// other step is a request for a small object such as a manifest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SimulatedRequest {
    /// The unit that `PolicyEngine` caches: the opening (id `position.rendition`) for an opening
    /// segment, and otherwise `object`. Its `origin` indexes [`ClusterSetup::delays`].
    pub unit: Unit,
    /// The object served, which baselines cache: one segment, or `unit` if `position` is `None`.
    pub object: Unit,
    pub position: Option<SegmentPosition>,
    pub step: PlaybackStep,
    /// The node index, modulo the number of nodes.
    pub node: i64,
    /// The request time in seconds.
    pub time: f64,
}

impl SimulatedRequest {
    /// A session that consists of a single start request for `unit`.
    pub fn from_view(unit: Unit, node: i64, time: f64) -> Self {
        Self { unit, object: unit, position: None, step: PlaybackStep::Start, node, time }
    }

    /// Returns this request with `position` and `step` set.
    pub fn with_position(self, position: SegmentPosition, step: PlaybackStep) -> Self {
        Self { position: Some(position), step, ..self }
    }
}

/// The sibling delay (the paper's `d`) and the origin delay (`D`), in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LinkDelays {
    pub sibling: f64,
    pub origin: f64,
}

impl Default for LinkDelays {
    fn default() -> Self {
        Self { sibling: DEFAULT_SIBLING_DELAY, origin: DEFAULT_ORIGIN_DELAY }
    }
}

/// The configuration of a simulated cluster.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ClusterSetup {
    /// The capacity of each node in bytes. Non-empty.
    pub capacities: Vec<u64>,
    pub window: WindowLength,
    /// The sibling and origin delays, by origin index. Must not be empty.
    pub delays: Vec<LinkDelays>,
    pub alpha: f64,
    pub start_weight: f64,
    /// Whether nodes that run `PolicyEngine` prefetch openings and read ahead.
    pub prefetch: bool,
    /// Whether nodes that run `PolicyEngine` lose capacity to storage overhead, as real nodes do.
    pub on_disk: bool,
}

impl ClusterSetup {
    /// Creates `nodes` nodes of `capacity` bytes each, with the paper's default settings.
    pub fn new(nodes: usize, capacity: u64) -> Self {
        Self {
            capacities: vec![capacity; nodes],
            window: WindowLength::default(),
            delays: vec![LinkDelays::default()],
            alpha: DEFAULT_ALPHA,
            start_weight: DEFAULT_START_WEIGHT,
            prefetch: true,
            on_disk: false,
        }
    }

    pub(super) fn format_nodes(&self) -> String {
        let sizes: Vec<_> = self.capacities.iter().map(|&bytes| format_size(bytes)).collect();
        match self.capacities.iter().all(|&bytes| bytes == self.capacities[0]) {
            true if sizes.len() == 1 => format!("1 node of {}", sizes[0]),
            true => format!("{} nodes of {}", sizes.len(), sizes[0]),
            false => format!("nodes of {}", sizes.join(", ")),
        }
    }

    pub(super) fn get_delays(&self, unit: Unit) -> LinkDelays {
        self.delays[usize::from(unit.origin) % self.delays.len()]
    }

    pub(super) fn build_members(&self) -> Vec<ClusterMember> {
        let member = |(index, &capacity)| ClusterMember { name: format_node_name(index), capacity };
        self.capacities.iter().enumerate().map(member).collect()
    }
}

/// The default name of the node at `index`.
pub(crate) fn format_node_name(index: usize) -> Arc<str> {
    format!("node-{}", index + 1).into()
}

/// One node for each of `capacities`, named by [`format_node_name`].
pub(super) fn build_nodes(capacities: &[u64]) -> Vec<Node> {
    let node = |(index, &bytes)| Node::new(&format_node_name(index), bytes);
    capacities.iter().enumerate().map(node).collect()
}

/// A policy that can be simulated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum SimulatedPolicy {
    /// The server's default
    Adaptive,
    /// CLoSER as published: stores change only when a window closes
    Paper,
    /// The paper's Phase I alone: every node caches the same units, with no sibling requests
    PaperNoSharing,
    /// Each node runs LRU alone
    Lru,
    /// Each node runs LRU and fetches a miss from any sibling that has it
    LruSiblings,
    /// One owner per unit, with LRU there
    Hash,
    /// As hash, and one sibling fetch in ten is cached in a ninth of the capacity
    HashHot,
    /// Each window, a node caches its most recently requested units; siblings share
    LruWindowed,
    /// Each window, a node caches the cluster's most viewed units; siblings share
    LfuWindowed,
    /// One owner per object, with S3-FIFO there
    #[value(name = "s3-fifo")]
    #[serde(rename = "s3-fifo")]
    S3Fifo,
    /// One owner per object, with SIEVE there
    Sieve,
    /// As hash, but an object is cached only at its second request
    HashMinUses,
}

impl SimulatedPolicy {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}
