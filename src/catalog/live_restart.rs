//! The state of a live manifest across fetches, used to detect that a new broadcast has begun
//! under the same object names.

use super::TitleKind;
use crate::http::Key;
use crate::media::LiveProgress;

/// The maximum number of distinct queries tracked per manifest.
const MAX_OBSERVATIONS: usize = 4;
/// After this many consecutive restarts, each within [`RESTART_WINDOW_MS`], two queries are treated
/// as separate streams and no longer compared.
const MAX_CONSECUTIVE_RESTARTS: u8 = 3;
pub(super) const RESTART_WINDOW_MS: u64 = 60_000;
/// A stream that lags wall-clock time by more than this many segments counts as restarted.
const MAX_LAG_SEGMENTS: u64 = 3;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LiveStreamState {
    pub last_live: LastLiveState,
    /// The files that the manifest references by byte range and that are still being written.
    pub growing_files: Vec<Key>,
    /// The latest observation for each distinct query, newest first.
    observations: Vec<LiveObservation>,
}

/// The time at which a manifest was last live, and its `kind` at that time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LastLiveState {
    pub kind: TitleKind,
    pub at: u64,
}

/// The result of one fetch of the manifest.
#[derive(Clone, Copy, Debug, PartialEq)]
struct LiveObservation {
    query: Key,
    progress: LiveProgress,
    requested_at: u64,
    received_at: u64,
}

impl LiveStreamState {
    /// Creates the state of a manifest that has just been parsed under `name`.
    pub(super) fn new(
        name: &str,
        live: LastLiveState,
        progress: LiveProgress,
        growing_files: Vec<Key>,
    ) -> Self {
        let query = Key::from_live_stream(name);
        let observation =
            LiveObservation { query, progress, requested_at: live.at, received_at: live.at };
        Self { last_live: live, growing_files, observations: vec![observation] }
    }

    /// Derives the state of a title of `kind` that was not parsed as live from the state `old`.
    pub(super) fn inherit_state(
        old: Option<&Self>,
        last_live: LastLiveState,
        kind: TitleKind,
    ) -> Self {
        let observations = old.map_or_else(Vec::new, |old| old.observations.clone());
        let old = old.filter(|_| kind != TitleKind::OnDemand);
        let growing_files = old.map_or_else(Vec::new, |old| old.growing_files.clone());
        Self { last_live, growing_files, observations }
    }

    /// Adds the observations of `old`, whose title has `changed_at` and `change_count`. Returns the
    /// time of a restart, if `self` is the first version to show it.
    pub(super) fn merge_observations(
        &mut self,
        old: Option<&Self>,
        (changed_at, change_count): (u64, u8),
        segment_ms: u64,
    ) -> Option<u64> {
        let mut observations = old.map_or_else(Vec::new, |old| old.observations.clone());
        let latest = *self.observations.first()?;
        let same_query = observations.extract_if(.., |known| known.query == latest.query).next();
        let is_flapping = change_count >= MAX_CONSECUTIVE_RESTARTS
            && latest.requested_at < changed_at + RESTART_WINDOW_MS;
        let previous = same_query.or(observations.first().copied().filter(|_| !is_flapping));
        let conflicting = previous.filter(|it| !is_continuation(it, &latest, segment_ms));
        // If two manifest requests overlapped in time, either may have received the newer version.
        let is_reordered = conflicting.is_some_and(|it| latest.requested_at < it.received_at);
        observations.splice(..0, if is_reordered { same_query } else { Some(latest) });
        observations.truncate(MAX_OBSERVATIONS);
        self.observations = observations;
        (!is_reordered && changed_at <= conflicting?.requested_at).then_some(latest.requested_at)
    }

    pub fn set_received_at(&mut self, now: u64) {
        self.observations.iter_mut().for_each(|observation| observation.received_at = now);
    }

    pub(super) fn estimate_memory(&self) -> usize {
        size_of::<Self>()
            + MAX_OBSERVATIONS * size_of::<LiveObservation>()
            + 8 * self.growing_files.len()
    }
}

/// Whether observations `last` and `next` fit one broadcast with a segment duration `segment_ms`.
fn is_continuation(last: &LiveObservation, next: &LiveObservation, segment_ms: u64) -> bool {
    let (old, new) = (&last.progress, &next.progress);
    let is_on_schedule = |(from, to): (u64, u64)| {
        let played = to.saturating_sub(from).saturating_mul(new.tick_ms);
        let slack = segment_ms.saturating_mul(MAX_LAG_SEGMENTS);
        from <= to
            && played.saturating_add(slack) >= next.requested_at.saturating_sub(last.received_at)
    };
    let has_same_first_segment =
        old.first_segment_hash.zip(new.first_segment_hash).is_none_or(|(old, new)| old == new);
    old.epoch == new.epoch
        && (old.first_number < new.first_number
            || (old.first_number == new.first_number && has_same_first_segment))
        && old.end.zip(new.end).is_none_or(is_on_schedule)
}
