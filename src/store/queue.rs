//! The queue of commits for the disk. One thread writes them in batches: more threads would contend
//! on the directory's lock, and waking one per block costs as much as the write.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::http::{Head, Span};

/// The queue length at which responses wait for the writer thread.
const BACKPRESSURE_QUEUE_LEN: usize = 32;
/// The maximum backpressure delay per response.
const BACKPRESSURE_TIMEOUT: Duration = Duration::from_millis(100);
/// The queue length at which further commits are dropped and counted as write errors.
const MAX_QUEUE_LEN: usize = 256;

/// Where unclaimed bytes are stored. Claimed bytes always go to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StorageTier {
    /// Unclaimed disk capacity, with the memory tier as the fallback.
    Disk,
    Memory,
    Discard,
}

/// A contiguous, fully received range of one object.
pub(crate) struct BlockWrite {
    pub head: Arc<Head>,
    pub span: Span,
    pub chunks: Vec<Bytes>,
    pub tier: StorageTier,
    /// Set by a purge *before* it removes index entries, and read under the index lock, so the
    /// block is either removed by the purge or never inserted.
    pub cancelled: Arc<AtomicBool>,
}

/// Commits, each with a sender that is dropped once the commit has been written.
type WriteBatch = Vec<(BlockWrite, oneshot::Sender<()>)>;

#[derive(Default)]
pub(super) struct WriteQueue {
    state: Mutex<QueueState>,
    batch_taken: Notify,
}

#[derive(Default)]
struct QueueState {
    pending: WriteBatch,
    has_writer: bool,
    /// Whether commits, block writes or file deletions may be pending.
    has_work: bool,
}

impl WriteQueue {
    /// Waits up to `BACKPRESSURE_TIMEOUT` while the queue has a backlog. Otherwise fills, each
    /// waiting for a commit, would accumulate up to `limits.fills`.
    pub async fn apply_backpressure(&self) {
        let is_busy = || self.state.lock().pending.len() >= BACKPRESSURE_QUEUE_LEN;
        let wait_for_writer = async {
            loop {
                let taken = self.batch_taken.notified();
                if !is_busy() {
                    return;
                }
                taken.await;
            }
        };
        if is_busy() {
            let _ = tokio::time::timeout(BACKPRESSURE_TIMEOUT, wait_for_writer).await;
        }
    }

    /// Returns a receiver that completes after the write; `None` if the queue is full.
    pub fn push(&self, commit: BlockWrite) -> Option<oneshot::Receiver<()>> {
        let (sender, written) = oneshot::channel();
        let mut state = self.state.lock();
        if state.pending.len() >= MAX_QUEUE_LEN {
            return None;
        }
        state.pending.push((commit, sender));
        Some(written)
    }

    /// Sets `has_work`. Returns whether the caller must start a writer because none is running.
    pub fn notify_writer(&self) -> bool {
        let mut state = self.state.lock();
        state.has_work = true;
        !mem::replace(&mut state.has_writer, true)
    }

    /// Takes the pending commits. Returns `None` if there is no work and the writer must exit.
    pub fn take_batch(&self) -> Option<WriteBatch> {
        let mut state = self.state.lock();
        state.has_writer = mem::take(&mut state.has_work);
        let batch = state.has_writer.then(|| mem::take(&mut state.pending))?;
        drop(state);
        self.batch_taken.notify_waiters();
        Some(batch)
    }
}
