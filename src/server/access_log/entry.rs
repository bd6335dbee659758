//! One request's entry for the access log and for `closer tail`.

use std::sync::Arc;

use http::{HeaderValue, StatusCode};

use super::combined::CombinedRecord;
use super::detailed::{DetailedRecord, LogContext};
use super::{AccessLog, RequestHead};
use crate::config::LogFormat;
use crate::proxy::ServedAs;
use crate::route::RoutedRequest;

/// An access log entry, written on drop: after the response is sent or the client disconnects.
pub(in crate::server) struct AccessLogEntry {
    combined: Option<CombinedRecord>,
    detailed: Option<Box<DetailedRecord>>,
    bytes: u64,
}

impl AccessLogEntry {
    /// Starts an entry, or returns `None` if there is no access log or `closer tail` subscriber.
    pub fn start_entry(
        log: Option<&AccessLog>,
        context: &Arc<LogContext>,
        request: RequestHead,
        object: Option<&RoutedRequest>,
    ) -> Option<Self> {
        let buffer_for = |format| log?.get_thread_buffer(format);
        let (json, has_subscribers) = (buffer_for(LogFormat::Json), context.has_subscribers());
        let combined =
            buffer_for(LogFormat::Text).map(|buffer| CombinedRecord::new(buffer, request));
        let detailed = (json.is_some() || has_subscribers)
            .then(|| Box::new(DetailedRecord::new(json, context.clone(), request, object)));
        (log.is_some() || has_subscribers).then_some(Self { combined, detailed, bytes: 0 })
    }

    pub fn add_body_bytes(&mut self, count: usize) {
        self.bytes += count as u64;
    }

    pub fn record_response(
        &mut self,
        status: StatusCode,
        cache_status: Option<&HeaderValue>,
        served: ServedAs,
    ) {
        self.combined.iter_mut().for_each(|line| line.record_response(status, cache_status));
        self.detailed
            .iter_mut()
            .for_each(|line| line.record_response(status, cache_status, served));
    }
}

impl Drop for AccessLogEntry {
    fn drop(&mut self) {
        self.combined.iter().for_each(|line| line.finish(self.bytes));
        self.detailed.take().into_iter().for_each(|line| line.finish(self.bytes));
    }
}
