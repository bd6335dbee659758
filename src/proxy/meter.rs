//! Counts a body's bytes by source as they are sent, and measures startup delay.

use std::sync::Arc;
use std::time::Instant;

use futures_util::stream;

use super::Body;
use super::segment_tracker::BodyTracker;
use crate::cache::ObjectCursor;
use crate::http::failure::TransferError;
use crate::metrics::{ByteSource, Metrics, TransferPurpose};
use crate::stats::{CounterDelta, TitleStatsHandle};

/// The number of body bytes after which a playback start is complete and its delay is recorded.
const START_BYTES: u64 = 1 << 20;

/// The accounting state of a body that is sent to a viewer.
pub(super) struct ViewerMetering {
    pub start: Option<PlaybackStart>,
    pub body_tracker: Option<Box<BodyTracker>>,
    pub stats: TitleStatsHandle,
}

/// A request that starts a unit, a playback session, or both.
#[derive(Clone, Copy)]
pub(super) struct PlaybackStart {
    pub received_at: Instant,
    /// The source of the response body's first byte.
    pub source: ByteSource,
    pub is_unit_start: bool,
    pub is_session_start: bool,
}

impl PlaybackStart {
    pub fn new(received_at: Instant, source: ByteSource, is_unit_start: bool) -> Self {
        Self { received_at, source, is_unit_start, is_session_start: false }
    }
}

/// Counts `bytes` sent to a viewer, and records the startup delay of `start`, if any. Returns the
/// increment for the title's statistics.
pub(super) fn count_delivered_bytes(
    metrics: &Metrics,
    bytes: usize,
    source: ByteSource,
    start: Option<PlaybackStart>,
) -> CounterDelta {
    metrics.byte_counter(source, TransferPurpose::Delivery).inc_by(bytes as u64);
    if let Some(start) = start {
        let delay = start.received_at.elapsed().as_secs_f64();
        if start.is_unit_start {
            metrics.startup_delay[start.source].observe(delay);
        }
        if start.is_session_start {
            metrics.session_start_delay[start.source].observe(delay);
        }
    }
    let is_start = start.is_some_and(|start| start.is_session_start);
    CounterDelta { is_start, delivered_bytes: bytes as u64, ..CounterDelta::default() }
}

/// Builds a body that counts the bytes read from `cursor`. `metering` is `None` for a sibling.
pub(super) fn build_metered_body(
    cursor: ObjectCursor,
    metering: Option<ViewerMetering>,
    metrics: Arc<Metrics>,
) -> Body {
    let (first, end) = (cursor.span.start, cursor.span.end);
    let chunks = stream::unfold(Some((cursor, metering, metrics)), move |state| async move {
        let (mut cursor, mut metering, metrics) = state?;
        let next = match cursor.next_chunk().await {
            Ok(next) => next,
            Err(error) => return Some((Err(record_transfer_error(&metrics, error).await), None)),
        };
        let (bytes, source) = next.as_ref().map_or((0, ByteSource::Store), |it| (it.0.len(), it.1));
        match &mut metering {
            Some(ViewerMetering { start, body_tracker, stats }) => {
                let has_started = next.is_none()
                    || cursor.span.is_empty()
                    || cursor.span.start - first >= START_BYTES;
                let start = start.take_if(|_| has_started);
                if bytes > 0 || start.is_some() {
                    stats.add(count_delivered_bytes(&metrics, bytes, source, start));
                }
                body_tracker.iter_mut().for_each(|it| it.advance_offset(cursor.span.start, stats));
            }
            None => metrics.to_siblings.inc_by(bytes as u64),
        }
        Some((Ok(next?.0), Some((cursor, metering, metrics))))
    });
    Body::from_stream(chunks, (end < u64::MAX).then(|| end - first))
}

pub(super) async fn record_transfer_error(
    metrics: &Metrics,
    error: TransferError,
) -> TransferError {
    metrics.broken_transfers.inc();
    // Yield so that hyper flushes its write buffer, which it discards when a body fails.
    tokio::task::yield_now().await;
    error
}
