//! Checks each node's peak resident memory against what `closer check` predicts for its config.

use std::fmt;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use serde_json::Value;

use super::{NODE_COUNT, format_memory_config, get_capacity};
use crate::harness::*;

pub struct MemoryCheck {
    predicted_bytes: [u64; NODE_COUNT],
    peak_bytes: [AtomicU64; NODE_COUNT],
}

impl MemoryCheck {
    pub fn new() -> Self {
        Self { predicted_bytes: std::array::from_fn(predict_bytes), peak_bytes: Default::default() }
    }

    /// Asserts that the peak RSS of `node`, which must be running, is within the prediction.
    pub fn check_node(&self, index: usize, node: &Node) {
        let (peak, predicted) = (node.read_memory_bytes("VmHWM"), self.predicted_bytes[index]);
        self.peak_bytes[index].fetch_max(peak, SeqCst);
        assert!(
            peak <= predicted,
            "node {index} had {peak} bytes resident, of {predicted} predicted"
        );
    }
}

/// Returns the memory estimate for 100 kB segments, the size closest to this workload's.
fn predict_bytes(node: usize) -> u64 {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("closer.toml"), format_memory_config(node)).unwrap();
    let binary = std::env::var("TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_closer").into());
    let mut command = Command::new(binary);
    command.env_clear().current_dir(&directory).args(["check", "closer.toml", "--format", "json"]);
    command.args(["--origin", "http://127.0.0.1", "--data-dir", "data"]);
    command.args(["--capacity", &get_capacity(node).to_string()]);
    let report: Value = serde_json::from_str(&capture_stdout(&mut command)).unwrap();
    let mut predictions = report["memory_needed"].as_array().unwrap().iter();
    let prediction = predictions.find(|it| it["segment_bytes"] == 100_000).unwrap();
    prediction["memory_bytes"].as_u64().unwrap()
}

impl fmt::Display for MemoryCheck {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let peak = self.peak_bytes.each_ref().map(|bytes| bytes.load(SeqCst) / MIB);
        let predicted = self.predicted_bytes.map(|bytes| bytes / MIB);
        write!(out, "peak resident MiB by node: {peak:?}; predicted: {predicted:?}")
    }
}
