//! The validated settings of one route.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue, StatusCode, Uri};

use crate::auth::TokenVerifier;
use crate::config::{ConfigFix, Endpoint, Secret};
use crate::http::KeyRule;

/// A route's host, path prefix, origin servers and rules.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub name: Option<String>,
    /// A lowercase hostname, optionally with the wildcard prefix `*.`.
    pub host: Option<String>,
    /// The path prefix, with leading and trailing `/`. Replaced in requests by `url.path()` + `/`.
    pub prefix: String,
    pub url: Endpoint,
    pub backups: Vec<Endpoint>,
    /// A fixed delay (`D`) for this origin; overrides [`crate::config::Config::origin_delay`].
    pub origin_delay: Option<Duration>,
    pub follow_redirects: Vec<Endpoint>,
    pub s3: Option<S3Bucket>,
    pub send_host: SendHost,
    pub forwarded_headers: bool,
    pub ignore_headers: Vec<HeaderName>,
    pub request_headers: Vec<HeaderRule>,
    pub response_headers: Vec<HeaderRule>,
    /// The configured cache key rule. `Route::new` adds `query.ignore` and the `auth` arguments.
    pub key: KeyRule,
    pub lifetimes: RouteTtls,
    pub auth: Option<AuthConfig>,
    /// The paths of the TLS certificate and private key for `host`.
    pub tls: Option<(PathBuf, PathBuf)>,
}

/// The `Host` header sent to the origin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum SendHost {
    FromUrl,
    FromViewer,
    Fixed(HeaderValue),
}

/// A header to set, or to remove if the value is `None`. Values are redacted in `Debug` output.
pub(crate) type HeaderRule = (HeaderName, Option<HeaderValue>);

#[derive(Clone, Debug)]
pub(crate) struct AuthConfig {
    pub scheme: &'static str,
    pub backend: AuthBackend,
    /// The name of the query argument or cookie that contains the token.
    pub name: Option<String>,
    pub propagation: PropagationMode,
    /// How long an authorization by the origin or the auth service is cached.
    pub cache_ttl: Duration,
}

impl AuthConfig {
    pub fn service_url(&self) -> Option<&Uri> {
        if let AuthBackend::Service(url) = &self.backend { Some(url) } else { None }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum AuthBackend {
    Origin,
    Service(Uri),
    Token(Arc<TokenVerifier>),
}

/// How a token on a manifest's URL is propagated to segment requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PropagationMode {
    Rewrite,
    Cookie,
    None,
}

#[derive(Clone, Debug)]
pub(crate) struct S3Bucket {
    pub region: String,
    pub key_id: Secret,
    pub secret: Secret,
    pub session_token: Option<Secret>,
}

/// A route's TTLs, which override the node's defaults.
#[derive(Clone, Debug, Default)]
pub(crate) struct RouteTtls {
    pub media: Option<Duration>,
    pub manifest: Option<Duration>,
    pub live_segment: Option<Duration>,
    /// TTLs keyed by status code, or by status class (2 to 5).
    pub(super) by_status: BTreeMap<u16, Duration>,
}

/// Statuses that depend on a request's credentials or preconditions, and so are never cacheable.
pub(super) const REQUEST_SPECIFIC_STATUSES: [u16; 10] =
    [206, 304, 400, 401, 403, 407, 412, 414, 416, 431];

impl Origin {
    pub(in crate::config) fn apply_fix(&mut self, fix: &ConfigFix) {
        match fix.clone() {
            ConfigFix::IgnoreHeader(name) => self.ignore_headers.push(name),
            ConfigFix::IgnoreArgument(name) => self.key.ignore_argument(name),
            ConfigFix::StripPath(pattern) => {
                self.key = KeyRule { strip: Some(pattern), ..self.key.clone() }
            }
            ConfigFix::FollowRedirects(url) => self.follow_redirects.push(url),
            ConfigFix::SendForwardedHeaders => self.forwarded_headers = true,
            ConfigFix::SetRequestHeader(name, value) => {
                self.request_headers.push((name, Some(HeaderValue::from_static(value))))
            }
            ConfigFix::OriginAuth(name) => {
                let (scheme, backend) = ("origin", AuthBackend::Origin);
                let (propagation, cache_ttl) = (PropagationMode::Rewrite, Duration::ZERO);
                self.auth.get_or_insert(AuthConfig {
                    scheme,
                    backend,
                    name,
                    propagation,
                    cache_ttl,
                });
            }
            ConfigFix::ZeroManifestTtl => self.lifetimes.manifest = Some(Duration::ZERO),
            ConfigFix::RewriteUrls | ConfigFix::S3Bucket(_) => {}
        }
    }

    /// A route to `url` that matches every host and path, with no rules.
    pub fn from_root_url(url: Endpoint) -> Self {
        Self {
            name: None,
            host: None,
            prefix: "/".to_owned(),
            url,
            backups: Vec::new(),
            origin_delay: None,
            follow_redirects: Vec::new(),
            s3: None,
            send_host: SendHost::FromUrl,
            forwarded_headers: false,
            ignore_headers: Vec::new(),
            request_headers: Vec::new(),
            response_headers: Vec::new(),
            key: KeyRule::default(),
            lifetimes: RouteTtls::default(),
            auth: None,
            tls: None,
        }
    }

    /// The route's host and prefix.
    pub fn location(&self) -> String {
        format!("{}{}", self.host.as_deref().unwrap_or_default(), self.prefix)
    }

    /// The route's name in metrics and logs.
    pub fn label(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.location())
    }

    /// The primary server and the backups, in failover order.
    pub fn servers(&self) -> impl Iterator<Item = &Endpoint> {
        [&self.url].into_iter().chain(&self.backups)
    }

    /// Whether any server, redirect target or auth service of the route uses HTTPS.
    pub fn uses_tls(&self) -> bool {
        let service = self.auth.as_ref().and_then(AuthConfig::service_url).and_then(Uri::scheme);
        let schemes = self.servers().chain(&self.follow_redirects).map(Endpoint::scheme);
        schemes.chain(service).any(|scheme| *scheme == http::uri::Scheme::HTTPS)
    }

    /// Formats the route rules that must match for siblings to exchange objects; empty if none.
    pub fn format_shared_rules(&self) -> String {
        let KeyRule { ignore, keep, strip, .. } = &self.key;
        let rules = [
            self.host.as_ref().map(|host| format!(" host={host}")),
            (!ignore.is_empty()).then(|| format!(" ignore={ignore:?}")),
            keep.as_ref().map(|keep| format!(" keep={keep:?}")),
            strip.as_ref().map(|strip| format!(" strip={strip}")),
            self.auth.as_ref().map(|auth| format!(" auth={}", auth.scheme)),
            self.s3.as_ref().map(|_| " s3".to_owned()),
            (self.send_host == SendHost::FromViewer).then(|| " send_host".to_owned()),
            self.forwarded_headers.then(|| " forwarded".to_owned()),
            (!self.follow_redirects.is_empty()).then(|| " follow".to_owned()),
            (!self.request_headers.is_empty()).then(|| " request_headers".to_owned()),
        ];
        rules.into_iter().flatten().collect()
    }
}

impl RouteTtls {
    pub fn get_status_ttl(&self, status: StatusCode) -> Option<Duration> {
        let status =
            Some(status.as_u16()).filter(|status| !REQUEST_SPECIFIC_STATUSES.contains(status))?;
        self.by_status.get(&status).or_else(|| self.by_status.get(&(status / 100))).copied()
    }
}
