//! One body transfer, and whether the link is its bottleneck. Times are in microseconds.

use super::link::{LinkEstimator, MIN_BODY_BYTES};

/// TCP slow start is assumed to last this many round trips, up to `MAX_SLOW_START_MICROS`.
const SLOW_START_ROUND_TRIPS: u64 = 4;
const MAX_SLOW_START_MICROS: u64 = 2_000_000;
/// The limit on `idle_micros` is this value plus a quarter of `wait_micros`.
const MAX_READER_IDLE_MICROS: u64 = 100_000;

#[derive(Default)]
pub(super) struct MeteredTransfer {
    title: u64,
    requested_at: u64,
    /// The estimated end time of TCP slow start, before which latency limits the transfer rate.
    slow_start_end: u64,
    /// Whether the link is the bottleneck, and not the origin's body generation or the reader.
    is_link_limited: bool,
    /// Whether the transfer is counted in the link's `waiting_transfers`.
    is_counted: bool,
    /// The time at which the last read began or ended.
    last_io: u64,
    wait_micros: u64,
    idle_micros: u64,
    bytes: u64,
}

impl MeteredTransfer {
    /// Starts a transfer whose head arrived at `now`. `is_ready` is false for a live body.
    pub fn new(title: u64, is_ready: bool, requested_at: u64, now: u64) -> Self {
        let latency = now.saturating_sub(requested_at);
        let slow_start_end = now + (SLOW_START_ROUND_TRIPS * latency).min(MAX_SLOW_START_MICROS);
        Self {
            title,
            requested_at,
            slow_start_end,
            is_link_limited: is_ready,
            last_io: now,
            ..Self::default()
        }
    }

    /// Records that the reader has begun a read.
    pub fn record_wait_start(&mut self, link: &mut LinkEstimator, now: u64) {
        self.idle_micros += now.saturating_sub(std::mem::replace(&mut self.last_io, now));
        // With a slow reader, bytes accumulate in the socket buffer and seem to arrive instantly.
        self.is_link_limited &= self.idle_micros <= MAX_READER_IDLE_MICROS + self.wait_micros / 4;
        if self.is_link_limited && now >= self.slow_start_end && !self.is_counted {
            self.is_counted = true;
            link.record_wait_start(now);
        }
    }

    pub fn record_bytes(&mut self, link: &mut LinkEstimator, bytes: u64, now: u64) {
        self.wait_micros += now.saturating_sub(std::mem::replace(&mut self.last_io, now));
        self.bytes += bytes;
        link.record_bytes(self.title, bytes, now);
        self.record_wait_end(link, now);
    }

    pub fn finish(&mut self, link: &mut LinkEstimator, now: u64) {
        self.record_wait_end(link, now);
        if self.bytes >= MIN_BODY_BYTES {
            // The duration ends at the last read, to exclude the time spent storing the body.
            link.record_completion(self.bytes, self.last_io.saturating_sub(self.requested_at), now);
        }
    }

    fn record_wait_end(&mut self, link: &mut LinkEstimator, now: u64) {
        if std::mem::take(&mut self.is_counted) {
            link.record_wait_end(now);
        }
    }
}
