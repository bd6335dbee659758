//! A barrier that blocks mock origin responses until the test releases them.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::{WAIT_TIMEOUT, wait_until};

/// Blocks origin responses at a chosen point until the test calls [`Self::open`].
#[derive(Clone, Default)]
pub struct OriginBarrier {
    state: Arc<Mutex<BarrierState>>,
    opened: Arc<Condvar>,
}

#[derive(Default)]
struct BarrierState {
    open: bool,
    arrivals: usize,
}

impl OriginBarrier {
    /// Releases all blocked responses, and stops blocking later ones.
    pub fn open(&self) {
        self.state.lock().open = true;
        self.opened.notify_all();
    }

    /// The number of responses that have reached the barrier.
    pub fn arrival_count(&self) -> usize {
        self.state.lock().arrivals
    }

    /// Waits until `count` responses have reached the barrier.
    #[track_caller]
    pub fn await_arrivals(&self, count: usize) {
        wait_until("the origin reaches the barrier", || self.arrival_count() >= count);
    }

    /// Blocks for up to 4 × `WAIT_TIMEOUT`, so that a test cannot pass because the barrier expired.
    pub(super) fn arrive_and_wait(&self) {
        let mut state = self.state.lock();
        state.arrivals += 1;
        self.opened.wait_while_for(&mut state, |state| !state.open, WAIT_TIMEOUT * 4);
    }
}
