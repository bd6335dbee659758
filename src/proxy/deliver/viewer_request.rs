//! The parts of a viewer's request and route that affect the response head.

use http::{HeaderMap, Method};

use crate::config::{CorsConfig, HeaderRule};
use crate::http::RangeSpec;
use crate::route::RoutedRequest;

#[derive(Clone, Copy)]
pub(in crate::proxy) struct ViewerRequest<'a> {
    pub method: &'a Method,
    pub headers: &'a HeaderMap,
    pub policy: Option<&'a CorsConfig>,
    /// The route's `response_headers` rules.
    pub rules: &'a [HeaderRule],
}

impl<'a> ViewerRequest<'a> {
    pub fn from_routed(
        request: &'a RoutedRequest,
        method: &'a Method,
        headers: &'a HeaderMap,
    ) -> Self {
        let (config, route) = (request.context.config(), request.context.route());
        Self { method, headers, policy: config.cors.as_ref(), rules: &route.response_headers }
    }

    /// Parses `Range`, which applies only to `GET`.
    pub fn parse_range_spec(self) -> RangeSpec {
        match *self.method {
            Method::GET => RangeSpec::from_headers(self.headers),
            _ => RangeSpec::Whole,
        }
    }
}
