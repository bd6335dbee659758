//! One route: its `[[origins]]` config table, and the rules derived from it.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use xxhash_rust::xxh3::xxh3_64;

use super::auth_check::RouteAuth;
use crate::auth::privacy::credentials;
use crate::config::{AuthBackend, Config, DefaultTtls, Origin, SendHost};
use crate::http::{KeyRule, headers, path};

pub(crate) struct Route {
    table: Origin,
    /// The route's index in `Config::origins`; identical on nodes with the same origins.
    pub index: u8,
    /// A hash of the route's name, or else of its location and origin URL. It is stored with each
    /// object to detect objects cached from a previously configured origin.
    pub id: u64,
    /// The hash of the location and origin URL, so that adding a `name` invalidates no objects.
    pub(super) unnamed_id: u64,
    pub label: String,
    pub key: KeyRule,
    pub lifetimes: DefaultTtls,
    /// The hash of the route's rules, which a sibling's request must match; `None` without rules.
    pub rules_hash: Option<u64>,
    pub(super) auth_check: Option<RouteAuth>,
    protected_prefixes: Vec<ProtectedPrefix>,
}

/// The prefix of a route with `auth` that is nested within another route.
struct ProtectedPrefix {
    host: Option<String>,
    prefix: String,
    /// `prefix` after [`path::normalize_lenient_path`].
    normalized: String,
}

impl Route {
    pub(super) fn new(index: u8, table: &Origin, config: &Config) -> Self {
        let unnamed_id = xxh3_64(format!("{} {}", table.location(), table.url).as_bytes());
        let id = table.name.as_ref().map_or(unnamed_id, |name| xxh3_64(name.as_bytes()));
        let (overrides, defaults) = (&table.lifetimes, config.lifetimes);
        let rules = Some(table.format_shared_rules()).filter(|rules| !rules.is_empty());
        let is_within = |other: &&Origin| {
            let [outer, inner] = [table, other].map(|it| path::normalize_lenient_path(&it.prefix));
            // Two encodings of one directory may each have a route with `auth`.
            let is_nested = inner.starts_with(&outer) && (inner != outer || table.auth.is_none());
            // If `other` has a less specific host, this route takes precedence for all its paths.
            let has_precedence = other.host == table.host
                || compute_host_specificity(other) > compute_host_specificity(table);
            other.auth.is_some() && other.prefix != table.prefix && is_nested && has_precedence
        };
        let protected = |Origin { host, prefix, .. }: &Origin| ProtectedPrefix {
            host: host.clone(),
            prefix: prefix.clone(),
            normalized: path::normalize_lenient_path(prefix),
        };
        let nested = config.origins.iter().filter(is_within);
        Self {
            index,
            id,
            unnamed_id,
            label: table.label(),
            key: build_key_rule(table, config),
            lifetimes: DefaultTtls {
                media: overrides.media.unwrap_or(defaults.media),
                manifest: overrides.manifest.unwrap_or(defaults.manifest),
                live_segment: overrides.live_segment.unwrap_or(defaults.live_segment),
            },
            rules_hash: rules.map(|rules| xxh3_64(format!("{id}{rules}").as_bytes())),
            auth_check: table.auth.as_ref().map(|auth| RouteAuth::new(auth, id, config)),
            protected_prefixes: nested.map(protected).collect(),
            table: table.clone(),
        }
    }

    /// Whether an origin might interpret `path` as a path of a nested route with `auth`.
    pub(super) fn is_protected_alias(&self, host: &str, path: &str) -> bool {
        if self.protected_prefixes.is_empty() {
            return false;
        }
        let normalized = path::normalize_lenient_path(path);
        self.protected_prefixes.iter().any(|protected| {
            // The protected directory's name without a trailing slash belongs to this route.
            normalized.starts_with(&protected.normalized)
                && path != protected.prefix.trim_end_matches('/')
                && protected.host.as_deref().is_none_or(|pattern| matches_host(pattern, host))
        })
    }

    /// Returns the configured TTL for a response with `status` and no explicit lifetime.
    pub fn get_status_ttl(&self, status: StatusCode) -> Option<Duration> {
        self.table.lifetimes.get_status_ttl(status)
    }

    /// Returns the object name for `target`. Hosts share objects unless the origin receives the
    /// viewer's `Host`.
    pub(super) fn build_object_name(&self, host: &str, target: &str) -> Arc<str> {
        match (&self.send_host, &self.host) {
            (SendHost::FromViewer, _) => [host, target].concat().into(),
            (_, Some(route_host)) => [route_host, target].concat().into(),
            (_, None) => target.into(),
        }
    }

    /// Whether this route's object names are prefixed with a host.
    pub fn has_host_in_names(&self) -> bool {
        self.host.is_some() || self.send_host == SendHost::FromViewer
    }

    /// Whether the viewer's host or scheme is forwarded to the origin.
    pub fn forwards_site(&self) -> bool {
        self.forwarded_headers || self.send_host == SendHost::FromViewer
    }

    /// Whether the origin or an auth service checks each viewer's credentials, so that all
    /// authorized viewers may share the route's media.
    pub fn uses_auth_request(&self) -> bool {
        self.auth.as_ref().is_some_and(|auth| !matches!(auth.backend, AuthBackend::Token(_)))
    }

    /// Whether the origin needs a viewer's credentials, as the route has none of its own.
    pub fn needs_viewer_credentials(&self) -> bool {
        self.auth.as_ref().is_some_and(|auth| matches!(auth.backend, AuthBackend::Origin))
            && self.request_headers.iter().all(|(_, value)| value.is_none())
    }

    /// Whether a viewer's `Authorization` may make the origin's response specific to that viewer.
    pub(super) fn forwards_authorization(&self) -> bool {
        !self.uses_auth_request() && !self.is_withheld(&AUTHORIZATION)
    }

    /// Removes the credentials that must not reach the origin, and so cannot affect its response.
    pub fn strip_withheld_headers(&self, request: &mut HeaderMap) {
        if self.auth_check.is_none() && self.s3.is_none() && self.request_headers.is_empty() {
            return;
        }
        let names: Vec<_> = request.keys().filter(|name| self.is_withheld(name)).cloned().collect();
        names.iter().for_each(|name| drop(request.remove(name)));

        let consumed = self.auth_check.as_ref().map_or(&[][..], RouteAuth::cookies);
        let is_auth_cookie = |name: &[u8]| consumed.iter().any(|it| it.as_bytes() == name);
        if headers::parse_cookies(request).any(|(name, _)| is_auth_cookie(name)) {
            let others = headers::parse_cookies(request).filter(|(name, _)| !is_auth_cookie(name));
            let others = others.map(|(_, cookie)| cookie).collect::<Vec<_>>().join(&b"; "[..]);
            request.remove(COOKIE);
            let others = HeaderValue::from_bytes(&others).ok().filter(|all| !all.is_empty());
            request.extend(others.map(|others| (COOKIE, others)));
        }
    }

    fn is_withheld(&self, name: &HeaderName) -> bool {
        let has_rule = self.request_headers.iter().any(|(other, _)| other == name);
        let is_for_bucket = || credentials::is_safe_to_forward(name);
        (has_rule && !credentials::is_non_credential(name))
            || (self.s3.is_some() && !is_for_bucket())
            || self.auth_check.as_ref().is_some_and(|check| check.headers().contains(name))
    }
}

impl Deref for Route {
    type Target = Origin;

    fn deref(&self) -> &Origin {
        &self.table
    }
}

fn build_key_rule(table: &Origin, config: &Config) -> KeyRule {
    let is_kept = |name: &&String| table.key.keep.as_ref().is_some_and(|keep| keep.contains(name));
    let global = config.query.ignore.iter().filter(|name| !is_kept(name));
    let mut ignore: Vec<_> = table.key.ignore.iter().chain(global).cloned().collect();
    let mut withheld = Vec::new();
    if let Some(auth) = &table.auth {
        let arguments = match &auth.backend {
            AuthBackend::Token(verifier) => verifier.arguments(),
            AuthBackend::Origin | AuthBackend::Service(_) => auth.name.as_slice(),
        };
        for name in arguments {
            // An argument in `key.ignore` is still forwarded, so the origin can check the token.
            let is_sent =
                matches!(auth.backend, AuthBackend::Origin) || table.key.ignore.contains(name);
            if is_sent { &mut ignore } else { &mut withheld }.push(name.clone());
        }
    }
    let (root, withholds_all) = (table.prefix.len(), table.s3.is_some());
    KeyRule { ignore, withheld, root, withholds_all, ..table.key.clone() }
}

fn compute_host_specificity(table: &Origin) -> (bool, usize) {
    table.host.as_ref().map_or((false, 0), |host| (!host.starts_with('*'), host.len()))
}

pub(crate) fn matches_host(pattern: &str, host: &str) -> bool {
    pattern.strip_prefix('*').map_or(pattern == host, |suffix| host.ends_with(suffix))
}
