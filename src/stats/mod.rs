//! A node's statistics for operators: counters by title, a week of traffic and events, and live
//! requests. Each is bounded, and no caching decision depends on any of them.

mod events;
mod history;
pub(crate) mod saved;
mod tail;
mod time;
mod title_counters;
mod title_stats;

use std::sync::Arc;

pub(crate) use events::{EventKind, EventLog, NodeEvent};
pub(crate) use history::{SampleStep, TrafficHistory, TrafficSample};
pub(crate) use tail::{LoggedRequest, QueuedRequests, RequestTail, TailFilter};
pub(crate) use time::{WEEK_SECONDS, now_seconds};
pub(crate) use title_counters::{COLUMN_COUNT, CounterDelta, RequestedSegment, TitleCounters};
pub(crate) use title_stats::{TitleName, TitleStats, TitleStatsHandle};

use crate::coordinator::SharedCatalog;

pub(crate) struct NodeStats {
    pub titles: Arc<TitleStats>,
    pub history: TrafficHistory,
    pub events: EventLog,
    pub tail: RequestTail,
}

impl NodeStats {
    pub fn new(catalog: Arc<SharedCatalog>) -> Self {
        let (history, events, tail) = Default::default();
        Self { titles: Arc::new(TitleStats::new(catalog, now_seconds())), history, events, tail }
    }
}
