//! The admin log between nodes: a push for each new entry, and a pull when digests differ.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::entry::{EntryId, LogDelta, VersionVector, convert_to_local_time};
use super::import::PinInterval;
use super::{ActionResult, AdminLog};
use crate::cluster::anti_entropy::Replica;
use crate::cluster::rpc::{NodeResponses, SiblingRpc};
use crate::cluster::{Cluster, Error, HelloMessage, Peer, wire};
use crate::util::clock;

/// The message size limit, which fits the entire admin log with its writers and pins.
pub(crate) const MAX_MESSAGE_BYTES: usize = 16 << 20;
/// The timeout for a sibling to apply an entry, which includes fetching a pinned title.
const PUSH_TIMEOUT: Duration = Duration::from_mins(5);
/// The push attempt limit. Above 1, since the first may only fetch the sibling's version vector.
const MAX_PUSH_ATTEMPTS: usize = 3;

#[derive(Default, Serialize, Deserialize)]
struct LogTransfer {
    /// The send time, on the sender's clock.
    sent_at: u64,
    delta: LogDelta,
    /// All of the sender's pins, if `delta` has a gap.
    pins: Vec<PinInterval>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PushRequest {
    transfer: LogTransfer,
    /// The entry whose result an operator is waiting for.
    awaited: EntryId,
    warmed_title: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PushResponse {
    vector: VersionVector,
    /// `None` if the awaited entry or one of its predecessors has not arrived.
    result: Option<ActionResult>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PullRequest(VersionVector);

#[derive(Serialize, Deserialize)]
pub(crate) struct PullResponse {
    vector: VersionVector,
    transfer: LogTransfer,
}

impl SiblingRpc for PushRequest {
    type Response = PushResponse;

    const ROUTE: &str = wire::LOG_PUSH;
    const MAX_RESPONSE_BYTES: usize = MAX_MESSAGE_BYTES;
    const TIMEOUT: Duration = PUSH_TIMEOUT;
}

impl SiblingRpc for PullRequest {
    type Response = PullResponse;

    const ROUTE: &str = wire::LOG_PULL;
    const MAX_RESPONSE_BYTES: usize = MAX_MESSAGE_BYTES;
}

impl AdminLog {
    /// Pushes entry `id` to every live sibling, and returns their results with `own_result`.
    /// Unreached siblings apply the entry when they recover.
    pub async fn push_entry(
        &self,
        id: EntryId,
        warmed_title: Option<&str>,
        own_result: ActionResult,
    ) -> NodeResponses<ActionResult> {
        let pushes = self.cluster.siblings().into_iter().map(async |(peer, hello)| {
            let push = self.push_to_sibling(&peer, hello.instance, id, warmed_title);
            Some((hello.name.clone(), peer.wait_while_alive(PUSH_TIMEOUT, push).await??))
        });
        let results = join_all(pushes).await.into_iter().flatten();
        self.cluster.collect_responses(results).with_response(&self.cluster.name, own_result)
    }

    async fn push_to_sibling(
        &self,
        peer: &Peer,
        instance: u64,
        awaited: EntryId,
        warmed_title: Option<&str>,
    ) -> Option<ActionResult> {
        for _ in 0..MAX_PUSH_ATTEMPTS {
            let vector = self.state.lock().sibling_vectors.get(&instance).cloned();
            let transfer = vector.map(|vector| self.create_transfer(&vector)).unwrap_or_default();
            let warmed_title = warmed_title.map(String::from);
            let request = PushRequest { transfer, awaited, warmed_title };
            let PushResponse { vector, result } =
                self.cluster.send_rpc(peer, request).await.ok()?;
            self.state.lock().record_vector(&self.cluster, instance, vector);
            if result.is_some() {
                return result;
            }
        }
        None
    }

    pub async fn serve_push(self: &Arc<Self>, request: PushRequest) -> PushResponse {
        let PushRequest { transfer, awaited, warmed_title } = request;
        self.apply_transfer(transfer).await;
        let mut result = None;
        if self.state.lock().log.has_applied(awaited) {
            // The entry may have arrived in another message, whose save is still in progress.
            self.save_changes().await;
            result = Some(self.complete_entry(awaited, warmed_title.as_deref()).await);
        }
        PushResponse { vector: self.state.lock().log.version_vector(), result }
    }

    pub fn serve_pull(&self, request: PullRequest) -> PullResponse {
        let vector = self.state.lock().log.version_vector();
        PullResponse { vector, transfer: self.create_transfer(&request.0) }
    }

    fn create_transfer(&self, vector: &VersionVector) -> LogTransfer {
        let delta = self.state.lock().log.compute_delta_since(vector);
        let pins = if delta.gaps.is_empty() { Vec::new() } else { self.pins.list_intervals() };
        LogTransfer { sent_at: clock::now(), delta, pins }
    }

    async fn apply_transfer(&self, LogTransfer { sent_at, mut delta, mut pins }: LogTransfer) {
        let now = clock::now();
        delta.convert_to_local_clock(sent_at, now);
        for time in pins.iter_mut().flat_map(|(_, since, until)| [since, until]) {
            *time = convert_to_local_time(*time, sent_at, now);
        }
        let _apply_guard = self.apply_lock.lock().await;
        self.apply_delta(delta, &pins).await;
    }
}

impl Replica for AdminLog {
    const NAME: &str = "the admin log";

    fn get_sibling_digest(hello: &HelloMessage) -> u64 {
        hello.admin_log
    }

    /// Compares log digests. If they match, records that the sibling has applied every purge.
    fn check_in_sync(&self, hello: &HelloMessage) -> bool {
        let mut state = self.state.lock();
        let is_in_sync = hello.admin_log == state.log.compute_digest();
        if is_in_sync {
            let vector = state.log.version_vector();
            state.record_vector(&self.cluster, hello.instance, vector);
        }
        is_in_sync
    }

    async fn pull_from(
        self: &Arc<Self>,
        cluster: &Cluster,
        peer: &Peer,
        hello: &HelloMessage,
    ) -> Result<(), Error> {
        let request = PullRequest(self.state.lock().log.version_vector());
        let PullResponse { vector, transfer } =
            cluster.send_rpc_with_timeout(peer, request, cluster.timeout * 2).await?;
        self.apply_transfer(transfer).await;
        self.state.lock().record_vector(cluster, hello.instance, vector);
        Ok(())
    }

    async fn wait_for_round(&self) {
        self.cluster.check_completed.notified().await;
    }

    fn retain_siblings(&self, instances: &[u64]) {
        self.state.lock().retain_siblings(&self.cluster, instances);
    }

    async fn finish_round(self: &Arc<Self>) {
        self.save_changes().await;
    }
}
