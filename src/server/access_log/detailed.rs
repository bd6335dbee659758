//! A structured request record, for the JSON log format and for `closer tail`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{RANGE, USER_AGENT};
use http::{HeaderValue, StatusCode};

use super::file::ThreadBuffer;
use super::request_head::{MAX_FIELD_BYTES, RequestHead, STATUS_CLIENT_CLOSED};
use crate::auth::privacy::secrets;
use crate::cluster::Cluster;
use crate::coordinator::UnitCoordinator;
use crate::http::{RangeSpec, split_host};
use crate::proxy::ServedAs;
use crate::route::RoutedRequest;
use crate::stats::{LoggedRequest, NodeStats, TitleName};

/// The sources of a record's node name and title, and the `closer tail` subscribers.
pub(crate) struct LogContext {
    pub cluster: Arc<Cluster>,
    pub coordinator: Arc<UnitCoordinator>,
    pub stats: Arc<NodeStats>,
}

impl LogContext {
    pub(super) fn has_subscribers(&self) -> bool {
        self.stats.tail.has_listeners()
    }
}

pub(super) struct DetailedRecord {
    /// The thread's log buffer; `Some` only if the access log format is JSON.
    buffer: Option<Arc<ThreadBuffer>>,
    context: Arc<LogContext>,
    object: Option<RoutedRequest>,
    started_at: Instant,
    logged: LoggedRequest,
}

impl DetailedRecord {
    pub fn new(
        buffer: Option<Arc<ThreadBuffer>>,
        context: Arc<LogContext>,
        request: RequestHead,
        object: Option<&RoutedRequest>,
    ) -> Self {
        let header = |name| request.headers.get(name).map(|value| sanitize_text(value.as_bytes()));
        let host = object.map(|object| split_host(object.name()).0).filter(|it| !it.is_empty());
        let logged = LoggedRequest {
            time: format!("{:.3}", jiff::Timestamp::now()),
            node: context.cluster.name.to_string(),
            client: request.address.to_string(),
            method: sanitize_text(request.method.as_str().as_bytes()),
            host: host.map(str::to_owned),
            url: sanitize_text(secrets::mask_secrets(request.name).as_bytes()),
            protocol: request.protocol().to_owned(),
            range: header(RANGE),
            status: STATUS_CLIENT_CLOSED.parse().unwrap_or_default(),
            referer: request.referrer().map(sanitize_text),
            user_agent: header(USER_AGENT),
            ..LoggedRequest::default()
        };
        Self { buffer, context, object: object.cloned(), started_at: Instant::now(), logged }
    }

    pub fn record_response(
        &mut self,
        status: StatusCode,
        cache_status: Option<&HeaderValue>,
        served: ServedAs,
    ) {
        let (outcome, failure) = match served {
            ServedAs::Object(outcome) => (Some(outcome), None),
            ServedAs::Failed(failure) => (None, Some(failure)),
            ServedAs::Synthetic => (None, None),
        };
        self.logged = LoggedRequest {
            status: status.as_u16(),
            cache_status: cache_status.map(|value| sanitize_text(value.as_bytes())),
            source: outcome.map(|it| it.source().label().to_owned()),
            cause: outcome.and_then(|it| Some(it.miss_cause()?.label().to_owned())),
            origin_status: outcome.and_then(|it| Some(it.origin()?.status)),
            origin_seconds: outcome.and_then(|it| Some(to_seconds(it.origin()?.after))),
            failure: failure.map(|it| it.label().to_owned()),
            ..std::mem::take(&mut self.logged)
        };
    }

    pub fn finish(self, bytes: u64) {
        let (Self { buffer, context, object, started_at, logged }, now) = (self, Instant::now());
        // Resolve the title last: when the request began, its manifest may not have been indexed.
        let title = object.and_then(|object| {
            let known = context.coordinator.titles.classify_request(&object, RangeSpec::Whole);
            context.stats.titles.get_display_name(&TitleName::from_request(&object, known.title))
        });
        let title = title.map(|name| sanitize_text(name.as_bytes()));
        let logged =
            LoggedRequest { bytes, seconds: to_seconds(now - started_at), title, ..logged };
        if let Some(buffer) = buffer {
            buffer.append_line(now, &[&serde_json::to_vec(&logged).unwrap_or_default(), b"\n"]);
        }
        if context.has_subscribers() {
            context.stats.tail.publish(logged);
        }
    }
}

fn to_seconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e6
}

/// Replaces control characters in non-ASCII text: JSON escapes only ASCII control characters, and a
/// terminal would interpret the non-ASCII ones.
fn sanitize_text(untrusted: &[u8]) -> String {
    let text = String::from_utf8_lossy(&untrusted[..untrusted.len().min(MAX_FIELD_BYTES)]);
    match text.is_ascii() {
        true => text.into_owned(),
        false => text.replace(char::is_control, "\u{FFFD}"),
    }
}
