//! Reads one version of an object, each chunk from a running fill, the store or a new fill.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::fill::{self, FillContext, FillHead, FillJoinResult, FillRead, FillReader, FillSpec};
use super::prefix_digest::PrefixDigest;
use super::request::ObjectRequest;
use super::version_switch::{self, VersionSwitch};
use crate::http::failure::{Failure, TransferError};
use crate::http::{Head, RangeSpec, Span};
use crate::metrics::ByteSource;
use crate::store::{Chunk, Store};

/// The maximum number of consecutive attempts to locate the next byte before the read fails.
const MAX_ATTEMPTS: u32 = 8;
/// The number of read attempts after which a cursor no longer joins other requests' fills.
const MAX_COLLAPSED_ATTEMPTS: u32 = 4;
/// The delay between attempts to acquire a fill permit.
const PERMIT_RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// The cache operations that a [`ObjectCursor`] depends on.
pub(super) trait CursorSource: Send + Sync {
    fn store(&self) -> &Arc<Store>;

    fn fill_context(&self) -> &Arc<FillContext>;

    /// Repeats the lookup for `span`, in any version. `None` if the body's end is not delimited.
    fn reopen(
        self: Arc<Self>,
        request: Arc<ObjectRequest>,
        span: Span,
    ) -> BoxFuture<'static, Result<Option<ObjectCursor>, Failure>>;
}

pub(crate) struct ObjectCursor {
    source: Arc<dyn CursorSource>,
    request: Arc<ObjectRequest>,
    head: Arc<Head>,
    /// The unread byte range. Its end is `u64::MAX` until a chunked body has ended.
    pub span: Span,
    /// The first chunk of `span`, if it has already been read from the store.
    first_chunk: Option<Chunk>,
    subscription: Option<FillSubscription>,
    /// The version switch state; `Some` while the response can still switch object versions.
    version_switch: Option<VersionSwitch>,
}

/// The number of bytes fetched from each upstream source.
#[derive(Clone, Copy, Default)]
pub(crate) struct FetchedBytes {
    pub sibling: u64,
    pub origin: u64,
}

/// A cursor's registration as a reader of a fill.
struct FillSubscription {
    reader: FillReader,
    is_owner: bool,
    /// Whether the fill's response head is verified to have the cursor's object version.
    is_verified: bool,
}

impl ObjectCursor {
    pub(super) fn new(
        source: Arc<dyn CursorSource>,
        request: &Arc<ObjectRequest>,
        head: Arc<Head>,
        span: Span,
    ) -> Self {
        let (first_chunk, subscription, version_switch) = Default::default();
        Self {
            source,
            request: request.clone(),
            head,
            span,
            first_chunk,
            subscription,
            version_switch,
        }
    }

    /// Starts reading from the store, with `first_chunk` already read.
    pub(super) fn with_stored_chunk(self, first_chunk: Option<Chunk>) -> Self {
        let version_switch =
            VersionSwitch::from_store(self.source.store(), &self.request, &self.head, &self.span);
        Self { first_chunk, version_switch, ..self }
    }

    /// Starts reading from a fill of the cursor's version.
    pub(super) fn with_fill(self, reader: FillReader) -> Self {
        let subscription = Some(FillSubscription { reader, is_owner: false, is_verified: true });
        Self {
            subscription,
            version_switch: VersionSwitch::from_fill(&self.request, &self.head),
            ..self
        }
    }

    /// Returns the next chunk and its source; `None` at the end of `span`.
    pub async fn next_chunk(&mut self) -> Result<Option<(Chunk, ByteSource)>, TransferError> {
        for attempt in 0..MAX_ATTEMPTS {
            if self.span.is_empty() {
                return Ok(None);
            }
            if let Some(bytes) = self.first_chunk.take() {
                return Ok(Some(self.advance_offset(bytes, ByteSource::Store)));
            }
            match self.read_fill().await? {
                Some(FillRead::Bytes(bytes, source)) => {
                    return Ok(Some(self.advance_offset(Chunk::Memory(bytes), source)));
                }
                Some(FillRead::End) if self.span.end == u64::MAX => return Ok(None),
                Some(FillRead::Failed) if !self.can_outlive_fill() => {
                    return Err(TransferError::Truncated);
                }
                Some(FillRead::End | FillRead::Failed) => self.subscription = None,
                Some(FillRead::Behind) | None => {}
            }
            let generation = self.source.store().get_generation(self.request.key());
            if let Some(bytes) = self.source.store().read(&self.head, &self.span).await {
                return Ok(Some(self.advance_offset(bytes, ByteSource::Store)));
            }
            self.subscription = None;
            self.wait_for_fill((attempt < MAX_COLLAPSED_ATTEMPTS).then_some(generation)).await?;
        }
        Err(TransferError::Truncated)
    }

    /// Joins or starts a fill. Waits for a permit, as a partly sent response cannot be rejected.
    async fn wait_for_fill(&mut self, generation: Option<u64>) -> Result<(), TransferError> {
        let context = &self.request.context;
        let permit_timeout = context.is_awaited.then_some(context.config().limits.origin_timeout);
        let deadline = Instant::now() + permit_timeout.unwrap_or_default();
        loop {
            match self.join_or_start_fill(generation) {
                Ok(Some(fill)) => {
                    fill.wait_until_closed().await;
                    return Ok(());
                }
                Ok(None) => return Ok(()),
                Err(Failure::FillLimitReached) if Instant::now() < deadline => {
                    tokio::time::sleep(PERMIT_RETRY_INTERVAL).await
                }
                Err(_) => return Err(TransferError::Truncated),
            }
        }
    }

    /// The first `limit` cached ranges within the remaining `span`.
    pub fn get_stored_ranges(&self, limit: usize) -> Vec<Span> {
        self.source.store().list_stored_ranges(&self.head, &self.span, limit)
    }

    /// Reads the remaining bytes into memory; `None` on an error or beyond `limit` bytes.
    pub async fn collect_bytes(&mut self, limit: usize) -> Option<Bytes> {
        let mut body = Vec::new();
        while let Some((bytes, _)) = self.next_chunk().await.ok()? {
            if body.len() + bytes.len() > limit {
                return None;
            }
            body.extend(bytes.read().ok()?);
        }
        Some(body.into())
    }

    /// Reads and discards up to about `limit` body bytes, so that the fill stores them.
    pub async fn drain_body(mut self, limit: u64) -> Result<FetchedBytes, TransferError> {
        let (mut fetched, start) = (FetchedBytes::default(), self.span.start);
        while self.span.start - start < limit {
            let Some((bytes, source)) = self.next_chunk().await? else { break };
            match source {
                ByteSource::Store => {}
                ByteSource::Sibling => fetched.sibling += bytes.len() as u64,
                ByteSource::Origin => fetched.origin += bytes.len() as u64,
            }
        }
        Ok(fetched)
    }

    fn advance_offset(&mut self, bytes: Chunk, source: ByteSource) -> (Chunk, ByteSource) {
        self.span.start += bytes.len() as u64;
        self.version_switch
            .take_if(|version_switch| self.span.is_empty() || !version_switch.record_chunk(&bytes));
        // Request the bytes after the last stored block while that block is still being sent.
        if source == ByteSource::Store
            && self.subscription.is_none()
            && !self.source.store().find_gap(&self.head, &self.span).is_empty()
        {
            let generation = self.source.store().get_generation(self.request.key());
            let _ = self.join_or_start_fill(Some(generation));
        }
        (bytes, source)
    }

    async fn read_fill(&mut self) -> Result<Option<FillRead>, TransferError> {
        let Some(mut subscription) = self.subscription.take() else { return Ok(None) };
        if !subscription.is_verified {
            let fill_head = subscription.reader.wait_for_head().await;
            if let Ok(other) = &fill_head
                && let Some(switch) = &self.version_switch
                && switch.can_switch_to(&self.request, &self.head, other, subscription.is_owner)
            {
                let successor = Box::pin(self.verify_prefix(&other.head)).await?;
                self.head = successor.head;
                self.span.end = self.span.end.min(self.head.length.unwrap_or(u64::MAX));
                // Without a validator, the remaining bytes must come from the compared response.
                if !other.head.version.strong {
                    self.subscription = successor.subscription;
                    return Ok(self.read_subscription().await);
                }
            }
            match fill_head {
                Ok(fill_head)
                    if self.head.has_same_body(&fill_head.head)
                        && fill_head.span.contains(&self.span.start)
                        && fill_head.share_check.is_shareable_with(&self.request) == Some(true) =>
                {
                    self.span.end = self.span.end.min(fill_head.head.length.unwrap_or(u64::MAX));
                    subscription.is_verified = true;
                }
                // The chunked body ended exactly at `span.start`.
                Ok(fill_head)
                    if subscription.is_owner
                        && self.head.has_same_body(&fill_head.head)
                        && fill_head.head.length == Some(self.span.start) =>
                {
                    return Ok(Some(FillRead::End));
                }
                Ok(fill_head) if subscription.is_owner && fill_head.head.status.is_success() => {
                    return Err(TransferError::Changed);
                }
                _ if subscription.is_owner => return Err(TransferError::Truncated),
                _ => return Ok(None),
            }
        }
        self.subscription = Some(subscription);
        Ok(self.read_subscription().await)
    }

    async fn read_subscription(&self) -> Option<FillRead> {
        let subscription = self.subscription.as_ref().filter(|it| it.is_verified)?;
        Some(subscription.reader.read_chunk(&self.span).await)
    }

    /// Rereads the sent byte range from version `other`. Returns its cursor if the bytes match.
    async fn verify_prefix(&mut self, other: &Arc<Head>) -> Result<Self, TransferError> {
        let switch = self.version_switch.as_mut().ok_or(TransferError::Changed)?;
        let (source, request, sent_bytes) =
            (self.source.clone(), &self.request, switch.start_switch());
        let start = self.span.start - sent_bytes;
        let mut cursor = if other.version.strong {
            Self::new(source, request, other.clone(), start..self.span.start)
        } else {
            let reopened = source.reopen(request.clone(), start..self.span.end).await;
            let is_usable = |it: &Self| {
                version_switch::is_compatible(other, &it.head) && it.span.start == start
            };
            reopened
                .map_err(|_| TransferError::Truncated)?
                .filter(is_usable)
                .ok_or(TransferError::Changed)?
        };
        let mut received = PrefixDigest::default();
        while received.length() < sent_bytes {
            let (bytes, _) = cursor.next_chunk().await?.ok_or(TransferError::Changed)?;
            switch.compare_chunk(&mut received, &bytes)?;
        }
        tracing::debug!(request = %request.context.id, path = request.path(), "sent bytes match under another validator; switching version");
        Ok(cursor)
    }

    /// Whether the fill ended on a version change, and the new version might finish this response.
    fn can_outlive_fill(&self) -> bool {
        self.version_switch.is_some()
            && self.subscription.as_ref().is_some_and(|it| it.reader.has_version_changed())
    }

    /// Subscribes to a fill for the next missing range, or returns a fill to wait for first.
    fn join_or_start_fill(
        &mut self,
        generation: Option<u64>,
    ) -> Result<Option<Arc<fill::Fill>>, Failure> {
        // Without a strong validator, no other response can be verified to have the same body.
        if !self.head.version.strong || self.request.only_if_cached {
            return Err(Failure::NotCached);
        }
        let gap = self.source.store().find_gap(&self.head, &self.span);
        if gap.is_empty() {
            return Ok(None);
        }
        let (range_spec, stored) = (RangeSpec::from_span(gap), Some(self.head.clone()));
        let spec = FillSpec { range_spec: range_spec.to_aligned(), stored, revalidate: false };
        let is_usable = |fill_head: &FillHead| {
            fill_head.head.has_same_body(&self.head)
                && fill_head.head.variant.id() == self.head.variant.id()
                && fill_head.share_check.is_shareable_with(&self.request) == Some(true)
        };
        let context = self.source.fill_context();
        let joined = fill::join_or_start_fill(
            context,
            &self.request,
            range_spec,
            spec,
            generation,
            is_usable,
        )?;
        let (reader, is_owner) = match joined {
            FillJoinResult::Started(reader) => (reader, true),
            FillJoinResult::Joined(reader) => (reader, false),
            FillJoinResult::Retry(fill) => return Ok(fill),
        };
        self.subscription = Some(FillSubscription { reader, is_owner, is_verified: false });
        Ok(None)
    }
}
