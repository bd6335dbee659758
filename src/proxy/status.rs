//! Formats this node's entry in the `Cache-Status` response header (RFC 9211).

use http::{HeaderValue, StatusCode};

use crate::cache::CacheOutcome;
use crate::http::failure::Failure;
use crate::http::headers::to_header_value;

pub(super) struct CacheStatusWriter {
    name: String,
    hit: HeaderValue,
}

impl CacheStatusWriter {
    pub fn new(name: &str) -> Self {
        let is_token = sfv::TokenRef::from_str(name).is_ok();
        let name = if is_token { name.to_owned() } else { format!("\"{name}\"") };
        // The string is leaked once per node, so that cloning `hit` needs no reference counting.
        Self { hit: HeaderValue::from_static(format!("{name}; hit").leak()), name }
    }

    pub fn format_outcome(&self, outcome: CacheOutcome) -> HeaderValue {
        let name = &self.name;
        to_header_value(match outcome {
            CacheOutcome::Hit { stale: false } => return self.hit.clone(),
            CacheOutcome::Hit { stale: true } => format!("{name}; hit; detail=stale"),
            CacheOutcome::Forwarded { forward, source, status, collapsed, .. } => {
                let status =
                    if status == StatusCode::NOT_MODIFIED { "; fwd-status=304" } else { "" };
                let collapsed = if collapsed { "; collapsed" } else { "" };
                let (reason, source, miss) = (forward.reason, source.label(), outcome.miss_cause());
                let (key, cause) = miss.map_or(("", ""), |miss| ("; cause=", miss.label()));
                format!("{name}; fwd={reason}{status}{collapsed}; detail={source}{key}{cause}")
            }
        })
    }

    /// Formats this node's `CMSD-Dynamic` entry, in which the node name is always quoted.
    pub fn format_cmsd(&self, parameters: &str) -> HeaderValue {
        to_header_value(format!("\"{}\";{parameters}", self.name.trim_matches('"')))
    }

    pub fn format_failure(&self, failure: Failure) -> HeaderValue {
        to_header_value(format!("{}; detail={}", self.name, failure.label()))
    }
}
