//! The changes to a config that `closer doctor` can test and recommend.

use http::HeaderName;
use regex_lite::Regex;

use super::Endpoint;

#[derive(Clone, Debug)]
pub(crate) enum ConfigFix {
    IgnoreHeader(HeaderName),
    IgnoreArgument(String),
    StripPath(Regex),
    FollowRedirects(Endpoint),
    SendForwardedHeaders,
    SetRequestHeader(HeaderName, &'static str),
    /// Origin authorization, with the name of the token's query argument if there is exactly one.
    OriginAuth(Option<String>),
    ZeroManifestTtl,
    RewriteUrls,
    /// S3 signing, with the bucket's region. Unverified: `closer doctor` has no credentials.
    S3Bucket(String),
}
