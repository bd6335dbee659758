//! Whether a node is starting, serving or draining.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::SetOnce;

#[derive(Default)]
pub(crate) struct NodeLifecycle {
    ready: SetOnce<()>,
    draining: AtomicBool,
}

impl NodeLifecycle {
    /// Unblocks viewer requests, which wait for the initial sibling handshake for correct routing.
    pub fn set_ready(&self) {
        let _ = self.ready.set(());
    }

    pub fn is_ready(&self) -> bool {
        self.ready.initialized()
    }

    pub async fn wait_until_ready(&self) {
        self.ready.wait().await;
    }

    pub fn set_draining(&self) {
        self.draining.store(true, Relaxed);
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }
}
