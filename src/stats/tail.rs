//! Live requests for `closer tail`. Each listener has a bounded queue that it drains by polling,
//! so a request never waits for a listener.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::http::failure::Failure;
use crate::metrics::ByteSource;

/// A listener is removed if it does not poll within this interval.
const LISTENER_TTL: Duration = Duration::from_secs(5);
const MAX_LISTENERS: usize = 16;
/// The size limit of one queue. Excess requests are dropped and counted in `lost`.
const MAX_QUEUE_BYTES: usize = 1 << 20;

/// A completed viewer request: a line of `closer tail`, and of the JSON access log.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LoggedRequest {
    /// Arrival time, in RFC 3339.
    pub time: String,
    pub node: String,
    pub client: String,
    pub method: String,
    pub host: Option<String>,
    pub url: String,
    pub protocol: String,
    pub range: Option<String>,
    pub status: u16,
    pub bytes: u64,
    pub seconds: f64,
    pub source: Option<String>,
    pub cause: Option<String>,
    pub failure: Option<String>,
    pub title: Option<String>,
    pub origin_status: Option<u16>,
    pub origin_seconds: Option<f64>,
    pub cache_status: Option<String>,
    pub referer: Option<String>,
    pub user_agent: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct TailFilter {
    /// A substring that the URL or the title must contain; `*` is a wildcard.
    pub pattern: String,
    /// Matches only requests that the origin served, or that failed because of the origin.
    pub misses: bool,
}

/// The requests queued for a listener since its last poll.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct QueuedRequests {
    pub requests: Vec<Arc<LoggedRequest>>,
    /// The number of requests dropped because the queue was full.
    pub lost: u64,
    /// Whether this poll registered the listener.
    pub is_new: bool,
}

#[derive(Default)]
pub(crate) struct RequestTail {
    /// Whether `listeners` is non-empty, so that requests skip its lock when it is empty.
    has_listeners: AtomicBool,
    listeners: Mutex<Vec<TailListener>>,
}

struct TailListener {
    id: u64,
    filter: TailFilter,
    last_poll: Instant,
    queue: QueuedRequests,
    queue_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
#[error("{MAX_LISTENERS} listeners already tail this node's requests; stop one")]
pub(crate) struct TooManyListeners;

impl LoggedRequest {
    /// Estimates the record's size in bytes, both in memory and as JSON.
    pub fn estimate_bytes(&self) -> usize {
        let Self { host, range, title, cache_status, referer, user_agent, url, method, .. } = self;
        let texts = [host, range, title, cache_status, referer, user_agent].into_iter().flatten();
        512 + texts.chain([url, method]).map(String::len).sum::<usize>()
    }
}

impl TailFilter {
    fn matches_request(&self, request: &LoggedRequest) -> bool {
        let is_miss = request.source.as_deref() == Some(ByteSource::Origin.label())
            || request.failure.as_ref().is_some_and(|failure| Failure::is_origin_failure(failure));
        let is_found = || match &request.host {
            Some(host) => self.matches_text(&format!("{host}{}", request.url)),
            None => self.matches_text(&request.url),
        };
        (is_miss || !self.misses)
            && (is_found() || request.title.as_ref().is_some_and(|title| self.matches_text(title)))
    }

    fn matches_text(&self, text: &str) -> bool {
        self.pattern
            .split('*')
            .try_fold(text, |remaining, part| Some(remaining.split_once(part)?.1))
            .is_some()
    }
}

impl RequestTail {
    pub fn has_listeners(&self) -> bool {
        self.has_listeners.load(Relaxed)
    }

    pub fn publish(&self, request: LoggedRequest) {
        let (request_bytes, request) = (request.estimate_bytes(), Arc::new(request));
        let mut listeners = self.listeners.lock();
        for listener in
            listeners.iter_mut().filter(|listener| listener.filter.matches_request(&request))
        {
            if listener.queue_bytes + request_bytes > MAX_QUEUE_BYTES {
                listener.queue.lost += 1;
            } else {
                listener.queue_bytes += request_bytes;
                listener.queue.requests.push(request.clone());
            }
        }
    }

    /// Drains the queue of listener `id`, and applies `filter` to later requests.
    pub fn drain_queue(
        &self,
        id: u64,
        filter: TailFilter,
        now: Instant,
    ) -> Result<QueuedRequests, TooManyListeners> {
        let mut listeners = self.listeners.lock();
        let new_listener = TailListener {
            id,
            filter,
            last_poll: now,
            queue: QueuedRequests::default(),
            queue_bytes: 0,
        };
        if let Some(known) = listeners.iter_mut().find(|listener| listener.id == id) {
            return Ok(std::mem::replace(known, new_listener).queue);
        }
        if listeners.len() >= MAX_LISTENERS {
            return Err(TooManyListeners);
        }
        listeners.push(new_listener);
        self.has_listeners.store(true, Relaxed);
        Ok(QueuedRequests { is_new: true, ..QueuedRequests::default() })
    }

    /// Removes listeners that have not polled within `LISTENER_TTL`. Returns how many remain.
    pub fn expire_listeners(&self, now: Instant) -> usize {
        let mut listeners = self.listeners.lock();
        listeners.retain(|listener| now < listener.last_poll + LISTENER_TTL);
        self.has_listeners.store(!listeners.is_empty(), Relaxed);
        listeners.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_queue_and_expires_listener_that_stops_polling() {
        let (tail, now) = (RequestTail::default(), Instant::now());
        let poll_queue = |id| tail.drain_queue(id, TailFilter::default(), now);
        assert!(!tail.has_listeners() && poll_queue(0).unwrap().is_new && tail.has_listeners());
        (0..10_000).for_each(|_| tail.publish(LoggedRequest::default()));
        let QueuedRequests { requests, lost, is_new } = poll_queue(0).unwrap();
        assert_eq!((requests.len(), lost, is_new), (2048, 10_000 - 2048, false));

        assert_eq!((0..100).filter(|id| poll_queue(*id).is_ok()).count(), MAX_LISTENERS);
        assert_eq!((tail.expire_listeners(now + LISTENER_TTL), tail.has_listeners()), (0, false));
    }

    #[test]
    fn matches_pattern_as_substring_of_url_or_title() {
        let request = LoggedRequest {
            host: Some("tv.example".into()),
            url: "/cdn/720p/1.m4s".into(),
            title: Some("/films/amber.mpd".into()),
            ..LoggedRequest::default()
        };
        let is_match = |pattern: &str| {
            TailFilter { pattern: pattern.into(), misses: false }.matches_request(&request)
        };
        assert!(
            ["", "*", "720p", "*.m4s", "/cdn/*/1", "example/cdn", "amber"].map(is_match)
                == [true; 7]
        );
        assert!(["360p", "m4s*720p", "720p*amber"].map(is_match) == [false; 3]);
    }
}
