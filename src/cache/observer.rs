//! The callbacks through which fills report media to `prefetch`.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::request::ObjectRequest;
use crate::http::{FallbackTtl, Head};
use crate::store::StorageTier;

pub(crate) trait FillObserver: Send + Sync {
    /// Called when the admission policy has admitted the unit of `request`.
    fn on_admitted(&self, request: &Arc<ObjectRequest>);

    /// Called when the origin starts sending a body with an MP4 signature.
    fn on_mp4(&self, request: &Arc<ObjectRequest>, head: &Head);

    /// Called with a complete text body to parse, before any viewer receives its last bytes.
    fn on_text(&self, text: ReceivedText) -> PendingParse;
}

/// A completely received text body to parse, such as a manifest.
pub(crate) struct ReceivedText {
    pub request: Arc<ObjectRequest>,
    pub head: Arc<Head>,
    /// The complete body; `None` if it exceeds `MAX_TEXT_BYTES`.
    pub body: Option<Bytes>,
    /// Whether this node is the first in the cluster to receive the object.
    pub is_first: bool,
}

pub(crate) struct PendingParse {
    /// Whether the manifest may replace a title's content, which would invalidate stored media.
    pub may_change_title: bool,
    /// Parses the text when awaited, and returns its assumed TTL and its storage tier.
    pub result: BoxFuture<'static, (FallbackTtl, StorageTier)>,
}
