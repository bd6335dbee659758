//! Derives each module's settings and size limits from the config.

use std::net::SocketAddr;

use crate::config::{self, Config, Limits};
use crate::policy::{self, PolicyKind};
use crate::tasks::capacity::compute_usable_bytes;
use crate::util::descriptors;
use crate::{catalog, store};

/// Memory per stored block: its index entry with a typical name, and its policy state.
const BYTES_PER_BLOCK: u64 = 800;
/// Bytes of memory per unit: its popularity estimate, placement plan entry and catalog opening.
const BYTES_PER_UNIT: u64 = 3000;
/// The typical number of blocks in an opening.
const BLOCKS_PER_UNIT: u64 = 4;
/// Memory for the executable, thread stacks and small caches.
const BASE_MEMORY_BYTES: u64 = 48 << 20;
/// The maximum encoded size in bytes of one unit's entry in a sibling report.
const REPORT_BYTES_PER_UNIT: u64 = 48;

pub(super) fn compute_unit_capacity(config: &Config) -> u64 {
    compute_usable_bytes(config.capacity).saturating_sub(config.reserve)
}

/// Estimates the memory in bytes of a loaded node whose store is full of segments of `segment_size`
/// bytes, excluding connections.
pub(crate) fn estimate_memory(config: &Config, segment_size: u64) -> u64 {
    let blocks = config.capacity / store::estimate_disk_bytes(segment_size);
    let units = (blocks / BLOCKS_PER_UNIT).min(config.limits.tracked_units as u64);
    let fixed = [BASE_MEMORY_BYTES, config.memory, config.limits.fill_memory];
    fixed.into_iter().fold(blocks * BYTES_PER_BLOCK + units * BYTES_PER_UNIT, u64::saturating_add)
}

pub(super) fn clamp_to_descriptor_limit(config: &mut Config) {
    let (configured, limits) = (config.limits, &mut config.limits);
    if !limits.clamp_to_descriptors() {
        return;
    }
    let Limits { connections, fills, tunnels, .. } = *limits;
    let note = "the limit on open files allows no more than these for limits.connections, \
                limits.fills and limits.tunnels; raise it with `ulimit -n` or LimitNOFILE";
    if fills < configured.fills || connections < configured.connections / 2 {
        tracing::warn!(connections, fills, tunnels, "{note}");
    } else {
        tracing::info!(connections, fills, tunnels, "{note}");
    }
}

pub(super) fn build_store_limits(config: &Config) -> store::StoreLimits {
    store::StoreLimits {
        capacity: config.capacity,
        memory: config.memory,
        open_files: descriptors::get_max_open_files() as u64,
        variants: config.limits.variants,
    }
}

pub(super) fn compute_catalog_limit(config: &Config) -> usize {
    config.limits.tracked_units.saturating_mul(catalog::BYTES_PER_UNIT)
}

pub(super) fn build_policy_settings(config: &Config, name: &str) -> policy::PolicySettings {
    let kind = match config.policy {
        config::PolicyPreset::Adaptive => PolicyKind::Adaptive,
        config::PolicyPreset::Paper => PolicyKind::Paper { alpha: config.alpha },
    };
    let mut defaults = policy::PolicySettings::new(kind, name, compute_unit_capacity(config));
    defaults.set_limits(config.limits.tracked_units, config.capacity);
    let max_reported = (config.limits.report_size / REPORT_BYTES_PER_UNIT) as usize;
    policy::PolicySettings {
        start_weight: config.start_weight,
        max_reported: defaults.max_reported.min(max_reported),
        sibling_delay: config.sibling_delay,
        origin_delays: list_origin_delays(config).collect(),
        ..defaults
    }
}

/// Returns each route's configured `origin_delay`, if any.
pub(super) fn list_origin_delays(
    config: &Config,
) -> impl Iterator<Item = Option<std::time::Duration>> {
    config.origins.iter().map(|origin| origin.origin_delay.or(config.origin_delay))
}

/// Returns `config.node`, or else a default that is stable across restarts and likely unique.
pub(super) fn resolve_node_name(config: &Config, address: SocketAddr) -> String {
    config.node.clone().unwrap_or_else(|| {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let by_host = format!("{host}:{}", address.port());
        if address.ip().is_unspecified() && crate::cluster::wire::is_valid_node_name(&by_host) {
            by_host
        } else {
            address.to_string().replace('%', "-")
        }
    })
}
