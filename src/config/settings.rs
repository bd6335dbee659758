//! The settings of a node, and their defaults.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use regex_lite::Regex;

use super::{ConfigFix, Endpoint, Origin, Secret};
use crate::util::quantity::{KIB, MIB};
use crate::util::{descriptors, fair_share};

pub(super) const DEFAULT_CAPACITY_BYTES: u64 = 2_000_000_000;
pub(super) const MAX_TRACKED_UNITS: usize = 100_000_000;

/// File descriptors reserved for listeners, logs, sibling health checks and in-progress writes.
const RESERVED_DESCRIPTORS: usize = 24;

/// Returns the default `limits.tracked_units` for `capacity` bytes, assuming 4 MB per opening.
fn compute_default_tracked_units(capacity: u64) -> usize {
    let extra_units = capacity.saturating_sub(DEFAULT_CAPACITY_BYTES) / 4_000_000;
    (200_000 + extra_units).min(MAX_TRACKED_UNITS as u64) as usize
}

/// The complete configuration of one node. Sizes are in bytes.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    /// The routes; never empty. Sorted by host, then by descending prefix length, so that nodes
    /// with the same origins assign the same route indexes.
    pub origins: Vec<Origin>,
    /// The proxies and load balancers whose forwarded client headers are trusted.
    pub trusted_proxies: Vec<ipnet::IpNet>,
    pub listen: SocketAddr,
    pub admin_listen: Option<SocketAddr>,
    pub capacity: u64,
    pub data_dir: PathBuf,
    pub threads: usize,
    /// The node name: at most 64 ASCII letters, digits, `.`, `_`, `-` and `:`.
    pub node: Option<String>,
    /// Deduplicated sibling URLs without a path. May include this node's URL.
    pub peers: Vec<Endpoint>,
    /// A URL without a path, whose host resolves to the addresses of the cluster's nodes.
    pub peer_dns: Option<Endpoint>,
    pub peer_dns_interval: Duration,
    pub window: Duration,
    pub opening: Duration,
    pub policy: PolicyPreset,
    pub alpha: f64,
    /// The weight of the bytes of a session's first media request, relative to other requests.
    pub start_weight: f64,
    /// A fixed start-up delay from a sibling (`d`). If `None`, the delay is measured.
    pub sibling_delay: Option<Duration>,
    /// The default fixed start-up delay from an origin (`D`). If `None`, the delay is measured.
    pub origin_delay: Option<Duration>,
    /// The secret that authenticates siblings. Always `Some` if `peers` or `peer_dns` is set.
    pub cluster_secret: Option<Secret>,
    pub admin_token: Option<Secret>,
    /// PEM root certificates. They extend the system roots for origins, and replace them for
    /// siblings.
    pub ca_file: Option<PathBuf>,
    /// The capacity of the memory tier, in bytes.
    pub memory: u64,
    /// The number of bytes of `capacity` that are excluded from unit placement.
    pub reserve: u64,
    pub drain_timeout: Duration,
    pub log_format: LogFormat,
    pub log_level: tracing::Level,
    /// The access log path; `-` means stdout.
    pub access_log: Option<PathBuf>,
    pub access_log_format: LogFormat,
    pub tls: Option<TlsConfig>,
    pub http: PlainHttp,
    pub lifetimes: DefaultTtls,
    pub query: QueryConfig,
    /// The CORS policy. If `Some`, it replaces the origin's CORS headers in responses to viewers.
    pub cors: Option<CorsConfig>,
    pub manifests: ManifestConfig,
    /// Unit rules in config file order. The first matching rule applies.
    pub units: Vec<UnitRule>,
    pub prefetch: PrefetchConfig,
    pub backhaul: BackhaulConfig,
    pub moves: MoveRates,
    pub limits: Limits,
}

impl Config {
    /// Applies `fixes` to this config and to the origin at index `route`.
    pub fn apply_fixes(&mut self, fixes: &[ConfigFix], route: usize) {
        for fix in fixes {
            self.manifests.rewrite_origin_urls |= matches!(fix, ConfigFix::RewriteUrls);
            self.origins[route].apply_fix(fix);
        }
    }

    /// Creates the default config with a single route to `origin`.
    pub fn new(origin: Endpoint, data_dir: PathBuf) -> Self {
        Self { origins: vec![Origin::from_root_url(origin)], data_dir, ..Self::with_defaults() }
    }

    pub fn is_trusted_proxy(&self, address: std::net::IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address.to_canonical()))
    }

    pub fn viewers_use_tls(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.viewers)
    }

    /// Whether the listener that serves the admin and sibling routes uses TLS.
    pub fn admin_uses_tls(&self) -> bool {
        match self.admin_listen {
            Some(_) => self.tls.as_ref().is_some_and(|tls| tls.admin),
            None => self.viewers_use_tls(),
        }
    }

    /// Creates the default config with empty `origins` and `data_dir`.
    pub(super) fn with_defaults() -> Self {
        let seconds = Duration::from_secs;
        Self {
            origins: Vec::new(),
            trusted_proxies: Vec::new(),
            listen: (Ipv4Addr::LOCALHOST, 8080).into(),
            admin_listen: None,
            capacity: DEFAULT_CAPACITY_BYTES,
            data_dir: PathBuf::new(),
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            node: None,
            peers: Vec::new(),
            peer_dns: None,
            peer_dns_interval: seconds(5),
            window: Duration::from_mins(1),
            opening: seconds(12),
            policy: PolicyPreset::Adaptive,
            alpha: 0.4,
            start_weight: crate::policy::DEFAULT_START_WEIGHT,
            sibling_delay: None,
            origin_delay: None,
            cluster_secret: None,
            admin_token: None,
            ca_file: None,
            memory: 64 * MIB,
            reserve: 0,
            drain_timeout: seconds(30),
            log_format: LogFormat::Text,
            log_level: tracing::Level::INFO,
            access_log: None,
            access_log_format: LogFormat::Text,
            tls: None,
            http: PlainHttp::default(),
            lifetimes: DefaultTtls {
                media: Duration::from_hours(24),
                manifest: Duration::from_mins(10),
                live_segment: Duration::from_mins(1),
            },
            query: QueryConfig::default(),
            cors: None,
            manifests: ManifestConfig::default(),
            backhaul: BackhaulConfig { pacing: true, cmsd: true },
            units: Vec::new(),
            prefetch: PrefetchConfig {
                enabled: true,
                cmcd: true,
                read_ahead: true,
                concurrency: 16,
            },
            moves: MoveRates { rate: 50_000_000, origin_rate: 5_000_000 },
            limits: Limits {
                connections: 20_000,
                header_size: 32 * KIB,
                url_length: 8 * KIB,
                fills: 1024,
                tunnels: 1024,
                fill_memory: 128 * MIB,
                variants: 8,
                tracked_units: compute_default_tracked_units(DEFAULT_CAPACITY_BYTES),
                report_size: 16 * MIB,
                client_timeout: seconds(30),
                pause_timeout: Duration::from_mins(10),
                idle_timeout: seconds(75),
                origin_timeout: seconds(30),
                sibling_timeout: seconds(1),
            },
        }
    }
}

/// The parameter preset of the placement engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PolicyPreset {
    Adaptive,
    Paper,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// The node's TLS certificate. At least one listener uses it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TlsConfig {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// Enables TLS on `listen`.
    pub viewers: bool,
    /// Enables TLS on `admin_listen`.
    pub admin: bool,
}

/// Settings for serving plain HTTP in addition to HTTPS.
#[derive(Clone, Debug, Default)]
pub(crate) struct PlainHttp {
    pub listen: Option<SocketAddr>,
    /// Redirects plain HTTP requests to HTTPS.
    pub redirect: bool,
    /// The directory that contains `.well-known/acme-challenge`.
    pub webroot: Option<PathBuf>,
}

/// TTLs for responses without freshness headers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DefaultTtls {
    pub media: Duration,
    /// The TTL of on-demand manifests.
    pub manifest: Duration,
    pub live_segment: Duration,
}

/// The CORS policy applied to responses to viewers.
#[derive(Clone, Debug)]
pub(crate) struct CorsConfig {
    /// The allowed origins, serialized as in the `Origin` request header, or only `*`.
    pub allow_origins: Vec<String>,
    /// Whether CORS requests may include credentials. Always false if `allow_origins` is `*`.
    pub allow_credentials: bool,
    pub max_age: Duration,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ManifestConfig {
    pub rewrite_origin_urls: bool,
    /// The cluster's public base URL.
    pub public_url: Option<Endpoint>,
    /// Removes the renditions whose bitrate the backhaul cannot sustain.
    pub trim_ladder: bool,
}

impl ManifestConfig {
    pub fn is_rewriting_enabled(&self) -> bool {
        self.rewrite_origin_urls || self.trim_ladder
    }
}

/// Mitigations for an origin link that cannot sustain a title's highest bitrate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BackhaulConfig {
    pub pacing: bool,
    pub cmsd: bool,
}

/// Groups the objects whose paths match `pattern` into units.
#[derive(Clone, Debug)]
pub(crate) struct UnitRule {
    pub pattern: Regex,
    /// The `Captures::expand` template of the unit name. It references only groups of `pattern`.
    pub unit: String,
    /// A pattern for the path of the object whose request counts as a view of the unit.
    pub first: Option<Regex>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PrefetchConfig {
    pub enabled: bool,
    pub cmcd: bool,
    pub read_ahead: bool,
    pub concurrency: usize,
}

/// Rate limits for the moves of a placement plan, in bytes per second; never zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MoveRates {
    pub rate: u64,
    pub origin_rate: u64,
}

/// Resource limits and timeouts for untrusted input.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub connections: usize,
    /// The maximum request head size in bytes; at least 8 KiB, hyper's minimum read buffer size.
    pub header_size: u64,
    pub url_length: u64,
    pub fills: usize,
    pub tunnels: usize,
    pub fill_memory: u64,
    pub variants: usize,
    pub tracked_units: usize,
    pub report_size: u64,
    pub client_timeout: Duration,
    pub pause_timeout: Duration,
    pub idle_timeout: Duration,
    pub origin_timeout: Duration,
    pub sibling_timeout: Duration,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct QueryConfig {
    /// Query arguments that are omitted from the cache key but forwarded to the origin.
    pub ignore: Vec<String>,
}

impl Limits {
    /// Sets the defaults derived from other keys. `is_set` returns whether a key is configured.
    pub(super) fn derive_defaults(&mut self, capacity: u64, is_set: impl Fn(&str) -> bool) {
        if !is_set("limits.tracked_units") {
            self.tracked_units = compute_default_tracked_units(capacity);
        }
        if !is_set("limits.pause_timeout") && is_set("limits.client_timeout") {
            self.pause_timeout = self.client_timeout;
        }
    }

    /// Clamps `connections`, `fills` and `tunnels` to `RLIMIT_NOFILE`. Returns true on any change.
    pub fn clamp_to_descriptors(&mut self) -> bool {
        let (fd_limit, before) =
            (descriptors::get_nofile_limit(), (self.connections, self.fills, self.tunnels));
        self.fills = self.fills.min(fd_limit / 6).max(1);
        self.tunnels = self.tunnels.min(fd_limit / 16);
        let upstream = fair_share::compute_hard_limit(self.fills + self.tunnels)
            + 4 * descriptors::get_max_idle_per_host();
        let remaining = fd_limit
            .saturating_sub(RESERVED_DESCRIPTORS + descriptors::get_max_open_files() + upstream);
        self.connections = self.connections.min(remaining.max(fd_limit / 8).max(1));
        before != (self.connections, self.fills, self.tunnels)
    }
}
