//! The sibling protocol's routes and messages. `docs/internals/siblings.md` describes it.

use bytes::Bytes;
use http::HeaderName;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Error;

/// The protocol version, included in every route. Different versions do not interoperate.
pub(crate) const VERSION: u16 = 2;
/// The path prefix shared by the sibling routes of all protocol versions.
pub(crate) const PREFIX: &str = "/_closer/";
/// The route prefix for object requests, followed by the object's path and query.
pub(crate) const OBJECT: &str = "/_closer/v2/object";
pub(crate) const HELLO: &str = "/_closer/v2/hello";
pub(crate) const REPORT: &str = "/_closer/v2/report";
pub(crate) const PLANNED: &str = "/_closer/v2/planned";
pub(crate) const DESCRIBE: &str = "/_closer/v2/describe";
pub(crate) const LEARN: &str = "/_closer/v2/learn";
pub(crate) const LOG_PULL: &str = "/_closer/v2/log-pull";
pub(crate) const LOG_PUSH: &str = "/_closer/v2/log-push";
pub(crate) const WARM_LIST: &str = "/_closer/v2/warm-list";
pub(crate) const WARM_LISTS: &str = "/_closer/v2/warm-lists";
pub(crate) const WARM_PROGRESS: &str = "/_closer/v2/warm-progress";
pub(crate) const HEADER_PROBE: &str = "/_closer/v2/header-probe";
pub(crate) const LIVE_LISTING: &str = "/_closer/v2/live-listing";
pub(crate) const DROP: &str = "/_closer/v2/drop";
pub(crate) const NODE_STATUS: &str = "/_closer/v2/status";
pub(crate) const RANKING: &str = "/_closer/v2/ranking";
pub(crate) const COUNTS: &str = "/_closer/v2/counts";
pub(crate) const OUTLINES: &str = "/_closer/v2/outlines";
pub(crate) const HOLDINGS: &str = "/_closer/v2/holdings";
pub(crate) const HISTORY: &str = "/_closer/v2/history";
pub(crate) const TAIL: &str = "/_closer/v2/tail";

pub(crate) const SECRET: HeaderName = HeaderName::from_static("closer-secret");
/// The header that carries the responder's [`VERSION`] in the 404 for an unknown route.
pub(crate) const PROTOCOL: HeaderName = HeaderName::from_static("closer-protocol");

/// Size limit of every message except reports, descriptions, warm lists, the admin log and admin
/// queries.
pub(crate) const MAX_SMALL_MESSAGE_BYTES: usize = 64 * 1024;

pub(crate) fn to_binary(message: &impl Serialize) -> Bytes {
    postcard::to_vec(message).unwrap_or_default().into()
}

pub(crate) fn from_binary<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    postcard::from_bytes(bytes).map_err(|_| Error::Malformed)
}

/// Whether `name` is safe to use in headers, logs and HTML.
pub(crate) fn is_valid_node_name(name: &str) -> bool {
    (1..=128).contains(&name.len())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-:[]".contains(&b))
}
