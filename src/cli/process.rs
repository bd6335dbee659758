//! Process setup for the commands: environment variables, threads, file descriptors and signals.

use std::io;
use std::time::Duration;

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// The maximum time that a blocked disk write may delay process exit.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// Scheduler ticks between polls for tasks woken by other threads. At tokio's default of 31,
/// misses start faster than finished commits are processed, until `limits.fills` is reached.
const GLOBAL_QUEUE_INTERVAL: u32 = 2;
/// The maximum thread count for disk I/O, parsing, planning and DNS lookups. Further tasks queue.
const MAX_BLOCKING_THREADS: usize = 64;

/// Reads the environment variable `name`. An empty value counts as unset, as for `serve`.
pub(super) fn read_env_var(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|text| !text.is_empty())
}

pub(super) fn block_on(
    threads: usize,
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let mut builder = match threads {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    builder.global_queue_interval(GLOBAL_QUEUE_INTERVAL);
    builder.max_blocking_threads(MAX_BLOCKING_THREADS);
    builder.on_thread_start(|| _ = crate::util::per_thread::get_shard_index());
    builder.worker_threads(threads).thread_name("closer").enable_all();
    let runtime = builder.build().context("cannot start threads; lower --threads")?;
    let result = runtime.block_on(work);
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    result
}

/// Raises the soft `RLIMIT_NOFILE` to the maximum that the system allows.
///
/// Shells and systemd default to 1024 for compatibility with `select`, which is not used here.
pub(super) fn raise_open_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS reports no maximum, yet rejects a limit above 10,240.
    let _ = [maximum, Some(10_240)].into_iter().any(|target| {
        current.is_some_and(|current| target.is_none_or(|target| target > current))
            && setrlimit(Resource::Nofile, Rlimit { current: target, maximum }).is_ok()
    });
}

/// Shutdown signals. Once registered, they are queued here instead of terminating the process.
pub(super) struct ShutdownSignals(Vec<Signal>);

impl ShutdownSignals {
    /// Registers handlers for SIGTERM, SIGINT and the signals in `others`.
    pub fn register(others: &[SignalKind]) -> anyhow::Result<Self> {
        let defaults = [SignalKind::terminate(), SignalKind::interrupt()];
        let signals: io::Result<_> =
            defaults.iter().chain(others).map(|&kind| signal(kind)).collect();
        signals.map(Self).context("cannot listen for signals")
    }

    pub async fn recv(&mut self) {
        futures_util::future::select_all(self.0.iter_mut().map(|one| Box::pin(one.recv()))).await;
    }

    /// Waits for `drain`, and fails if another shutdown signal arrives first.
    pub async fn wait_for_drain(&mut self, drain: impl Future<Output = ()>) -> anyhow::Result<()> {
        tokio::select! {
            () = drain => Ok(()),
            () = self.recv() => anyhow::bail!("a second signal aborted the drain"),
        }
    }
}
