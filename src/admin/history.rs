//! `/admin/history`: the cluster's traffic and events over the last week, or a part of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};

use super::fields::RequestFields;
use super::query::{NodeQuery, QueryResult, query_all_nodes};
use super::{AdminError, NodeReader};
use crate::cluster::rpc::SiblingRpc;
use crate::cluster::wire;
use crate::metrics::ByteSource;
use crate::stats::{self, NodeEvent, SampleStep, TrafficSample, WEEK_SECONDS};

const MAX_EVENTS: usize = 1000;
/// Events with the same sibling and kind from different nodes within this interval are merged.
const EVENT_DEDUP_WINDOW_MS: u64 = 10_000;

#[derive(Serialize)]
pub(super) struct HistoryResponse {
    /// All times in this response are in Unix seconds.
    from: u64,
    to: u64,
    step_seconds: u64,
    /// The traffic data points, oldest first. Intervals without traffic are omitted.
    points: Vec<HistoryPoint>,
    /// The cluster's events, newest first.
    events: Vec<HistoryEvent>,
    unreached: Vec<String>,
}

#[derive(Serialize)]
struct HistoryPoint {
    time: u64,
    starts: u64,
    /// The mean playback start delay over `starts`, in seconds.
    delay_seconds: Option<f64>,
    requests: u64,
    /// The hit ratio: the fraction of `requests` that did not involve the origin.
    hit_share: Option<f64>,
    delivered_bytes: u64,
    origin_bytes: u64,
    stalls: u64,
}

#[derive(Serialize)]
struct HistoryEvent {
    time: f64,
    kind: String,
    node: String,
    text: String,
}

/// Requests a node's samples and events since a Unix time in seconds, grouped by `SampleStep`.
#[derive(Serialize, Deserialize)]
pub(super) struct HistoryRequest(u64, SampleStep);

impl SiblingRpc for HistoryRequest {
    type Response = (BTreeMap<u64, TrafficSample>, Vec<NodeEvent>);

    const ROUTE: &str = wire::HISTORY;
}

impl NodeQuery for HistoryRequest {
    async fn execute(self, reader: Arc<NodeReader>) -> QueryResult<Self> {
        let (Self(since, step), stats) = (self, &reader.stats);
        stats.history.sample_metrics(&reader.metrics, stats::now_seconds());
        Ok((
            stats.history.aggregate_samples_since(since, step),
            stats.events.list_events_since(since),
        ))
    }
}

pub(super) async fn get_history(
    State(reader): State<Arc<NodeReader>>,
    fields: RequestFields,
) -> Result<Json<HistoryResponse>, AdminError> {
    fields.reject_unknown_fields(&["period"])?;
    let week = Duration::from_secs(WEEK_SECONDS);
    let period = fields.get_duration("period", week, week)?.as_secs();
    let (step, now) = (SampleStep::for_period(period), stats::now_seconds());
    let from = step.floor_time(now.saturating_sub(period));
    let responses = query_all_nodes(&reader, HistoryRequest(from, step)).await?;
    let (mut sums, mut events) = (BTreeMap::<u64, TrafficSample>::new(), Vec::new());
    for (node, (samples, node_events)) in responses.by_node {
        samples.into_iter().for_each(|(time, sample)| *sums.entry(time).or_default() += sample);
        events.extend(node_events.into_iter().map(|event| (node.clone(), event)));
    }
    Ok(Json(HistoryResponse {
        from,
        to: stats::now_seconds(),
        step_seconds: step.0,
        points: sums.into_iter().map(to_history_point).collect(),
        events: merge_events(events),
        unreached: responses.unreached,
    }))
}

fn to_history_point((time, sample): (u64, TrafficSample)) -> HistoryPoint {
    let TrafficSample { delivered_bytes, origin_bytes, stalls, delay_micros, .. } = sample;
    let [starts, requests] = [sample.starts, sample.requests]
        .map(|counts| counts.into_iter().fold(0, u64::saturating_add));
    let misses = sample.requests[ByteSource::Origin as usize];
    HistoryPoint {
        time,
        starts,
        delay_seconds: (starts > 0).then(|| delay_micros as f64 / 1e6 / starts as f64),
        requests,
        hit_share: (requests > 0).then(|| 1.0 - misses as f64 / requests as f64),
        delivered_bytes,
        origin_bytes,
        stalls,
    }
}

/// Merges `events`, each paired with its reporting node, and deduplicates those about a sibling.
fn merge_events(mut events: Vec<(String, NodeEvent)>) -> Vec<HistoryEvent> {
    events.sort_by_key(|(_, event)| event.time);
    let (mut reported, mut merged) = (BTreeMap::<_, (String, u64)>::new(), Vec::new());
    for (reporter, NodeEvent { time, kind, sibling, text }) in events {
        if let Some(sibling) = &sibling {
            let dedup_key = (sibling.clone(), kind.clone());
            let is_duplicate = |(last_node, last_time): &(String, u64)| {
                *last_node != reporter && time - last_time < EVENT_DEDUP_WINDOW_MS
            };
            if reported.get(&dedup_key).is_some_and(is_duplicate) {
                continue;
            }
            reported.insert(dedup_key, (reporter.clone(), time));
        }
        merged.push(HistoryEvent {
            time: time as f64 / 1e3,
            kind,
            node: sibling.unwrap_or(reporter),
            text,
        });
    }
    merged.into_iter().rev().take(MAX_EVENTS).collect()
}
