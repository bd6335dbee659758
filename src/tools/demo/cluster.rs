//! The demo's four nodes: the same code as `closer serve`, on loopback.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use super::error::Error;
use crate::config::{Config, Endpoint, Limits, Secret};
use crate::node::{self, Listeners, Node};

pub(super) const NODE_NAMES: [&str; 4] = ["a", "b", "c", "d"];
/// The capacity per node in bytes. The cluster cannot fit all openings, so placement matters.
pub(super) const CAPACITY_BYTES: u64 = 4_000_000;
/// The first node's port, unless it is in use. It is also the default of `closer serve`.
const DEFAULT_PORT: u16 = 8080;

/// Nodes with bound listeners, each configured with the others as peers.
pub(super) struct DemoCluster(Vec<(Config, Listeners)>);

impl DemoCluster {
    /// Binds the first node to `port` and the others to free ports.
    pub fn bind(
        origin: SocketAddr,
        port: Option<u16>,
        window: Duration,
        directory: &Path,
    ) -> Result<Self, Error> {
        let random = u128::from_le_bytes(crate::util::random::generate_bytes());
        let secret = Secret::new(&format!("{random:032x}"))?;
        let mut nodes = Vec::new();
        for name in NODE_NAMES {
            let defaults = Config::new(Endpoint::from_http_address(origin)?, directory.join(name));
            let config = Config {
                node: Some(name.to_owned()),
                capacity: CAPACITY_BYTES,
                // A default-sized memory tier would cache every title, hiding placement effects.
                memory: CAPACITY_BYTES / 16,
                window,
                cluster_secret: Some(secret.clone()),
                drain_timeout: Duration::from_secs(2),
                // Siblings in one process cannot fail independently: a slow response means CPU
                // load.
                limits: Limits { sibling_timeout: Duration::from_secs(10), ..defaults.limits },
                ..defaults
            };
            let bind = |port| {
                let config =
                    Config { listen: (Ipv4Addr::LOCALHOST, port).into(), ..config.clone() };
                Listeners::bind(&config).map(|listeners| (config, listeners))
            };
            let bound = match (nodes.is_empty(), port) {
                (true, Some(port)) => bind(port).map_err(|error| Error::Port(port, error.cause))?,
                (true, None) => {
                    bind(DEFAULT_PORT).or_else(|_| bind(0)).map_err(node::Error::from)?
                }
                (false, _) => bind(0).map_err(node::Error::from)?,
            };
            nodes.push(bound);
        }
        let peers =
            nodes.iter().map(|(_, listeners)| Endpoint::from_http_address(listeners.addr()));
        let peers = peers.collect::<Result<Vec<_>, _>>()?;
        let add_peers =
            |(config, listeners)| (Config { peers: peers.clone(), ..config }, listeners);
        Ok(Self(nodes.into_iter().map(add_peers).collect()))
    }

    /// The nodes' addresses, in the order of [`NODE_NAMES`].
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.0.iter().map(|(_, listeners)| listeners.addr()).collect()
    }

    /// Starts the nodes concurrently, so that none finds a sibling bound but unresponsive.
    pub async fn start(self) -> Result<Vec<Node>, Error> {
        let starts = self.0.into_iter().map(|(config, listeners)| Node::start(config, listeners));
        Ok(futures_util::future::try_join_all(starts).await?)
    }
}
