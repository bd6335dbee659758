//! Series that are updated on the hit path. Each thread updates its own shard, and the shards are
//! merged when the series is read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::local::LocalHistogram;
use prometheus::proto::MetricFamily;
use prometheus::{Histogram, IntCounter};

use crate::util::per_thread::PerThread;

#[derive(Clone)]
pub(crate) struct Counter {
    merged: IntCounter,
    shards: Arc<PerThread<AtomicU64>>,
}

#[derive(Clone)]
pub(crate) struct ShardedHistogram {
    merged: Histogram,
    shards: Arc<PerThread<Mutex<LocalHistogram>>>,
}

impl Counter {
    pub(super) fn new(merged: IntCounter) -> Self {
        Self { merged, shards: Arc::default() }
    }

    pub fn inc(&self) {
        self.inc_by(1);
    }

    pub fn inc_by(&self, count: u64) {
        self.shards.get_local_shard().fetch_add(count, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.merge_shards().get()
    }

    fn merge_shards(&self) -> &IntCounter {
        self.merged.inc_by(self.shards.iter().map(|shard| shard.swap(0, Relaxed)).sum());
        &self.merged
    }
}

impl ShardedHistogram {
    pub(super) fn new(merged: Histogram) -> Self {
        Self { shards: Arc::new(PerThread::new(|| Mutex::new(merged.local()))), merged }
    }

    pub fn observe(&self, value: f64) {
        self.shards.get_local_shard().lock().observe(value);
    }

    pub fn merge_shards(&self) -> &Histogram {
        self.shards.iter().for_each(|shard| shard.lock().flush());
        &self.merged
    }
}

impl Collector for Counter {
    fn desc(&self) -> Vec<&Desc> {
        self.merged.desc()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        self.merge_shards().collect()
    }
}

impl Collector for ShardedHistogram {
    fn desc(&self) -> Vec<&Desc> {
        self.merged.desc()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        self.merge_shards().collect()
    }
}
