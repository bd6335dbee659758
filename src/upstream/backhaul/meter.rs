//! Times the reads of one body from an origin.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::link::LinkEstimator;
use super::transfer::MeteredTransfer;
use crate::util::clock::to_epoch_micros;

/// Measures one transfer, and finishes it on drop.
pub(crate) struct TransferMeter {
    pub(super) link: Arc<Mutex<LinkEstimator>>,
    pub(super) transfer: MeteredTransfer,
}

impl TransferMeter {
    /// Records the start of a wait for body bytes. Must be called before each read.
    pub fn record_wait_start(&mut self) {
        self.transfer.record_wait_start(&mut self.link.lock(), to_epoch_micros(Instant::now()));
    }

    pub fn record_bytes(&mut self, bytes: usize) {
        let mut link = self.link.lock();
        self.transfer.record_bytes(&mut link, bytes as u64, to_epoch_micros(Instant::now()));
    }
}

impl Drop for TransferMeter {
    fn drop(&mut self) {
        self.transfer.finish(&mut self.link.lock(), to_epoch_micros(Instant::now()));
    }
}
