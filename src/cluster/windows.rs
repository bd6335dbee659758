//! Logical planning windows. A node closes one on its timer or when a sibling has closed it, and
//! retains its report, so that all nodes plan from the same reports regardless of clock skew.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::rpc::{EncodedResponse, RpcEncoding, SiblingRpc};
use super::wire;
use crate::policy::PolicyReport;

/// The number of retained reports, since a slow sibling may request one for an earlier window.
const MAX_RETAINED_REPORTS: usize = 3;
/// The maximum increase in planning window number; larger ones could exhaust the `u64` range.
const MAX_WINDOW_JUMP: u64 = 1 << 32;

/// Requests a sibling's report for `window`. The size limit is `limits.report_size`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ReportRequest {
    pub window: u64,
}

/// Waits until a sibling has adopted the placement plan for planning window `window`.
#[derive(Serialize, Deserialize)]
pub(crate) struct PlannedRequest {
    pub window: u64,
}

impl SiblingRpc for ReportRequest {
    type Response = PolicyReport;

    const ROUTE: &str = wire::REPORT;
    const ENCODING: RpcEncoding = RpcEncoding::Json;
    const RESPONSE_ENCODING: RpcEncoding = RpcEncoding::Postcard;
    const TIMEOUT: Duration = Duration::from_secs(10);
}

impl SiblingRpc for PlannedRequest {
    type Response = ();

    const ROUTE: &str = wire::PLANNED;
    const ENCODING: RpcEncoding = RpcEncoding::Json;
    const RESPONSE_ENCODING: RpcEncoding = RpcEncoding::Postcard;
    const MAX_RESPONSE_BYTES: usize = wire::MAX_SMALL_MESSAGE_BYTES;
    /// The maximum duration of a re-plan on the slowest node.
    const TIMEOUT: Duration = Duration::from_secs(30);
}

#[derive(Default)]
pub(crate) struct WindowTracker {
    reports: Mutex<VecDeque<(u64, EncodedResponse<ReportRequest>)>>,
    /// The number of the latest closed planning window.
    closed: watch::Sender<u64>,
    /// The number of the latest planning window whose placement plan has been adopted.
    planned: watch::Sender<u64>,
}

impl WindowTracker {
    pub fn last_closed_window(&self) -> u64 {
        *self.closed.borrow()
    }

    pub fn is_plausible(&self, number: u64) -> bool {
        number.saturating_sub(self.last_closed_window()) <= MAX_WINDOW_JUMP
    }

    /// Returns the encoded report of planning window `number`, closing it if it is new, or the
    /// latest report if that window was skipped or discarded. May block the calling thread.
    pub fn close_window(
        &self,
        number: u64,
        report: impl FnOnce() -> PolicyReport,
    ) -> EncodedResponse<ReportRequest> {
        let mut reports = self.reports.lock();
        if number > self.last_closed_window() {
            reports.push_front((number, EncodedResponse::encode(&report())));
            reports.truncate(MAX_RETAINED_REPORTS);
            self.closed.send_replace(number);
        }
        let retained = reports.iter().find(|(window, _)| *window == number).or(reports.front());
        retained.map(|(_, report)| report.clone()).unwrap_or_default()
    }

    pub async fn wait_until_closed(&self, number: u64) {
        let _ = self.closed.subscribe().wait_for(|closed| *closed >= number).await;
    }

    pub fn last_planned_window(&self) -> u64 {
        *self.planned.borrow()
    }

    pub fn mark_window_planned(&self, number: u64) {
        self.planned.send_replace(number);
    }

    /// Whether placement plan `number` was adopted within [`PlannedRequest::TIMEOUT`].
    pub async fn wait_until_planned(&self, number: u64) -> bool {
        let mut planned = self.planned.subscribe();
        let adopted = planned.wait_for(|planned| *planned >= number);
        tokio::time::timeout(PlannedRequest::TIMEOUT, adopted).await.is_ok()
    }
}
