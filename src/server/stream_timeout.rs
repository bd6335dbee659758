//! A timeout for each HTTP/2 stream. Flow control lets a viewer stall one stream while pings or
//! other streams keep the connection active.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use tokio::time::{Instant, Sleep, sleep};

tokio::task_local! {
    /// Whether the stream's body has returned data and has not been polled since.
    static WAITS_FOR_VIEWER: AtomicBool;
}

/// Records a response body poll in `WAITS_FOR_VIEWER`. A no-op outside a stream's task.
pub(super) fn record_body_poll(is_ready: bool) {
    let _ = WAITS_FOR_VIEWER.try_with(|waits| waits.store(is_ready, Relaxed));
}

/// Polls each HTTP/2 stream once inline, which completes a small cache hit, and spawns a task if it
/// is still pending. Resets a stream whose viewer has read nothing for `timeout`.
#[derive(Clone)]
pub(super) struct StreamTimeoutExecutor {
    pub timeout: Duration,
    pub connection_waker: Arc<ConnectionWaker>,
}

/// Wakes the connection task, except while that task polls a stream inline: it re-polls all its
/// state afterwards, so the wake-up would be redundant.
#[derive(Default)]
pub(super) struct ConnectionWaker {
    pub task: AtomicWaker,
    is_suppressed: AtomicBool,
}

impl Wake for ConnectionWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_suppressed.load(SeqCst) {
            self.task.wake();
        }
    }
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for StreamTimeoutExecutor {
    fn execute(&self, stream: F) {
        let (timeout, mut stream) = (self.timeout, Box::pin(stream));
        self.connection_waker.is_suppressed.store(true, Relaxed);
        let waits = WAITS_FOR_VIEWER.sync_scope(false.into(), || {
            // The spawned task's first poll replaces the no-op waker.
            let is_done = stream.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
            (!is_done).then(|| WAITS_FOR_VIEWER.with(|waits| waits.load(Relaxed)))
        });
        self.connection_waker.is_suppressed.store(false, SeqCst);
        let Some(waits) = waits else { return };
        let timed = async move {
            let mut timer = pin!(None::<Sleep>);
            poll_fn(|context| {
                // Only the timer or a read by the viewer wakes a stream blocked on flow control.
                if timer.as_ref().as_pin_ref().is_some_and(|it| it.is_elapsed()) {
                    return Poll::Ready(());
                }
                if stream.as_mut().poll(context).is_ready() {
                    return Poll::Ready(());
                }
                let waits_for_viewer = WAITS_FOR_VIEWER.with(|waits| waits.load(Relaxed));
                match (waits_for_viewer, timer.as_mut().as_pin_mut()) {
                    (false, _) => timer.set(None),
                    (true, Some(running)) => running.reset(Instant::now() + timeout),
                    (true, None) => timer.set(Some(sleep(timeout))),
                }
                timer.as_mut().as_pin_mut().map_or(Poll::Pending, |timer| timer.poll(context))
            })
            .await
        };
        tokio::spawn(WAITS_FOR_VIEWER.scope(waits.into(), timed));
    }
}
