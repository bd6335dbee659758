//! One peer address and its health state.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::HelloMessage;
use crate::config::Endpoint;

/// A call to a sibling that takes this long triggers an immediate health check.
const SUSPICION_DELAY: Duration = Duration::from_millis(250);
/// A sibling is flapping after this many failures, each within [`FLAP_WINDOW`] of the last.
const FLAP_THRESHOLD: u32 = 3;
const FLAP_WINDOW: Duration = Duration::from_secs(10);
/// How long a flapping sibling must stay healthy before it is marked alive again.
const FLAP_HOLD_DOWN: Duration = Duration::from_millis(1500);

pub(crate) struct Peer {
    pub url: Endpoint,
    health: watch::Sender<PeerHealth>,
    pub(super) check_now: Notify,
    history: Mutex<CheckHistory>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct PeerHealth {
    pub state: PeerState,
    /// The latest health check response, retained while the peer is down.
    pub hello: Option<Arc<HelloMessage>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum PeerState {
    #[default]
    Unchecked,
    /// The address is this node's own.
    Local,
    Alive,
    Down(String),
}

#[derive(Default)]
struct CheckHistory {
    failure_count: u32,
    last_failure: Option<Instant>,
    healthy_since: Option<Instant>,
    /// The send time of the health check whose result is current, since checks may overlap.
    last_check_sent: Option<Instant>,
}

impl Peer {
    pub(super) fn new(url: Endpoint) -> Self {
        Self {
            url,
            health: watch::Sender::default(),
            check_now: Notify::new(),
            history: Mutex::default(),
        }
    }

    pub fn health(&self) -> PeerHealth {
        self.health.borrow().clone()
    }

    /// The latest health check response, if the peer is alive.
    pub fn hello_if_alive(&self) -> Option<Arc<HelloMessage>> {
        let health = self.health.borrow();
        health.hello.clone().filter(|_| health.state == PeerState::Alive)
    }

    /// Triggers a health check now. Only a failed check marks a sibling as down.
    pub fn request_check(&self) {
        self.check_now.notify_one();
    }

    /// Awaits `future` for up to `timeout`, or until the sibling is marked down. This tolerates a
    /// slow origin behind the sibling, yet detects a hung sibling quickly.
    pub async fn wait_while_alive<T>(
        &self,
        timeout: Duration,
        future: impl Future<Output = T>,
    ) -> Option<T> {
        let mut future = std::pin::pin!(future);
        if let Ok(output) = tokio::time::timeout(SUSPICION_DELAY, &mut future).await {
            return Some(output);
        }
        self.request_check();
        let mut health = self.health.subscribe();
        tokio::select! {
            biased;
            output = tokio::time::timeout(timeout.saturating_sub(SUSPICION_DELAY), future) => output.ok(),
            _ = health.wait_for(|health| health.state != PeerState::Alive) => None,
        }
    }

    /// Records the result of a check that was sent at `sent_at`. Returns the previous health.
    pub(super) fn record_check(
        &self,
        sent_at: Instant,
        mut state: PeerState,
        hello: Option<Arc<HelloMessage>>,
    ) -> PeerHealth {
        let (mut history, before) = (self.history.lock(), self.health());
        if history.last_check_sent.is_some_and(|later| later > sent_at) {
            return before;
        }
        history.last_check_sent = Some(sent_at);
        if history.last_failure.is_some_and(|time| time.elapsed() > FLAP_WINDOW) {
            history.failure_count = 0;
        }
        if state != PeerState::Alive {
            history.healthy_since = None;
            if before.state == PeerState::Alive {
                (history.failure_count, history.last_failure) =
                    (history.failure_count + 1, Some(sent_at));
            }
        } else if history.failure_count >= FLAP_THRESHOLD
            && history.healthy_since.get_or_insert(sent_at).elapsed() < FLAP_HOLD_DOWN
        {
            state = PeerState::Down("its health checks are flapping".into());
        }
        self.health.send_replace(PeerHealth { state, hello: hello.or(before.hello.clone()) });
        before
    }
}
