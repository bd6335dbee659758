//! The manifests whose bytes are on this node but whose contents are not yet in the catalog.
//!
//! Only local work (a store read or a parse) is registered, so origin and sibling latency cannot
//! delay other requests.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::sync::watch;

/// The timeout for an unclassified request's wait for pending manifests.
const WAIT_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct PendingManifests(watch::Sender<PendingIds>);

#[derive(Default)]
struct PendingIds {
    next_id: u64,
    active_ids: BTreeSet<u64>,
}

/// Keeps one manifest registered until it is dropped.
pub(super) struct PendingGuard {
    registrations: watch::Sender<PendingIds>,
    id: u64,
}

impl PendingManifests {
    pub fn register(&self) -> PendingGuard {
        let mut id = 0;
        self.0.send_modify(|registrations| {
            id = registrations.next_id;
            registrations.next_id += 1;
            registrations.active_ids.insert(id);
        });
        PendingGuard { registrations: self.0.clone(), id }
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().active_ids.is_empty()
    }

    /// Waits for the manifests that are registered now, and not for later ones, so that a steady
    /// stream of playlists does not extend the wait. Returns whether there were any.
    pub async fn wait_for_current_parses(&self) -> bool {
        let Some(last_id) = self.0.borrow().active_ids.last().copied() else { return false };
        let mut receiver = self.0.subscribe();
        let completion =
            receiver.wait_for(|it| it.active_ids.first().is_none_or(|id| *id > last_id));
        let _ = tokio::time::timeout(WAIT_TIMEOUT, completion).await;
        true
    }
}

impl Drop for PendingGuard {
    fn drop(&mut self) {
        self.registrations
            .send_modify(|registrations| _ = registrations.active_ids.remove(&self.id));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn waits_only_for_previously_registered_manifests() {
        let pending = PendingManifests::default();
        assert!(!pending.wait_for_current_parses().await);
        let earlier = pending.register();
        let mut wait = Box::pin(pending.wait_for_current_parses());
        assert_eq!((&mut wait).now_or_never(), None);

        let _later = pending.register();
        drop(earlier);

        assert_eq!(wait.now_or_never(), Some(true));
    }
}
