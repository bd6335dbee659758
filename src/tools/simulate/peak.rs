//! The peak origin bandwidth over fixed intervals.

/// The length in seconds of a bandwidth measurement interval, counted from the first request.
pub(crate) const INTERVAL_SECONDS: f64 = 60.0;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct PeakBandwidth {
    first_time: Option<f64>,
    has_time_passed: bool,
    interval: u64,
    /// The run's total origin bytes when `interval` began.
    bytes_before_interval: u64,
    max_bytes: u64,
}

impl PeakBandwidth {
    /// Records that a request at `time` raised the total origin bytes from `before` to `after`. An
    /// out-of-order request counts in the latest interval.
    pub(super) fn record_bytes(&mut self, time: f64, before: u64, after: u64) {
        let elapsed = time - *self.first_time.get_or_insert(time);
        self.has_time_passed |= elapsed > 0.0;
        let interval = (elapsed / INTERVAL_SECONDS) as u64;
        if interval > self.interval {
            (self.interval, self.bytes_before_interval) = (interval, before);
        }
        self.max_bytes = self.max_bytes.max(after - self.bytes_before_interval);
    }

    /// The peak origin bandwidth in Mbit/s; `None` if the requests have no timestamps.
    pub fn megabits_per_second(&self) -> Option<f64> {
        self.has_time_passed.then(|| self.max_bytes as f64 * 8.0 / 1e6 / INTERVAL_SECONDS)
    }
}
