//! The set of objects that one header probe applies to, and the probe's result.

use serde::{Deserialize, Serialize};

use crate::cache::request::ObjectRequest;
use crate::catalog::ObjectClass;
use crate::cluster::rpc::SiblingRpc;
use crate::cluster::wire;
use crate::http::Key;
use crate::media;

/// A set of objects that are assumed to share one access rule at the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct AccessScope(u64);

/// The result of a cross-site probe of the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ProbedAccess {
    Open,
    Refused,
    Inconclusive,
}

impl AccessScope {
    /// Access rules often match file extensions, so a title's segments have a separate scope.
    /// Segments of no known title are scoped by directory; any other file is its own scope.
    pub fn from_request(request: &ObjectRequest) -> Self {
        let is_unknown_segment = matches!(request.class(), ObjectClass::Unknown)
            && media::is_segment_name(request.name());
        let title = match request.path().rsplit_once('/') {
            Some((directory, _)) if is_unknown_segment => Key::from_name(directory),
            // Omit the query, which is in the key of a blocking reload or a first playlist fetch.
            _ if request.title() == request.key() => Key::from_live_stream(request.name()),
            _ => request.title(),
        };
        Self(title.0 ^ request.object.route ^ u64::from(request.class().is_segment()))
    }
}

/// The RPC that waits for the result of a sibling's header probe of this access scope.
impl SiblingRpc for AccessScope {
    type Response = ProbedAccess;

    const ROUTE: &str = wire::HEADER_PROBE;
    const MAX_RESPONSE_BYTES: usize = wire::MAX_SMALL_MESSAGE_BYTES;
}
