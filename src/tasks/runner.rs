//! Runs CPU-intensive background work without delaying viewer requests.

use std::sync::Arc;
use std::time::Duration;

use crate::metrics::Metrics;
use crate::route::LiveConfig;
use crate::util::cooperative_yield;

/// The maximum duration for which background work yields to viewer requests.
const MAX_YIELD_DURATION: Duration = Duration::from_secs(4);

/// Throttles blocking work according to the rate of viewer requests.
pub(crate) struct BackgroundRunner {
    pub config: Arc<LiveConfig>,
    pub metrics: Arc<Metrics>,
}

impl BackgroundRunner {
    /// Runs `work` on a blocking thread, sleeping at its yield points while viewers are being
    /// served. Returns `None` only during runtime shutdown.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let metrics = self.metrics.clone();
        // Yield at most `window / 10`: each window runs several tasks, and some block siblings.
        let yield_timeout = (self.config.get().window / 10).min(MAX_YIELD_DURATION);
        let work = move || {
            cooperative_yield::run_throttled_task(
                move || metrics.get_activity_count(),
                yield_timeout,
                work,
            )
        };
        tokio::task::spawn_blocking(work).await.ok()
    }
}
