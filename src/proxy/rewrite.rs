//! Buffers a manifest and applies its edits: pointing absolute URLs at the proxy, removing
//! unsustainable renditions, and propagating a token.

use std::sync::Arc;

use bytes::Bytes;

use super::bitrate_limit::BitrateLimiter;
use super::token_propagation::TokenPropagator;
use crate::cache::{CacheResponse, ObjectRequest};
use crate::http::Head;
use crate::http::failure::Failure;
use crate::media::{self, limits};
use crate::prefetch::PrefetchService;
use crate::route::mapping;

/// Returns the rewritten manifest, and updates the head and span of `reply` to match.
pub(super) async fn rewrite_manifest(
    request: &ObjectRequest,
    reply: &mut CacheResponse,
    bitrate_limiter: &BitrateLimiter,
    prefetch: &PrefetchService,
    propagator: Option<TokenPropagator<'_>>,
) -> Result<Bytes, Failure> {
    let body =
        reply.cursor.collect_bytes(limits::MAX_MANIFEST_BYTES).await.ok_or(Failure::Unreachable)?;
    let mut manifest = BufferedManifest { body, head: Arc::make_mut(&mut reply.head) };
    let settings = &request.context.config().manifests;
    if settings.rewrite_origin_urls {
        let base = settings.public_url.as_ref().map(ToString::to_string).unwrap_or_default();
        manifest.apply_edit(|body| mapping::rewrite_origin_urls(request, body, &base));
    }
    if settings.trim_ladder {
        // Wait for the manifest to be parsed, since the bitrate ladder comes from it.
        prefetch.manifests.wait_for_pending_parses().await;
        let ceiling = bitrate_limiter.compute_ceiling(request).await;
        if manifest.apply_edit(|body| media::trim_renditions(body, ceiling?)) {
            manifest.head.forbid_reuse();
            bitrate_limiter.count_trimmed_manifest();
        }
    }
    if let Some(propagator) = propagator {
        let has_token = match propagator.set_cookies(&mut manifest.head.headers) {
            Some(is_set) => is_set,
            None => manifest.apply_edit(|body| propagator.append_to_links(body)),
        };
        if has_token {
            manifest.head.forbid_reuse();
        }
    }
    let body = manifest.body;
    reply.set_buffered_length(body.len() as u64);
    Ok(body)
}

/// A complete manifest, and the head that describes it.
struct BufferedManifest<'a> {
    body: Bytes,
    head: &'a mut Head,
}

impl BufferedManifest<'_> {
    /// Replaces `body` if `edit` returns `Some`. Returns whether `body` was replaced.
    fn apply_edit(&mut self, edit: impl FnOnce(&[u8]) -> Option<Vec<u8>>) -> bool {
        let Some(edited) = edit(&self.body) else { return false };
        self.head.mark_rewritten(edited.len() as u64);
        self.body = edited.into();
        true
    }
}
