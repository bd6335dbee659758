//! Cluster membership, sibling health, and calls to siblings.

pub(crate) mod anti_entropy;
mod client;
mod error;
mod health;
mod hello;
mod membership;
mod peer;
mod purge_guard;
pub(crate) mod rpc;
mod windows;
pub(crate) mod wire;

pub(crate) use error::Error;
pub(crate) use hello::{HelloMessage, HelloRequest};
pub(crate) use membership::{Cluster, MembershipObserver};
pub(crate) use peer::{Peer, PeerState};
pub(crate) use purge_guard::{PurgeFilter, PurgeGuard};
pub(crate) use windows::{PlannedRequest, ReportRequest, WindowTracker};
