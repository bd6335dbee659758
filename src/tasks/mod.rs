//! Background tasks that keep a node in sync with its cluster: the planning loop, moves,
//! revalidation, purges, pins, warm lists and statistics.

pub(crate) mod admin_log;
pub(crate) mod backhaul_state;
pub(crate) mod capacity;
pub(crate) mod hello;
pub(crate) mod moves;
pub(crate) mod peer_discovery;
pub(crate) mod pins;
mod purge;
pub(crate) mod revalidation;
pub(crate) mod runner;
pub(crate) mod state;
pub(crate) mod stats_writer;
pub(crate) mod title_manifests;
pub(crate) mod warming;
pub(crate) mod window;

pub(crate) use purge::PurgeScope;
