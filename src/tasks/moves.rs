//! Executes a placement plan's moves in the background, at a bounded transfer rate.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::cache::{Cache, Requester};
use crate::catalog::PartRole;
use crate::coordinator::UnitCoordinator;
use crate::http::{RangeSpec, Span};
use crate::metrics::Metrics;
use crate::policy::{Move, Plan};
use crate::prefetch::{DemandSource, PrefetchService};
use crate::route::LiveConfig;

/// The number of move workers.
pub(crate) const MAX_CONCURRENT_MOVES: usize = 4;
/// The delay before a move's single retry, since the source node may still be fetching the unit.
const RETRY_DELAY: Duration = Duration::from_millis(300);
/// Multiplies the transfer rate while more than `MAX_CONCURRENT_MOVES` fills are active.
const RATE_FACTOR_UNDER_LOAD: f64 = 0.25;

/// The moves of one placement plan. Pending moves are dropped when the next plan is adopted.
pub(crate) struct MoveQueue {
    pub plan: Arc<Plan>,
    /// Each move with its earliest retry time, if it has failed.
    queue: Mutex<VecDeque<(Move, Option<Instant>)>>,
    pending: IntGauge,
}

impl MoveQueue {
    /// The caller must already have added `moves.len()` to the `pending` gauge.
    pub fn new(plan: Arc<Plan>, moves: Vec<Move>, pending: IntGauge) -> Self {
        Self {
            plan,
            queue: Mutex::new(moves.into_iter().map(|planned_move| (planned_move, None)).collect()),
            pending,
        }
    }
}

impl Drop for MoveQueue {
    fn drop(&mut self) {
        self.pending.sub(self.queue.get_mut().len() as i64);
    }
}

/// Paces background transfers, so that they average no more than the configured rates.
pub(crate) struct TransferPacer {
    pub config: Arc<LiveConfig>,
    pub metrics: Arc<Metrics>,
    pub cache: Arc<Cache>,
    pub prefetch: Arc<PrefetchService>,
    pub next_transfer_at: Mutex<Instant>,
}

impl TransferPacer {
    /// Waits until the rate limit allows another transfer.
    pub async fn wait_for_budget(&self) {
        let next = || *self.next_transfer_at.lock();
        while next() > Instant::now() {
            tokio::time::sleep_until(next()).await;
        }
    }

    /// Fetches `span` of `name`, and charges it to the rate limit. Returns `true` on success.
    pub async fn fetch_span(
        &self,
        name: &str,
        span: Span,
        requester: Requester,
        not_before: u64,
    ) -> bool {
        let Ok(request) =
            self.cache.build_internal_request(name, RangeSpec::from_span(span), requester, None)
        else {
            return false;
        };
        let request = request.with_not_before(not_before);
        let Some(fetched) = self.prefetch.guard.fetch_and_record_response(request, u64::MAX).await
        else {
            return false;
        };

        let rates = self.config.get().moves;
        let seconds = fetched.sibling as f64 / rates.rate as f64
            + fetched.origin as f64 / rates.origin_rate as f64;
        let rate_factor = if self.metrics.fills.get() > MAX_CONCURRENT_MOVES as i64 {
            RATE_FACTOR_UNDER_LOAD
        } else {
            1.0
        };
        let mut next = self.next_transfer_at.lock();
        *next = Instant::now().max(*next) + Duration::from_secs_f64(seconds / rate_factor);
        true
    }
}

pub(crate) async fn run_move_loop(
    coordinator: Arc<UnitCoordinator>,
    prefetch: Arc<PrefetchService>,
    mut plans: watch::Receiver<Option<Arc<MoveQueue>>>,
    pacer: Arc<TransferPacer>,
) {
    loop {
        // Wait before dequeuing: a started move counts as cached, so it must finish promptly.
        pacer.wait_for_budget().await;
        let move_queue = plans.borrow_and_update().clone();
        let next = move_queue.as_ref().and_then(|move_queue| move_queue.queue.lock().pop_front());
        let (Some(move_queue), Some((planned_move, retry))) = (move_queue, next) else {
            if plans.changed().await.is_err() {
                return;
            }
            continue;
        };
        if let Some(time) = retry {
            tokio::time::sleep_until(time).await;
        }
        if execute_move(&coordinator, &prefetch, &planned_move, &pacer).await || retry.is_some() {
            move_queue.pending.dec();
        } else {
            move_queue.queue.lock().push_back((planned_move, Some(Instant::now() + RETRY_DELAY)));
        }
    }
}

/// Returns whether the unit is now cached, with every part that may be fetched for it.
async fn execute_move(
    coordinator: &UnitCoordinator,
    prefetch: &PrefetchService,
    planned_move: &Move,
    pacer: &TransferPacer,
) -> bool {
    let (guard, id) = (&prefetch.guard, planned_move.unit.id);
    let opening = coordinator.titles.get_opening(id);
    let parts = match (&opening, coordinator.find_standalone_name(id)) {
        (Some(opening), _) => opening
            .parts
            .iter()
            .map(|part| {
                (part.name.clone(), part.aligned_span(), part.role, part.view_offset.is_some())
            })
            .collect(),
        (None, Some(name)) => vec![(name, 0..planned_move.unit.size, PartRole::Media, true)],
        (None, None) => return false,
    };
    if !coordinator.begin_move(planned_move.unit) {
        return coordinator.is_cached(id);
    }
    for (index, (name, span, role, is_first_media)) in parts.into_iter().enumerate() {
        let is_allowed = match &opening {
            Some(opening) => guard.allows_part(opening, index, DemandSource::Plan),
            None => guard.allows_refetch(&name, DemandSource::Plan),
        };
        // A part that may not be fetched from the origin may still be cached on a sibling.
        let from_origin = planned_move.from_origin && is_allowed;
        let requester = Requester::Move { if_held: planned_move.if_held.to_vec(), from_origin };
        // Manifests are optional: revalidation later fetches any that the source node lacked.
        let is_required = is_first_media || (is_allowed && role != PartRole::Manifest);
        if !pacer.fetch_span(&name, span, requester, 0).await && is_required {
            coordinator.release_unit(id);
            return false;
        }
    }
    true
}
