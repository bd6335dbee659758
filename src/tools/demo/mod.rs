//! A slow origin, four nodes and simulated viewers, in one process and over real sockets.

mod clip;
mod cluster;
mod error;
mod origin;
mod page;
mod titles;
mod viewers;
mod window_stats;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::node::Node;
use crate::util::quantity::format_size;
use cluster::DemoCluster;
use error::Error;
use page::DemoPage;
use viewers::SimulatedViewers;
pub(crate) use window_stats::WindowStats;

/// The number of viewers that fetch directly from the origin for the no-cache baseline.
const BASELINE_VIEWER_COUNT: usize = 10;

pub(crate) struct DemoSession {
    origin: SocketAddr,
    addresses: Vec<SocketAddr>,
    window: Duration,
    nodes: Vec<Node>,
    page: Arc<DemoPage>,
    viewers: SimulatedViewers,
    viewer_task: JoinSet<()>,
    origin_task: JoinSet<()>,
    /// Bytes sent by the origin since the last `collect_stats`.
    origin_bytes: Arc<AtomicU64>,
}

impl DemoSession {
    /// Starts the origin and the nodes, with their stores under `directory`, but no viewers.
    pub async fn start(
        port: Option<u16>,
        window: Duration,
        directory: &Path,
    ) -> Result<Self, Error> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let origin = listener.local_addr()?;
        let cluster = DemoCluster::bind(origin, port, window, directory)?;
        let addresses = cluster.addresses();
        let page = Arc::new(DemoPage::new(origin, &addresses));
        let (mut origin_task, origin_bytes) = (JoinSet::new(), Arc::<AtomicU64>::default());
        origin_task.spawn(origin::serve_origin(listener, page.clone(), origin_bytes.clone()));
        let nodes = cluster.start().await?;
        let (viewers, viewer_task) = (SimulatedViewers::new(), JoinSet::new());
        Ok(Self {
            origin,
            addresses,
            window,
            nodes,
            page,
            viewers,
            viewer_task,
            origin_task,
            origin_bytes,
        })
    }

    /// Formats the start-up banner: the demo's parameters and URLs.
    pub fn format_banner(&self) -> String {
        let first = self.addresses[0];
        let nodes = cluster::NODE_NAMES.iter().zip(&self.addresses);
        let nodes: Vec<_> = nodes.map(|(name, address)| format!("{name} {address}")).collect();
        format!(
            "closer demo: {count} nodes of {capacity} in front of a slow origin with {titles} titles\n\n  \
             watch        http://{first}/\n  \
             DASH player  http://{first}{manifest}\n  \
             placement    http://{first}/admin/placement\n  \
             metrics      http://{first}/metrics\n  \
             origin       http://{origin} ({latency:?} away, {megabits} Mbit/s)\n  \
             nodes        {nodes}\n\n\
             {rate} simulated viewers a second start a title. The nodes plan every {window:?}. Ctrl-C stops.",
            count = nodes.len(),
            capacity = format_size(cluster::CAPACITY_BYTES),
            titles = titles::TITLE_COUNT,
            manifest = titles::format_path(0, clip::MANIFEST),
            origin = self.origin,
            latency = origin::LATENCY,
            megabits = origin::BITS_PER_SECOND / 1_000_000,
            nodes = nodes.join(", "),
            rate = viewers::STARTS_PER_SECOND,
            window = self.window,
        )
    }

    /// Measures start-up delay directly from the origin, then starts sending viewers to the nodes.
    pub async fn measure_baseline_and_start(&mut self) -> WindowStats {
        let direct = (0..BASELINE_VIEWER_COUNT)
            .map(|title| self.viewers.clone().run_viewer(self.origin, title));
        join_all(direct).await;
        let stats = self.collect_stats(0);
        self.viewer_task.spawn(self.viewers.clone().generate_arrivals(self.addresses.clone()));
        stats
    }

    /// Sleeps for one planning window, and returns the viewers' statistics for that window.
    pub async fn measure_window(&self, number: u64) -> WindowStats {
        tokio::time::sleep(self.window).await;
        self.collect_stats(number)
    }

    /// Takes the statistics since the previous call, and adds them to the page as window `number`.
    fn collect_stats(&self, number: u64) -> WindowStats {
        let stats = self.viewers.take_stats().with_origin_bytes(self.origin_bytes.swap(0, Relaxed));
        self.page.record_window(number, &stats);
        stats
    }

    /// Stops the viewers first and the origin last, so that no request fails.
    pub async fn stop(mut self) {
        self.viewer_task.shutdown().await;
        join_all(self.nodes.into_iter().map(Node::shutdown)).await;
        self.origin_task.shutdown().await;
    }
}
