//! Helpers that poll a condition until it is true or a timeout elapses.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

/// The timeout of every wait helper. It is long, to tolerate CPU load; only failing tests reach it.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(40);

/// Calls `probe` until it returns `Some`, or `timeout` has elapsed.
pub fn poll_for_value<T>(timeout: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + timeout;
    let mut interval = Duration::from_millis(2);
    loop {
        let result = probe();
        if result.is_some() || Instant::now() > deadline {
            return result;
        }
        thread::sleep(interval);
        interval = (interval * 2).min(Duration::from_millis(50));
    }
}

/// Fails the test unless `condition` becomes true within [`WAIT_TIMEOUT`].
#[track_caller]
pub fn wait_until(description: &str, mut condition: impl FnMut() -> bool) {
    assert!(
        poll_for_value(WAIT_TIMEOUT, || condition().then_some(())).is_some(),
        "timed out waiting until {description}"
    );
}

/// Sleeps until `deadline`. Only for tests of time-dependent behaviour, such as freshness.
pub fn sleep_until(deadline: Instant) {
    thread::sleep(deadline.saturating_duration_since(Instant::now()));
}

/// Runs `job(0..count)` on threads that are released together, and returns the results in order.
pub fn run_in_parallel<T: Send>(count: usize, job: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let start = Barrier::new(count);
    let run = |index| {
        start.wait();
        job(index)
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || run(index))).collect();
        let joined = threads.into_iter().map(|thread| thread.join());
        joined.map(|end| end.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    })
}

/// Waits until `measure` returns the same value twice, 150 ms apart, and returns that value. Use it
/// to check that an event does not occur. On a loaded machine it may return before an expected
/// event, so use [`wait_until`] for those.
#[track_caller]
pub fn wait_for_stable_value<T: PartialEq>(mut measure: impl FnMut() -> T) -> T {
    let mut previous = measure();
    let stable_value = poll_for_value(WAIT_TIMEOUT, || {
        thread::sleep(Duration::from_millis(150));
        let current = measure();
        if current == previous {
            return Some(current);
        }
        previous = current;
        None
    });
    stable_value.expect("the measured value did not stabilize")
}

/// Sets a flag when dropped, so that a panic on one thread stops the threads that poll the flag.
pub struct SetFlagOnDrop<'a>(pub &'a AtomicBool);

impl Drop for SetFlagOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}
