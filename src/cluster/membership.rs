//! The peers of this node, and which of them are live siblings.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, Uri};
use hyper::body::Incoming;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::{Error, HelloMessage, Peer, PeerState, PurgeGuard, WindowTracker, wire};
use crate::config::{Endpoint, Secret};
use crate::upstream::HttpClient;

/// Called with the live siblings whenever membership or a capacity changes.
pub(crate) type MembershipObserver = Box<dyn Fn(&[Arc<HelloMessage>]) + Send + Sync>;

/// This node's view of the cluster. A peer is an address; a sibling is the node at that address.
pub(crate) struct Cluster {
    pub name: Arc<str>,
    pub instance: u64,
    secret: RwLock<Option<Secret>>,
    client: RwLock<Arc<HttpClient>>,
    /// Timeout of a health check, and of any call that does not involve an origin.
    pub timeout: Duration,
    peers: RwLock<Arc<[Arc<Peer>]>>,
    /// The membership callback, locked during each call so that it receives changes in order.
    observer: Mutex<MembershipObserver>,
    pub windows: WindowTracker,
    pub purge_guard: PurgeGuard,
    /// Notified after each health check.
    pub check_completed: Notify,
}

impl Cluster {
    pub fn new(
        name: Arc<str>,
        secret: Option<Secret>,
        client: HttpClient,
        timeout: Duration,
        observer: MembershipObserver,
    ) -> Self {
        Self {
            name,
            instance: crate::util::random::generate_id(),
            secret: RwLock::new(secret),
            client: RwLock::new(client.into()),
            timeout,
            peers: RwLock::default(),
            observer: Mutex::new(observer),
            windows: WindowTracker::default(),
            purge_guard: PurgeGuard::default(),
            check_completed: Notify::new(),
        }
    }

    pub fn set_secret_and_client(&self, secret: Option<Secret>, client: HttpClient) {
        *self.secret.write() = secret;
        *self.client.write() = client.into();
    }

    /// Starts health checks for new addresses in `urls`, and removes peers that are not in `urls`.
    pub fn set_peers(self: &Arc<Self>, urls: &[Endpoint]) {
        let old = self.peers();
        if !urls.is_empty() && old.iter().map(|peer| &peer.url).eq(urls) {
            return;
        }
        let peer = |url: &Endpoint| {
            old.iter().find(|peer| peer.url == *url).cloned().unwrap_or_else(|| {
                let peer = Arc::new(Peer::new(url.clone()));
                tokio::spawn(Self::monitor_peer(Arc::downgrade(self), peer.clone()));
                peer
            })
        };
        *self.peers.write() = urls.iter().map(peer).collect();
        self.notify_membership_change();
    }

    pub fn peers(&self) -> Arc<[Arc<Peer>]> {
        self.peers.read().clone()
    }

    /// The live siblings, deduplicated by name.
    pub fn siblings(&self) -> Vec<(Arc<Peer>, Arc<HelloMessage>)> {
        let with_hello = |peer: &Arc<Peer>| Some((peer.clone(), peer.hello_if_alive()?));
        let mut alive = Vec::from_iter(self.peers().iter().filter_map(with_hello));
        alive.sort_by(|a, b| (&a.1.name, a.1.instance).cmp(&(&b.1.name, b.1.instance)));
        alive.dedup_by(|a, b| a.1.name == b.1.name);
        alive
    }

    /// The deduplicated names of all siblings, alive or down.
    pub fn sibling_names(&self) -> BTreeSet<String> {
        let peers = self.peers();
        let others = peers.iter().filter(|peer| peer.health().state != PeerState::Local);
        others.map(|peer| self.get_peer_name(peer)).collect()
    }

    /// The names of the siblings, alive or not, for which `has_responded` is false.
    pub fn list_unreached_siblings(&self, has_responded: impl Fn(&str) -> bool) -> Vec<String> {
        self.sibling_names().into_iter().filter(|name| !has_responded(name)).collect()
    }

    /// The peer's node name, or its URL if it never responded or uses this node's name.
    pub fn get_peer_name(&self, peer: &Peer) -> String {
        match peer.health().hello {
            Some(hello) if hello.name != *self.name => hello.name.clone(),
            _ => peer.url.to_string(),
        }
    }

    /// The peer through which the live sibling `name` is called.
    pub fn find_sibling(&self, name: &str) -> Option<Arc<Peer>> {
        let peers = self.peers();
        let named = peers.iter().filter_map(|peer| {
            Some((peer.hello_if_alive().filter(|hello| hello.name == name)?.instance, peer))
        });
        named.min_by_key(|(instance, _)| *instance).map(|(_, peer)| peer.clone())
    }

    /// The number of the next planning window that this node's timer closes. Siblings may have
    /// advanced during a network partition, and never plan the same window number twice.
    pub fn next_window(&self) -> u64 {
        let reported = self.siblings().into_iter().map(|(_, hello)| hello.window);
        let plausible = reported.filter(|number| self.windows.is_plausible(*number));
        plausible.fold(self.windows.last_closed_window(), u64::max) + 1
    }

    /// Whether `offered` is the cluster secret. Always false if no secret is configured.
    pub fn is_valid_secret(&self, offered: Option<&HeaderValue>) -> bool {
        match (&*self.secret.read(), offered) {
            (Some(secret), Some(offered)) => secret.matches(offered.as_bytes()),
            _ => false,
        }
    }

    /// Sends `request` to `peer` with the cluster secret. The request may be sent twice.
    pub async fn send_request(
        &self,
        peer: &Peer,
        path: &str,
        mut request: Request<Bytes>,
    ) -> Result<Response<Incoming>, Error> {
        let uri = Uri::builder()
            .scheme(peer.url.scheme().clone())
            .authority(peer.url.authority().clone())
            .path_and_query(path);
        *request.uri_mut() = uri.build().map_err(|_| Error::Malformed)?;
        let secret = self.secret.read().clone().ok_or(Error::Secret)?;
        let secret = HeaderValue::from_str(secret.expose_secret()).map_err(|_| Error::Secret)?;
        request.headers_mut().insert(wire::SECRET, secret);
        let client = self.client.read().clone();
        Ok(client.send(request).await?)
    }

    /// Calls the observer with the live siblings, e.g. after this node's capacity has changed.
    pub fn notify_membership_change(&self) {
        let observer = self.observer.lock();
        observer(&self.siblings().into_iter().map(|(_, hello)| hello).collect::<Vec<_>>());
    }
}
