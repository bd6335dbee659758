//! Passive health checks: orders a route's servers by their latest responses. No probe requests
//! are sent.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::config::Endpoint;
use crate::route::{Route, RouteTable};

/// The backoff after a server's first failure. It doubles with each failure, up to `MAX_BACKOFF`.
const MIN_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// The upper bound to which `Retry-After` is clamped.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);

/// The servers whose last request failed, by route id.
#[derive(Default)]
pub(super) struct OriginHealth(Mutex<HashMap<u64, Vec<FailedServer>>>);

struct FailedServer {
    server: Endpoint,
    backoff: Duration,
    /// A failure before this time does not increase `backoff`.
    next_increase_at: Instant,
    /// The end of the backoff, before which the server is tried only after the other servers.
    backoff_until: Instant,
    /// The time at which the server's `Retry-After` expires.
    retry_after_until: Instant,
}

impl OriginHealth {
    /// Returns the servers of `route` in attempt order, or the delay until one is available. With
    /// `ignore_retry_after`, a server with an unexpired `Retry-After` is ordered last, not omitted.
    pub fn order_servers<'a>(
        &self,
        route: &'a Route,
        ignore_retry_after: bool,
        now: Instant,
    ) -> Result<SmallVec<&'a Endpoint, 2>, Duration> {
        let mut state = self.0.lock();
        let Some(failing) = state.get_mut(&route.id) else { return Ok(route.servers().collect()) };
        let (mut ready, mut backing_off) = (SmallVec::<_, 2>::new(), Vec::new());
        let mut min_delay = MAX_RETRY_AFTER;
        for server in route.servers() {
            match failing.iter_mut().find(|failing| failing.server == *server) {
                Some(it) if it.retry_after_until > now && !ignore_retry_after => {
                    min_delay = min_delay.min(it.retry_after_until - now);
                }
                Some(it) if it.backoff_until > now => backing_off.push((it.backoff_until, server)),
                // One request probes the server; the renewed backoff diverts concurrent requests.
                Some(it) if ready.is_empty() => {
                    it.backoff_until = now + it.backoff;
                    ready.push(server);
                }
                _ => ready.push(server),
            }
        }
        backing_off.sort_by_key(|(until, _)| *until);
        ready.extend(backing_off.into_iter().map(|(_, server)| server));
        if ready.is_empty() { Err(min_delay) } else { Ok(ready) }
    }

    /// Records a successful response, and returns whether `server` has recovered from a failure.
    pub fn record_success(&self, route: &Route, server: &Endpoint) -> bool {
        let mut state = self.0.lock();
        let Some(failing) = state.get_mut(&route.id) else { return false };
        // A response to an earlier request does not cancel a `Retry-After`.
        let (previous_count, now) = (failing.len(), Instant::now());
        failing.retain(|failing| failing.server != *server || failing.retry_after_until > now);
        let has_recovered = failing.len() < previous_count;
        if failing.is_empty() {
            state.remove(&route.id);
        }
        has_recovered
    }

    /// Records a failure and its `Retry-After`. Returns whether any server of `route` is healthy.
    pub fn record_failure(
        &self,
        route: &Route,
        server: &Endpoint,
        retry_after: Option<Duration>,
        now: Instant,
    ) -> bool {
        let mut state = self.0.lock();
        let failing = state.entry(route.id).or_default();
        let index =
            failing.iter().position(|failing| failing.server == *server).unwrap_or_else(|| {
                let (server, backoff) = (server.clone(), Duration::ZERO);
                failing.push(FailedServer {
                    server,
                    backoff,
                    next_increase_at: now,
                    backoff_until: now,
                    retry_after_until: now,
                });
                failing.len() - 1
            });
        let it = &mut failing[index];
        // Concurrent failures increase the backoff only once.
        if now >= it.next_increase_at {
            it.backoff = (2 * it.backoff).clamp(MIN_BACKOFF, MAX_BACKOFF);
            it.next_increase_at = now + it.backoff;
        }
        let retry_after = retry_after.unwrap_or_default().min(MAX_RETRY_AFTER);
        it.retry_after_until = it.retry_after_until.max(now + retry_after);
        it.backoff_until = it.retry_after_until.max(now + it.backoff);
        route.servers().any(|server| failing.iter().all(|failing| failing.server != *server))
    }

    /// Drops the state of servers that are no longer in `routes`.
    pub fn retain_routes(&self, routes: &RouteTable) {
        self.0.lock().retain(|id, failing| {
            let route = routes.as_slice().iter().find(|route| route.id == *id);
            failing
                .retain(|it| route.is_some_and(|route| route.servers().any(|s| *s == it.server)));
            !failing.is_empty()
        });
    }
}
