//! Creates series under the namespace `closer`, and registers them.

use prometheus::core::{Atomic, Collector, GenericGauge};
use prometheus::{Histogram, HistogramOpts, IntCounter, Opts, Registry, TextEncoder};

use super::striped::{Counter, ShardedHistogram};

pub(super) const DELAY_BUCKETS: [f64; 14] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];

/// One counter for each value of a label with a fixed set of values.
pub(crate) struct LabeledCounters(Vec<(&'static str, Counter)>);

impl LabeledCounters {
    pub fn increment_label(&self, label: &str) {
        self.0.iter().filter(|(known, _)| *known == label).for_each(|(_, counter)| counter.inc());
    }

    pub fn sum_matching_counters(&self, predicate: fn(&str) -> bool) -> u64 {
        self.0.iter().filter(|(label, _)| predicate(label)).map(|(_, counter)| counter.get()).sum()
    }
}

#[derive(Default)]
pub(super) struct MetricRegistry(Registry);

impl MetricRegistry {
    pub fn add_counter(&self, name: &str, help: &str, labels: &[(&str, &str)]) -> Counter {
        self.add_metric(IntCounter::with_opts(build_options(name, help, labels)).map(Counter::new))
    }

    pub fn add_counters(
        &self,
        name: &str,
        help: &str,
        label: &str,
        values: &[&'static str],
    ) -> LabeledCounters {
        let add = |value: &&'static str| (*value, self.add_counter(name, help, &[(label, value)]));
        LabeledCounters(values.iter().map(add).collect())
    }

    pub fn add_gauge<T: Atomic + 'static>(&self, name: &str, help: &str) -> GenericGauge<T> {
        self.add_metric(GenericGauge::with_opts(build_options(name, help, &[])))
    }

    pub fn add_histogram(&self, options: Opts, buckets: &[f64]) -> ShardedHistogram {
        let options = HistogramOpts::from(options).buckets(buckets.to_vec());
        self.add_metric(Histogram::with_opts(options).map(ShardedHistogram::new))
    }

    pub fn add_metric<T: Collector + Clone + 'static>(&self, metric: prometheus::Result<T>) -> T {
        let metric = metric.expect("metric names are constants");
        self.0.register(Box::new(metric.clone())).expect("each series is added once");
        metric
    }

    /// Renders all series in the Prometheus text format.
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.0.gather()).unwrap_or_default()
    }
}

pub(super) fn build_options(name: &str, help: &str, labels: &[(&str, &str)]) -> Opts {
    let options = Opts::new(name, help).namespace("closer");
    labels.iter().fold(options, |options, (label, value)| options.const_label(*label, *value))
}
