//! Selects the fills to preempt for a viewer's request when `limits.fills` is reached.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::buffer::{BlockedOn, Fill};
use crate::http::failure::Failure;
use crate::route::RoutedRequest;
use crate::util::clock;

/// The timeout after which a fill whose readers consume no bytes may be preempted. If the readers
/// cannot resume with a range request, `limits.client_timeout` applies instead.
const STALL_TIMEOUT: Duration = Duration::from_millis(500);
/// A fill counts as hung once a fill that started this many milliseconds later has a response. A
/// uniformly slow origin responds in order, so its fills keep their permits.
const HUNG_AFTER_MS: u64 = 2000;
/// The maximum number of blocked fills that one request preempts.
const MAX_VICTIMS: usize = 4;
/// The minimum number of fills awaiting a response in one directory before one is preempted.
const MIN_DOMINANT_FILLS: usize = 5;

/// The fills to preempt, in order, each with the failure that its waiting readers get.
///
/// Order: fills with no reader, with stalled readers, then hung fills, each group oldest first;
/// finally one fill of a directory that holds more than half of the `limit` permits.
pub(super) fn select_victims<'a>(
    fills: impl Iterator<Item = &'a Arc<Fill>>,
    request: &RoutedRequest,
    limit: usize,
    latest_responded_start: u64,
) -> Vec<(&'a Fill, Failure)> {
    let (now, client_timeout) = (clock::now(), request.context.config().limits.client_timeout);
    let (mut blocked, mut waiting) = (Vec::new(), Vec::new());
    for fill in fills.map(Arc::as_ref) {
        let age = Duration::from_millis(now.saturating_sub(fill.started_at));
        let rank = match fill.get_wait_reason() {
            Some(BlockedOn::NoReaders) => (3, age),
            Some(BlockedOn::SlowReaders { is_resumable: true, duration })
                if duration >= STALL_TIMEOUT =>
            {
                (2, duration)
            }
            Some(BlockedOn::SlowReaders { duration, .. }) if duration >= client_timeout => {
                (1, duration)
            }
            Some(BlockedOn::NoResponse) => {
                if fill.started_at + HUNG_AFTER_MS > latest_responded_start {
                    waiting.push(fill);
                    continue;
                }
                (0, age)
            }
            _ => continue,
        };
        blocked.push((rank, fill));
    }
    blocked.sort_unstable_by_key(|(rank, _)| Reverse(*rank));
    let blocked = blocked.into_iter().take(MAX_VICTIMS).map(|(_, fill)| (fill, Failure::Timeout));
    let dominant = find_dominant_fill(&waiting, request.name(), limit);
    blocked.chain(dominant.map(|fill| (fill, Failure::FillLimitReached))).collect()
}

/// The newest `waiting` fill in a directory that does not contain `name`, if that directory's fills
/// hold over half of the `limit` permits. A request burst to an unresponsive directory takes every
/// permit before a later fill gets a response, so [`HUNG_AFTER_MS`] alone would never detect it.
fn find_dominant_fill<'a>(waiting: &[&'a Fill], name: &str, limit: usize) -> Option<&'a Fill> {
    let mut by_directory = HashMap::<&str, Vec<&Fill>>::default();
    for fill in waiting {
        let mut directories = fill.name.match_indices('/').map(|(index, _)| &fill.name[..=index]);
        if let Some(directory) = directories.find(|directory| !name.starts_with(directory)) {
            by_directory.entry(directory).or_default().push(fill);
        }
    }
    let min_count = MIN_DOMINANT_FILLS.max(limit / 2 + 1);
    let dominant = by_directory.into_values().find(|fills| fills.len() >= min_count)?;
    dominant.into_iter().max_by_key(|fill| fill.started_at)
}
