//! A node's metrics. Every series exists from start-up, and no label contains untrusted input.

mod registry;
mod routes;
mod striped;

use prometheus::{Gauge, IntGauge};

pub(crate) use registry::LabeledCounters;
use registry::{DELAY_BUCKETS, MetricRegistry, build_options};
pub(crate) use routes::{OriginStats, RouteMetrics};
pub(crate) use striped::Counter;
use striped::ShardedHistogram;

use crate::http::failure::Failure;

/// Histogram bucket bounds for transfer rates, in bytes per second (0.25 to 32 Mbit/s).
const RATE_BUCKETS: [f64; 10] =
    [31_250.0, 62_500.0, 125e3, 250e3, 375e3, 500e3, 750e3, 1e6, 2e6, 4e6];

/// The original source of response bytes, in order of increasing latency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ByteSource {
    Store,
    Sibling,
    Origin,
}

impl ByteSource {
    pub const ALL: [Self; 3] = [Self::Store, Self::Sibling, Self::Origin];

    pub fn label(self) -> &'static str {
        match self {
            Self::Store => "store",
            Self::Sibling => "sibling",
            Self::Origin => "origin",
        }
    }
}

/// The purpose of a transfer, used as a label of the byte counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TransferPurpose {
    Delivery,
    Reopt,
    Prefetch,
}

/// One series for each [`ByteSource`].
pub(crate) struct BySource<T>([T; 3]);

impl<T> BySource<T> {
    /// `create_series` receives the name and value of the label.
    fn new(create_series: impl Fn((&'static str, &'static str)) -> T) -> Self {
        Self(ByteSource::ALL.map(|source| create_series(("source", source.label()))))
    }
}

impl<T> std::ops::Index<ByteSource> for BySource<T> {
    type Output = T;

    fn index(&self, source: ByteSource) -> &T {
        &self.0[source as usize]
    }
}

#[derive(Clone)]
pub(crate) struct StoreMetrics {
    pub bytes: IntGauge,
    pub files: IntGauge,
    pub capacity: IntGauge,
    pub damaged: Counter,
    pub write_errors: Counter,
}

pub(crate) struct Metrics {
    registry: MetricRegistry,
    pub requests: BySource<Counter>,
    byte_counter: [BySource<Counter>; 3],
    pub startup_delay: BySource<ShardedHistogram>,
    pub session_start_delay: BySource<ShardedHistogram>,
    pub player_startup_delay: ShardedHistogram,
    pub player_stalls: Counter,
    pub player_bitrate: ShardedHistogram,
    pub failures: LabeledCounters,
    pub views: Counter,
    pub fast_path_responses: Counter,
    pub broken_transfers: Counter,
    pub from_origins: Counter,
    pub from_siblings: Counter,
    pub to_siblings: Counter,
    pub prefetch_used: Counter,
    pub prefetch_wasted: Counter,
    pub read_ahead_used: Counter,
    pub read_ahead_wasted: Counter,
    pub manifests_read: Counter,
    pub manifests_unreadable: Counter,
    pub absolute_urls: Counter,
    pub connections: IntGauge,
    pub connections_refused: Counter,
    pub log_lines_dropped: Counter,
    pub tail_listeners: IntGauge,
    pub routes: RouteMetrics,
    pub tunnels: IntGauge,
    pub fills: IntGauge,
    pub fill_memory: IntGauge,
    pub store: StoreMetrics,
    pub units_held: IntGauge,
    pub later_bytes_held: IntGauge,
    pub units_tracked: IntGauge,
    pub siblings_alive: IntGauge,
    pub siblings_configured: IntGauge,
    pub siblings_disagreeing: IntGauge,
    pub report_bytes: Counter,
    pub reports_refused: Counter,
    pub window: IntGauge,
    pub expected_delay: Gauge,
    pub plan_time: Gauge,
    pub moves_pending: IntGauge,
}

impl Metrics {
    #[rustfmt::skip] // One series on each line.
    pub fn new() -> Self {
        let registry = MetricRegistry::default();
        let counter = |name, help| registry.add_counter(name, help, &[]);
        let counter_with = |name, help, label| registry.add_counter(name, help, &[label]);
        let delay = |name, help, labels: &[(&str, &str)]| {
            registry.add_histogram(build_options(name, help, labels), &DELAY_BUCKETS)
        };
        let byte_counter = ["delivery", "reopt", "prefetch"].map(|purpose| {
            let help = "Body bytes, by their real source and their purpose.";
            BySource::new(|source| {
                registry.add_counter("bytes_total", help, &[source, ("purpose", purpose)])
            })
        });
        let help = "Body bytes received, each counted once.";
        let [from_origins, from_siblings] = ["origin", "sibling"]
            .map(|it| counter_with("upstream_bytes_total", help, ("source", it)));
        let help = "Prefetched bytes, by whether a viewer requested them in time.";
        let [prefetch_used, prefetch_wasted] = ["used", "wasted"]
            .map(|it| counter_with("prefetch_bytes_total", help, ("outcome", it)));
        let help = "The prefetched bytes that were read ahead, by the same outcome.";
        let [read_ahead_used, read_ahead_wasted] = ["used", "wasted"]
            .map(|it| counter_with("read_ahead_bytes_total", help, ("outcome", it)));
        let help = "Manifests and MP4 files read for their openings.";
        let [manifests_read, manifests_unreadable] =
            ["read", "unreadable"].map(|it| counter_with("manifests_total", help, ("result", it)));
        Self {
            requests: BySource::new(|source| counter_with("requests_total", "Viewers' requests, by the source of their first byte.", source)),
            byte_counter,
            startup_delay: BySource::new(|source| delay("startup_delay_seconds", "Time from the request that starts a unit until its bytes, up to 1 MiB, were ready.", &[source])),
            session_start_delay: BySource::new(|source| delay("viewing_start_seconds", "Time from a session's first media request until its bytes, up to 1 MiB, were ready.", &[source])),
            player_startup_delay: delay("player_startup_delay_seconds", "Start-up delay as players report it in CMCD msd.", &[]),
            player_stalls: counter("player_stalls_total", "Requests in which a player reports a stall in CMCD bs."),
            player_bitrate: registry.add_histogram(build_options("player_bitrate_bytes_per_second", "Bit rates of the video that players request, from CMCD br.", &[]), &RATE_BUCKETS),
            failures: registry.add_counters("failures_total", "Requests that failed with an error generated by this node.", "cause", &Failure::LABELS),
            views: counter("views_total", "Starts of a unit by this node's viewers."),
            fast_path_responses: counter("fast_path_responses_total", "Hits served on the fast path."),
            broken_transfers: counter("broken_transfers_total", "Responses that were aborted because their source failed or changed."),
            from_origins,
            from_siblings,
            to_siblings: counter("sibling_served_bytes_total", "Body bytes sent to siblings."),
            prefetch_used,
            prefetch_wasted,
            read_ahead_used,
            read_ahead_wasted,
            manifests_read,
            manifests_unreadable,
            absolute_urls: counter("manifest_absolute_urls_total", "Manifests read that name media by absolute URL."),
            connections: registry.add_gauge("connections", "Open connections from viewers and siblings."),
            connections_refused: counter("connections_refused_total", "Connections rejected at limits.connections."),
            log_lines_dropped: counter("access_log_dropped_total", "Access log lines that were dropped."),
            tail_listeners: registry.add_gauge("tail_listeners", "`closer tail` clients of this node."),
            routes: RouteMetrics::new(&registry),
            tunnels: registry.add_gauge("tunnels", "Open WebSockets and event streams."),
            fills: registry.add_gauge("fills", "Requests in flight to origins and siblings."),
            fill_memory: registry.add_gauge("fill_memory_bytes", "Bytes that fills buffer in memory."),
            store: StoreMetrics {
                bytes: registry.add_gauge("store_bytes", "Disk usage of the data directory, in whole pages."),
                files: registry.add_gauge("store_files", "Files in the data directory, each of which uses an inode."),
                capacity: registry.add_gauge("store_capacity_bytes", "Size limit of the data directory."),
                damaged: counter("store_damaged_total", "Block files dropped as damaged or unreadable."),
                write_errors: counter("store_write_errors_total", "Disk writes and deletions that failed."),
            },
            units_held: registry.add_gauge("units_held", "Units cached on this node."),
            later_bytes_held: registry.add_gauge("later_bytes_held", "Bytes of later segments cached on this node."),
            units_tracked: registry.add_gauge("units_tracked", "Units with a popularity estimate on this node."),
            siblings_alive: registry.add_gauge("siblings_alive", "Siblings that pass their health check."),
            siblings_configured: registry.add_gauge("siblings_configured", "Peers other than this node."),
            siblings_disagreeing: registry.add_gauge("siblings_disagreeing", "Live siblings with another plan for the same window, or other settings."),
            report_bytes: counter("report_bytes_total", "Bytes of reports and descriptions received from siblings."),
            reports_refused: counter("reports_refused_total", "Reports that did not arrive, or were malformed or too large."),
            window: registry.add_gauge("window", "The window number of the current plan."),
            expected_delay: registry.add_gauge("plan_expected_delay_seconds", "Mean start-up delay that the plan expects."),
            plan_time: registry.add_gauge("plan_duration_seconds", "Time that the latest plan took to compute."),
            moves_pending: registry.add_gauge("moves_pending", "Pending transfers of the current plan."),
            registry,
        }
    }

    /// Returns a counter that increases with each response to a viewer or a sibling.
    pub fn get_activity_count(&self) -> u64 {
        self.requests.0.iter().chain([&self.to_siblings]).map(Counter::get).sum()
    }

    pub fn byte_counter(&self, source: ByteSource, purpose: TransferPurpose) -> &Counter {
        &self.byte_counter[purpose as usize][source]
    }

    /// Registers a counter family whose label `values` are defined by another module.
    pub fn register_labeled_counters(
        &self,
        name: &str,
        help: &str,
        label: &str,
        values: &[&'static str],
    ) -> LabeledCounters {
        self.registry.add_counters(name, help, label, values)
    }

    /// Renders all series in the Prometheus text format.
    pub fn render(&self) -> String {
        self.registry.render()
    }
}
