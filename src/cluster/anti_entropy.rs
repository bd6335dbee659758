//! Repairs replicated state: a node pulls from each sibling whose [`HelloMessage`] has another
//! digest.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Cluster, Error, HelloMessage, Peer};

/// This node's copy of state that is replicated to all nodes.
pub(crate) trait Replica {
    /// The replica's name in the debug log.
    const NAME: &str;

    fn get_sibling_digest(hello: &HelloMessage) -> u64;

    /// Whether the digest in `hello` shows that this node has nothing to pull from the sibling.
    fn check_in_sync(&self, hello: &HelloMessage) -> bool;

    /// Fetches and applies the entries of `peer` that are missing locally.
    async fn pull_from(
        self: &Arc<Self>,
        cluster: &Cluster,
        peer: &Peer,
        hello: &HelloMessage,
    ) -> Result<(), Error>;

    async fn wait_for_round(&self);

    /// Called before each anti-entropy round, with the instance ids of all peers, alive or down.
    fn retain_siblings(&self, _instances: &[u64]) {}

    async fn finish_round(self: &Arc<Self>) {}
}

pub(crate) struct AntiEntropy<R> {
    replica: Arc<R>,
    cluster: Arc<Cluster>,
    /// Each sibling's digest at the last complete pull, keyed by instance id.
    pulled_digests: HashMap<u64, u64>,
}

impl<R: Replica> AntiEntropy<R> {
    pub fn new(replica: Arc<R>, cluster: Arc<Cluster>) -> Self {
        Self { replica, cluster, pulled_digests: HashMap::default() }
    }

    pub async fn run(mut self) {
        loop {
            self.run_round().await;
            self.replica.wait_for_round().await;
        }
    }

    /// Pulls from each live sibling that may have state which this node lacks.
    pub async fn run_round(&mut self) {
        let Self { replica, cluster, pulled_digests } = self;
        let instances = Vec::from_iter(
            cluster.peers().iter().filter_map(|it| Some(it.health().hello?.instance)),
        );
        pulled_digests.retain(|instance, _| instances.contains(instance));
        replica.retain_siblings(&instances);
        for (peer, hello) in cluster.siblings() {
            let digest = R::get_sibling_digest(&hello);
            if replica.check_in_sync(&hello) || pulled_digests.get(&hello.instance) == Some(&digest)
            {
                continue;
            }
            match replica.pull_from(cluster, &peer, &hello).await {
                Ok(()) => _ = pulled_digests.insert(hello.instance, digest),
                Err(error) => {
                    tracing::debug!(sibling = hello.name, %error, "pulling {} failed", R::NAME)
                }
            }
        }
        replica.finish_round().await;
    }
}
