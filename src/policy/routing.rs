//! Selects the sources of a unit, and computes this node's role for it.

use std::sync::Arc;

use smallvec::SmallVec;

use super::members::ClusterMembers;
use super::plan::PlannedUnit;
use super::{ClusterMember, Plan, Sibling, UnitId};
use crate::placement::NodeSet;

/// The maximum number of siblings tried before the final source.
const MAX_SIBLING_ATTEMPTS: usize = 2;

/// The final source of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum RouteSource {
    /// A sibling, which responds from its store or fetches from the origin.
    Sibling(Sibling),
    Origin,
}

/// The sources of a unit that is not cached on this node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct UnitRoute {
    /// Siblings to try in order before `source`. They respond only if they have the unit cached.
    pub if_held: SmallVec<Sibling, MAX_SIBLING_ATTEMPTS>,
    pub source: RouteSource,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct UnitRole {
    /// Whether this node serves the unit to siblings, so that its copy is valued as the first copy.
    pub primary: bool,
    /// Whether the placement plan assigns a copy of the unit to this node.
    pub planned: bool,
    /// Whether this copy is the source for moves to the nodes that the placement plan assigns.
    pub pinned: bool,
    /// The low 8 bits of the last planning window number in which this copy was a move's source.
    pinned_window: Option<u8>,
}

impl UnitRole {
    /// Clears `pinned`, after a move has read this copy.
    pub fn unpin(&mut self) {
        self.pinned = false;
    }
}

/// A unit's primary node and planned nodes in the placement plan, as indices of live members.
pub(super) struct UnitLocation {
    pub primary: usize,
    pub planned: NodeSet,
    /// The members that had the unit cached when the planning window closed.
    pub held: NodeSet,
}

/// The live nodes and the placement plan, which together map each unit to its primary node.
pub(super) struct RoutingState {
    pub members: ClusterMembers,
    plan: Option<Arc<Plan>>,
    epoch: u32,
}

impl RoutingState {
    pub fn new(name: &str, capacity: u64) -> Self {
        Self { members: ClusterMembers::new(name, capacity), plan: None, epoch: 1 }
    }

    pub fn plan(&self) -> Option<&Plan> {
        self.plan.as_deref()
    }

    /// A counter that is incremented when the placement plan or the members change.
    pub fn epoch(&self) -> u32 {
        self.epoch
    }

    pub fn set_members(&mut self, members: &[ClusterMember], own_capacity: u64) {
        if self.members.set_members(members, own_capacity) {
            self.members.map_plan_nodes(self.plan.as_deref());
            self.epoch = self.epoch.wrapping_add(1);
        }
    }

    /// Installs `plan`, increments the routing epoch, and returns the previous placement plan.
    pub fn set_plan(&mut self, plan: Arc<Plan>) -> Option<Arc<Plan>> {
        self.members.map_plan_nodes(Some(&plan));
        self.epoch = self.epoch.wrapping_add(1);
        self.plan.replace(plan)
    }

    pub fn route_unit(&self, id: UnitId) -> UnitRoute {
        let location = self.locate_unit(id);
        let source = self.to_source(location.primary);
        // A primary rarely evicts its copy before the replicas are evicted, so skip the replicas.
        let primary_has_copy =
            source != RouteSource::Origin && location.held.contains(location.primary);
        let others =
            if primary_has_copy { NodeSet::EMPTY } else { location.held.without(location.primary) };
        UnitRoute { if_held: self.select_siblings(id, others), source }
    }

    pub fn find_home(&self, key: u64) -> RouteSource {
        self.to_source(self.members.find_home(key))
    }

    pub fn is_home(&self, key: u64) -> bool {
        self.members.find_home(key) == self.members.own_index()
    }

    fn to_source(&self, member: usize) -> RouteSource {
        match member == self.members.own_index() {
            true => RouteSource::Origin,
            false => RouteSource::Sibling(self.members.get_sibling(member)),
        }
    }

    /// Up to `MAX_SIBLING_ATTEMPTS` of `candidates` in rendezvous order, excluding this node.
    pub fn select_siblings(
        &self,
        id: UnitId,
        candidates: NodeSet,
    ) -> SmallVec<Sibling, MAX_SIBLING_ATTEMPTS> {
        let mut remaining = candidates.without(self.members.own_index());
        let next = || {
            let member = self.members.select_first_member(id.0, remaining)?;
            remaining = remaining.without(member);
            Some(self.members.get_sibling(member))
        };
        std::iter::from_fn(next).take(MAX_SIBLING_ATTEMPTS).collect()
    }

    fn locate_unit(&self, id: UnitId) -> UnitLocation {
        self.resolve_location(id, self.plan.as_ref().and_then(|plan| plan.get(id)))
    }

    pub fn resolve_location(&self, id: UnitId, in_plan: Option<&PlannedUnit>) -> UnitLocation {
        let in_plan = in_plan.map(|unit| [unit.holders, unit.held]);
        let [planned, held] =
            in_plan.unwrap_or_default().map(|nodes| self.members.to_live_members(nodes));
        let candidates = [planned.both(held), planned, held];
        let primary =
            candidates.into_iter().find_map(|nodes| self.members.select_first_member(id.0, nodes));
        let primary = primary.unwrap_or_else(|| self.members.find_home(id.0));
        UnitLocation { primary, planned, held }
    }

    pub fn compute_role(&self, id: UnitId, previous: UnitRole) -> UnitRole {
        let (location, own) = (self.locate_unit(id), self.members.own_index());
        let is_move_source = !location.planned.is_empty()
            && location.planned.both(location.held).is_empty()
            && self.members.select_first_member(id.0, location.held) == Some(own);
        let window = self.plan.as_ref().map_or(0, |plan| plan.window as u8);
        // Two full nodes could deadlock on each other's pinned copies, so a pin lasts one window.
        let pinned = match previous.pinned_window {
            None => is_move_source,
            Some(pinned_window) => is_move_source && previous.pinned && pinned_window == window,
        };
        UnitRole {
            primary: location.primary == own,
            planned: location.planned.contains(own),
            pinned,
            pinned_window: is_move_source.then_some(window),
        }
    }
}
