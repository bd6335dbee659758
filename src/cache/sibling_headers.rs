//! The headers of object requests and responses between siblings. Their values are JSON.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::header_check::AccessScope;
use super::outcome::OriginResponseInfo;
use crate::coordinator::SegmentRequest;
use crate::http::headers::to_header_value;
use crate::http::{BodyVersion, ResponseTiming, Span};
use crate::policy::RequestGossip;
use crate::route::{ClientInfo, RequestId};

pub(crate) const FETCH_OPTIONS: HeaderName = HeaderName::from_static("closer-terms");
pub(crate) const OBJECT_METADATA: HeaderName = HeaderName::from_static("closer-object");
/// The response header with the sibling's failure label, sent when it cannot return the object.
pub(crate) const FAILURE: HeaderName = HeaderName::from_static("closer-failure");

/// The value of the `FETCH_OPTIONS` request header.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct FetchOptions {
    /// The policy's hint, if the requesting node classifies the object as part of a unit.
    pub hint: Option<String>,
    pub if_held: bool,
    pub for_viewer: bool,
    pub live: bool,
    /// Whether the object is a live file that is still being appended to.
    pub growing: bool,
    /// Whether the requesting node found that the origin has no header check for this title.
    pub is_known_open: bool,
    /// The maximum time since a copy's last validation, in milliseconds.
    pub validated_within: Option<u64>,
    /// The maximum time since validation, in milliseconds, for a copy with an assumed TTL.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub assumed_validated_within: Option<u64>,
    /// The request's id in the requesting node's debug log.
    pub request: Option<RequestId>,
    pub segment_request: Option<SegmentRequest>,
    pub gossip: RequestGossip,
    /// The title to which origin bytes are attributed, if it differs from the object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<Arc<str>>,
    /// The host in the object's name.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub host: String,
    /// A hash of the route's rules, if it has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route: Option<u64>,
    /// The viewer's `ClientInfo`, if the route forwards its host or sends an auth subrequest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_info: Option<ClientInfo<'static>>,
}

/// The value of `OBJECT_METADATA`. Times are ages in milliseconds, to tolerate clock skew.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ObjectMetadata {
    pub version: BodyVersion,
    pub age: u64,
    pub since_validated: u64,
    /// The hash of the `Origin` request header to which the CORS headers apply.
    pub site: u128,
    pub delimited: bool,
    /// The byte ranges that are served from the sibling's store, not from the origin.
    pub cached_ranges: Vec<Span>,
    /// Whether the sibling recently prefetched `cached_ranges` from the origin.
    pub cold: bool,
    /// Whether the response has passed every share check on the sibling.
    pub is_shareable: bool,
    /// The sibling's anonymous probe is still in flight.
    pub is_probe_pending: bool,
    /// Whether the sibling fetched the object without the viewer's credentials.
    pub is_anonymous: bool,
    /// For a restricted response, the scope of the sibling's header probe.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restricted_scope: Option<AccessScope>,
    /// The sibling's remaining prefetch backoff for this title, in milliseconds.
    pub backoff_ms: u64,
    /// The copy's remaining freshness lifetime on the sibling in milliseconds, if it may be a grace
    /// period, which the response headers do not indicate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grace_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<OriginResponseInfo>,
    pub estimate: Option<String>,
    /// The sibling's entry in the `Cache-Status` response header.
    pub status: String,
}

impl ObjectMetadata {
    pub fn to_timing(&self, now: u64) -> ResponseTiming {
        ResponseTiming {
            generated_at: now.saturating_sub(self.age),
            validated: now.saturating_sub(self.since_validated),
        }
    }
}

pub(crate) fn encode_header(message: &impl Serialize) -> HeaderValue {
    to_header_value(serde_json::to_string(message).unwrap_or_default())
}

pub(crate) fn decode_header<T: DeserializeOwned>(
    headers: &HeaderMap,
    name: HeaderName,
) -> Option<T> {
    serde_json::from_slice(headers.get(name)?.as_bytes()).ok()
}
