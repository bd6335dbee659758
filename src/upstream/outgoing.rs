//! Applies a route's rules to an origin request and to its response.

use std::time::SystemTime;

use http::header::{CACHE_CONTROL, ETAG, HOST, LAST_MODIFIED, LOCATION, VARY};
use http::request::Parts;
use http::uri::Scheme;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Uri};
use url::Url;

use super::sigv4;
use crate::config::{Endpoint, SendHost};
use crate::http::failure::Failure;
use crate::http::headers::{self, to_header_value};
use crate::http::{split_host, to_local_url};
use crate::route::{
    ClientInfo, FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO, RoutedRequest, mapping,
};

/// Sets the URI and headers of `request` for `server`. The client controls only the path and query.
pub(super) fn prepare_request(
    to: &RoutedRequest,
    server: &Endpoint,
    request: &mut Parts,
) -> Result<(), Failure> {
    let route = to.context.route();
    let rest = to.forwarded.strip_prefix(&route.prefix).ok_or(Failure::NoOrigin)?;
    let mut target = format!("{}/{rest}", server.path());
    if route.s3.is_some() {
        let is_preflight = request.method == Method::OPTIONS && !to.context.uses_route_credentials;
        if !(matches!(request.method, Method::GET | Method::HEAD) || is_preflight) {
            return Err(Failure::ReadOnly);
        }
        target = sigv4::encode_object_path(server.path(), rest).ok_or(Failure::NoObject)?;
    }
    let uri = Uri::builder().scheme(server.scheme().clone()).authority(server.authority().clone());
    request.uri = uri.path_and_query(target).build().map_err(|_| Failure::UrlTooLong)?;

    let fields = &mut request.headers;
    match &route.send_host {
        SendHost::FromUrl => {}
        SendHost::FromViewer => fields.extend(get_public_host(to).map(|host| (HOST, host))),
        SendHost::Fixed(host) => drop(fields.insert(HOST, host.clone())),
    }
    if route.forwarded_headers {
        set_forwarded_headers(to, to.context.client_info.as_deref(), fields);
    }
    for (name, value) in route.request_headers.iter().filter(|_| to.context.uses_route_credentials)
    {
        fields.remove(name);
        fields.extend(value.clone().map(|value| (name.clone(), value)));
    }
    if let Some(bucket) = route.s3.as_ref().filter(|_| to.context.uses_route_credentials) {
        sigv4::sign_request(request, bucket, SystemTime::now());
    }
    Ok(())
}

/// Sets the `X-Forwarded-*` headers, replacing any that the client sent.
pub(super) fn set_forwarded_headers(
    to: &RoutedRequest,
    client: Option<&ClientInfo>,
    fields: &mut HeaderMap,
) {
    let overrides = fields.keys().filter(|name| headers::is_override(name.as_str()));
    overrides.cloned().collect::<Vec<_>>().iter().for_each(|name| drop(fields.remove(name)));
    let config = to.context.config();
    // For an internal request, infer the viewers' scheme (HTTP or HTTPS) from the config.
    let https = client.map(|client| client.https).unwrap_or_else(|| {
        let public = config.manifests.public_url.as_ref().map(|url| *url.scheme() == Scheme::HTTPS);
        public.unwrap_or(config.viewers_use_tls() || !config.trusted_proxies.is_empty())
    });
    fields.insert(FORWARDED_PROTO, HeaderValue::from_static(if https { "https" } else { "http" }));
    fields.extend(client.map(|it| (FORWARDED_FOR, to_header_value(it.address.to_string()))));
    fields.extend(get_public_host(to).map(|host| (FORWARDED_HOST, host)));
}

/// The viewer's `Host`, or else the route's host, or else the host of `manifests.public_url`.
fn get_public_host(to: &RoutedRequest) -> Option<HeaderValue> {
    let viewer_host = to.context.client_info.as_ref().map(|client| &*client.host);
    let host = Some(split_host(to.name()).0).filter(|it| !it.is_empty() && !it.starts_with('*'));
    let public = to.context.config().manifests.public_url.as_ref();
    viewer_host.or(host).or(public.map(|url| url.authority().as_str()))?.parse().ok()
}

/// Applies the route's rules to the `response` for `request_uri`.
pub(super) fn apply_response_rules<B>(
    to: &RoutedRequest,
    request_uri: &Uri,
    response: &mut Response<B>,
) -> Result<(), Failure> {
    let (route, status) = (to.context.route(), response.status());
    let fields = response.headers_mut();
    if route.s3.is_some() && to.context.uses_route_credentials {
        filter_bucket_response(status, fields)?;
    }
    route.ignore_headers.iter().for_each(|name| drop(fields.remove(name)));
    // `X-Forwarded-For` is added after the cache lookup, so the cache cannot vary on it.
    if route.forwarded_headers
        && headers::parse_list(fields, VARY).any(|name| FORWARDED_FOR == name)
    {
        fields.remove("cdn-cache-control");
        fields.append(CACHE_CONTROL, HeaderValue::from_static("private"));
    }
    map_location(to, request_uri, fields);
    Ok(())
}

/// Hides bucket listings, authorization errors and `x-amz-*` headers from viewers.
fn filter_bucket_response(status: StatusCode, fields: &mut HeaderMap) -> Result<(), Failure> {
    if matches!(status.as_u16(), 400 | 401 | 403) {
        return Err(Failure::BucketDenied);
    }
    // If the route's URL is the S3 service endpoint, a key with no slash names a bucket.
    if status.is_success() && !fields.contains_key(ETAG) && !fields.contains_key(LAST_MODIFIED) {
        return Err(Failure::NoObject);
    }
    let amz_headers = fields.keys().filter(|name| name.as_str().starts_with("x-amz-"));
    amz_headers.cloned().collect::<Vec<_>>().iter().for_each(|name| drop(fields.remove(name)));
    Ok(())
}

/// Resolves the `Location` header of `response` against `request_uri`.
pub(super) fn resolve_location(request_uri: &Uri, response: &HeaderMap) -> Option<Url> {
    let location = str::from_utf8(response.get(LOCATION)?.as_bytes()).ok()?;
    Url::parse(&request_uri.to_string()).ok()?.join(location).ok()
}

/// Rewrites a `Location` within the origin to point to this proxy.
fn map_location(to: &RoutedRequest, request_uri: &Uri, response: &mut HeaderMap) {
    let Some((location, url)) =
        headers::get_header_str(response, LOCATION).zip(resolve_location(request_uri, response))
    else {
        return;
    };
    let mapped = mapping::map_origin_url(to, &url).unwrap_or_else(|| url.to_string());
    let resolved = to_local_url(&to.forwarded)
        .and_then(|base| Some((base.join(location).ok()?, base.join(&mapped).ok()?)));
    if resolved.is_none_or(|(unchanged, mapped)| unchanged != mapped) {
        response.insert(LOCATION, to_header_value(mapped));
    }
}
