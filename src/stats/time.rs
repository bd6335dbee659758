//! The clock and the retention period of the statistics.

use crate::util::clock;

/// The retention period of history and events.
pub(crate) const WEEK_SECONDS: u64 = 7 * 86_400;

/// Unix seconds by the current wall clock, since these times are shown to operators and compared
/// between nodes.
pub(crate) fn now_seconds() -> u64 {
    clock::get_wall_clock_ms() / 1000
}
