//! Decides the status and headers of every response: hits, misses, passes and failures, for
//! viewers and for siblings. It does no I/O and reads no clock.

mod cors;
mod viewer_request;

#[cfg(test)]
mod tests;

use std::time::Duration;

use http::header::{
    ACCEPT_RANGES, AGE, ALLOW, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH,
    CONTENT_RANGE, CONTENT_TYPE, LAST_MODIFIED, RETRY_AFTER, WWW_AUTHENTICATE,
};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

pub(super) use cors::get_unknown_cors_site;
pub(super) use viewer_request::ViewerRequest;

use super::Body;
use super::response_head::{ResponseHead, ServedAs};
use super::status::CacheStatusWriter;
use crate::cache::{CacheOutcome, OriginResponseInfo, sibling_headers};
use crate::http::cors::CorsHeaders;
use crate::http::failure::Failure;
use crate::http::headers::to_header_value;
use crate::http::{ContentRange, ForwardReason, Head, RangeSpec, Span, conditional};
use crate::metrics::ByteSource;

pub(super) enum ResponseContent<'a, 'b> {
    ObjectPart {
        object: ObjectPart<'a, 'b>,
        /// The `Age` in seconds; `None` for a new response direct from the origin.
        age: Option<u64>,
        /// The origin's CORS headers for the site that [`get_unknown_cors_site`] returned, if any.
        site_cors: Option<&'b CorsHeaders>,
        /// The `Cache-Status` member of the sibling that forwarded the response.
        via: Option<&'b HeaderValue>,
        outcome: CacheOutcome,
    },
    /// The origin's response to a request that bypassed the cache.
    Passed { status: StatusCode, headers: &'a HeaderMap, forward: ForwardReason, after: Duration },
    /// The configured policy's response to a preflight request.
    Preflight,
    /// A failure, with the `WWW-Authenticate` challenge of the origin or auth service, if any.
    Failed(Failure, Option<&'b HeaderValue>),
}

/// A response from the cache, and its requested range.
#[derive(Clone, Copy)]
pub(super) struct ObjectPart<'a, 'b> {
    pub head: &'a Head,
    pub range_spec: RangeSpec,
    /// The byte range of the body; `None` if the requested range is unsatisfiable.
    pub span: Option<&'b Span>,
}

pub(super) fn build_viewer_head<'a>(
    viewer: ViewerRequest,
    delivery: ResponseContent<'a, '_>,
    writer: &CacheStatusWriter,
) -> ResponseHead<'a> {
    let (mut response, served, via) = match delivery {
        ResponseContent::ObjectPart { object, age, site_cors, via, outcome } => {
            let mut response = build_object_head(viewer.headers, object);
            // Hide an ambiguous `Last-Modified`, which the viewer's cache would revalidate with. If
            // the origin sets an explicit TTL, its caching headers are forwarded unchanged.
            if !object.head.freshness.explicit && conditional::has_ambiguous_date(object.head) {
                response.hide_header(LAST_MODIFIED);
            }
            age.into_iter().for_each(|age| response.add_header(AGE, age));
            if viewer.policy.is_none() {
                cors::apply_origin_cors(viewer.headers, object.head, site_cors, &mut response);
            }
            (response, ServedAs::Object(outcome), via)
        }
        ResponseContent::Passed { status, headers, forward, after } => {
            let outcome = CacheOutcome::Forwarded {
                forward,
                source: ByteSource::Origin,
                status: StatusCode::OK,
                collapsed: false,
                origin: Some(OriginResponseInfo { status: status.as_u16(), after }),
            };
            (ResponseHead::new(status, headers), ServedAs::Object(outcome), None)
        }
        ResponseContent::Preflight => {
            (cors::build_preflight_head(viewer), ServedAs::Synthetic, None)
        }
        ResponseContent::Failed(failure, challenge) => {
            let mut response = build_failure_head(failure);
            if response.status == StatusCode::UNAUTHORIZED {
                let bearer = HeaderValue::from_static("Bearer");
                response.add_header(WWW_AUTHENTICATE, challenge.cloned().unwrap_or(bearer));
            }
            (response, ServedAs::Failed(failure), None)
        }
    };
    response.add_cache_status(served, via, writer);
    if response.status == StatusCode::NOT_MODIFIED {
        // RFC 9110, section 15.4.5: a 304 omits representation metadata.
        let metadata_names = [ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_TYPE];
        metadata_names.into_iter().for_each(|name| response.hide_header(name));
    }
    if let Some(policy) = viewer.policy {
        cors::apply_cors_policy(policy, viewer.headers, &mut response);
    }
    for (name, value) in viewer.rules {
        response.remove_header(name);
        value.iter().for_each(|value| response.add_header(name.clone(), value.clone()));
    }
    // hyper computes the length of generated error bodies, and omits them for a `HEAD`.
    if viewer.method == Method::HEAD && !matches!(served, ServedAs::Failed(_)) {
        response.omit_body();
    }
    response
}

/// Builds a sibling's response head with all stored headers, even in a 304, as it stores a copy.
pub(super) fn build_sibling_head<'a>(
    request: &HeaderMap,
    object: ObjectPart<'a, '_>,
    metadata: HeaderValue,
) -> ResponseHead<'a> {
    let mut response = build_object_head(request, object);
    cors::add_cors_headers(&object.head.cors, &mut response);
    response.add_header(sibling_headers::OBJECT_METADATA, metadata);
    response
}

pub(super) fn build_sibling_failure_head(failure: Failure) -> ResponseHead<'static> {
    let mut response = build_failure_head(failure);
    response.add_header(sibling_headers::FAILURE, failure.label());
    response
}

/// A listener's uncacheable plain-text response with `status` and `message`.
pub(crate) fn build_text_response(status: StatusCode, message: &str) -> Response<Body> {
    build_text_head(status).into_response(|| build_text_body(message))
}

pub(super) fn build_text_body(message: impl std::fmt::Display) -> Body {
    Body::from_bytes(format!("{message}\n"))
}

fn build_object_head<'a>(
    request: &HeaderMap,
    ObjectPart { head, range_spec, span }: ObjectPart<'a, '_>,
) -> ResponseHead<'a> {
    let mut response = ResponseHead::new(head.status, &head.headers);
    if conditional::is_not_modified(request, head) {
        response.replace_status(StatusCode::NOT_MODIFIED);
        return response;
    }
    if let Some(length) = head.length.filter(|_| head.status == StatusCode::OK) {
        response.set_header(ACCEPT_RANGES, "bytes");
        match span {
            None => {
                response.replace_status(StatusCode::RANGE_NOT_SATISFIABLE);
                response.set_header(CONTENT_RANGE, to_header_value(format!("bytes */{length}")));
                // The object's TTL must not apply to the 416.
                response.set_header(CACHE_CONTROL, "no-store");
                response.hide_header(CONTENT_ENCODING);
            }
            Some(span)
                if !span.is_empty() && (range_spec != RangeSpec::Whole || span.end < length) =>
            {
                let range = ContentRange { span: span.clone(), length };
                response.replace_status(StatusCode::PARTIAL_CONTENT);
                response.set_header(CONTENT_RANGE, range.to_header_value());
            }
            Some(_) => {}
        }
    }
    let span = span.cloned().unwrap_or_default();
    let has_content = !matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    if span.end < u64::MAX && has_content {
        response.add_header(CONTENT_LENGTH, span.end - span.start);
    }
    response
}

fn build_failure_head(failure: Failure) -> ResponseHead<'static> {
    let mut response = build_text_head(failure.label_and_status().1);
    match failure {
        Failure::FillLimitReached | Failure::TunnelLimitReached | Failure::AuthUnavailable => {
            response.add_header(RETRY_AFTER, 1)
        }
        Failure::OriginBackoff(seconds) => response.add_header(RETRY_AFTER, u64::from(seconds)),
        Failure::ReadOnly => response.add_header(ALLOW, "GET, HEAD"),
        _ => {}
    }
    response
}

fn build_text_head(status: StatusCode) -> ResponseHead<'static> {
    let mut response = ResponseHead::from_status(status);
    response.add_header(CONTENT_TYPE, "text/plain; charset=utf-8");
    response.add_header(CACHE_CONTROL, "no-store");
    response
}
