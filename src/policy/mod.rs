//! One node's decisions: routing, admission, eviction and moves.
//!
//! The server and the simulator drive the same [`PolicyEngine`]. It accounts for *units*, which are
//! openings and standalone objects, and for *later segments*, which follow an opening. A victim no
//! longer counts as cached, and the caller deletes its bytes when it needs the space.
//!
//! ```text
//! a viewer's request    record_view (once per start) → is_cached? → route_unit
//!                       → sibling request, with build_hint → admit_unit
//! a sibling's request   record_sibling_request → is_cached? → else the origin, then admit_unit;
//!                       respond with the estimate
//! any media request     record_media_request; take_gossip on each sibling request → apply_gossip
//! a later segment       is_cached? → find_home → there record_sibling_segment_request, is_cached?
//!                       → admit_segment, on both nodes
//! any transfer          record_transfer; resize once a unit's real size is known
//! a window ends         close_window → exchange reports → compute_plan → adopt_plan
//!                       → begin_move, for each move
//! ```
//!
//! Each unit has one *primary*, which serves it to siblings and values its copy as the first. The
//! primary is the holder that the plan names, or the home if the plan names none.
//!
//! `UnitRegistry` tracks units and cached copies, `RoutingState` maps units to nodes,
//! `UtilityModel` computes a copy's utility, and `AdmissionController` admits and evicts by that
//! utility.
//!
//! The server keeps its policy in a mutex. Calls made per request take O(log n) time. Those that
//! visit every unit, such as `close_window` and `adopt_plan`, take the mutex itself and release it
//! between slices of their work, and [`compute_plan`] needs no policy.

mod admission;
mod dedup;
mod delays;
mod demand;
mod engine;
mod eviction_heap;
mod gossip;
mod later_segments;
mod members;
mod message;
mod plan;
pub(crate) mod popularity;
mod position;
mod report;
mod routing;
#[cfg(test)]
mod session_tests;
mod sessions;
mod slices;
mod snapshot;
#[cfg(test)]
mod tests;
mod unit_registry;
mod utility;
mod window;
mod window_views;

use std::time::Duration;

pub(crate) use admission::{AdmissionDecision, EvictionVictims};
pub(crate) use delays::TransferLink;
pub(crate) use engine::PolicyEngine;
pub(crate) use gossip::RequestGossip;
pub(crate) use later_segments::LaterSegment;
pub(crate) use members::{ClusterMember, Sibling};
pub(crate) use message::{RequestPurpose, SiblingEstimate, SiblingHint};
pub(crate) use plan::{Plan, compute_plan};
pub(crate) use position::SegmentPosition;
pub(crate) use report::PolicyReport;
pub(crate) use routing::{RouteSource, UnitRoute};
pub(crate) use sessions::{PlaybackStep, SessionTracker};
pub(crate) use snapshot::PolicySnapshot;
pub(crate) use window::Move;

pub(crate) use crate::policy::popularity::UnitId;

/// The default smoothing factor `alpha` (from the paper): the weight of the latest planning window.
pub(crate) const DEFAULT_ALPHA: f64 = 0.4;
pub(crate) const DEFAULT_START_WEIGHT: f64 = 2.5;

/// An opening or standalone object, with its current size and origin index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Unit {
    pub id: UnitId,
    /// The size in bytes, possibly estimated. Only [`PolicyEngine::resize_unit`] changes it for a
    /// cached unit.
    pub size: u64,
    /// The index of the unit's origin. Every node must number the origins identically.
    pub origin: u8,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PolicyKind {
    Adaptive,
    /// The paper's policy, whose smoothing factor `alpha` is in (0, 1].
    Paper {
        alpha: f64,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct PolicySettings {
    pub kind: PolicyKind,
    pub name: String,
    /// Capacity for units and later segments, in bytes.
    pub capacity: u64,
    /// The weight (≥ 1) of a session start's bytes. Higher favours start-up delay over backhaul.
    pub start_weight: f64,
    /// The maximum number of units with a popularity estimate, at up to 270 bytes each. Up to 7/8
    /// of these units may be cached, and up to `max_tracked / 8` titles are tracked.
    pub max_tracked: usize,
    /// The maximum number of cached later segments, at up to 200 bytes each.
    pub max_segments: usize,
    /// The maximum number of units in a report, at up to 40 bytes each.
    pub max_reported: usize,
    /// The configured sibling delay `d`; `None` to measure it.
    pub sibling_delay: Option<Duration>,
    /// The configured origin delay `D`, by origin index. Missing entries are measured.
    pub origin_delays: Vec<Option<Duration>>,
}

impl PolicySettings {
    /// Sets `max_tracked` to `tracked`, and `max_segments` to at least that or `bytes` / 500 kB.
    pub fn set_limits(&mut self, tracked: usize, bytes: u64) {
        (self.max_tracked, self.max_segments) = (tracked, tracked.max((bytes / 500_000) as usize));
    }

    pub fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
    }

    /// Creates settings with the default limits and no configured delays, so all are measured.
    pub fn new(kind: PolicyKind, name: &str, capacity: u64) -> Self {
        Self {
            kind,
            name: name.to_owned(),
            capacity,
            start_weight: DEFAULT_START_WEIGHT,
            max_tracked: 500_000,
            max_segments: 500_000,
            max_reported: 100_000,
            sibling_delay: None,
            origin_delays: Vec::new(),
        }
    }
}
