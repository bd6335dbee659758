//! The decisions that depend on a response's format or on the placement policy.
//!
//! A *parsed* object is a text that the [`FillObserver`](super::FillObserver) reads whole. A
//! *dynamic* one is a parsed object whose body changes from one request to the next.

use http::{HeaderMap, StatusCode};

use super::request::ObjectRequest;
use crate::http::{FallbackTtl, Head};
use crate::policy::SiblingEstimate;
use crate::store::StorageTier;

/// The buffer limit for parsing, scanning or comparing a text body.
pub(crate) const MAX_TEXT_BYTES: usize = 8 << 20;

pub(crate) trait ContentRules: Send + Sync {
    /// The TTL of a response whose headers state none. `date` is the `Date` of the latest response
    /// for the object, which may be a 304.
    fn assume_ttl(
        &self,
        request: &ObjectRequest,
        status: StatusCode,
        response: &HeaderMap,
        date: Option<u64>,
        length: Option<u64>,
    ) -> FallbackTtl;

    /// The TTL of a response that was expected to be video, and whose body is not.
    fn assume_document_ttl(&self, request: &ObjectRequest, head: &Head) -> FallbackTtl;

    /// Counts `request` and submits its unit to the admission policy. Returns the storage tier for
    /// bytes that no unit claims, and whether the unit was admitted.
    fn admit_response(
        &self,
        request: &ObjectRequest,
        head: &Head,
        estimate: Option<SiblingEstimate>,
    ) -> (StorageTier, bool);

    /// Whether the class or name of `request` indicates an object to parse, such as a manifest.
    fn expects_parsed(&self, request: &ObjectRequest) -> bool;

    /// Whether the name or the `Content-Type` of `head` indicates a parsed object.
    fn is_declared_parsed(&self, head: &Head) -> bool;

    /// Whether the first bytes of the response should be passed to [`Self::sniff_body`].
    fn should_sniff(&self, request: &ObjectRequest, head: &Head) -> bool;

    fn sniff_body(&self, head: &Head, prefix: &[u8]) -> BodyFormat;

    /// Whether the response is a dynamic object (live manifest), or is unclassified and may be one.
    fn may_be_dynamic(&self, request: &ObjectRequest, head: &Head) -> bool;

    /// Whether the object is dynamic by the current catalog, which may be newer than `request`.
    fn is_dynamic_now(&self, request: &ObjectRequest) -> bool;

    /// Whether `left` and `right` are versions of the same dynamic object `name`; `None` if `name`
    /// is not a valid URL. Blocks the thread while parsing both bodies.
    fn is_same_dynamic_object(&self, name: &str, left: &[u8], right: &[u8]) -> Option<bool>;
}

pub(crate) enum BodyFormat {
    Parsed,
    Mp4,
    Other,
}
