//! The cache: finds a response in the store, in a fill in flight, or in a new fill.
//!
//! This module is independent of manifest formats. `prefetch` supplies TTLs and admission decisions
//! through [`ContentRules`], and receives the bodies to parse through a [`FillObserver`].

mod block_refetch;
mod body_digests;
mod content_rules;
mod cors;
mod cursor;
mod fill;
mod header_check;
mod hit_for_miss;
mod invalidation;
mod lookup;
mod observer;
mod origin_client;
mod outcome;
mod prefetch_backoff;
mod prefix_digest;
mod public_objects;
mod request;
mod service;
mod shared_error;
pub(crate) mod sibling_headers;
mod unvalidated_ranges;
mod version_switch;

#[cfg(test)]
mod tests;

pub(crate) use block_refetch::BlockRefetcher;
pub(crate) use content_rules::{BodyFormat, ContentRules, MAX_TEXT_BYTES};
pub(crate) use cursor::{FetchedBytes, ObjectCursor};
pub(crate) use header_check::AccessScope;
pub(crate) use invalidation::DropRequest;
pub(crate) use lookup::CacheResponse;
pub(crate) use observer::{FillObserver, PendingParse, ReceivedText};
pub(crate) use outcome::{CacheOutcome, OriginResponseInfo};
pub(crate) use request::{ObjectRequest, Requester, get_freshness_state};
pub(crate) use service::{Cache, CachedSpansRequest};
