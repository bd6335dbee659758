//! Events that cache hits send to the policy in batches, so that they need not take its lock,
//! and the evictions that the policy returns.

use std::sync::Arc;

use super::SharedCatalog;
use crate::catalog::Catalog;
use crate::http::Key;
use crate::policy::{EvictionVictims, PlaybackStep, PolicyEngine, SegmentPosition, Unit, UnitId};
use crate::store::Store;
use crate::util::per_thread::BatchedMutex;

pub(super) type BatchedPolicy = BatchedMutex<PolicyEngine, PolicyEvent>;

pub(super) enum PolicyEvent {
    View(Unit),
    StandaloneView(Unit),
    SegmentRequest(SegmentPosition, PlaybackStep),
}

pub(super) fn create_batched_policy(
    policy: PolicyEngine,
    titles: Arc<SharedCatalog>,
) -> BatchedPolicy {
    BatchedMutex::new(policy, move |policy, events| {
        let catalog = titles.read();
        for event in events {
            match event {
                PolicyEvent::StandaloneView(unit) if !is_still_unit(&catalog, Key(unit.id.0)) => {}
                PolicyEvent::View(unit) | PolicyEvent::StandaloneView(unit) => {
                    policy.record_view(*unit)
                }
                PolicyEvent::SegmentRequest(position, step) => {
                    policy.record_media_request(position, *step)
                }
            }
        }
    })
}

/// Whether the standalone object `key` is still a unit; a newer manifest may put it in an opening.
pub(super) fn is_still_unit(catalog: &Catalog, key: Key) -> bool {
    !catalog.is_opening_part(key) || catalog.get_opening(UnitId(key.0)).is_some()
}

pub(super) fn release_victims(store: &Store, victims: EvictionVictims) {
    // Release in reverse: the store evicts the last released first, and victim 0 has least utility.
    victims.into_iter().rev().for_each(|id| store.release_claims(id.0));
}
