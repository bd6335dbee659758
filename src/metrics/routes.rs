//! Per-route series, with the route's name in the label `origin`. They are removed with the route.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use prometheus::core::{MetricVec, MetricVecBuilder};
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec};
use serde::{Deserialize, Serialize};

use super::registry::{DELAY_BUCKETS, MetricRegistry, build_options};
use crate::http::failure::Failure;

const STATUS_CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

/// One node's metric values for a route's origin servers.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct OriginStats {
    pub is_down: bool,
    /// Response counts, keyed by status class.
    pub responses: BTreeMap<String, u64>,
    /// Total time to first byte of all `responses`.
    pub first_byte_seconds: f64,
    /// The origin link capacity in bytes per second; 0 if unknown.
    pub link_capacity: u64,
    pub link_spare: u64,
}

pub(crate) struct RouteMetrics {
    labels: Mutex<BTreeSet<String>>,
    responses: IntCounterVec,
    first_byte: HistogramVec,
    auth_denials: IntCounterVec,
    up: IntGaugeVec,
    /// Gauges for an origin link's capacity, spare bandwidth and per-viewer bandwidth.
    link: [IntGaugeVec; 3],
}

impl RouteMetrics {
    #[rustfmt::skip] // One series on each line.
    pub(super) fn new(registry: &MetricRegistry) -> Self {
        let options = |name, help| build_options(name, help, &[]);
        let gauge = |name, help| registry.add_metric(IntGaugeVec::new(options(name, help), &["origin"]));
        let counter = |name, help, label| {
            registry.add_metric(IntCounterVec::new(options(name, help), &["origin", label]))
        };
        let help = "Time from a request to a route's server until its response's head.";
        let first_byte = HistogramOpts::from(options("origin_first_byte_seconds", help));
        let first_byte = HistogramVec::new(first_byte.buckets(DELAY_BUCKETS.to_vec()), &["origin"]);
        Self {
            labels: Mutex::default(),
            responses: counter("origin_responses_total", "Responses of a route's servers.", "status"),
            first_byte: registry.add_metric(first_byte),
            auth_denials: counter("auth_refusals_total", "Viewer requests that a route's auth check denied.", "cause"),
            up: gauge("origin_up", "1 unless the last request to every server of a route failed."),
            link: [
                gauge("backhaul_capacity_bytes_per_second", "Bandwidth of an origin's link; 0 if unknown."),
                gauge("backhaul_spare_bytes_per_second", "Unused bandwidth of an origin's link."),
                gauge("backhaul_share_bytes_per_second", "Origin link bandwidth available to one viewer."),
            ],
        }
    }

    /// Creates the series of new routes, and removes those of routes that are not in `labels`.
    pub fn set_routes(&self, labels: BTreeSet<String>) {
        let mut known = self.labels.lock();
        for label in known.symmetric_difference(&labels) {
            let is_new = labels.contains(label);
            STATUS_CLASSES
                .iter()
                .for_each(|class| set_series_present(&self.responses, &[label, class], is_new));
            Failure::list_auth_failure_labels()
                .for_each(|it| set_series_present(&self.auth_denials, &[label, it], is_new));
            set_series_present(&self.first_byte, &[label], is_new);
            self.link
                .iter()
                .chain([&self.up])
                .for_each(|family| set_series_present(family, &[label], is_new));
            if is_new {
                self.set_origin_up(label, true);
            }
        }
        *known = labels;
    }

    /// Returns the origin statistics, keyed by route label.
    pub fn collect_origin_stats(&self) -> BTreeMap<String, OriginStats> {
        let collect_route = |route: &str| {
            let gauge = |family: &IntGaugeVec| family.with_label_values(&[route]).get() as u64;
            let count = |class| self.responses.with_label_values(&[route, class]).get();
            OriginStats {
                is_down: gauge(&self.up) == 0,
                responses: STATUS_CLASSES.map(|class| (class.to_owned(), count(class))).into(),
                first_byte_seconds: self.first_byte.with_label_values(&[route]).get_sample_sum(),
                link_capacity: gauge(&self.link[0]),
                link_spare: gauge(&self.link[1]),
            }
        };
        self.labels.lock().iter().map(|route| (route.clone(), collect_route(route))).collect()
    }

    pub fn record_response(&self, route: &str, status: StatusCode, first_byte_time: Duration) {
        // Status 101 is counted as 2xx.
        let class = STATUS_CLASSES[usize::from(status.as_u16() / 100).clamp(2, 5) - 2];
        self.responses.with_label_values(&[route, class]).inc();
        self.first_byte.with_label_values(&[route]).observe(first_byte_time.as_secs_f64());
    }

    pub fn record_auth_denial(&self, route: &str, cause: &str) {
        self.auth_denials.with_label_values(&[route, cause]).inc();
    }

    pub fn set_origin_up(&self, route: &str, is_up: bool) {
        self.up.with_label_values(&[route]).set(is_up.into());
    }

    /// Sets the `link` gauges of `route`. `rates` are in bit/s, in the order of `link`.
    pub fn set_link_rates(&self, route: &str, rates: [u64; 3]) {
        for (family, rate) in self.link.iter().zip(rates) {
            family.with_label_values(&[route]).set((rate / 8).try_into().unwrap_or(i64::MAX));
        }
    }
}

fn set_series_present<T: MetricVecBuilder>(
    family: &MetricVec<T>,
    labels: &[&str],
    is_present: bool,
) {
    if is_present {
        family.with_label_values(labels);
    } else {
        let _ = family.remove_label_values(labels);
    }
}
