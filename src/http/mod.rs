//! HTTP semantics with no I/O: keys, ranges, freshness, variants and headers (RFC 9110, 9111).
//!
//! Time is always an argument, in milliseconds since the Unix epoch.

mod auth_error;
pub(crate) mod conditional;
pub(crate) mod cors;
mod directives;
pub(crate) mod failure;
mod freshness;
mod head;
pub(crate) mod headers;
mod key;
mod key_rule;
mod miss;
pub(crate) mod path;
mod query_reflection;
mod range;
mod url_pattern;
mod variant;

pub(crate) use auth_error::AuthError;
pub(crate) use directives::CacheDirectives;
pub(crate) use freshness::{FallbackTtl, Freshness, FreshnessState, ResponseTiming};
pub(crate) use head::{BodyVersion, ExchangeContext, Head, SharingScope};
pub(crate) use key::{
    Key, RequestTarget, TargetError, get_path_and_query, is_local, parse_host, resolve_reference,
    split_host, to_local_url,
};
pub(crate) use key_rule::KeyRule;
pub(crate) use miss::{ForwardReason, MissCause};
pub(crate) use path::strip_query;
pub(crate) use query_reflection::{QueryPlaceholder, QueryReflection};
pub(crate) use range::{ContentRange, RANGE_ALIGNMENT_BYTES, RangeSpec, Span, align_span};
pub(crate) use url_pattern::UrlPattern;
pub(crate) use variant::{Variant, accepts_gzip};

#[cfg(test)]
pub(crate) fn build_header_map(pairs: &[(&'static str, &str)]) -> http::HeaderMap {
    let mut map = http::HeaderMap::new();
    for (name, value) in pairs {
        map.append(*name, value.parse().unwrap());
    }
    map
}

/// Returns a proptest config with a fixed seed, so that failures are reproducible.
#[cfg(test)]
pub(crate) fn build_seeded_proptest_config() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(9111),
        failure_persistence: None,
        ..Default::default()
    }
}
