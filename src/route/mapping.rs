//! Maps origin URLs to the URLs that viewers use on this proxy.

use std::cmp::Reverse;

use url::Url;

use super::{Route, RouteTable, RoutedRequest};
use crate::config::SendHost;
use crate::media;

/// Every route and target, on any host, that maps to the origin's `url`.
pub(crate) fn find_targets<'a>(
    routes: &'a RouteTable,
    url: &'a Url,
) -> impl Iterator<Item = (&'a Route, String)> {
    routes.as_slice().iter().filter_map(move |route| {
        let rest = list_base_urls(route).find_map(|base| {
            let base =
                Url::parse(&format!("{base}/")).ok().filter(|it| it.origin() == url.origin())?;
            url[url::Position::BeforePath..].strip_prefix(base.path())
        });
        let target = format!("{}{}", route.prefix, rest?);
        let found = routes.find(route.host.as_deref().unwrap_or_default(), &target)?;
        // A target that begins with `//` would be parsed as a scheme-relative URL.
        (found.index == route.index && !target.starts_with("//")).then_some((route, target))
    })
}

/// Maps the origin's `url` to a target on this proxy, preferring the route of `request`.
pub(crate) fn map_origin_url(request: &RoutedRequest, url: &Url) -> Option<String> {
    let (routes, host) = (request.context.routes(), request.host());
    let is_reachable = |(route, target): &(&Route, String)| {
        routes.find(&host, target).is_some_and(|found| found.index == route.index)
    };
    let reachable = find_targets(routes, url).filter(is_reachable);
    reachable.min_by_key(|(route, _)| route.id != request.object.route).map(|(_, target)| target)
}

/// `manifest` with its absolute origin URLs rewritten to point to `base`; `None` if it has none.
pub(crate) fn rewrite_origin_urls(
    request: &RoutedRequest,
    manifest: &[u8],
    base: &str,
) -> Option<Vec<u8>> {
    let (routes, host) = (request.context.routes(), request.host());
    let is_reachable = |route: &&Route| {
        routes.find(&host, &route.prefix).is_some_and(|found| found.index == route.index)
    };
    let reachable = routes.as_slice().iter().filter(is_reachable);
    let mut pairs: Vec<_> =
        reachable.flat_map(|route| list_base_urls(route).map(move |from| (route, from))).collect();
    pairs.sort_by_key(|(route, from)| (Reverse(from.len()), route.id != request.object.route));
    pairs.into_iter().fold(None, |rewritten: Option<Vec<u8>>, (route, from)| {
        let to = format!("{base}{}", route.prefix.trim_end_matches('/'));
        media::rewrite_urls(rewritten.as_deref().unwrap_or(manifest), &from, &to).or(rewritten)
    })
}

/// Returns each base URL that may identify a server of `route`, without a trailing slash.
fn list_base_urls(route: &Route) -> impl Iterator<Item = String> {
    let alias = match &route.send_host {
        SendHost::Fixed(host) => host.to_str().ok(),
        SendHost::FromUrl | SendHost::FromViewer => None,
    };
    let alias = alias.map(|host| format!("{}://{host}{}", route.url.scheme(), route.url.path()));
    route.servers().map(ToString::to_string).chain(alias)
}
