//! Support for `benches/threads.rs`. This module is not part of the stable API.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use tokio::runtime::{Builder, Runtime};

use crate::config::Config;
use crate::node::{Listeners, Node};
use crate::server::ListenerService;

/// A node with default settings, whose hits can be requested without a socket.
pub struct HitBenchmark {
    service: ListenerService,
    /// The node's listen address.
    pub address: SocketAddr,
    _node_and_runtime: (Node, Runtime),
}

impl HitBenchmark {
    /// Blocks until the node is ready.
    pub fn start(origin: &str, data_dir: &Path) -> anyhow::Result<Self> {
        let mut config = Config::new(origin.parse().map_err(anyhow::Error::msg)?, data_dir.into());
        config.listen.set_port(0);
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let listeners = Listeners::bind(&config)?;
        let address = listeners.addr();
        let node = runtime.block_on(Node::start(config, listeners))?;
        Ok(Self {
            service: node.build_plain_service(address.port()),
            address,
            _node_and_runtime: (node, runtime),
        })
    }

    /// A closure that handles one request's bytes from `viewer`, and returns a hit's body length.
    pub fn open_connection(&self, viewer: IpAddr) -> impl FnMut(&[u8]) -> Option<u64> {
        self.service.create_bench_handler(viewer)
    }
}
