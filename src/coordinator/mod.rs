//! Synchronizes the policy's cached units, their catalog entries, the store's claims, and the plan.
//! Locks are taken in that order, and no lock guard leaves this module.

pub(crate) mod descriptions;
mod events;
mod routing;
mod segment_request;
mod segments;
mod titles;
mod unit_extent;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;
use parking_lot::{MutexGuard, RwLock};

pub(crate) use segment_request::SegmentRequest;
pub(crate) use titles::SharedCatalog;
pub(crate) use unit_extent::{UnitExtent, is_probable_manifest, is_view};

use crate::catalog::{self, Catalog, CatalogUpdate, ObjectClass, PartRole, Title};
use crate::http::{Head, Key, RANGE_ALIGNMENT_BYTES, SharingScope};
use crate::metrics::Counter;
use crate::policy::{
    AdmissionDecision, ClusterMember, Move, Plan, PolicyEngine, PolicyReport, PolicySnapshot,
    RequestPurpose, SiblingEstimate, SiblingHint, TransferLink, Unit, UnitId, UnitRoute,
};
use crate::store::{self, Store};
use events::{BatchedPolicy, PolicyEvent, release_victims};
use segments::SegmentCoordinator;

/// The maximum size of a standalone object that is cached whole as one unit.
pub(crate) const MAX_STANDALONE_UNIT_BYTES: u64 = 32 << 20;
/// The size of the prefix that forms the unit of a larger standalone object.
const STANDALONE_PREFIX_BYTES: u64 = 8 << 20;

pub(crate) struct UnitCoordinator {
    policy: Arc<BatchedPolicy>,
    pub titles: Arc<SharedCatalog>,
    pub segments: SegmentCoordinator,
    plan: RwLock<Option<Arc<Plan>>>,
    views: Counter,
    store: Arc<Store>,
    capacity: AtomicU64,
    /// The part of `capacity` that is reserved for pins and unavailable to the policy.
    reserve_bytes: AtomicU64,
    /// Whether the node is draining: transferring its units to its siblings.
    draining: AtomicBool,
}

impl UnitCoordinator {
    pub fn new(
        policy: PolicyEngine,
        catalog: Catalog,
        store: Arc<Store>,
        capacity: u64,
        views: Counter,
    ) -> Self {
        let titles = Arc::new(SharedCatalog::new(catalog));
        let policy = Arc::new(events::create_batched_policy(policy, titles.clone()));
        Self {
            segments: SegmentCoordinator::new(policy.clone(), titles.clone(), store.clone()),
            policy,
            titles,
            plan: RwLock::default(),
            views,
            store,
            capacity: capacity.into(),
            reserve_bytes: 0.into(),
            draining: false.into(),
        }
    }

    /// The capacity for units, in bytes.
    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    pub fn set_draining(&self, draining: bool) {
        self.draining.store(draining, Relaxed);
    }

    /// The capacity in bytes for home assignment and placement plans; 0 while draining.
    pub fn advertised_capacity(&self) -> u64 {
        if self.is_draining() { 0 } else { self.capacity() }
    }

    pub fn set_capacity(&self, capacity: u64) {
        let mut policy = self.policy.lock();
        self.capacity.store(capacity, Relaxed);
        let unreserved = capacity.saturating_sub(self.reserve_bytes.load(Relaxed));
        release_victims(&self.store, policy.set_capacity(unreserved));
    }

    /// Limits the tracked units to `tracked` (`limits.tracked_units`), for a store of size `bytes`.
    pub fn set_limits(&self, tracked: usize, bytes: u64) {
        self.policy.lock().set_limits(tracked, bytes);
        self.titles.write().set_limit(tracked.saturating_mul(catalog::BYTES_PER_UNIT));
    }

    pub fn reserve_bytes(&self, bytes: u64) {
        self.reserve_bytes.store(bytes, Relaxed);
        self.set_capacity(self.capacity());
    }

    /// The unit that a response belongs to. `None` for errors, manifests and private responses.
    pub fn find_extent(&self, class: &ObjectClass, head: &Head, origin: u8) -> Option<UnitExtent> {
        let length = head
            .length
            .filter(|_| head.status == StatusCode::OK && head.sharing >= SharingScope::Shared)?;
        match class {
            ObjectClass::Opening(opening, _) => {
                let is_measured = |part: &catalog::OpeningPart| {
                    part.key != head.key || part.length == Some(length)
                };
                if opening.parts.iter().all(is_measured) {
                    return Some(UnitExtent::Opening(opening.clone()));
                }
                let mut policy = self.policy.lock();
                let is_cached = |id| policy.is_cached(id);
                let update =
                    self.titles.write().record_length(opening, head.key, length, is_cached);
                self.apply_catalog_update(&mut policy, &update);
                update.openings.into_iter().next().map(UnitExtent::Opening)
            }
            // The object's manifest was parsed after the request was classified.
            ObjectClass::Unknown if self.titles.read().is_opening_part(head.key) => None,
            ObjectClass::Unknown if !is_probable_manifest(head) => {
                Some(self.build_standalone_extent(head.key, length, origin))
            }
            _ => None,
        }
    }

    pub fn build_standalone_extent(&self, key: Key, length: u64, origin: u8) -> UnitExtent {
        let capacity = self.capacity();
        let whole =
            length <= MAX_STANDALONE_UNIT_BYTES && store::estimate_disk_bytes(length) <= capacity;
        let start = STANDALONE_PREFIX_BYTES
            .min(capacity / 4 / RANGE_ALIGNMENT_BYTES * RANGE_ALIGNMENT_BYTES)
            .max(RANGE_ALIGNMENT_BYTES);
        UnitExtent::Standalone {
            key,
            bytes: if whole { length } else { start.min(length) },
            origin,
        }
    }

    /// The extent of `unit`; `None` unless it is a known opening or a stored standalone object.
    pub fn resolve_extent(&self, unit: Unit) -> Option<UnitExtent> {
        let opening = self.titles.get_opening(unit.id);
        let key = Key(unit.id.0);
        opening.map(UnitExtent::Opening).or_else(|| {
            let (_, length) = self.store.get_name_and_length(key)?;
            Some(self.build_standalone_extent(key, length, unit.origin))
        })
    }

    /// The full name of a standalone object.
    pub fn find_standalone_name(&self, id: UnitId) -> Option<Arc<str>> {
        let key = Key(id.0);
        let stored = || {
            Some(self.store.get_name_and_length(key)?.0).filter(|name| Key::from_name(name) == key)
        };
        self.titles.get_recent_name(id).or_else(stored)
    }

    /// The name of the unit `id`, as shown to operators.
    pub fn find_unit_name(&self, id: UnitId) -> Option<Arc<str>> {
        let opening = self.titles.read().get_opening(id).map(|opening| opening.name.clone());
        opening.or_else(|| self.find_standalone_name(id))
    }

    /// Locks the policy. `None` if `extent` is standalone but a newer manifest lists it as a part:
    /// [`Self::insert_title`] has removed that unit, and it must not be added again.
    fn lock_policy_for_unit(&self, extent: &UnitExtent) -> Option<MutexGuard<'_, PolicyEngine>> {
        let policy = self.policy.lock();
        let UnitExtent::Standalone { key, .. } = extent else { return Some(policy) };
        events::is_still_unit(&self.titles.read(), *key).then_some(policy)
    }

    /// Records one view by a viewer of this node.
    pub fn record_view(&self, extent: &UnitExtent) {
        self.policy.push_event(match extent {
            UnitExtent::Opening(_) => PolicyEvent::View(extent.to_unit()),
            UnitExtent::Standalone { .. } => PolicyEvent::StandaloneView(extent.to_unit()),
        });
        self.views.inc();
    }

    /// Records a sibling's request, and returns this node's view counts for the response.
    pub fn record_sibling_request(
        &self,
        extent: &UnitExtent,
        hint: SiblingHint,
    ) -> Option<SiblingEstimate> {
        Some(self.lock_policy_for_unit(extent)?.record_sibling_request(extent.to_unit(), hint))
    }

    pub fn build_hint(&self, purpose: RequestPurpose) -> SiblingHint {
        self.policy.lock().build_hint(purpose)
    }

    /// Sets `origins` after a config reload: each route's previous index and configured delay.
    pub fn set_origins(&self, origins: &[(Option<usize>, Option<Duration>)]) {
        self.policy.lock().set_origins(origins);
    }

    /// Records a sample for `link`: its `latency`, and `bytes` sent in the duration `transfer`.
    pub fn record_link_sample(
        &self,
        link: TransferLink,
        latency: Duration,
        bytes: u64,
        transfer: Duration,
    ) {
        self.policy.lock().record_transfer(link, latency, bytes, transfer);
    }

    /// Selects the sources for an object that this node lacks.
    pub fn select_route(&self, class: &ObjectClass, key: Key) -> UnitRoute {
        let plan = matches!(class, ObjectClass::Manifest(_)).then(|| self.plan()).flatten();
        routing::select_route(&self.policy.lock(), &self.titles, plan.as_deref(), class, key)
    }

    pub fn is_cached(&self, id: UnitId) -> bool {
        self.policy.lock().is_cached(id)
    }

    /// Whether `unit` would fit without an eviction.
    pub fn has_capacity_for(&self, unit: Unit) -> bool {
        self.policy.lock().cached_bytes().saturating_add(unit.size) <= self.capacity()
    }

    /// The number of cached units, and the number of units with a popularity estimate.
    pub fn count_units(&self) -> (usize, usize) {
        let policy = self.policy.lock();
        // `size_hint` is exact, and iterating would hold the lock for O(n) time.
        (policy.cached_units().size_hint().0, policy.tracked_unit_count())
    }

    /// Lists the cached units, releasing the policy lock periodically. Blocks the calling thread.
    pub fn list_cached_units(&self) -> Vec<Unit> {
        PolicyEngine::collect_cached_units(self.policy.flush_events())
    }

    pub fn set_members(&self, members: &[ClusterMember]) {
        self.policy.lock().set_members(members);
    }

    /// Ends planning window `number`, and returns this node's report. Blocks the calling thread.
    pub fn close_window(&self, number: u64) -> PolicyReport {
        let mut report = PolicyEngine::close_window(self.policy.flush_events(), number);
        report.capacity = report.capacity.min(self.advertised_capacity());
        report
    }

    pub fn plan(&self) -> Option<Arc<Plan>> {
        self.plan.read().clone()
    }

    /// Installs `plan`, and returns the moves assigned to this node. Blocks the calling thread.
    pub fn apply_plan(&self, plan: Arc<Plan>) -> Vec<Move> {
        let moves = PolicyEngine::adopt_plan(self.policy.flush_events(), plan.clone());
        let old = self.plan.write().replace(plan);
        // Deallocates the previous plan outside the lock.
        drop(old);
        moves
    }

    /// Snapshots the popularity of up to `max_units` units for a restart. Blocks the thread.
    pub fn take_snapshot(&self, max_units: usize) -> PolicySnapshot {
        PolicyEngine::take_snapshot(self.policy.flush_events(), max_units)
    }

    /// Restores the estimates in `snapshot`, and claims cached units' bytes. Blocks the thread.
    pub fn restore_snapshot(&self, snapshot: PolicySnapshot) {
        let mut policy = self.policy.lock();
        policy.restore(snapshot);
        for unit in policy.cached_units().collect::<Vec<_>>() {
            match self.resolve_extent(unit).filter(|_| policy.is_cached(unit.id)) {
                Some(extent) => drop(self.claim_extent(&mut policy, &extent)),
                None => policy.mark_copy_evicted(unit.id),
            }
        }
        self.segments.restore_claims(&mut policy);
    }

    /// Requests admission of `extent`, whose bytes are available. Returns whether it is cached.
    pub fn try_admit_unit(&self, extent: &UnitExtent, estimate: Option<SiblingEstimate>) -> bool {
        let Some(mut policy) = self.lock_policy_for_unit(extent) else { return false };
        let AdmissionDecision::Admit(victims) = policy.admit_unit(extent.to_unit(), estimate)
        else {
            return false;
        };
        release_victims(&self.store, victims);
        self.claim_extent(&mut policy, extent)
    }

    /// Like `try_admit_unit`, unless some unit already claims the byte at `offset` of `key`.
    pub fn admit_unclaimed_unit(&self, extent: &UnitExtent, key: Key, offset: u64) {
        if !self.store.is_claimed(key, offset) {
            self.try_admit_unit(extent, None);
        }
    }

    /// Evicts units to free capacity for a move of `unit`. Returns false if the policy rejects it.
    pub fn begin_move(&self, unit: Unit) -> bool {
        let mut policy = self.policy.lock();
        let AdmissionDecision::Admit(victims) = policy.begin_move(unit) else { return false };
        release_victims(&self.store, victims);
        self.resolve_extent(unit).is_none_or(|extent| self.claim_extent(&mut policy, &extent))
    }

    /// Evicts the unit `id`, and keeps its popularity estimate.
    pub fn release_unit(&self, id: UnitId) {
        let mut policy = self.policy.lock();
        policy.mark_copy_evicted(id);
        self.store.release_claims(id.0);
    }

    /// Removes unstorable unit `id` and its estimate, so no placement plan reserves space for it.
    pub fn exclude_unit(&self, id: UnitId) {
        self.remove_unit(&mut self.policy.lock(), id);
    }

    /// Claims a cached unit's bytes in the store, at its current size. Returns whether it fits.
    fn claim_extent(&self, policy: &mut PolicyEngine, extent: &UnitExtent) -> bool {
        // Another request may have measured or added opening parts since `extent` was built.
        let current = match extent {
            UnitExtent::Opening(opening) => self.titles.get_opening(opening.id),
            UnitExtent::Standalone { key, .. } => self.titles.get_opening(UnitId(key.0)),
        };
        let extent = current.map_or_else(|| extent.clone(), UnitExtent::Opening);
        let (unit, claims) = (extent.to_unit(), extent.list_claims());
        self.store.set_claims(unit.id.0, &claims);
        release_victims(&self.store, policy.resize_unit(unit.id, unit.size));
        self.store.schedule_claimed_writes(&claims);
        policy.is_cached(unit.id)
    }

    /// Inserts `title` into the catalog. Returns whether it should be announced to siblings.
    pub fn insert_title(&self, title: Title) -> bool {
        let mut policy = self.policy.lock();
        let key = title.key();
        let is_manifest = title.kind != catalog::TitleKind::File;
        let update = self.titles.write().insert_title(title, |id| policy.is_cached(id));
        // Objects requested before their manifest was parsed were treated as standalone.
        let parts = update.openings.iter().flat_map(|opening| &opening.parts);
        let keys = parts.filter(|part| part.role != PartRole::Manifest).map(|part| part.key);
        for key in keys.chain(is_manifest.then_some(key)).filter(|_| update.should_announce) {
            if self.titles.read().get_opening(UnitId(key.0)).is_none() {
                self.remove_unit(&mut policy, UnitId(key.0));
            }
        }
        self.apply_catalog_update(&mut policy, &update);
        update.should_announce
    }

    fn apply_catalog_update(&self, policy: &mut PolicyEngine, update: &CatalogUpdate) {
        update.removed_units.iter().for_each(|id| self.remove_unit(policy, *id));
        for opening in &update.openings {
            if policy.is_cached(opening.id) {
                self.claim_extent(policy, &UnitExtent::Opening(opening.clone()));
            }
        }
    }

    fn remove_unit(&self, policy: &mut PolicyEngine, id: UnitId) {
        policy.remove_unit(id);
        self.store.release_claims(id.0);
    }
}
