//! One route's auth check: its backend, its session key and its cached approvals.

use std::sync::OnceLock;

use http::{HeaderMap, HeaderName, Method};

use super::ClientInfo;
use crate::auth::{AuthRequest, SessionTokenKey};
use crate::config::{AuthBackend, AuthConfig, Config};
use crate::http::strip_query;
use crate::util::clock;

/// The maximum number of origin or auth service approvals that one route caches.
const MAX_CACHED_APPROVALS: u64 = 100_000;

/// Returns the secret that signs session tokens if there is no cluster secret. The process's first
/// call sets it, to `saved_secret` or else to random bytes.
pub(crate) fn init_node_secret(saved_secret: Option<[u8; 32]>) -> &'static [u8; 32] {
    static NODE_SECRET: OnceLock<[u8; 32]> = OnceLock::new();
    NODE_SECRET.get_or_init(|| saved_secret.unwrap_or_else(crate::util::random::generate_bytes))
}

/// A viewer's request, as input to a route's auth check.
#[derive(Clone, Copy)]
pub(crate) struct PresentedRequest<'a> {
    pub client_info: &'a ClientInfo<'a>,
    pub method: &'a Method,
    /// The request target (path and query) as received from the viewer.
    pub target: &'a str,
    pub headers: &'a HeaderMap,
}

/// One route's auth check. A reload creates a new one, with no cached approvals.
pub(super) struct RouteAuth {
    pub backend: AuthBackend,
    cookies: Vec<String>,
    session_key: SessionTokenKey,
    approvals: Option<moka::sync::Cache<[u8; 32], ()>>,
}

impl RouteAuth {
    pub fn new(auth: &AuthConfig, route: u64, config: &Config) -> Self {
        let secret = config.cluster_secret.as_ref().map(|secret| secret.expose_secret().as_bytes());
        let secret = secret.unwrap_or(init_node_secret(None));
        let builder = moka::sync::Cache::builder().max_capacity(MAX_CACHED_APPROVALS);
        Self {
            backend: auth.backend.clone(),
            cookies: match &auth.backend {
                AuthBackend::Token(verifier) => verifier.cookies().to_vec(),
                AuthBackend::Service(_) => Vec::from_iter(auth.name.clone()),
                AuthBackend::Origin => Vec::new(),
            },
            session_key: SessionTokenKey::new(secret, &route.to_string()),
            approvals: (!auth.cache_ttl.is_zero())
                .then(|| builder.time_to_live(auth.cache_ttl).build()),
        }
    }

    /// The names of the cookies that the auth check consumes. They are not sent to the origin.
    pub fn cookies(&self) -> &[String] {
        &self.cookies
    }

    pub fn headers(&self) -> &[HeaderName] {
        if let AuthBackend::Token(verifier) = &self.backend { verifier.headers() } else { &[] }
    }

    pub fn is_approved(&self, approval_key: &[u8; 32]) -> bool {
        self.approvals.as_ref().is_some_and(|it| it.contains_key(approval_key))
    }

    pub fn record_approval(&self, approval_key: [u8; 32]) {
        self.approvals.iter().for_each(|it| it.insert(approval_key, ()));
    }

    /// Builds the token verifier's input. `forwarded` is the target sent to the origin.
    pub fn build_token_request<'a>(
        &'a self,
        forwarded: &'a str,
        presented: PresentedRequest<'a>,
    ) -> AuthRequest<'a> {
        let PresentedRequest { client_info, target, headers, .. } = presented;
        AuthRequest {
            https: client_info.https,
            host: &client_info.host,
            path: strip_query(forwarded),
            query: target.split_once('?').map_or("", |(_, query)| query),
            headers,
            client: client_info.address,
            // Token timestamps use the signer's wall clock.
            now: clock::get_wall_clock_ms(),
            session_key: &self.session_key,
        }
    }
}
