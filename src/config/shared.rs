//! Encodings of the settings that must match on all nodes of a cluster.
//!
//! Nodes of different versions compare these encodings, so a released one must never change.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::{Config, Origin, PolicyPreset, UnitRule};

/// Whether a key must have the same value on every node of a cluster.
pub(super) enum SiblingConstraint {
    MayDiffer,
    /// Siblings compare the string that this function returns, under the key's name.
    MustMatch(fn(&Config) -> String),
    /// Siblings compare the value as part of the hash of `origins`.
    MustMatchInOrigins,
}

pub(super) fn encode_duration(time: Duration) -> String {
    humantime::format_duration(time).to_string()
}

pub(super) fn encode_delay(delay: Option<Duration>) -> String {
    delay.map_or_else(|| "measured".to_owned(), encode_duration)
}

pub(super) fn encode_policy(config: &Config) -> String {
    match config.policy {
        PolicyPreset::Adaptive => "adaptive".to_owned(),
        PolicyPreset::Paper => "paper".to_owned(),
    }
}

pub(super) fn hash_origins(config: &Config) -> String {
    let text = |origin @ Origin { prefix, url, origin_delay, .. }: &Origin| {
        format!("{prefix} {url} {}{};", encode_delay(*origin_delay), origin.format_shared_rules())
    };
    compute_digest(&config.origins.iter().map(text).collect::<String>())
}

pub(super) fn hash_unit_rules(config: &Config) -> String {
    let text = |UnitRule { pattern, unit, first }: &UnitRule| {
        format!("{pattern} {unit} {};", first.as_ref().map_or("", |first| first.as_str()))
    };
    compute_digest(&config.units.iter().map(text).collect::<String>())
}

pub(super) fn hash_ignored_arguments(config: &Config) -> String {
    let mut names: Vec<&str> = config.query.ignore.iter().map(String::as_str).collect();
    names.sort_unstable();
    compute_digest(&names.join("&"))
}

fn compute_digest(text: &str) -> String {
    format!("{:016x}", xxh3_64(text.as_bytes()))
}
