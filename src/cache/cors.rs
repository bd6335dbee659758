//! Caches the origin's CORS headers by site and title, so that one stored copy serves every site,
//! regardless of which site's request filled it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::header::{ACCEPT_ENCODING, ORIGIN, RANGE};
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;

use super::fill::FillRegistry;
use super::origin_client::{OriginClient, PROBE_TIMEOUT};
use super::request::ObjectRequest;
use crate::http::cors::{CorsHeaders, hash_origin_header};
use crate::http::{Head, Key, headers};
use crate::util::clock;

const MAX_ENTRIES: u64 = 50_000;
/// The TTL of a CORS entry. An expired entry is served stale while it is being refreshed.
const TTL_MS: u64 = 3_600_000;
/// The backoff before a CORS entry is probed again, after a probe exceeds `PROBE_TIMEOUT`.
const TIMEOUT_BACKOFF_MS: u64 = 10_000;

pub(crate) struct CorsCache {
    entries: moka::sync::Cache<(u128, Key), Arc<CorsEntry>>,
    /// The latest `Origin` request header for which an origin server returned CORS headers.
    latest_site: Mutex<Option<HeaderValue>>,
    purged_at: AtomicU64,
    origin: Arc<OriginClient>,
    fills: Arc<FillRegistry>,
}

/// The cached CORS headers of one (site, title) pair.
#[derive(Default)]
struct CorsEntry {
    /// The CORS headers, and their receive timestamp in milliseconds.
    headers: Mutex<Option<(Arc<CorsHeaders>, u64)>>,
    /// Locked during a probe. The value is the backoff deadline: earlier requests skip the probe.
    probe_lock: tokio::sync::Mutex<u64>,
}

impl CorsCache {
    pub(super) fn new(origin: Arc<OriginClient>, fills: Arc<FillRegistry>) -> Self {
        Self {
            entries: moka::sync::Cache::new(MAX_ENTRIES),
            latest_site: Mutex::default(),
            purged_at: 0.into(),
            origin,
            fills,
        }
    }

    /// The CORS headers for `site` and `title`; `None` if they are missing, expired or purged.
    pub fn get(&self, site: u128, title: Key, head: &Head) -> Option<Arc<CorsHeaders>> {
        let (headers, received_at) = self.entries.get(&(site, title))?.headers.lock().clone()?;
        (!self.is_purged(received_at, head) && clock::now() < received_at + TTL_MS)
            .then_some(headers)
    }

    /// Probes the origin after a miss of [`Self::get`]. Concurrent requests share one probe.
    pub async fn fetch_headers(
        self: &Arc<Self>,
        request: &Arc<ObjectRequest>,
        head: &Head,
    ) -> Option<Arc<CorsHeaders>> {
        let (site, arrived_at) = (hash_origin_header(&request.headers), clock::now());
        let entry = self.entries.get_with((site, request.title()), Arc::default);
        let old = entry.headers.lock().clone();
        let probe = self.clone().probe_origin(request.clone(), entry.clone(), arrived_at);
        match old {
            Some((headers, received_at)) if !self.is_purged(received_at, head) => {
                if entry
                    .probe_lock
                    .try_lock()
                    .is_ok_and(|backoff_until| *backoff_until <= arrived_at)
                {
                    tokio::spawn(probe);
                }
                Some(headers)
            }
            _ => {
                let _ = tokio::time::timeout(PROBE_TIMEOUT, tokio::spawn(probe)).await;
                entry.headers.lock().clone().map(|(headers, _)| headers)
            }
        }
    }

    /// Sends a one-byte CORS probe, unless `entry` has been refreshed since `arrived_at`.
    async fn probe_origin(
        self: Arc<Self>,
        request: Arc<ObjectRequest>,
        entry: Arc<CorsEntry>,
        arrived_at: u64,
    ) {
        let mut backoff_until = entry.probe_lock.lock().await;
        let is_new = entry
            .headers
            .lock()
            .as_ref()
            .is_some_and(|(_, received_at)| *received_at >= arrived_at);
        if is_new
            || arrived_at < *backoff_until
            || clock::now() > arrived_at + PROBE_TIMEOUT.as_millis() as u64
        {
            return;
        }
        let Ok(_permit) = self.fills.acquire_permit(&request) else { return };
        let mut fields = request.headers.clone();
        fields.insert(RANGE, HeaderValue::from_static("bytes=0-0"));
        match self.origin.send_probe(&request, fields).await {
            Some(Ok(response)) if !response.status().is_server_error() => {
                let mut fields = headers::copy_end_to_end(response.headers());
                let cors =
                    CorsHeaders::extract_from(&mut fields, hash_origin_header(&request.headers));
                // A 4xx for one viewer's expired token must not set the headers for the whole site.
                if response.status().as_u16() < 400 || !cors.headers.is_empty() {
                    entry.set_headers(cors);
                }
            }
            Some(_) => *backoff_until = clock::now(),
            None => *backoff_until = clock::now() + TIMEOUT_BACKOFF_MS,
        }
    }

    /// A purge invalidates the CORS headers only for copies that were validated after the purge.
    fn is_purged(&self, received_at: u64, head: &Head) -> bool {
        (received_at..=head.freshness.timing.validated).contains(&self.purged_at.load(Relaxed))
    }

    pub(super) fn record_purge(&self, now: u64) {
        self.purged_at.store(now, Relaxed);
    }

    /// Records the CORS headers of the newly received response `head`.
    pub(super) fn record_response(&self, request: &ObjectRequest, head: &Head) {
        if head.cors.site_hash == 0 || !head.status.is_success() {
            return;
        }
        self.entries
            .get_with((head.cors.site_hash, request.title()), Arc::default)
            .set_headers(head.cors.clone());
        if !head.cors.headers.is_empty()
            && head.cors.site_hash == hash_origin_header(&request.headers)
        {
            *self.latest_site.lock() = request.headers.get(ORIGIN).cloned();
        }
    }

    /// Request headers for a fill with no viewer, chosen to match the next viewer's variant.
    pub(super) fn build_default_headers(&self) -> HeaderMap {
        let site = self.latest_site.lock().clone().map(|site| (ORIGIN, site));
        [(ACCEPT_ENCODING, HeaderValue::from_static("gzip"))].into_iter().chain(site).collect()
    }
}

impl CorsEntry {
    fn set_headers(&self, headers: CorsHeaders) {
        *self.headers.lock() = Some((Arc::new(headers), clock::now()));
    }
}
