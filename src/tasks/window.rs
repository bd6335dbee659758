//! The planning loop: closes each window, exchanges reports, then computes and adopts a plan.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64;

use super::hello::HelloBuilder;
use super::moves::MoveQueue;
use super::runner::BackgroundRunner;
use super::state::StateWriter;
use crate::catalog::UnitDescriptions;
use crate::cluster::rpc::{EncodedResponse, SiblingRpc};
use crate::cluster::{self, Cluster, ReportRequest, wire};
use crate::coordinator::{UnitCoordinator, descriptions};
use crate::metrics::Metrics;
use crate::policy::{self, Plan, PolicyReport, UnitId};
use crate::route::LiveConfig;
use crate::util::throttle::KeyedThrottle;
use crate::util::{clock, cooperative_yield};

/// The maximum unit descriptions requested per planning window, most popular units first.
const MAX_DESCRIBED_UNITS: usize = 20_000;

/// Requests the descriptions of units. The size limit is `limits.report_size`.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct DescribeRequest(pub Vec<UnitId>);

impl SiblingRpc for DescribeRequest {
    type Response = UnitDescriptions;

    const ROUTE: &str = wire::DESCRIBE;
    const TIMEOUT: Duration = ReportRequest::TIMEOUT;
}

/// Closes planning windows on request from the planner, a sibling or an operator.
pub(crate) struct WindowCloser {
    pub cluster: Arc<Cluster>,
    pub coordinator: Arc<UnitCoordinator>,
    pub runner: Arc<BackgroundRunner>,
}

impl WindowCloser {
    /// Returns this node's encoded report for planning window `number`, closing it if still open.
    pub async fn close_window(&self, number: u64) -> EncodedResponse<ReportRequest> {
        let (cluster, coordinator) = (self.cluster.clone(), self.coordinator.clone());
        let closing = self
            .runner
            .run(move || cluster.windows.close_window(number, || coordinator.close_window(number)));
        closing.await.unwrap_or_default()
    }
}

/// Computes and adopts the placement plan for each planning window.
pub(crate) struct WindowPlanner {
    pub config: Arc<LiveConfig>,
    pub metrics: Arc<Metrics>,
    pub cluster: Arc<Cluster>,
    pub coordinator: Arc<UnitCoordinator>,
    pub runner: Arc<BackgroundRunner>,
    pub window_closer: Arc<WindowCloser>,
    pub hello: Arc<HelloBuilder>,
    pub state_writer: Arc<StateWriter>,
    /// Publishes the moves of each adopted placement plan.
    pub move_queue: watch::Sender<Option<Arc<MoveQueue>>>,
}

struct WarningThrottles {
    rejection: KeyedThrottle,
    mismatch: KeyedThrottle,
}

impl WindowPlanner {
    pub async fn run(self) {
        let windows = &self.cluster.windows;
        let throttles = WarningThrottles {
            rejection: KeyedThrottle::with_default_ttl(),
            mismatch: KeyedThrottle::without_expiry(),
        };
        // Close a planning window at start-up, so that the next plan includes this node.
        self.window_closer.close_window(self.cluster.next_window()).await;
        loop {
            let (number, closed_at) = (windows.last_closed_window(), tokio::time::Instant::now());
            self.recompute_plan(number, &throttles).await;
            let deadline = closed_at + self.config.get().window;
            if tokio::time::timeout_at(deadline, windows.wait_until_closed(number + 1))
                .await
                .is_err()
            {
                self.window_closer.close_window(self.cluster.next_window()).await;
            }
        }
    }

    async fn recompute_plan(&self, number: u64, throttles: &WarningThrottles) -> Option<()> {
        let reports = self.collect_reports(number, &throttles.rejection).await?;
        let started_at = Instant::now();
        let (plan, reports) =
            self.runner.run(move || (Arc::new(policy::compute_plan(&reports)), reports)).await?;
        let elapsed = started_at.elapsed();
        self.resolve_unknown_units(&plan, reports).await;

        let changed = self.coordinator.plan().is_none_or(|old| old.digest != plan.digest);
        let (coordinator, adopted) = (self.coordinator.clone(), plan.clone());
        let moves = self.runner.run(move || coordinator.apply_plan(adopted)).await?;
        let metrics = &self.metrics;
        metrics.window.set(number as i64);
        metrics.expected_delay.set(plan.expected_delay);
        metrics.plan_time.set(elapsed.as_secs_f64());
        metrics.moves_pending.add(moves.len() as i64);
        if changed {
            tracing::info!(
                            window = number,
            digest = format!("{:016x}", plan.digest),
            nodes = plan.nodes().len(),
            units = plan.units().len(),
                            moves = moves.len(),
                            took = ?elapsed,
                            "adopted a new plan"
                        );
        }
        let queue = MoveQueue::new(plan, moves, metrics.moves_pending.clone());
        self.move_queue.send_replace(Some(Arc::new(queue)));
        self.compare_settings(&throttles.mismatch);
        // Time out the save, so that a slow disk cannot block the planning loop.
        let _ = tokio::time::timeout(self.cluster.timeout, self.state_writer.save_state()).await;
        self.cluster.windows.mark_window_planned(number);
        Some(())
    }

    /// Every live node's report for planning window `number`; `None` if a sibling is ahead.
    async fn collect_reports(
        &self,
        number: u64,
        throttle: &KeyedThrottle,
    ) -> Option<Vec<PolicyReport>> {
        let own = self.window_closer.close_window(number).await;
        let max_bytes = self.config.get().limits.report_size as usize;
        let mut responses =
            self.cluster.broadcast_large_rpc(ReportRequest { window: number }, max_bytes).await;
        let received = responses.iter().flat_map(|(_, response)| response);
        self.metrics.report_bytes.inc_by(received.map(|it| it.0.len() as u64).sum());
        responses.push((self.cluster.name.to_string(), Ok(own)));
        let decoding = self.runner.run(move || {
            Vec::from_iter(responses.into_iter().map(|(name, response)| {
                let report = decode_report(response, &name, number);
                (name, report)
            }))
        });
        let mut reports = Vec::new();
        for (sibling, report) in decoding.await? {
            match report {
                Ok(report) if report.window == number => reports.push(report),
                Ok(report) if self.cluster.windows.is_plausible(report.window) => {
                    // The sibling already planned `report.window`, so close the next window.
                    self.window_closer.close_window(report.window + 1).await;
                    return None;
                }
                rejected => {
                    self.metrics.reports_refused.inc();
                    let cause =
                        rejected.err().unwrap_or_else(|| "its window is too far ahead".to_owned());
                    if throttle.try_acquire(xxh3_64(sibling.as_bytes())) {
                        tracing::warn!(sibling, cause, "planning without a sibling's report");
                    }
                }
            }
        }
        Some(reports)
    }

    /// Requests descriptions of units known only by hash, from the siblings that reported them.
    async fn resolve_unknown_units(&self, plan: &Arc<Plan>, reports: Vec<PolicyReport>) {
        let (coordinator, own_name, plan) =
            (self.coordinator.clone(), self.cluster.name.clone(), plan.clone());
        let grouping =
            self.runner.run(move || group_unknown_units(&coordinator, &own_name, &plan, reports));
        let unknown = grouping.await.unwrap_or_default();
        join_all(unknown.into_iter().map(|(sibling, ids)| self.request_descriptions(sibling, ids)))
            .await;
    }

    async fn request_descriptions(&self, sibling: String, ids: Vec<UnitId>) -> Option<()> {
        let peer = self.cluster.find_sibling(&sibling)?;
        let max_bytes = self.config.get().limits.report_size as usize;
        let call = self.cluster.send_large_rpc(&peer, DescribeRequest(ids), max_bytes);
        let response = peer.wait_while_alive(DescribeRequest::TIMEOUT, call).await?.ok()?;
        self.metrics.report_bytes.inc_by(response.0.len() as u64);
        let (coordinator, now) = (self.coordinator.clone(), clock::now());
        let import = move || {
            response.decode().map(|it| descriptions::import_descriptions(&coordinator, it, now))
        };
        self.runner.run(import).await?.ok()
    }

    fn compare_settings(&self, throttle: &KeyedThrottle) {
        let own = self.hello.build();
        for (_, hello) in self.cluster.siblings() {
            let keys = own.find_different_settings(&hello).collect::<Vec<_>>().join(", ");
            if !keys.is_empty() && throttle.try_acquire(hello.instance ^ xxh3_64(keys.as_bytes())) {
                tracing::warn!(
                    sibling = hello.name,
                    keys,
                    "a sibling has different settings; give every node the same"
                );
            }
        }
    }
}

/// Decodes and validates a report. Fails if it is not from `node`, or is older than `window`.
fn decode_report(
    response: Result<EncodedResponse<ReportRequest>, cluster::Error>,
    node: &str,
    window: u64,
) -> Result<PolicyReport, String> {
    let report = response.and_then(EncodedResponse::decode).map_err(|error| error.to_string())?;
    report.validate().map_err(|error| error.to_string())?;
    if report.node != node || report.window < window {
        return Err("the report is for another node or an earlier window".to_owned());
    }
    Ok(report)
}

/// The planned units whose names this node lacks, grouped by the sibling to query.
fn group_unknown_units(
    coordinator: &UnitCoordinator,
    own_name: &str,
    plan: &Plan,
    mut reports: Vec<PolicyReport>,
) -> Vec<(String, Vec<UnitId>)> {
    reports.retain(|report| *report.node != *own_name);
    if reports.is_empty() {
        return Vec::new();
    }
    let ids = cooperative_yield::iter_with_yields(plan.units()).map(|planned| planned.unit.id);
    let unknown = ids.filter(|id| coordinator.find_unit_name(*id).is_none());
    let mut unknown = foldhash::HashSet::from_iter(unknown.take(MAX_DESCRIBED_UNITS));
    // Shuffle, so that a failed description is retried on another sibling in a later window.
    fastrand::shuffle(&mut reports);
    let take_unknown_ids = |report: PolicyReport| {
        let ids = cooperative_yield::iter_with_yields(report.units()).map(|unit| unit.id);
        let ids: Vec<_> = ids.filter(|id| unknown.remove(id)).collect();
        (!ids.is_empty()).then_some((report.node, ids))
    };
    reports.into_iter().filter_map(take_unknown_ids).collect()
}
