//! Nodes that run the server's [`PolicyEngine`].
//!
//! They share only the messages that real nodes exchange: hints, estimates, gossip and reports.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::cache_cluster::{BytesBySource, CacheCluster, ServedFrom, WindowCosts};
use super::{ClusterSetup, SimulatedRequest};
use crate::policy::{
    AdmissionDecision, LaterSegment, Move, PlaybackStep, PolicyEngine, PolicyKind, PolicyReport,
    PolicySettings, RequestPurpose, RouteSource, Sibling, SiblingEstimate, Unit, compute_plan,
};

pub(super) struct SimulatedCluster {
    pub nodes: Vec<Mutex<PolicyEngine>>,
    window: u64,
    /// The nodes' reports from the last planning window.
    reports: Vec<PolicyReport>,
}

impl SimulatedCluster {
    pub fn new(setup: &ClusterSetup, kind: PolicyKind) -> Self {
        let members = setup.build_members();
        let fixed = |seconds| Duration::try_from_secs_f64(seconds).ok();
        let nodes = members.iter().map(|member| {
            let mut node = PolicyEngine::new(PolicySettings {
                sibling_delay: fixed(setup.delays[0].sibling),
                origin_delays: setup.delays.iter().map(|delay| fixed(delay.origin)).collect(),
                start_weight: setup.start_weight,
                ..PolicySettings::new(kind, &member.name, member.capacity)
            });
            node.set_members(&members);
            Mutex::new(node)
        });
        Self { nodes: nodes.collect(), window: 0, reports: Vec::new() }
    }

    pub fn node_mut(&mut self, index: usize) -> &mut PolicyEngine {
        self.nodes[index].get_mut()
    }

    /// Delivers the gossip that is piggybacked on each request to a sibling.
    fn send_gossip(&mut self, from: usize, to: &Sibling) {
        let gossip = self.node_mut(from).take_gossip(&to.name);
        self.node_mut(to.index).apply_gossip(&gossip);
    }

    /// Simulates a request to sibling `to`. Returns its view counts, and whether it caches `unit`.
    fn send_request(
        &mut self,
        from: usize,
        to: &Sibling,
        unit: Unit,
        purpose: RequestPurpose,
    ) -> (SiblingEstimate, bool) {
        self.send_gossip(from, to);
        let hint = self.node_mut(from).build_hint(purpose);
        let sibling = self.node_mut(to.index);
        (sibling.record_sibling_request(unit, hint), sibling.is_cached(unit.id))
    }

    /// Serves a request for a standalone unit, or for one segment of an opening.
    fn serve_unit(&mut self, node: usize, request: &SimulatedRequest) -> ServedFrom {
        let unit = request.unit;
        let is_view = request.position.is_none_or(|segment| segment.position == 0);
        if is_view {
            self.node_mut(node).record_view(unit);
        }
        if self.node_mut(node).is_cached(unit.id) {
            return ServedFrom::Store;
        }
        let purpose = if is_view { RequestPurpose::View } else { RequestPurpose::Other };
        let (served, estimate) = self.fetch_unit(node, unit, purpose);
        if is_view {
            _ = self.node_mut(node).admit_unit(unit, estimate);
        }
        served
    }

    fn fetch_unit(
        &mut self,
        node: usize,
        unit: Unit,
        purpose: RequestPurpose,
    ) -> (ServedFrom, Option<SiblingEstimate>) {
        let route = self.node_mut(node).route_unit(unit.id);
        for sibling in &route.if_held {
            if let (estimate, true) = self.send_request(node, sibling, unit, purpose) {
                return (ServedFrom::Sibling, Some(estimate));
            }
        }
        let RouteSource::Sibling(sibling) = route.source else { return (ServedFrom::Origin, None) };
        let (estimate, held) = self.send_request(node, &sibling, unit, purpose);
        if held {
            return (ServedFrom::Sibling, Some(estimate));
        }
        if purpose == RequestPurpose::View {
            _ = self.node_mut(sibling.index).admit_unit(unit, None);
        }
        (ServedFrom::Origin, Some(estimate))
    }

    /// A later segment is fetched through its home, and both nodes may admit it.
    fn serve_later_segment(
        &mut self,
        node: usize,
        segment: &LaterSegment,
        step: PlaybackStep,
    ) -> ServedFrom {
        if self.node_mut(node).is_cached(segment.unit.id) {
            return ServedFrom::Store;
        }
        let mut served = ServedFrom::Origin;
        if let RouteSource::Sibling(sibling) = self.node_mut(node).find_home(segment.home_key) {
            self.send_gossip(node, &sibling);
            let home = self.node_mut(sibling.index);
            home.record_sibling_segment_request(&segment.position, step);
            match home.is_cached(segment.unit.id) {
                true => served = ServedFrom::Sibling,
                false => _ = home.admit_segment(segment),
            }
        }
        _ = self.node_mut(node).admit_segment(segment);
        served
    }

    /// Returns the source of the transfer, or `None` if the move was rejected or had no source.
    fn execute_move(&mut self, node: usize, step: &Move) -> Option<ServedFrom> {
        if self.node_mut(node).begin_move(step.unit) == AdmissionDecision::Reject {
            return None;
        }
        let has_unit =
            |sibling| self.send_request(node, sibling, step.unit, RequestPurpose::Move).1;
        if step.if_held.iter().any(has_unit) {
            return Some(ServedFrom::Sibling);
        }
        if step.from_origin {
            return Some(ServedFrom::Origin);
        }
        self.node_mut(node).mark_copy_evicted(step.unit.id);
        None
    }
}

impl CacheCluster for SimulatedCluster {
    fn serve_request(&mut self, node: usize, request: &SimulatedRequest) -> ServedFrom {
        let Some(position) = request.position else { return self.serve_unit(node, request) };
        self.node_mut(node).record_media_request(&position, request.step);
        if position.is_in_opening() {
            return self.serve_unit(node, request);
        }
        let segment = LaterSegment { unit: request.unit, position, home_key: request.unit.id.0 };
        self.serve_later_segment(node, &segment, request.step)
    }

    fn close_window(&mut self) -> BytesBySource {
        self.window += 1;
        self.reports =
            self.nodes.iter().map(|node| PolicyEngine::close_window(node, self.window)).collect();
        // Every node would compute an identical plan, so compute it once.
        let plan = Arc::new(compute_plan(&self.reports));
        let mut moves = Vec::new();
        for (index, node) in self.nodes.iter().enumerate() {
            let node_moves = PolicyEngine::adopt_plan(node, plan.clone()).into_iter().enumerate();
            moves.extend(node_moves.map(|(priority, step)| (priority, index, step)));
        }
        // Interleave the nodes' moves, as they run concurrently, and retry each failed move once.
        moves.sort_by_key(|&(priority, node, _): &(usize, usize, Move)| (priority, node));
        let mut moved = BytesBySource::default();
        for _ in 0..2 {
            moves.retain(|(_, node, step)| {
                let source = self.execute_move(*node, step);
                if let Some(source) = source {
                    moved.add_bytes(source, step.unit.size);
                }
                source.is_none()
            });
        }
        moved
    }

    fn measure_window_costs(&self) -> Option<WindowCosts> {
        let encoded = self.reports.iter().filter_map(|report| postcard::to_vec(report).ok());
        let report_bytes = encoded.map(|bytes| bytes.len()).reduce(|a, b| a + b)?;
        let start = Instant::now();
        let units = compute_plan(&self.reports).units().len();
        Some(WindowCosts { report_bytes, plan_seconds: start.elapsed().as_secs_f64(), units })
    }
}
