//! Recovers a response whose block file fails mid-transfer, by refetching that block.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{Cache, Requester};
use crate::http::failure::TransferError;
use crate::http::{RangeSpec, Span};
use crate::store::{FileFailure, MAX_BLOCK_BYTES};

/// Refetches failed blocks for a connection that sends response bodies as file ranges.
pub(crate) struct BlockRefetcher {
    /// Clones share the outer `Arc`, to avoid contention on the reference count of `Cache`.
    #[expect(clippy::redundant_allocation)]
    cache: Arc<Arc<Cache>>,
    /// The refetch future. Its `Mutex` is never locked, and only makes this type `Sync`.
    pending_refetch: Option<Mutex<BoxFuture<'static, bool>>>,
}

impl BlockRefetcher {
    pub fn new(cache: Arc<Cache>) -> Self {
        Self { cache: Arc::new(cache), pending_refetch: None }
    }

    pub fn start_refetch(&mut self, failure: FileFailure) {
        let cache = self.cache.clone();
        self.pending_refetch = Some(Mutex::new(Box::pin(async move {
            let is_restored =
                failure.refetch_block(|name, span| refetch_block(&cache, name, span)).await;
            if !is_restored {
                cache.count_broken_transfer();
            }
            is_restored
        })));
    }

    /// Polls the pending refetch, and returns `Ready(Ok)` when the file read can be retried.
    pub fn poll(&mut self, context: &mut Context) -> Poll<Result<(), TransferError>> {
        let Some(refetch) = &mut self.pending_refetch else { return Poll::Ready(Ok(())) };
        let is_restored = ready!(refetch.get_mut().as_mut().poll(context));
        self.pending_refetch = None;
        Poll::Ready(if is_restored { Ok(()) } else { Err(TransferError::Truncated) })
    }
}

impl Clone for BlockRefetcher {
    fn clone(&self) -> Self {
        Self { cache: self.cache.clone(), pending_refetch: None }
    }
}

async fn refetch_block(cache: &Arc<Cache>, name: Arc<str>, span: Span) -> Option<Bytes> {
    let range_spec = RangeSpec::from_span(span);
    let request =
        cache.build_internal_request(&name, range_spec, Requester::Revalidation, None).ok()?;
    let mut reply = cache.get_response(&Arc::new(request), range_spec).await.ok()?;
    reply.cursor.collect_bytes(MAX_BLOCK_BYTES as usize).await
}
