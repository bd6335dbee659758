//! The table of config keys: for each, the field it sets, its valid values, whether it reloads,
//! and whether it must match across siblings.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::builder::ConfigBuilder;
use super::field::ConfigField;
use super::reload::{RESTART_DATA_DIR, RESTART_TLS, ReloadPolicy, restore_value};
use super::settings::MAX_TRACKED_UNITS;
use super::shared::SiblingConstraint::{self, MayDiffer, MustMatch, MustMatchInOrigins};
use super::{Config, shared};
use crate::util::quantity::{GIB, KIB, MIB};

/// Keys that hold a secret. Only variables and secret files may set them.
pub(super) const SECRET_KEYS: [&str; 2] = ["cluster_secret", "admin_token"];

const UNLIMITED_BYTES: u64 = u64::MAX;
const HOUR: Duration = Duration::from_hours(1);
const DAY: Duration = Duration::from_hours(24);
const ANY_DURATION: RangeInclusive<Duration> = Duration::ZERO..=Duration::MAX;
const TENTH_SECOND: Duration = Duration::from_millis(100);
const TIMEOUT_RANGE: RangeInclusive<Duration> = Duration::from_millis(10)..=DAY;

pub(super) struct ConfigKey {
    pub name: &'static str,
    /// Returns the field that the key sets. `None` for a table array, which `tables` parses.
    field: Option<fn(&mut ConfigBuilder) -> ConfigField<'_>>,
    pub reload: ReloadPolicy,
    pub siblings: SiblingConstraint,
}

/// Expands each row to a [`ConfigKey`], so that a row names its field once. A row has:
///
/// - the key's name;
/// - a [`ConfigField`] variant or `Tables`, with the field of [`ConfigBuilder`] and any bounds;
/// - `Reloads`, `Restart` to restore that field on reload, or a custom rule from `reload`;
/// - a [`SiblingConstraint`].
macro_rules! keys {
    ($($name:literal: $kind:ident $field:tt, $reload:ident, $siblings:expr;)*) => {
        &[$(ConfigKey {
            name: $name,
            field: keys!(@accessor $kind $field),
            reload: keys!(@reload $reload $name $field),
            siblings: $siblings,
        }),*]
    };
    (@accessor Tables $field:tt) => { None };
    (@accessor $kind:ident ($($field:ident).+ $(, $bounds:expr)?)) => {
        Some(|builder| ConfigField::$kind(&mut builder.$($field).+ $(, $bounds)?))
    };
    (@reload Reloads $name:literal $field:tt) => { ReloadPolicy::Reloads };
    (@reload Restart $name:literal (config.$($field:ident).+ $(, $bounds:expr)?)) => {
        ReloadPolicy::Restart {
            name: $name,
            restore_value: |new, running| restore_value(&mut new.$($field).+, &running.$($field).+),
        }
    };
    (@reload $rule:ident $name:literal $field:tt) => { $rule };
}

/// All keys except `SECRET_KEYS`, in the output order of `closer check`.
pub(super) static KEYS: &[ConfigKey] = keys! {
    "origin": Url(origin), Reloads, MustMatchInOrigins;
    "listen": Address(config.listen), Restart, MayDiffer;
    "admin_listen": OptionalAddress(config.admin_listen), Restart, MayDiffer;
    "trusted_proxies": Networks(config.trusted_proxies), Reloads, MayDiffer;
    "capacity": Capacity(capacity), Reloads, MayDiffer;
    "data_dir": Path(data_dir), RESTART_DATA_DIR, MayDiffer;
    "memory": Size(config.memory, 0..=UNLIMITED_BYTES), Restart, MayDiffer;
    "reserve": Size(config.reserve, 0..=UNLIMITED_BYTES), Reloads, MayDiffer;
    "threads": Count(config.threads, 1..=1024), Restart, MayDiffer;
    "drain_timeout": Time(config.drain_timeout, Duration::ZERO..=DAY), Reloads, MayDiffer;
    "log_format": LogFormat(config.log_format), Restart, MayDiffer;
    "log_level": LogLevel(config.log_level), Restart, MayDiffer;
    "access_log": Path(config.access_log), Reloads, MayDiffer;
    "access_log_format": LogFormat(config.access_log_format), Reloads, MayDiffer;

    "node": Name(config.node), Restart, MayDiffer;
    "peers": Peers(config.peers), Reloads, MayDiffer;
    "peer_dns": Peer(config.peer_dns), Reloads, MayDiffer;
    "peer_dns_interval": Time(config.peer_dns_interval, TENTH_SECOND..=DAY), Reloads, MayDiffer;
    "cluster_secret_file": Path(cluster_secret_file), Reloads, MayDiffer;
    "admin_token_file": Path(admin_token_file), Reloads, MayDiffer;
    "ca_file": Path(config.ca_file), Reloads, MayDiffer;

    "window": Time(config.window, TENTH_SECOND..=Duration::MAX),
        Reloads, MustMatch(|config| shared::encode_duration(config.window));
    "opening": Time(config.opening, TENTH_SECOND..=HOUR),
        Reloads, MustMatch(|config| shared::encode_duration(config.opening));
    "policy": Policy(config.policy), Restart, MustMatch(shared::encode_policy);
    "alpha": Weight(config.alpha), Restart, MustMatch(|config| config.alpha.to_string());
    "start_weight": Factor(config.start_weight), Restart, MayDiffer;
    "sibling_delay": Delay(config.sibling_delay),
        Restart, MustMatch(|config| shared::encode_delay(config.sibling_delay));
    "origin_delay": Delay(config.origin_delay),
        Restart, MustMatch(|config| shared::encode_delay(config.origin_delay));

    "tls.cert": Path(tls_cert), Reloads, MayDiffer;
    "tls.key": Path(tls_key), Reloads, MayDiffer;
    "tls.viewers": Bool(tls_viewers), RESTART_TLS, MayDiffer;
    "tls.admin": Bool(tls_admin), RESTART_TLS, MayDiffer;

    "http.listen": OptionalAddress(config.http.listen), Restart, MayDiffer;
    "http.redirect": Bool(config.http.redirect), Reloads, MayDiffer;
    "http.webroot": Path(config.http.webroot), Reloads, MayDiffer;

    "lifetimes.media": Time(config.lifetimes.media, ANY_DURATION), Reloads, MayDiffer;
    "lifetimes.manifest": Time(config.lifetimes.manifest, ANY_DURATION), Reloads, MayDiffer;
    "lifetimes.live_segment": Time(config.lifetimes.live_segment, ANY_DURATION), Reloads, MayDiffer;

    "query.ignore": Arguments(config.query.ignore), Reloads, MustMatch(shared::hash_ignored_arguments);

    "cors.allow_origins": Sites(cors.allow_origins), Reloads, MayDiffer;
    "cors.allow_credentials": Bool(cors.allow_credentials), Reloads, MayDiffer;
    "cors.max_age": Time(cors.max_age, ANY_DURATION), Reloads, MayDiffer;

    "manifests.rewrite_origin_urls": Bool(config.manifests.rewrite_origin_urls),
        Reloads, MayDiffer;
    "manifests.public_url": Url(config.manifests.public_url), Reloads, MayDiffer;
    "manifests.trim_ladder": Bool(config.manifests.trim_ladder), Reloads, MayDiffer;

    "backhaul.pacing": Bool(config.backhaul.pacing), Reloads, MayDiffer;
    "backhaul.cmsd": Bool(config.backhaul.cmsd), Reloads, MayDiffer;

    "prefetch.enabled": Bool(config.prefetch.enabled), Reloads, MayDiffer;
    "prefetch.cmcd": Bool(config.prefetch.cmcd), Reloads, MayDiffer;
    "prefetch.read_ahead": Bool(config.prefetch.read_ahead), Reloads, MayDiffer;
    "prefetch.concurrency": Count(config.prefetch.concurrency, 1..=1024), Restart, MayDiffer;

    "moves.rate": Size(config.moves.rate, 1000..=UNLIMITED_BYTES), Reloads, MayDiffer;
    "moves.origin_rate": Size(config.moves.origin_rate, 1000..=UNLIMITED_BYTES), Reloads, MayDiffer;

    "limits.connections": Count(config.limits.connections, 1..=10_000_000), Reloads, MayDiffer;
    "limits.header_size": Size(config.limits.header_size, 8 * KIB..=MIB), Reloads, MayDiffer;
    "limits.url_length": Size(config.limits.url_length, 256..=63 * KIB), Reloads, MayDiffer;
    "limits.fills": Count(config.limits.fills, 1..=1_000_000), Restart, MayDiffer;
    "limits.fill_memory": Size(config.limits.fill_memory, MIB..=1024 * GIB), Restart, MayDiffer;
    "limits.tunnels": Count(config.limits.tunnels, 0..=1_000_000), Reloads, MayDiffer;
    "limits.variants": Count(config.limits.variants, 1..=256), Restart, MayDiffer;
    "limits.tracked_units": Count(config.limits.tracked_units, 1..=MAX_TRACKED_UNITS), Reloads, MayDiffer;
    "limits.report_size": Size(config.limits.report_size, 64 * KIB..=GIB), Restart, MayDiffer;
    "limits.client_timeout": Time(config.limits.client_timeout, TIMEOUT_RANGE), Reloads, MayDiffer;
    "limits.pause_timeout": Time(config.limits.pause_timeout, TIMEOUT_RANGE), Reloads, MayDiffer;
    "limits.idle_timeout": Time(config.limits.idle_timeout, TIMEOUT_RANGE), Reloads, MayDiffer;
    "limits.origin_timeout": Time(config.limits.origin_timeout, TIMEOUT_RANGE), Reloads, MayDiffer;
    "limits.sibling_timeout": Time(config.limits.sibling_timeout, TIMEOUT_RANGE), Restart, MayDiffer;

    "origins": Tables(config.origins), Reloads, MustMatch(shared::hash_origins);
    "units": Tables(config.units), Reloads, MustMatch(shared::hash_unit_rules);
};

impl ConfigKey {
    /// The field of `builder` that this key sets, or `None` for a list of tables.
    pub fn field<'a>(&self, builder: &'a mut ConfigBuilder) -> Option<ConfigField<'a>> {
        self.field.map(|field| field(builder))
    }
}

impl Config {
    /// Copies the restart-only keys from `running`, and returns the names of those that differed.
    pub fn restore_restart_only_keys(&mut self, running: &Config) -> Vec<&'static str> {
        let changed = KEYS.iter().filter_map(|key| match key.reload {
            ReloadPolicy::Reloads => None,
            ReloadPolicy::Restart { name, restore_value } => {
                restore_value(self, running).then_some(name)
            }
        });
        changed.collect()
    }

    /// The settings that a node sends in each health check, for siblings to compare with their own.
    pub fn collect_shared_settings(&self) -> BTreeMap<String, String> {
        let shared = KEYS.iter().filter_map(|key| match key.siblings {
            MustMatch(encode) => Some((key.name.to_owned(), encode(self))),
            MayDiffer | MustMatchInOrigins => None,
        });
        shared.collect()
    }
}

/// Returns the names of the config keys that take a value or a list of values.
pub(super) fn list_key_names() -> Vec<&'static str> {
    KEYS.iter().filter(|key| key.field.is_some()).map(|key| key.name).collect()
}

/// Resolves the alias `peer` to `peers`.
pub(super) fn canonicalize_key(key_name: &str) -> &str {
    if key_name == "peer" { "peers" } else { key_name }
}

/// The error message, with a hint, for a key `key_name` that is not in `known`.
pub(super) fn describe_unknown_key(key_name: &str, known: &[&str]) -> String {
    let misplaced =
        known.iter().find(|key| strip_table_prefix(key) == strip_table_prefix(key_name));
    let hint = match (misplaced, find_nearest_key(key_name, known)) {
        (Some(key), _) => match key.split_once('.') {
            Some((table, leaf)) => format!("write `{leaf}` under [{table}]"),
            None => format!("move `{key}` above the first [table]"),
        },
        (None, Some(key)) => format!("did you mean `{key}`?"),
        (None, None) => {
            "remove it, or find the right one in docs/reference/configuration.md".to_owned()
        }
    };
    format!("unknown key; {hint}")
}

/// The key in `known` most similar to `key_name`, if the similarity is at least 0.5.
pub(super) fn find_nearest_key<'a>(key_name: &str, known: &[&'a str]) -> Option<&'a str> {
    // Edit distance is O(m * n), and a `key_name` over 64 bytes is not a typo.
    if key_name.len() > 64 {
        return None;
    }
    let similarity = |key: &str| {
        let compare = strsim::normalized_damerau_levenshtein;
        compare(key_name, key)
            .max(0.9 * compare(strip_table_prefix(key_name), strip_table_prefix(key)))
    };
    let best = known.iter().map(|key| (similarity(key), *key)).max_by(|a, b| a.0.total_cmp(&b.0));
    best.filter(|(similarity, _)| *similarity >= 0.5).map(|(_, key)| key)
}

fn strip_table_prefix(key: &str) -> &str {
    key.rsplit('.').next().unwrap_or(key)
}
