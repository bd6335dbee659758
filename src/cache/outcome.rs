//! How a response was obtained, for `Cache-Status`, the access log and the metrics.

use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};

use crate::http::{ForwardReason, MissCause};
use crate::metrics::ByteSource;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CacheOutcome {
    Hit {
        stale: bool,
    },
    Forwarded {
        forward: ForwardReason,
        /// The source of the response body's first byte.
        source: ByteSource,
        status: StatusCode,
        collapsed: bool,
        origin: Option<OriginResponseInfo>,
    },
}

/// The status and latency of the origin's response, to this node or to the forwarding sibling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct OriginResponseInfo {
    pub status: u16,
    pub after: Duration,
}

impl CacheOutcome {
    /// The cache miss cause; `None` unless the first body byte came from the origin.
    pub fn miss_cause(self) -> Option<MissCause> {
        match self {
            Self::Forwarded { forward, source: ByteSource::Origin, .. } => Some(forward.cause),
            _ => None,
        }
    }

    pub fn origin(self) -> Option<OriginResponseInfo> {
        let Self::Forwarded { origin, .. } = self else { return None };
        origin
    }

    pub fn source(self) -> ByteSource {
        match self {
            Self::Hit { .. } => ByteSource::Store,
            Self::Forwarded { source, .. } => source,
        }
    }
}
