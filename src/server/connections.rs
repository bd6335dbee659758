//! The open connections of a node, and the single timer that closes idle and stalled ones.
//!
//! A connection only updates counters, which `check_timeouts` reads periodically. So a request
//! sets no timer and reads no clock.

use std::future::poll_fn;
use std::mem;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::admin::REQUEST_TIMEOUT;
use crate::config::Limits;
use crate::proxy::Tunnel;
use crate::util::fair_share::{ClientPrefix, PrefixCounts};

/// The maximum number of a client prefix's connections sampled to select one to close.
const MAX_EVICTION_CANDIDATES: usize = 256;

/// Tells a connection whether to continue, drain or close.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ShutdownCommand {
    Serve,
    /// Close once the response in progress has been sent.
    Drain,
    Close,
}

#[derive(Default)]
pub(super) struct ConnectionState {
    /// The number of requests whose responses have not been fully written to the socket.
    active_requests: AtomicU32,
    /// The total number of requests begun.
    request_count: AtomicU32,
    /// A counter that is incremented on each request and each socket write.
    progress: AtomicU32,
    /// Whether the last socket write returned `Poll::Pending`.
    is_write_blocked: AtomicBool,
    /// Set after a request is received, until the first byte of the next request.
    between_requests: AtomicBool,
    /// Set by the timer to force a write, which detects whether a blocked socket's peer read data.
    is_probe_requested: AtomicBool,
    /// The 1-based number of the first HTTP/1 request with ambiguous framing, or 0 if none.
    first_ambiguous: AtomicU32,
    /// Whether the connection uses HTTP/2, and so needs a `GOAWAY` frame before it is closed.
    is_multiplexed: AtomicBool,
    /// A close-delimited response failed, so the connection must end with a TCP reset.
    needs_reset: AtomicBool,
    /// The tunnel that takes over the connection after the 101 response.
    tunnel: Mutex<Option<Box<Tunnel>>>,
    shutdown_command: AtomicU8,
    waker: AtomicWaker,
}

/// Counts a request in `active_requests` until dropped.
pub(super) struct RequestGuard(pub Arc<ConnectionState>);

impl ConnectionState {
    pub fn begin_request(self: &Arc<Self>) -> RequestGuard {
        self.active_requests.fetch_add(1, Relaxed);
        self.request_count.fetch_add(1, Relaxed);
        self.record_request();
        self.record_progress();
        RequestGuard(self.clone())
    }

    pub fn request_count(&self) -> u32 {
        self.request_count.load(Relaxed)
    }

    pub fn has_no_request(&self) -> bool {
        self.active_requests.load(Relaxed) == 0
    }

    pub fn record_request(&self) {
        self.between_requests.store(true, Relaxed);
    }

    /// Reading a request head does not count as progress, so an unterminated head times out.
    /// `first_ambiguous` is the number of a received request with ambiguous framing.
    pub fn record_read(&self, first_ambiguous: Option<u32>) {
        self.first_ambiguous.store(first_ambiguous.unwrap_or(0), Relaxed);
        match self.active_requests.load(Relaxed) {
            0 => self.between_requests.store(false, Relaxed),
            _ => self.record_progress(),
        }
    }

    pub fn has_begun_ambiguous_request(&self) -> bool {
        (1..=self.request_count()).contains(&self.first_ambiguous.load(Relaxed))
    }

    pub fn mark_multiplexed(&self) {
        self.is_multiplexed.store(true, Relaxed);
    }

    pub fn request_reset(&self) {
        self.needs_reset.store(true, Relaxed);
    }

    pub fn needs_reset(&self) -> bool {
        self.needs_reset.load(Relaxed)
    }

    pub fn set_tunnel(&self, tunnel: Option<Tunnel>) {
        *self.tunnel.lock() = tunnel.map(Box::new);
    }

    pub fn take_tunnel(&self) -> Option<Box<Tunnel>> {
        self.tunnel.lock().take()
    }

    pub fn take_probe_request(&self) -> bool {
        self.is_probe_requested.swap(false, Relaxed)
    }

    pub fn record_write(&self, is_written: bool) {
        self.is_write_blocked.store(!is_written, Relaxed);
        if is_written {
            self.record_progress();
        }
    }

    /// Increments `progress`. A lost update is harmless, since readers only test for a change.
    fn record_progress(&self) {
        self.progress.store(self.progress.load(Relaxed).wrapping_add(1), Relaxed);
    }

    pub fn shutdown_command(&self, context: &Context) -> ShutdownCommand {
        self.waker.register(context.waker());
        [ShutdownCommand::Serve, ShutdownCommand::Drain, ShutdownCommand::Close]
            [usize::from(self.shutdown_command.load(Relaxed))]
    }

    /// Runs `work`. Returns `None` if `command` or a greater `ShutdownCommand` arrives first.
    pub async fn run_until_command<F: Future>(
        &self,
        command: ShutdownCommand,
        work: F,
    ) -> Option<F::Output> {
        let mut work = pin!(work);
        poll_fn(|context| match self.shutdown_command(context) < command {
            true => work.as_mut().poll(context).map(Some),
            false => Poll::Ready(None),
        })
        .await
    }

    fn send_command(&self, command: ShutdownCommand) {
        self.shutdown_command.fetch_max(command as u8, Relaxed);
        self.waker.wake();
    }

    /// Returns the inactivity timeout for the connection's current state.
    fn select_timeout(&self, limits: &Limits) -> Duration {
        match (
            self.is_write_blocked.load(Relaxed),
            self.active_requests.load(Relaxed),
            self.between_requests.load(Relaxed),
        ) {
            (true, ..) => limits.pause_timeout,
            (false, 0, false) => limits.client_timeout,
            (false, 0, true) => limits.idle_timeout,
            // Fallback timeout for tunnels; origin requests and HTTP/2 streams have their own.
            _ => REQUEST_TIMEOUT
                .max(limits.origin_timeout.saturating_mul(4))
                .max(limits.pause_timeout),
        }
    }

    fn handle_timeout(&self) {
        let should_send_goaway = self.is_multiplexed.load(Relaxed)
            && !self.is_write_blocked.load(Relaxed)
            && self.shutdown_command.load(Relaxed) == ShutdownCommand::Serve as u8;
        self.send_command(if should_send_goaway {
            ShutdownCommand::Drain
        } else {
            ShutdownCommand::Close
        });
    }
}

impl Drop for RequestGuard {
    fn drop(&mut self) {
        self.0.active_requests.fetch_sub(1, Relaxed);
    }
}

struct TrackedConnection {
    state: Arc<ConnectionState>,
    prefix: ClientPrefix,
    last_seen: (u32, Duration),
    stalled_for: Duration,
}

#[derive(Default)]
pub(crate) struct ConnectionRegistry(Mutex<ConnectionTable>);

#[derive(Default)]
struct ConnectionTable {
    entries: HashMap<usize, TrackedConnection>,
    counts: PrefixCounts,
}

/// A connection's entry in the `ConnectionRegistry`, removed on drop.
pub(super) struct ConnectionGuard {
    connections: Arc<ConnectionRegistry>,
    pub state: Arc<ConnectionState>,
}

fn get_connection_id(state: &Arc<ConnectionState>) -> usize {
    Arc::as_ptr(state).addr()
}

impl ConnectionTable {
    fn remove(&mut self, id: usize) -> Option<TrackedConnection> {
        self.entries.remove(&id).inspect(|connection| self.counts.decrement(connection.prefix))
    }

    /// Closes a connection of a client prefix with far more connections than `prefix`. Prefers an
    /// idle connection, then the highest `stalled_for`.
    fn evict_for_prefix(&mut self, prefix: ClientPrefix) -> Option<()> {
        let dominant = self.counts.find_dominant_prefix(prefix)?;
        let candidates =
            self.entries.iter().filter(|(_, connection)| connection.prefix == dominant);
        let is_idle =
            |it: &ConnectionState| it.has_no_request() && !it.is_write_blocked.load(Relaxed);
        let (id, _) = candidates
            .take(MAX_EVICTION_CANDIDATES)
            .max_by_key(|(_, it)| (is_idle(&it.state), it.stalled_for))?;
        self.remove(*id).map(|connection| connection.state.send_command(ShutdownCommand::Close))
    }
}

impl ConnectionRegistry {
    pub(super) fn try_register(
        self: &Arc<Self>,
        address: IpAddr,
        limit: usize,
    ) -> Option<ConnectionGuard> {
        let (prefix, mut table) = (ClientPrefix::from_address(address), self.0.lock());
        if table.entries.len() >= limit {
            table.evict_for_prefix(prefix)?;
        }
        let state = Arc::<ConnectionState>::default();
        let (last_seen, stalled_for) = ((u32::MAX, Duration::ZERO), Duration::ZERO);
        let connection = TrackedConnection { state: state.clone(), prefix, last_seen, stalled_for };
        table.entries.insert(get_connection_id(&state), connection);
        table.counts.increment(prefix);
        Some(ConnectionGuard { connections: self.clone(), state })
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().entries.is_empty()
    }

    pub fn broadcast_command(&self, command: ShutdownCommand) {
        for connection in self.0.lock().entries.values() {
            connection.state.send_command(command);
        }
    }

    /// Closes timed-out connections. `elapsed` is the time since the previous call.
    pub fn check_timeouts(&self, elapsed: Duration, limits: &Limits) {
        for connection in self.0.lock().entries.values_mut() {
            connection.check_timeout(elapsed, limits);
        }
    }
}

impl TrackedConnection {
    fn check_timeout(&mut self, elapsed: Duration, limits: &Limits) {
        let (state, before) = (&self.state, self.stalled_for);
        let (progress, timeout) = (state.progress.load(Relaxed), state.select_timeout(limits));
        let is_unchanged = mem::replace(&mut self.last_seen, (progress, timeout)) == self.last_seen;
        self.stalled_for = if is_unchanged { before + elapsed } else { Duration::ZERO };
        let quarters = |time: Duration| time.as_micros() * 4 / timeout.as_micros();
        if self.stalled_for >= timeout {
            self.stalled_for = Duration::ZERO;
            state.handle_timeout();
        } else if state.is_write_blocked.load(Relaxed)
            && quarters(self.stalled_for) > quarters(before)
        {
            state.is_probe_requested.store(true, Relaxed);
            state.waker.wake();
        }
    }
}

impl ConnectionGuard {
    /// Attributes the connection to `address`, the client that a trusted proxy reported.
    pub fn set_client_address(&self, address: IpAddr) {
        let (prefix, table) =
            (ClientPrefix::from_address(address), &mut *self.connections.0.lock());
        if let Some(connection) = table.entries.get_mut(&get_connection_id(&self.state)) {
            table.counts.decrement(mem::replace(&mut connection.prefix, prefix));
            table.counts.increment(prefix);
        }
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        self.connections.0.lock().remove(get_connection_id(&self.state));
    }
}
