//! Replays requests against one or more clusters.

use std::num::NonZero;

use parking_lot::Mutex;

use super::baselines::{
    HashedLru, IndependentLru, MinUses, Ranking, S3Fifo, ShardedCluster, Sieve, WindowedCache,
};
use super::cache_cluster::CacheCluster;
use super::outcome::RunOutcome;
use super::servers::ServerModel;
use super::window::WindowTimer;
use super::{ClusterSetup, SimulatedPolicy, SimulatedRequest};
use crate::policy::PolicyKind;

const BATCH_SIZE: usize = 1 << 15;

/// A simulation of one policy on one cluster, starting with empty caches.
pub(super) struct SimulationRun {
    setup: ClusterSetup,
    caches: Box<dyn CacheCluster>,
    timer: WindowTimer,
    outcome: RunOutcome,
}

impl SimulationRun {
    pub(super) fn new(policy: SimulatedPolicy, setup: &ClusterSetup) -> Self {
        Self {
            setup: setup.clone(),
            caches: build_cluster(policy, setup),
            timer: WindowTimer::new(setup.window),
            outcome: RunOutcome::new(policy),
        }
    }

    pub(super) fn process_batch(&mut self, requests: &[SimulatedRequest]) {
        for request in requests {
            let before = self.outcome.totals.fetched_bytes().origin;
            if self.timer.should_close_window(request.time) {
                self.outcome.record_moves(self.caches.close_window());
            }
            let node = request.node.rem_euclid(self.setup.capacities.len() as i64) as usize;
            let served = self.caches.serve_request(node, request);
            self.outcome.record_prefetch(self.caches.take_prefetched_bytes());
            self.outcome.record_request(served, request, self.setup.get_delays(request.unit));
            let after = self.outcome.totals.fetched_bytes().origin;
            self.outcome.peak.record_bytes(request.time, before, after);
        }
    }

    pub(super) fn finish(self, with_window_costs: bool) -> RunOutcome {
        let last_window = with_window_costs.then(|| self.caches.measure_window_costs()).flatten();
        RunOutcome { last_window, ..self.outcome }
    }
}

/// Replays `requests` in every run, on all cores. Calls `observe` after each batch.
pub(super) fn replay_requests<E>(
    mut requests: impl Iterator<Item = Result<SimulatedRequest, E>>,
    runs: &mut [SimulationRun],
    mut observe: impl FnMut(&[SimulatedRequest]),
) -> Result<(), E> {
    let threads = std::thread::available_parallelism().map_or(1, NonZero::get).min(runs.len());
    loop {
        let batch: Vec<SimulatedRequest> =
            requests.by_ref().take(BATCH_SIZE).collect::<Result<_, E>>()?;
        let pending = Mutex::new(runs.iter_mut());
        let next = || pending.lock().next();
        let work = || std::iter::from_fn(next).for_each(|run| run.process_batch(&batch));
        std::thread::scope(|scope| {
            (1..threads).for_each(|_| _ = scope.spawn(work));
            work();
        });
        observe(&batch);
        if batch.len() < BATCH_SIZE {
            return Ok(());
        }
    }
}

fn build_cluster(policy: SimulatedPolicy, setup: &ClusterSetup) -> Box<dyn CacheCluster> {
    use SimulatedPolicy as P;
    match policy {
        P::Adaptive => Box::new(ServerModel::new(setup, PolicyKind::Adaptive)),
        P::Paper => Box::new(ServerModel::new(setup, PolicyKind::Paper { alpha: setup.alpha })),
        P::PaperNoSharing => Box::new(WindowedCache::new(setup, Ranking::Density)),
        P::Lru => Box::new(IndependentLru::new(setup, false)),
        P::LruSiblings => Box::new(IndependentLru::new(setup, true)),
        P::Hash => Box::new(HashedLru::new(setup, false)),
        P::HashHot => Box::new(HashedLru::new(setup, true)),
        P::LruWindowed => Box::new(WindowedCache::new(setup, Ranking::Recency)),
        P::LfuWindowed => Box::new(WindowedCache::new(setup, Ranking::Frequency)),
        P::S3Fifo => Box::new(ShardedCluster::<S3Fifo>::new(setup)),
        P::Sieve => Box::new(ShardedCluster::<Sieve>::new(setup)),
        P::HashMinUses => Box::new(ShardedCluster::<MinUses>::new(setup)),
    }
}
