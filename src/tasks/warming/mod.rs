//! Warm lists: sets of titles that the cluster fetches in the background and pins for a duration.
//!
//! They are separate from the admin log. Each node reports a digest of its lists in health checks,
//! and pulls the lists of which a sibling has a newer version.

mod hours;
mod list;
mod renditions;
pub(crate) mod siblings;
mod spec;
mod title;
pub(crate) mod work;

use std::sync::Arc;

pub(crate) use hours::FetchHours;
pub(crate) use list::{MAX_LIST_BYTES, MAX_LISTS, MAX_TITLES, WarmLists};
pub(crate) use spec::{WarmListSpec, WarmOptions, WarmProgress};

use super::moves::TransferPacer;
use super::pins::PinRegistry;
use crate::cache::Cache;
use crate::cluster::Cluster;
use crate::coordinator::UnitCoordinator;
use crate::store::Store;

/// Executes this node's warm lists; see [`work::run_worker`].
pub(crate) struct WarmWorker {
    pub cluster: Arc<Cluster>,
    pub store: Arc<Store>,
    pub coordinator: Arc<UnitCoordinator>,
    pub cache: Arc<Cache>,
    pub pins: Arc<PinRegistry>,
    pub warm_lists: Arc<WarmLists>,
    pub pacer: Arc<TransferPacer>,
}
