//! Digests of complete bodies whose headers do not establish their identity: bodies received with
//! several `ETag`s, and bodies that might have been an endless stream.

use std::sync::Arc;

use http::HeaderValue;
use http::header::ETAG;
use moka::sync::Cache;

use super::prefix_digest::PrefixDigest;
use crate::http::{Head, Key};
use crate::util::build_lru;

const MAX_ENTRIES: u64 = 20_000;
/// The maximum number of `ETag`s per body, and the maximum length of each `ETag` in bytes.
const MAX_ETAGS: usize = 8;
const MAX_ETAG_BYTES: usize = 128;

/// The digest of the latest body of each object variant, by cache key and variant id.
pub(super) struct BodyDigests(Cache<(Key, u64), Arc<BodyDigest>>);

struct BodyDigest {
    digest: u128,
    length: u64,
    etags: Vec<HeaderValue>,
}

impl BodyDigests {
    pub fn new() -> Self {
        Self(build_lru(MAX_ENTRIES).build())
    }

    /// Records a complete `body`. Returns whether its digest equals the previous one for `head`.
    pub fn record_body(&self, head: &Head, body: &PrefixDigest) -> bool {
        let (digest, length) = (body.compute_digest(), body.length());
        let matching_body = self.get(head).filter(|last| last.digest == digest);
        let mut etags = matching_body.as_ref().map_or_else(Vec::new, |last| last.etags.clone());
        let tag = head.headers.get(ETAG).filter(|tag| tag.len() <= MAX_ETAG_BYTES);
        if let Some(tag) = tag.filter(|tag| !etags.contains(tag)) {
            // Copy the `ETag`, since `tag` references the connection's whole read buffer.
            etags.splice(..0, HeaderValue::from_bytes(tag.as_bytes()));
            etags.truncate(MAX_ETAGS);
        }
        self.0
            .insert((head.key, head.variant.id()), Arc::new(BodyDigest { digest, length, etags }));
        matching_body.is_some()
    }

    pub fn get_last_length(&self, head: &Head) -> Option<u64> {
        self.get(head).map(|body| body.length)
    }

    /// Every `ETag` received with the body of `head`; empty if that body was never recorded.
    pub fn get_etags(&self, head: &Head) -> Vec<HeaderValue> {
        let body = head.headers.get(ETAG).and_then(|tag| {
            self.get(head)
                .filter(|body| body.etags.contains(tag) && head.length == Some(body.length))
        });
        body.map_or_else(Vec::new, |body| body.etags.clone())
    }

    fn get(&self, head: &Head) -> Option<Arc<BodyDigest>> {
        self.0.get(&(head.key, head.variant.id()))
    }
}
