//! Simulated viewers, which send a player's requests over TCP and measure start-up delay.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::StatusCode;
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::window_stats::{WindowStats, parse_source};
use super::{clip, titles};
use crate::metrics::ByteSource;

pub(super) const STARTS_PER_SECOND: u32 = 25;
/// The concurrency limit. Arrivals beyond it are dropped, which happens only under CPU overload.
const MAX_CONCURRENT_VIEWERS: usize = 25;
const PLAYBACK_TIMEOUT: Duration = Duration::from_secs(20);
const SEED: u64 = 1;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{0}")]
    Url(#[from] http::uri::InvalidUri),
    #[error("no response: {0:?}")]
    Request(#[from] hyper_util::client::legacy::Error),
    #[error("cannot read the response body: {0}")]
    Body(#[from] hyper::Error),
    #[error("the status was {0}")]
    Status(StatusCode),
    #[error("the bytes of {0} differ from the origin's")]
    WrongBytes(&'static str),
    #[error("the opening timed out after {PLAYBACK_TIMEOUT:?}")]
    TimedOut(#[from] tokio::time::error::Elapsed),
}

/// The viewers' HTTP client, and their statistics since the last `take_stats`.
#[derive(Clone)]
pub(super) struct SimulatedViewers {
    client: Client<HttpConnector, Empty<Bytes>>,
    stats: Arc<Mutex<WindowStats>>,
}

impl SimulatedViewers {
    pub fn new() -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new()).build(connector);
        Self { client, stats: Arc::default() }
    }

    /// Starts `STARTS_PER_SECOND` viewers per second on random `nodes`, until dropped.
    pub async fn generate_arrivals(self, nodes: Vec<SocketAddr>) {
        let (demand, mut random) = (titles::ZipfDemand::new(), fastrand::Rng::with_seed(SEED));
        let mut arrivals = interval(Duration::from_secs(1) / STARTS_PER_SECOND);
        arrivals.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut active = JoinSet::new();
        loop {
            arrivals.tick().await;
            while active.try_join_next().is_some() {}
            if active.len() < MAX_CONCURRENT_VIEWERS {
                let node = nodes[random.usize(..nodes.len())];
                active.spawn(self.clone().run_viewer(node, demand.sample_rank(&mut random)));
            }
        }
    }

    /// Plays the opening of `title` from `server` as one viewer, and records the result.
    pub async fn run_viewer(self, server: SocketAddr, title: usize) {
        let outcome = timeout(PLAYBACK_TIMEOUT, self.play_opening(server, title)).await;
        if let Err(error) = outcome.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            tracing::warn!(%server, title = titles::format_title_name(title), %error, "a viewer failed");
            self.stats.lock().record_failure();
        }
    }

    pub fn take_stats(&self) -> WindowStats {
        std::mem::take(&mut self.stats.lock())
    }

    async fn play_opening(&self, server: SocketAddr, title: usize) -> Result<(), Error> {
        let started_at = Instant::now();
        let mut slowest_source = ByteSource::Store;
        for file in clip::FIRST_FRAME_FILES {
            slowest_source = slowest_source.max(self.fetch_file(server, title, file).await?);
        }
        self.stats.lock().record_playback_start(started_at.elapsed(), slowest_source);
        for file in clip::REMAINING_OPENING_FILES {
            self.fetch_file(server, title, file).await?;
        }
        Ok(())
    }

    async fn fetch_file(
        &self,
        server: SocketAddr,
        title: usize,
        file: &'static str,
    ) -> Result<ByteSource, Error> {
        let url = format!("http://{server}{}", titles::format_path(title, file));
        let (head, body) = self.client.get(url.parse()?).await?.into_parts();
        if head.status != StatusCode::OK {
            return Err(Error::Status(head.status));
        }
        let body = body.collect().await?.to_bytes();
        if clip::find_file(file).is_none_or(|(_, bytes)| bytes != body) {
            return Err(Error::WrongBytes(file));
        }
        self.stats.lock().record_delivery(body.len() as u64);
        let status = head.headers.get_all("cache-status").iter().next_back();
        Ok(parse_source(status.and_then(|status| status.to_str().ok()).unwrap_or_default()))
    }
}
