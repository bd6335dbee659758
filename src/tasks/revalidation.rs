//! Keeps planned units complete and fresh while they have viewers, so that no playback start waits
//! for the origin.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::moves::{MoveQueue, TransferPacer};
use super::runner::BackgroundRunner;
use crate::cache::{Cache, Requester};
use crate::catalog::PartRole;
use crate::cluster::Cluster;
use crate::coordinator::{UnitCoordinator, UnitExtent};
use crate::http::{Key, Span};
use crate::policy::{Plan, UnitId};
use crate::prefetch::{DemandSource, PrefetchService};
use crate::route::LiveConfig;
use crate::store::Store;
use crate::util::throttle::KeyedThrottle;
use crate::util::{clock, cooperative_yield};

/// An object with a shorter TTL is revalidated only on demand.
const MIN_TTL_MS: u64 = 1500;
/// An object is revalidated `min(ttl / 4, MAX_LEAD_TIME_MS)` before it expires.
const MAX_LEAD_TIME_MS: u64 = 600_000;
/// The minimum interval between requests for an object that is missing from the store.
const REPAIR_INTERVAL_MS: u64 = 300_000;
/// Time between requests, so that mass expiry does not overload the origin.
const MIN_REQUEST_INTERVAL: Duration = Duration::from_millis(5);

/// Revalidates one range of one object of a cached unit.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RevalidationJob {
    due: u64,
    unit: UnitId,
    name: Arc<str>,
    start: u64,
    end: u64,
    /// The time at which the object's title last changed.
    changed_at: u64,
    /// The key of the object whose requests measure the unit's demand.
    demand_key: u64,
}

impl RevalidationJob {
    /// Returns the next due time, and the earliest validation time that satisfies the job.
    fn compute_schedule(&self, store: &Store) -> Option<(u64, u64)> {
        match store.get_fresh_period(Key::from_name(&self.name), &(self.start..self.end)) {
            None => Some((0, 0)),
            Some(fresh_period) if fresh_period.start < self.changed_at => {
                Some((0, self.changed_at))
            }
            Some(fresh_period) => {
                let Range { start, end } = fresh_period;
                let ttl = end.checked_sub(start).filter(|ttl| *ttl >= MIN_TTL_MS)?;
                Some((end - (ttl / 4).min(MAX_LEAD_TIME_MS), start + ttl / 2))
            }
        }
    }
}

/// Schedules and executes the revalidation jobs of each adopted plan.
pub(crate) struct Revalidator {
    pub config: Arc<LiveConfig>,
    pub cluster: Arc<Cluster>,
    pub store: Arc<Store>,
    pub coordinator: Arc<UnitCoordinator>,
    pub cache: Arc<Cache>,
    pub prefetch: Arc<PrefetchService>,
    pub pacer: Arc<TransferPacer>,
    pub runner: Arc<BackgroundRunner>,
}

impl Revalidator {
    pub async fn run(self: Arc<Self>, mut plans: watch::Receiver<Option<Arc<MoveQueue>>>) {
        let repairs = KeyedThrottle::without_expiry();
        while plans.changed().await.is_ok() {
            let Some(plan) =
                plans.borrow_and_update().as_ref().map(|move_queue| move_queue.plan.clone())
            else {
                continue;
            };
            let this = self.clone();
            let listing = self.runner.run(move || this.list_due_jobs(&plan));
            let mut jobs = listing.await.unwrap_or_default();
            while let Some(Reverse(mut job)) = jobs.pop() {
                let wait = Duration::from_millis(job.due.saturating_sub(clock::now()))
                    .max(MIN_REQUEST_INTERVAL);
                if tokio::time::timeout(wait, plans.clone().changed()).await.is_ok() {
                    break;
                }
                let is_cached = self.coordinator.is_cached(job.unit);
                let Some((due, not_before)) =
                    job.compute_schedule(&self.store).filter(|_| is_cached)
                else {
                    continue;
                };
                let key = Key::from_name(&job.name);
                let repair = key.0
                    ^ job.start
                    ^ job.end.rotate_left(32)
                    ^ (clock::now() / REPAIR_INTERVAL_MS);
                if due <= clock::now()
                    && self.is_allowed(&job)
                    && (not_before > 0 || repairs.try_acquire(repair))
                {
                    self.pacer.wait_for_budget().await;
                    let (span, requester) = (job.start..job.end, Requester::Revalidation);
                    self.pacer.fetch_span(&job.name, span, requester, not_before).await;
                }
                // Defer a failed or denied job, which is still due, to the next planning window.
                if let Some((due, _)) =
                    job.compute_schedule(&self.store).filter(|(due, _)| *due > clock::now())
                {
                    job.due = due;
                    jobs.push(Reverse(job));
                }
            }
        }
    }

    /// The jobs due within two planning windows. Releases cached units with no stored bytes.
    fn list_due_jobs(&self, plan: &Plan) -> BinaryHeap<Reverse<RevalidationJob>> {
        let coordinator = &self.coordinator;
        let horizon = clock::now() + 2 * self.config.get().window.as_millis() as u64;
        let own = plan.nodes().iter().position(|node| *node.name == *self.cluster.name);
        let (mut jobs, mut demand_keys) = (BinaryHeap::new(), foldhash::HashSet::default());
        for unit in cooperative_yield::iter_with_yields(coordinator.list_cached_units()) {
            // A unit admitted or moved since the planning window closed may still be in transfer.
            let Some(planned) = plan
                .get(unit.id)
                .filter(|planned| own.is_some_and(|own| planned.held.contains(own)))
            else {
                continue;
            };
            let extent = coordinator.resolve_extent(unit);
            let is_present = |(key, _): &(Key, _)| {
                self.store.get_name_and_length(*key).is_some() || self.cache.is_filling(*key)
            };
            let Some(extent) = extent.filter(|extent| extent.list_claims().iter().any(is_present))
            else {
                if !self.cache.is_filling(Key(unit.id.0)) {
                    coordinator.release_unit(unit.id);
                }
                continue;
            };
            let demand_key = get_demand_key(&extent);
            demand_keys.insert(demand_key);
            if planned.popularity <= 0.0 || own.is_none_or(|own| !planned.holders.contains(own)) {
                continue;
            }
            let (parts, changed_at) = self.list_parts(unit.id, extent);
            for (name, span) in parts {
                let job = RevalidationJob {
                    due: 0,
                    unit: unit.id,
                    name,
                    start: span.start,
                    end: span.end,
                    changed_at,
                    demand_key: demand_key.0,
                };
                jobs.extend(
                    job.compute_schedule(&self.store)
                        .filter(|(due, _)| *due < horizon && self.is_allowed(&job))
                        .map(|(due, _)| Reverse(RevalidationJob { due, ..job })),
                );
            }
        }
        self.prefetch.prefetcher.demand.set_tracked_keys(demand_keys);
        jobs
    }

    /// The objects and ranges of a unit, and when its title last changed.
    fn list_parts(&self, id: UnitId, extent: UnitExtent) -> (Vec<(Arc<str>, Span)>, u64) {
        match extent {
            UnitExtent::Opening(opening) => {
                let title = self.coordinator.titles.get_summary(opening.title);
                let parts =
                    opening.parts.iter().map(|part| (part.name.clone(), part.aligned_span()));
                (parts.collect(), title.map_or(0, |title| title.changed_at))
            }
            UnitExtent::Standalone { bytes, .. } => {
                let name = self.coordinator.find_standalone_name(id);
                (Vec::from_iter(name.map(|name| (name, 0..bytes.max(1)))), 0)
            }
        }
    }

    /// Whether the prefetch guard allows a request for `job`'s object now.
    fn is_allowed(&self, job: &RevalidationJob) -> bool {
        let (key, prefetch) = (Key::from_name(&job.name), &self.prefetch);
        let stored = self.store.get_fresh_period(key, &(job.start..job.end));
        let demand = DemandSource::PastViewer {
            idle: prefetch.prefetcher.demand.get_idle_time(Key(job.demand_key)),
            lifetime: stored.map(|it| Duration::from_millis(it.end.saturating_sub(it.start))),
        };
        match self.coordinator.titles.get_opening(job.unit) {
            Some(opening) => (opening.parts.iter().position(|part| part.key == key))
                .is_some_and(|index| prefetch.guard.allows_part(&opening, index, demand)),
            None => prefetch.guard.allows_refetch(&job.name, demand),
        }
    }
}

/// The key of the unit's first media object, which every playback start requests.
fn get_demand_key(extent: &UnitExtent) -> Key {
    match extent {
        UnitExtent::Standalone { key, .. } => *key,
        UnitExtent::Opening(opening) => {
            let first_media = opening.parts.iter().find(|part| part.view_offset.is_some());
            let first_object = || opening.parts.iter().find(|part| part.role != PartRole::Manifest);
            first_media.or_else(first_object).map_or(opening.title, |part| part.key)
        }
    }
}
