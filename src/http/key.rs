//! Derives an object's name and cache key from a request target.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use super::KeyRule;
use super::path::{has_traversal, strip_query};

/// The reserved host in the base URL of parsed manifests. A player requests any URL that resolves
/// to this host from the proxy.
const LOCAL_HOST: &str = "closer.invalid";

/// The hash of an object's name. A lookup by key must also compare the name.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub(crate) struct Key(pub u64);

impl Key {
    pub fn from_name(name: &str) -> Self {
        Self(xxh3_64(name.as_bytes()))
    }

    /// Returns a key shared by all blocking reloads and delta updates of the live playlist `name`.
    pub fn from_live_stream(name: &str) -> Self {
        let components = name.split(['?', '&']).filter(|component| !component.starts_with("_HLS_"));
        Self::from_name(&components.collect::<String>())
    }
}

/// A request path and query, validated not to traverse outside an origin's base path.
#[derive(Debug)]
pub(crate) struct RequestTarget<'a> {
    /// The object name: the target without `CMCD` and ignored arguments.
    pub name: Cow<'a, str>,
    /// The target sent to the origin: unmodified, except that withheld arguments are removed.
    pub forwarded: Cow<'a, str>,
    pub path: &'a str,
    /// The percent-encoded value of the `CMCD` query argument.
    pub cmcd: Option<&'a str>,
    pub key: Key,
}

/// Why a request target is rejected.
#[derive(Clone, Copy, Debug, thiserror::Error, PartialEq, Eq)]
pub(crate) enum TargetError {
    #[error("the request target must be a path that begins with /")]
    NotAPath,
    #[error("the path leaves its route prefix, or has an encoded .. or a NUL; normalize it")]
    Traversal,
    #[error("the path is a non-canonical form of a protected route's path; use its prefix")]
    NonCanonical,
    #[error("the request's host is not a valid hostname or IP address")]
    InvalidHost,
}

impl<'a> RequestTarget<'a> {
    /// Parses `text`, a path and query whose dot segments are already resolved.
    pub fn parse(text: &'a str, rule: &KeyRule) -> Result<Self, TargetError> {
        let path = strip_query(text);
        let query = text.get(path.len() + 1..);
        if !path.starts_with('/') {
            return Err(TargetError::NotAPath);
        }
        if has_traversal(path) {
            return Err(TargetError::Traversal);
        }
        let omit_args = |drop: &dyn Fn(&str) -> bool| match query {
            Some(query) => remove_arguments(text, path, query, drop),
            None => Cow::Borrowed(text),
        };
        let forwarded = omit_args(&|argument| !rule.is_forwarded(argument));
        let mut name = match rule.has_ignored_parts() {
            true => omit_args(&|arg| !rule.is_forwarded(arg) || rule.is_ignored(arg)),
            false => forwarded.clone(),
        };
        if let Cow::Owned(stripped) = rule.strip_path(path) {
            if has_traversal(&stripped) {
                return Err(TargetError::Traversal);
            }
            name = (stripped + &name[path.len()..]).into();
        }
        let cmcd = query.and_then(|query| query.split('&').find_map(|it| it.strip_prefix("CMCD=")));
        Ok(Self { key: Key::from_name(&name), name, forwarded, path, cmcd })
    }
}

/// Splits `name` into host and target. Only virtual-host names have a host: `example.com/a.mpd`.
pub(crate) fn split_host(name: &str) -> (&str, &str) {
    name.split_at(name.bytes().position(|byte| byte == b'/').unwrap_or(0))
}

/// Returns the lowercase host of `authority` without its port, or `None` if it is invalid.
pub(crate) fn parse_host(authority: &str) -> Option<Cow<'_, str>> {
    let has_port = |(_, port): &(&str, &str)| port.bytes().all(|byte| byte.is_ascii_digit());
    let host = authority.rsplit_once(':').filter(has_port).map_or(authority, |(host, _)| host);
    let host = host.strip_suffix('.').unwrap_or(host);
    let is_valid = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => {
            (1..=253).contains(&host.len())
                && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
                && !host.starts_with('.')
        }
    };
    let is_lower = !host.bytes().any(|byte| byte.is_ascii_uppercase());
    is_valid.then(|| if is_lower { host.into() } else { host.to_ascii_lowercase().into() })
}

/// The URL against which the references in an object are resolved.
pub(crate) fn to_local_url(name: &str) -> Option<Url> {
    Url::parse(&format!("http://{LOCAL_HOST}{}", split_host(name).1)).ok()
}

/// Resolves `reference` for a viewer on either scheme: `http:host/path` is relative only to a base
/// with that scheme, and [`to_local_url`] does not use the viewer's.
pub(crate) fn resolve_reference(base: &Url, reference: &str) -> Option<Url> {
    Url::parse(reference).or_else(|_| base.join(reference)).ok()
}

/// Whether `url` has the host `LOCAL_HOST`, as a reference relative to [`to_local_url`] does.
pub(crate) fn is_local(url: &Url) -> bool {
    url.host_str() == Some(LOCAL_HOST)
}

pub(crate) fn get_path_and_query(url: &Url) -> &str {
    &url[url::Position::BeforePath..url::Position::AfterQuery]
}

fn get_argument_name(argument: &str) -> &str {
    argument.split_once('=').map_or(argument, |(name, _)| name)
}

fn remove_arguments<'a>(
    text: &'a str,
    path: &str,
    query: &str,
    drop: impl Fn(&str) -> bool,
) -> Cow<'a, str> {
    if !query.split('&').any(|argument| drop(get_argument_name(argument))) {
        return Cow::Borrowed(text);
    }
    if query.split('&').all(|argument| drop(get_argument_name(argument))) {
        return Cow::Borrowed(&text[..path.len()]);
    }
    let mut kept = String::with_capacity(text.len());
    kept.push_str(path);
    for (n, argument) in query.split('&').filter(|a| !drop(get_argument_name(a))).enumerate() {
        kept.push(if n == 0 { '?' } else { '&' });
        kept.push_str(argument);
    }
    Cow::Owned(kept)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn rejects_path_traversal_in_any_encoding() {
        for path in [
            "/..",
            "/a/../b",
            "/%2e%2E/b",
            "/a%2f..%2fb",
            "/..%5cb",
            "/..;x/b",
            "/%252e%252e/",
            "/a%00",
        ] {
            let error = RequestTarget::parse(path, &KeyRule::default()).unwrap_err();
            assert_eq!(error, TargetError::Traversal, "{path}");
        }
        for path in ["/a..b/c", "/...", "/a%2Fb", "/a?up=../x", "/100%"] {
            assert_eq!(RequestTarget::parse(path, &KeyRule::default()).unwrap().name, path);
        }
    }

    #[test]
    fn normalizes_host_and_rejects_invalid_characters() {
        for host in ["a.example", "A.Example:8443", "a.example.", "a.example.:80", "a.example:"] {
            assert_eq!(parse_host(host).as_deref(), Some("a.example"), "{host}");
        }
        assert_eq!(parse_host("[::1]:80").as_deref(), Some("[::1]"));
        for host in ["", "a/b", "a@b", "a b", "*.example", ".example", "a:b", "[a]", "::1"] {
            assert_eq!(parse_host(host), None, "{host}");
        }
    }

    proptest! {
        #![proptest_config(crate::http::build_seeded_proptest_config())]

        #[test]
        fn omits_only_cmcd_and_ignored_arguments_from_name(
            arguments in prop::collection::vec("(CMCD|token|tokens|cmcd|a|)(=[a-z%2C+=]{0,5})?", 1..6)
        ) {
            let text = format!("/v/a.m4s?{}", arguments.join("&"));
            let target = RequestTarget::parse(&text, &KeyRule::with_ignored(&["token"])).unwrap();
            let build_expected = |dropped: &[&str]| {
                let kept: Vec<_> = arguments
                    .iter()
                    .filter(|a| !dropped.contains(&a.split('=').next().unwrap()))
                    .cloned()
                    .collect();
                if kept.is_empty() { "/v/a.m4s".to_owned() } else { format!("/v/a.m4s?{}", kept.join("&")) }
            };
            prop_assert_eq!(&target.forwarded, &build_expected(&["CMCD"]));
            prop_assert_eq!(&target.name, &build_expected(&["CMCD", "token"]));
            prop_assert_eq!(target.key, Key::from_name(&target.name));
        }
    }
}
