//! A routed request, and the identity of its object.

use std::borrow::Cow;
use std::sync::Arc;

use url::Url;

use super::{ClientInfo, RequestContext, RequestId, RouteTable};
use crate::auth::privacy::UrlTokens;
use crate::catalog::NameMapper;
use crate::http::failure::Failure;
use crate::http::{Head, Key, RequestTarget, TargetError};
use crate::http::{get_path_and_query, is_local, parse_host, split_host, strip_query};

/// The route id, name and cache key under which a response is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ObjectId {
    /// The [`super::Route::id`] of the object's route.
    pub route: u64,
    pub name: Arc<str>,
    /// The hash of `name`.
    pub key: Key,
}

impl ObjectId {
    /// Appends `range` to `name`, so that the range is cached as a separate object.
    pub(super) fn append_range(&mut self, range: &str) {
        self.name = format!("{} {range}", self.name).into();
        self.key = Key::from_name(&self.name);
    }
}

/// A request with its resolved route and object id.
#[derive(Clone)]
pub(crate) struct RoutedRequest {
    pub context: RequestContext,
    pub object: ObjectId,
    /// The request target sent to the origin: unmodified, except for withheld query arguments.
    pub forwarded: Arc<str>,
    /// The percent-encoded value of the `CMCD` query argument.
    pub cmcd: Option<Box<str>>,
}

/// Routes a viewer's `target`. The `Host` header selects a route, never an origin server address.
pub(crate) fn route_viewer(
    routes: Arc<RouteTable>,
    client_info: &ClientInfo,
    target: &str,
) -> Result<RoutedRequest, Failure> {
    let host = parse_host(&client_info.host);
    let mut routed =
        route_host_request(routes, RequestId::new(), host.as_deref().unwrap_or(""), target)?;
    if routed.context.route().forwards_site() && host.is_none() {
        return Err(TargetError::InvalidHost.into());
    }

    routed.context.attach_viewer(client_info);
    Ok(routed)
}

/// Routes an object `name`, which may include query arguments that the cache key ignores.
pub(crate) fn route_name(
    routes: Arc<RouteTable>,
    id: RequestId,
    name: &str,
) -> Result<RoutedRequest, Failure> {
    let (host, target) = split_host(name);
    route_host_request(routes, id, host, target)
}

fn route_host_request(
    routes: Arc<RouteTable>,
    id: RequestId,
    host: &str,
    text: &str,
) -> Result<RoutedRequest, Failure> {
    let (route, text) = routes.resolve_target(host, text)?;
    let target = RequestTarget::parse(&text, &route.key)?;
    let is_stripped = route.key.strip.is_some();
    if is_stripped && routes.resolve_target(host, &target.name)?.0.index != route.index {
        return Err(TargetError::NonCanonical.into());
    }
    let name = route.build_object_name(host, &target.name);
    let key = if name.len() == target.name.len() { target.key } else { Key::from_name(&name) };
    let forwarded = if *target.forwarded == *name { name.clone() } else { target.forwarded.into() };
    let (object, index) = (ObjectId { route: route.id, name, key }, route.index);
    let cmcd = target.cmcd.map(Box::from);
    Ok(RoutedRequest { context: RequestContext::new(id, routes, index), object, forwarded, cmcd })
}

impl RoutedRequest {
    pub fn key(&self) -> Key {
        self.object.key
    }

    pub fn name(&self) -> &Arc<str> {
        &self.object.name
    }

    /// Returns the object name without its query, which may contain a signature, for logging.
    pub fn path(&self) -> &str {
        strip_query(&self.object.name)
    }

    /// Returns the host used to route the URLs in this request's response.
    pub fn host(&self) -> Cow<'_, str> {
        let viewer_host =
            self.context.client_info.as_ref().and_then(|client_info| parse_host(&client_info.host));
        viewer_host.unwrap_or(split_host(self.name()).0.into())
    }

    /// Whether `head` has this request's route id and object name.
    pub fn matches_head(&self, head: &Head) -> bool {
        (head.origin == self.object.route || head.origin == self.context.route().unnamed_id)
            && head.name == self.object.name
    }

    pub fn tokens(&self) -> UrlTokens<'_> {
        UrlTokens::new(&self.forwarded, &self.context.route().key)
    }

    /// Returns the request target for catalog lookups, without CMCD.
    pub fn target(&self) -> RequestTarget<'_> {
        let (name, forwarded) = ((*self.object.name).into(), (*self.forwarded).into());
        RequestTarget { name, forwarded, path: self.path(), cmcd: None, key: self.object.key }
    }

    /// Whether a player would request `url`, found in this request's response, from this proxy.
    pub fn is_proxy_url(&self, url: &Url) -> bool {
        let public = self.context.config().manifests.public_url.as_ref();
        let is_public = || {
            let public = public.and_then(|public| Url::parse(&public.to_string()).ok());
            public.is_some_and(|public| public.origin() == url.origin())
        };
        is_local(url)
            || is_public()
            || self
                .context
                .client_info
                .as_ref()
                .is_some_and(|client_info| client_info.is_host_of(url))
            || (url.port().is_none() && url.host_str() == Some(split_host(self.name()).0))
    }

    /// Routes the path and query of a URL in this request's response.
    pub fn route_url(&self, url: &Url) -> Option<RoutedRequest> {
        let routes = self.context.routes().clone();
        route_host_request(routes, self.context.id, &self.host(), get_path_and_query(url)).ok()
    }

    /// Returns a mapper from the URLs in this request's response to object names.
    pub fn build_name_mapper(&self) -> NameMapper<'_> {
        NameMapper::new(|url| {
            Some(self.is_proxy_url(url).then(|| self.route_url(url))??.object.name)
        })
    }

    /// Returns `name` with the viewer's query tokens and stripped path segments added.
    pub fn add_viewer_tokens(&self, name: &str) -> String {
        let ((host, target), rule) = (split_host(name), &self.context.route().key);
        let mut text =
            format!("{host}{}", rule.restore_stripped_spans(target, strip_query(&self.forwarded)));
        for token in self.tokens().arguments() {
            text.push(if text.contains('?') { '&' } else { '?' });
            text.push_str(token);
        }
        text
    }
}
