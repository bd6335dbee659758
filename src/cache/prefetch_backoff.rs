//! Handles origins, such as transcoders, that cannot serve concurrent requests for one title.
//!
//! Tracks the background fills in flight per title, so that a viewer's fill can detect an error
//! caused by contention, and suspends prefetch for the affected titles and origins.

use foldhash::HashMap;
use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use super::ObjectRequest;
use crate::catalog::ObjectClass;
use crate::http::Key;
use crate::policy::UnitId;
use crate::util::{build_lru, clock};

const MAX_TITLES: u64 = 10_000;
/// The duration of a title's prefetch backoff, in milliseconds.
const TITLE_BACKOFF_MS: u64 = 300_000;
/// The duration in milliseconds of an origin's prefetch backoff, which starts once
/// `ORIGIN_BACKOFF_MIN_TITLES` of its titles have entered backoff within the same duration.
const ORIGIN_BACKOFF_MS: u64 = 60_000;
const ORIGIN_BACKOFF_MIN_TITLES: u32 = 3;
/// The time in milliseconds after its last byte that an origin may count a response as in flight.
const CONTENTION_GRACE_MS: u64 = 100;
/// The assumed duration in milliseconds of a sibling's opening prefetch, from the first request.
const SIBLING_PREFETCH_MS: u64 = 10_000;

pub(crate) struct PrefetchBackoff {
    titles: Cache<(u64, Key), watch::Sender<TitleActivity>>,
    origins: Mutex<HashMap<u64, OriginBackoff>>,
}

#[derive(Default)]
struct TitleActivity {
    background_fills: usize,
    /// The timestamp in milliseconds at which the title's latest background fill ended.
    background_ended_at: u64,
    /// The number of viewer fills that are retrying. New background fills wait until it is 0.
    retrying_fills: usize,
    backoff_until: u64,
    /// The id of an opening that a sibling may be prefetching, and that prefetch's start time.
    sibling_prefetch: Option<(UnitId, u64)>,
    /// Whether the title has inserted segments (ads), and so is not transcoded on demand.
    has_insertions: bool,
}

#[derive(Default)]
struct OriginBackoff {
    title_count: u32,
    window_start: u64,
    backoff_until: u64,
}

/// The location of the background fills that may have contended with a viewer's request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ContentionSource {
    Local,
    Sibling,
}

/// Counts a fill in its [`TitleActivity`] until the guard is dropped.
pub(super) struct FillGuard {
    title: watch::Sender<TitleActivity>,
    is_background: bool,
}

impl PrefetchBackoff {
    pub(super) fn new() -> Self {
        Self { titles: build_lru(MAX_TITLES).build(), origins: Mutex::default() }
    }

    /// Whether speculative fetches are suspended for the title or the origin of `request`.
    pub fn is_backing_off(&self, request: &ObjectRequest) -> bool {
        let until =
            self.origins.lock().get(&request.object.route).map(|origin| origin.backoff_until);
        until > Some(clock::now()) || self.get_remaining_backoff_ms(request) > 0
    }

    /// The remaining prefetch backoff of the title of `request`, in milliseconds.
    pub fn get_remaining_backoff_ms(&self, request: &ObjectRequest) -> u64 {
        let title = self.titles.get(&compute_scope(request));
        title.map_or(0, |title| title.borrow().backoff_until.saturating_sub(clock::now()))
    }

    /// Extends the title's backoff to `backoff_ms` from now, at most `TITLE_BACKOFF_MS`.
    pub(super) fn extend_backoff(&self, request: &ObjectRequest, backoff_ms: u64) {
        if backoff_ms > 0 {
            let until = clock::now() + backoff_ms.min(TITLE_BACKOFF_MS);
            self.get_title_activity(request)
                .send_modify(|title| title.backoff_until = title.backoff_until.max(until));
        }
    }

    /// Starts a prefetch backoff after the origin rejected one of two concurrent requests.
    pub(super) fn start_backoff(&self, request: &ObjectRequest) {
        let (now, is_new) = (clock::now(), self.get_remaining_backoff_ms(request) == 0);
        self.extend_backoff(request, TITLE_BACKOFF_MS);
        if !is_new {
            return;
        }
        tracing::debug!(request = %request.context.id, path = request.path(), "prefetch backoff started");
        let mut origins = self.origins.lock();
        let origin_backoff = origins.entry(request.object.route).or_default();
        if now > origin_backoff.window_start + ORIGIN_BACKOFF_MS {
            (origin_backoff.title_count, origin_backoff.window_start) = (0, now);
        }
        origin_backoff.title_count += 1;
        if origin_backoff.title_count >= ORIGIN_BACKOFF_MIN_TITLES {
            origin_backoff.backoff_until = now + ORIGIN_BACKOFF_MS;
        }
    }

    /// Records the first request for `opening`, which a sibling is responsible for prefetching.
    pub fn record_sibling_prefetch(&self, request: &ObjectRequest, opening: UnitId) {
        self.get_title_activity(request)
            .send_modify(|title| title.sibling_prefetch = Some((opening, clock::now())));
    }

    /// Records that the title has inserted segments. Its errors are then never retried, since each
    /// request for an ad may count an impression.
    pub fn record_insertions(&self, request: &ObjectRequest) {
        self.get_title_activity(request).send_modify(|title| title.has_insertions = true);
    }

    /// The contention, if any, that may have caused the failure of a request sent at `sent_at`.
    pub(super) fn detect_contention(
        &self,
        request: &ObjectRequest,
        sent_at: u64,
    ) -> Option<ContentionSource> {
        let title = self.titles.get(&compute_scope(request))?;
        let title = title.borrow();
        if title.has_insertions {
            return None;
        }
        // Exclude the opening that the sibling prefetches: it retries those requests itself.
        let is_other_opening = |(opening, since): (UnitId, u64)| {
            sent_at < since + SIBLING_PREFETCH_MS
                && !matches!(request.class(), ObjectClass::Opening(own, _) if own.id == opening)
        };
        if title.sibling_prefetch.is_some_and(is_other_opening) {
            return Some(ContentionSource::Sibling);
        }
        (title.background_fills > 0 || title.background_ended_at + CONTENTION_GRACE_MS >= sent_at)
            .then_some(ContentionSource::Local)
    }

    /// Registers a background fill, after waiting until no viewer's fill is retrying.
    pub(super) async fn acquire_background_guard(&self, request: &ObjectRequest) -> FillGuard {
        wait_for_title(&self.get_title_activity(request), request, |title| {
            title.retrying_fills == 0
        })
        .await;
        self.register_background_request(request)
    }

    /// Registers a background request for the title, without waiting for viewers' retries.
    pub(super) fn register_background_request(&self, request: &ObjectRequest) -> FillGuard {
        let title = self.get_title_activity(request);
        title.send_modify(|title| title.background_fills += 1);
        FillGuard { title, is_background: true }
    }

    /// Registers a viewer's retry, and waits until the title's background fills have ended.
    pub(super) async fn acquire_exclusive_guard(&self, request: &ObjectRequest) -> FillGuard {
        let guard = FillGuard { title: self.get_title_activity(request), is_background: false };
        guard.title.send_modify(|title| title.retrying_fills += 1);
        wait_for_title(&guard.title, request, |title| title.background_fills == 0).await;
        guard
    }

    fn get_title_activity(&self, request: &ObjectRequest) -> watch::Sender<TitleActivity> {
        self.titles.get_with(compute_scope(request), watch::Sender::default)
    }
}

impl Drop for FillGuard {
    fn drop(&mut self) {
        self.title.send_modify(|title| match self.is_background {
            true => {
                (title.background_fills, title.background_ended_at) =
                    (title.background_fills - 1, clock::now())
            }
            false => title.retrying_fills -= 1,
        });
    }
}

/// Waits for `until` for at most `origin_timeout / 3`, as a sibling's timeout may be running.
async fn wait_for_title(
    title: &watch::Sender<TitleActivity>,
    request: &ObjectRequest,
    until: fn(&TitleActivity) -> bool,
) {
    let _ = timeout(request.origin_timeout() / 3, title.subscribe().wait_for(until)).await;
}

/// The backoff key: the route id and the title, or the directory if the title is unknown.
fn compute_scope(request: &ObjectRequest) -> (u64, Key) {
    let is_known = request.title() != request.key() || request.class().can_be_title();
    let directory = || Key::from_name(request.path().rsplit_once('/').unwrap_or_default().0);
    (request.object.route, if is_known { request.title() } else { directory() })
}
