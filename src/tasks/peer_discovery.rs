//! Peer discovery: the addresses in `peers`, and those that `peer_dns` currently resolves to.

use std::sync::Arc;
use std::time::Duration;

use http::uri::Scheme;

use crate::cluster::Cluster;
use crate::config::Endpoint;
use crate::route::LiveConfig;
use crate::util::throttle::KeyedThrottle;

const MAX_PEERS: usize = 64;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct PeerResolver {
    config: Arc<LiveConfig>,
    cluster: Arc<Cluster>,
    resolved: tokio::sync::Mutex<Vec<Endpoint>>,
    failure_throttle: KeyedThrottle,
    overflow_throttle: KeyedThrottle,
}

impl PeerResolver {
    pub fn new(config: Arc<LiveConfig>, cluster: Arc<Cluster>) -> Self {
        Self {
            config,
            cluster,
            resolved: Default::default(),
            failure_throttle: KeyedThrottle::with_default_ttl(),
            overflow_throttle: KeyedThrottle::without_expiry(),
        }
    }

    /// A failed lookup keeps the previous addresses: health checks detect those that are down.
    pub async fn refresh_peers(&self) {
        let mut resolved = self.resolved.lock().await;
        let config = self.config.get();
        match &config.peer_dns {
            None => resolved.clear(),
            Some(name) => match resolve_endpoints(name).await {
                Ok(addresses) => *resolved = addresses,
                Err(cause) if self.failure_throttle.try_acquire(0) => {
                    tracing::warn!(%name, cause, "peer_dns cannot be resolved")
                }
                Err(_) => {}
            },
        }
        let found = resolved.iter().filter(|address| !config.peers.contains(address));
        let peers: Vec<_> = config.peers.iter().chain(found).take(MAX_PEERS).cloned().collect();
        if peers.len() == MAX_PEERS
            && resolved.len() > MAX_PEERS
            && self.overflow_throttle.try_acquire(resolved.len() as u64)
        {
            tracing::warn!(
                addresses = resolved.len(),
                "peer_dns has more than {MAX_PEERS} addresses; split the cluster"
            );
        }
        self.cluster.set_peers(&peers);
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.config.get().peer_dns_interval).await;
            if self.config.get().peer_dns.is_some() {
                self.refresh_peers().await;
            }
        }
    }
}

async fn resolve_endpoints(name: &Endpoint) -> Result<Vec<Endpoint>, String> {
    let port = name.authority().port_u16().unwrap_or(if *name.scheme() == Scheme::HTTPS {
        443
    } else {
        80
    });
    let lookup = tokio::net::lookup_host((name.authority().host().trim_matches(['[', ']']), port));
    let found = tokio::time::timeout(LOOKUP_TIMEOUT, lookup)
        .await
        .map_err(|_| "the DNS lookup timed out")?;
    let mut addresses: Vec<_> = found.map_err(|error| error.to_string())?.collect();
    addresses.sort_unstable();
    addresses.dedup();
    let to_endpoint = |address| format!("{}://{address}", name.scheme()).parse().ok();
    Ok(addresses.iter().filter_map(to_endpoint).collect())
}
