//! Resolves an operator's path, name, or proxy or origin URL to an object name.

use std::sync::Arc;

use url::Url;

use crate::http::failure::Failure;
use crate::http::{KeyRule, RequestTarget, get_path_and_query, parse_host, split_host};
use crate::route::{self, RequestId, RouteTable, mapping};

const ENCODE_SET: &percent_encoding::AsciiSet =
    &percent_encoding::CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Invalid(Failure),
    #[error("it may be on {0}; give the URL that viewers request")]
    Ambiguous(String),
}

/// Converts `text` to an object name, keeping query arguments that its route may ignore. A path
/// without a host resolves to the any-host route, or else to the only matching route.
pub(super) fn resolve_target(text: &str, routes: &RouteTable) -> Result<String, Error> {
    let text = text.split('#').next().unwrap_or_default();
    let prepend_host = |route: &route::Route, target: &str| {
        format!("{}{target}", route.host.as_deref().unwrap_or_default())
    };
    let mut found: Vec<_> = match parse_http_url(text) {
        Some(url) => {
            let host = url.host_str().and_then(parse_host).unwrap_or_default();
            let origin_names =
                mapping::find_targets(routes, &url).map(|(it, path)| prepend_host(it, &path));
            let origin_names: Vec<_> = origin_names.collect();
            // A virtual host may have the same name as its origin.
            let own = routes
                .find(&host, get_path_and_query(&url))
                .filter(|route| route.has_host_in_names());
            match own {
                Some(route)
                    if origin_names.is_empty()
                        || (route.host.is_some() && url.port().is_none()) =>
                {
                    vec![format!("{host}{}", get_path_and_query(&url))]
                }
                _ if origin_names.is_empty() => vec![get_path_and_query(&url).to_owned()],
                _ => origin_names,
            }
        }
        None if text.starts_with('/') && routes.find("", text).is_none() => {
            let serves_path = |route: &&route::Route| {
                routes
                    .find_by_name(&prepend_host(route, text))
                    .is_some_and(|found| found.index == route.index)
            };
            let serving = routes.as_slice().iter().filter(serves_path);
            serving.map(|route| prepend_host(route, &percent_encode(text))).collect()
        }
        None => Vec::new(),
    };
    let hosts: Vec<_> = found.iter().map(|name| split_host(name).0).collect();
    if hosts.first().is_some_and(|first| !first.is_empty() && hosts.iter().any(|it| it != first)) {
        return Err(Error::Ambiguous(hosts.join(" or ")));
    }
    found.truncate(1);
    Ok(found.pop().unwrap_or_else(|| percent_encode(text)))
}

/// Resolves `text` to the object's name in the store. A path that matches no route is also valid.
pub(super) fn resolve_name(text: &str, routes: &Arc<RouteTable>) -> Result<String, Error> {
    let target = resolve_target(text, routes)?;
    let has_host = !target.starts_with('/')
        && routes.find_by_name(&target).is_some_and(|it| it.has_host_in_names());
    match route::route_name(routes.clone(), RequestId::new(), &target) {
        Ok(routed) if has_host || target.starts_with('/') => Ok(routed.name().to_string()),
        Ok(_) | Err(Failure::NoOrigin) => build_unrouted_name(&target, routes),
        Err(failure) => Err(Error::Invalid(failure)),
    }
}

/// Returns the object names to purge for `text`. A path without a host matches every host (`*`).
pub(super) fn resolve_purge_names(
    text: &str,
    routes: &Arc<RouteTable>,
) -> Result<Vec<String>, Error> {
    let has_hosts = routes.as_slice().iter().any(|route| route.has_host_in_names());
    if !(has_hosts && text.starts_with('/')) {
        return Ok(vec![resolve_name(text, routes)?]);
    }
    let target = percent_encode(text.split('#').next().unwrap_or_default());
    let mut names = vec![build_unrouted_name(&target, routes)?];
    for route in routes.as_slice().iter().filter(|route| target.starts_with(&route.prefix)) {
        names.extend(RequestTarget::parse(&target, &route.key).map(|it| it.name.into_owned()));
    }
    names.sort_unstable();
    names.dedup();
    Ok(names.into_iter().flat_map(|name| [format!("*{name}"), name]).collect())
}

/// Converts a search term to the form that it has in object names.
pub(super) fn normalize_search_term(term: &str, routes: &Arc<RouteTable>) -> String {
    parse_http_url(term)
        .and_then(|_| resolve_name(term, routes).ok())
        .unwrap_or_else(|| percent_encode(term))
}

fn build_unrouted_name(target: &str, routes: &RouteTable) -> Result<String, Error> {
    let parsed =
        RequestTarget::parse(target, &KeyRule::with_ignored(&routes.config().query.ignore));
    parsed.map(|target| target.name.into_owned()).map_err(|error| Error::Invalid(error.into()))
}

fn parse_http_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// Percent-encodes `text` as a browser would.
pub(super) fn percent_encode(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, ENCODE_SET).to_string()
}
