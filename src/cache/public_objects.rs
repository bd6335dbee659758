//! Dynamic objects that the origin has recently served to an anonymous request.
//!
//! A fill of one of them omits its viewer's cookies and unknown headers. The response is then
//! public by construction, and needs no anonymous probe, during which the object could change.

use std::time::Duration;

use http::header::{SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName, StatusCode};

use super::ObjectRequest;
use crate::auth::privacy::credentials;
use crate::http::{CacheDirectives, Key, headers};
use crate::util::TtlMap;

/// The TTL of a `PublicObjects` entry, after which the anonymous probe is repeated.
const TTL: Duration = Duration::from_secs(60);

pub(super) struct PublicObjects(TtlMap<Key, ()>);

impl PublicObjects {
    pub fn new() -> Self {
        Self(TtlMap::new(TTL))
    }

    pub fn contains(&self, request: &ObjectRequest) -> bool {
        !request.is_personal()
            && credentials::find_credentials(&request.headers).next().is_some()
            && self.0.get(Key::from_live_stream(request.name())).is_some()
    }

    pub fn insert(&self, request: &ObjectRequest) {
        self.0.insert(Key::from_live_stream(request.name()), ());
    }

    pub fn remove(&self, request: &ObjectRequest) {
        self.0.remove(Key::from_live_stream(request.name()));
    }
}

/// Whether the response to an anonymous request can replace the one that a viewer with
/// credentials would get. A server error does not depend on credentials, so it qualifies.
pub(super) fn is_credential_independent(status: StatusCode, response: &HeaderMap) -> bool {
    let directives = CacheDirectives::from_response(response);
    let is_credential = |name: &str| {
        HeaderName::try_from(name).is_ok_and(|name| !credentials::is_non_credential(&name))
    };
    let is_shareable = !(directives.private
        || directives.no_store
        || response.contains_key(SET_COOKIE)
        || headers::parse_list(response, VARY).any(is_credential));
    status.is_server_error()
        || (is_shareable && (status.is_success() || status == StatusCode::NOT_MODIFIED))
}
