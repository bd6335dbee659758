//! Health checks, which also exchange node names.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::future::{join_all, select_ok};

use super::peer::{PeerHealth, PeerState};
use super::{Cluster, Error, HelloMessage, HelloRequest, Peer, wire};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// The minimum interval between health checks, even after `Peer::request_check`.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(100);

impl Cluster {
    /// Health-checks every peer and requests a reciprocal check. Waits for completion or timeout.
    pub async fn announce_change(&self) {
        let request = HelloRequest { changed: Some(self.instance) };
        join_all(self.peers().iter().map(|peer| self.check_peer(peer, &request))).await;
    }

    /// Refreshes the health of the live siblings.
    pub async fn check_siblings(&self) {
        let request = HelloRequest::default();
        join_all(self.siblings().iter().map(|(peer, _)| self.check_peer(peer, &request))).await;
    }

    /// Health-checks the peer `instance` within `timeout / 2`, before that peer's check times out.
    pub async fn check_instance(&self, instance: u64) {
        if instance == self.instance {
            return;
        }
        let is_target =
            |peer: &Peer| peer.health().hello.is_some_and(|hello| hello.instance == instance);
        let peers = self.peers();
        // An unknown instance id may be at any peer address, so check all of them.
        let is_new = !peers.iter().any(|peer| is_target(peer));
        let candidates = peers
            .iter()
            .filter(|peer| peer.health().state != PeerState::Local && (is_new || is_target(peer)));
        let checks = candidates.map(|peer| {
            Box::pin(async move {
                self.check_peer(peer, &HelloRequest::default()).await;
                if is_target(peer) { Ok(()) } else { Err(()) }
            })
        });
        let checks: Vec<_> = checks.collect();
        if !checks.is_empty() {
            let _ = tokio::time::timeout(self.timeout / 2, select_ok(checks)).await;
        }
    }

    /// Health-checks `peer` until the cluster is dropped or stopped, or `peer` is removed.
    pub(super) async fn monitor_peer(cluster: Weak<Self>, peer: Arc<Peer>) {
        loop {
            tokio::time::sleep(MIN_CHECK_INTERVAL).await;
            let delay = CHECK_INTERVAL - MIN_CHECK_INTERVAL;
            let _ = tokio::time::timeout(delay, peer.check_now.notified()).await;
            let Some(cluster) = cluster.upgrade() else { return };
            if !cluster.peers().iter().any(|listed| Arc::ptr_eq(listed, &peer)) {
                return;
            }
            cluster.check_peer(&peer, &HelloRequest::default()).await;
        }
    }

    async fn check_peer(&self, peer: &Peer, request: &HelloRequest) {
        let sent_at = Instant::now();
        let response = self.request_hello(peer, request).await;
        let state = self.derive_peer_state(&response);
        let hello = response.ok().filter(|hello| wire::is_valid_node_name(&hello.name));
        let before = peer.record_check(sent_at, state, hello.map(Arc::new));
        let now = peer.health();
        if before.state != now.state {
            log_state(peer, &now);
        }
        if is_membership_change(&before, &now) {
            self.notify_membership_change();
        }
        self.check_completed.notify_one();
    }

    async fn request_hello(
        &self,
        peer: &Peer,
        request: &HelloRequest,
    ) -> Result<HelloMessage, Error> {
        let send_request = |timeout| self.send_rpc_with_timeout(peer, request.clone(), timeout);
        match send_request(self.timeout).await {
            // Retry once: this node, not the peer, may have been stalled.
            Err(Error::Timeout) if peer.hello_if_alive().is_some() => {
                send_request(self.timeout / 2).await
            }
            response => response,
        }
    }

    fn derive_peer_state(&self, response: &Result<HelloMessage, Error>) -> PeerState {
        match response {
            Ok(hello) if hello.instance == self.instance => PeerState::Local,
            Ok(hello) if !wire::is_valid_node_name(&hello.name) => {
                PeerState::Down("its name is invalid".into())
            }
            Ok(hello) if *hello.name == *self.name => {
                PeerState::Down("it has this node's name; give each node its own --node".into())
            }
            Ok(hello) if hello.leaving => PeerState::Down("it is shutting down".into()),
            Ok(_) => PeerState::Alive,
            Err(error) => PeerState::Down(error.to_string()),
        }
    }
}

fn log_state(peer: &Peer, health: &PeerHealth) {
    let (url, sibling) = (&peer.url, health.hello.as_ref().map(|hello| hello.name.as_str()));
    match &health.state {
        PeerState::Alive => tracing::info!(%url, sibling, "a sibling is alive"),
        PeerState::Down(reason) => tracing::warn!(%url, sibling, reason, "a sibling is down"),
        PeerState::Local | PeerState::Unchecked => {}
    }
}

/// Whether a peer has joined, left, restarted, changed capacity, or was identified as this node.
fn is_membership_change(before: &PeerHealth, now: &PeerHealth) -> bool {
    let member = |health: &PeerHealth| {
        let identity = health.hello.as_ref().map(|hello| (hello.instance, hello.unit_capacity));
        (health.state == PeerState::Alive, identity)
    };
    member(before) != member(now)
        || (now.state == PeerState::Local && before.state != PeerState::Local)
}
