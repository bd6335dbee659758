//! Monotonic and wall-clock timestamps.

use std::sync::LazyLock;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

static START: LazyLock<(Instant, u64)> = LazyLock::new(|| {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    (Instant::now(), since_epoch.as_millis() as u64)
});

/// Monotonic milliseconds since the Unix epoch. The wall clock is read only once, so later
/// adjustments do not affect the age of stored objects.
pub(crate) fn now() -> u64 {
    to_epoch_ms(Instant::now())
}

/// `instant` in milliseconds since the Unix epoch, on the same clock as [`now`].
pub(crate) fn to_epoch_ms(instant: Instant) -> u64 {
    let (start, epoch) = *START;
    epoch + instant.saturating_duration_since(start).as_millis() as u64
}

pub(crate) fn to_epoch_micros(instant: Instant) -> u64 {
    let (start, epoch) = *START;
    epoch * 1000 + instant.saturating_duration_since(start).as_micros() as u64
}

/// Converts `time`, from [`now`], to the current wall clock, for comparison with other machines'
/// dates and with the time of day.
pub(crate) fn to_wall_clock_ms(time: u64) -> u64 {
    (time + get_wall_clock_ms()).saturating_sub(now())
}

/// Milliseconds since the Unix epoch, from the current wall clock.
pub(crate) fn get_wall_clock_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
