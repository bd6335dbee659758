//! Finds a response for a request: in the store, in a fill in flight, or in a new fill.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};
use tokio::time::timeout_at;

use super::content_rules::MAX_TEXT_BYTES;
use super::cursor::{CursorSource, FetchedBytes, ObjectCursor};
use super::fill::{self, FillHead, FillJoinResult, FillReader, FillSpec};
use super::header_check::HeaderChecks;
use super::hit_for_miss::HitForMiss;
use super::outcome::CacheOutcome;
use super::request::{ObjectRequest, Requester};
use super::shared_error::{SharedError, select_error_sharing, strip_to_status};
use super::unvalidated_ranges::{self, UnvalidatedRanges};
use crate::auth::privacy::placeholders;
use crate::coordinator::MAX_STANDALONE_UNIT_BYTES;
use crate::http::failure::Failure;
use crate::http::{
    ForwardReason, FreshnessState, Head, Key, MissCause, RangeSpec, SharingScope, Span, Variant,
};
use crate::metrics::ByteSource;
use crate::store::{Chunk, Store, StoreHit};
use crate::util::{TtlMap, clock};

/// The maximum number of collapsed attempts, after which a request starts its own fill.
const MAX_COLLAPSED_ATTEMPTS: u32 = 3;

pub(crate) struct CacheResponse {
    pub head: Arc<Head>,
    /// The byte range that `cursor` yields; `None` if the requested range is unsatisfiable.
    pub span: Option<Span>,
    pub cursor: ObjectCursor,
    pub outcome: CacheOutcome,
    /// The `Cache-Status` member of the sibling that forwarded the response.
    pub via: Option<HeaderValue>,
    pub delimited: bool,
    /// Whether all share checks passed, so that the response has no viewer-specific content.
    pub is_shareable: bool,
    /// The anonymous probe is still in flight.
    pub is_probe_pending: bool,
    /// Whether the response was just fetched from the origin without any viewer's credentials.
    pub is_anonymous: bool,
}

impl CacheResponse {
    /// Reads up to about `limit` bytes of a shareable 2xx response, to write them to the store.
    pub async fn drain_body(self, limit: u64) -> Option<FetchedBytes> {
        let is_object = self.head.status.is_success() && self.head.sharing >= SharingScope::Shared;
        if is_object { self.cursor.drain_body(limit).await.ok() } else { None }
    }

    /// Makes `head` and `span` describe a complete buffered body of `length` bytes.
    pub fn set_buffered_length(&mut self, length: u64) {
        Arc::make_mut(&mut self.head).length = Some(length);
        self.span = Some(0..length);
    }

    /// Copies `outcome` and `via` from the `first` lookup's response if this repeated one is a hit.
    pub fn with_outcome_of(self, first: Self) -> Self {
        match self.outcome {
            CacheOutcome::Hit { .. } => Self { outcome: first.outcome, via: first.via, ..self },
            CacheOutcome::Forwarded { .. } => self,
        }
    }
}

/// The stored object that matches a request.
struct StoredObject {
    head: Arc<Head>,
    freshness_state: FreshnessState,
    /// Whether the first requested byte is stored, and the rest can be fetched in the same version.
    usable: bool,
}

impl StoredObject {
    fn is_fresh(&self) -> bool {
        self.freshness_state == FreshnessState::Fresh
    }
}

/// The cache operations that a lookup depends on, in addition to [`CursorSource`].
pub(super) trait LookupSource: CursorSource + 'static {
    fn find_stored_object(
        &self,
        request: &ObjectRequest,
        range_spec: RangeSpec,
    ) -> impl Future<Output = Option<StoreHit>> + Send;

    fn revalidate_in_background(self: &Arc<Self>, request: &ObjectRequest, stale: &Head);
}

pub(super) struct CacheLookup<'a, S> {
    pub source: &'a Arc<S>,
    pub store: &'a Arc<Store>,
    pub hit_for_miss: &'a HitForMiss,
    pub header_checks: &'a HeaderChecks,
    pub unvalidated_ranges: &'a UnvalidatedRanges,
    pub misses: &'a TtlMap<Key, MissCause>,
    pub request: &'a Arc<ObjectRequest>,
    pub range_spec: RangeSpec,
}

impl<S: LookupSource> CacheLookup<'_, S> {
    pub async fn run(&self) -> Result<CacheResponse, Failure> {
        let Self { request, range_spec, .. } = *self;
        let (mut attempt, mut skips_collapsing) = (0, false);
        loop {
            attempt += 1;
            let generation = self.store.get_generation(request.key());
            let mut stored = self.find_cached_object().await;
            if let Some(found) = stored.as_mut().filter(|found| found.usable) {
                let stale = found.freshness_state == FreshnessState::StaleWhileRevalidate;
                if stale || found.is_fresh() {
                    if let Some(reply) =
                        self.serve_from_store(&found.head, CacheOutcome::Hit { stale }).await
                    {
                        if stale {
                            self.source.revalidate_in_background(request, &reply.head);
                        }
                        return Ok(reply);
                    }
                    found.usable = false;
                }
                found.usable &= attempt <= MAX_COLLAPSED_ATTEMPTS;
            }
            if let Some(reply) = self.serve_from_unvalidated_range().await {
                return Ok(reply);
            }
            if request.only_if_cached {
                return Err(Failure::NotCached);
            }

            let has_blocks = generation != 0;
            let generation =
                (attempt <= MAX_COLLAPSED_ATTEMPTS && !skips_collapsing).then_some(generation);
            let (context, spec) =
                (self.source.fill_context(), self.build_fill_spec(stored.as_ref()));
            let is_usable = |fill_head: &FillHead| can_share_response(request, fill_head, false);
            let joined =
                fill::join_or_start_fill(context, request, range_spec, spec, generation, is_usable);
            let (reader, is_owner) = match joined {
                Ok(FillJoinResult::Started(reader)) => (reader, true),
                Ok(FillJoinResult::Joined(reader)) => (reader, false),
                Ok(FillJoinResult::Retry(fill)) => {
                    if let Some(fill) = fill {
                        fill.wait_until_closed().await;
                    }
                    continue;
                }
                Err(failure) => return self.serve_stale_on_error(stored).await.ok_or(failure),
            };
            let received = reader.wait_for_head().await;
            let waited_for = received.as_ref().ok().filter(|_| !is_owner && reader.waited);
            let error_sharing = waited_for.and_then(|fill_head| {
                let is_last_attempt = attempt == MAX_COLLAPSED_ATTEMPTS;
                select_error_sharing(self.header_checks, request, fill_head, is_last_attempt)
            });
            let fill_head = match received {
                Ok(fill_head) if is_owner => fill_head,
                Ok(fill_head) if error_sharing == Some(SharedError::Whole) => fill_head,
                Ok(fill_head) if error_sharing == Some(SharedError::StatusOnly) => {
                    let head = strip_to_status(&fill_head.head);
                    Arc::new(FillHead { head, span: 0..0, ..FillHead::clone(&fill_head) })
                }
                Ok(fill_head) if can_share_response(request, &fill_head, reader.waited) => {
                    if fill_head.share_check.wait_until_shareable(request).await {
                        fill_head
                    } else {
                        // Retry: the store may now have a copy with token placeholders.
                        skips_collapsing = !self.can_share_next_fill(&fill_head);
                        continue;
                    }
                }
                // Retry: the origin may reject a background fill but accept a viewer's request.
                Err(Failure::Unreachable) if !is_owner && reader.is_background() => continue,
                Err(Failure::Unreachable) if self.has_become_fresh(stored.as_ref()).await => {
                    continue;
                }
                Err(failure)
                    if is_owner || matches!(failure, Failure::Unreachable | Failure::Timeout) =>
                {
                    return self.serve_stale_on_error(stored).await.ok_or(failure);
                }
                _ => continue,
            };
            let reason = match &stored {
                None => "uri-miss",
                Some(found) if found.is_fresh() => "partial",
                Some(_) => "stale",
            };
            let cause = self.classify_miss(stored.as_ref(), has_blocks, &fill_head.head);
            let failed = matches!(fill_head.status.as_u16(), 500 | 502 | 503 | 504);
            if let Some(reply) = self.serve_stale_on_error(stored.filter(|_| failed)).await {
                return Ok(reply);
            }
            let forward = ForwardReason { reason, cause };
            match self.serve_from_fill(reader, &fill_head, forward, !is_owner).await {
                Some(reply) => return Ok(reply),
                None if is_owner && attempt > MAX_COLLAPSED_ATTEMPTS => {
                    return Err(Failure::WrongRange);
                }
                None => {}
            }
        }
    }

    /// Whether `fill_head` was withheld only because its anonymous probe was inconclusive. Waiting
    /// requests then collapse again, to avoid a thundering herd at the origin.
    fn can_share_next_fill(&self, fill_head: &FillHead) -> bool {
        fill_head.share_check.has_probe_failed()
            && self.hit_for_miss.get(self.request.key()).is_none()
    }

    /// The copy in this node's store, fresh or stale.
    pub async fn get_stored_copy(&self) -> Option<CacheResponse> {
        let found = self.find_cached_object().await.filter(|found| found.usable)?;
        self.serve_from_store(&found.head, CacheOutcome::Hit { stale: true }).await
    }

    async fn find_cached_object(&self) -> Option<StoredObject> {
        let head = self.source.find_stored_object(self.request, self.range_spec).await?.head;
        let usable = self.get_servable_span(&head).is_some();
        Some(StoredObject {
            freshness_state: self.request.get_freshness_state(&head),
            usable,
            head,
        })
    }

    /// Returns the miss cause of `fetched`. `has_blocks` is true if the key had stored blocks.
    fn classify_miss(
        &self,
        stored: Option<&StoredObject>,
        has_blocks: bool,
        fetched: &Head,
    ) -> MissCause {
        let Self { hit_for_miss, misses, request, .. } = *self;
        let cause =
            MissCause::from_response(fetched, clock::now()).unwrap_or_else(|| match stored {
                Some(found) if found.is_fresh() => MissCause::Partial,
                Some(_) => MissCause::Expired,
                None if hit_for_miss.is_unshareable(request.key()) => MissCause::Credentials,
                None if has_blocks && request.is_personal() => MissCause::Credentials,
                None if has_blocks && fetched.variant.id() != Variant::default().id() => {
                    MissCause::Vary
                }
                None => MissCause::Cold,
            });
        match request.requester.is_for_viewer() {
            true if cause.is_recurring() => misses.insert(request.key(), cause),
            true => misses.remove(request.key()),
            false => {}
        }
        cause
    }

    async fn has_become_fresh(&self, before: Option<&StoredObject>) -> bool {
        before.is_some_and(|it| !it.is_fresh())
            && self.find_cached_object().await.is_some_and(|it| it.is_fresh())
    }

    /// The byte range of `range_spec` to serve from the store; `None` if the store cannot serve it.
    fn get_servable_span(&self, head: &Head) -> Option<Option<Span>> {
        let Self { request, range_spec, .. } = *self;
        let range_spec =
            if head.reflection.placeholders().is_empty() { range_spec } else { RangeSpec::Whole };
        let Some(span) = head.resolve_range(range_spec).filter(|span| !span.is_empty()) else {
            return Some(head.resolve_range(range_spec));
        };
        let run = self.store.list_stored_ranges(head, &span, 1).pop();
        let run = run.filter(|run| run.start == span.start)?;
        match request.requester {
            _ if run == span => Some(Some(span)),
            _ if !head.version.strong => None,
            // A sibling accepts a shorter range, and requests the remainder separately.
            Requester::Sibling { .. } if request.only_if_cached => Some(Some(run)),
            _ => (!request.only_if_cached).then_some(Some(span)),
        }
    }

    fn build_fill_spec(&self, stored: Option<&StoredObject>) -> FillSpec {
        let Self { request, range_spec, .. } = *self;
        let revalidate = stored.is_some_and(|found| {
            found.usable
                && found.head.status == StatusCode::OK
                && found.head.can_revalidate()
                && !request.is_per_request(&found.head)
        });
        let range_spec = match stored.map(|found| (&found.head, found.freshness_state)) {
            _ if request.slice.is_some() => RangeSpec::Whole,
            // Ranges without a strong validator cannot be joined, so fetch the whole object.
            Some((head, _))
                if !head.version.strong
                    && head.length.is_some_and(|length| length <= MAX_STANDALONE_UNIT_BYTES) =>
            {
                RangeSpec::Whole
            }
            Some((head, FreshnessState::Fresh)) if head.version.strong => head
                .resolve_range(range_spec)
                .map(|span| self.store.find_gap(head, &span))
                .filter(|gap| !gap.is_empty())
                .map_or(range_spec, RangeSpec::from_span),
            _ => range_spec,
        };
        FillSpec {
            range_spec: range_spec.to_aligned(),
            stored: stored.map(|found| found.head.clone()),
            revalidate,
        }
    }

    /// Reads the first chunk before the head is sent, so that a corrupt block causes only a miss.
    async fn serve_from_store(
        &self,
        head: &Arc<Head>,
        outcome: CacheOutcome,
    ) -> Option<CacheResponse> {
        let span = self.get_servable_span(head)?;
        let bytes = span.clone().unwrap_or_default();
        let first =
            if bytes.is_empty() { None } else { Some(self.store.read(head, &bytes).await?) };
        // Without a strong validator no other source could finish the body, so verify every block.
        if !head.version.strong {
            let mut offset = bytes.start + first.as_ref().map_or(0, |first| first.len() as u64);
            while offset < bytes.end.min(bytes.start + MAX_STANDALONE_UNIT_BYTES) {
                offset += self.store.read(head, &(offset..bytes.end)).await?.len() as u64;
            }
        }
        let cursor = self.create_cursor(head.clone(), bytes).with_stored_chunk(first);
        let reply = CacheResponse {
            head: head.clone(),
            span,
            cursor,
            outcome,
            via: None,
            delimited: true,
            is_shareable: true,
            is_probe_pending: false,
            is_anonymous: false,
        };
        if reply.head.reflection.placeholders().is_empty() {
            Some(reply)
        } else {
            self.substitute_tokens(reply).await
        }
    }

    fn create_cursor(&self, head: Arc<Head>, span: Span) -> ObjectCursor {
        ObjectCursor::new(self.source.clone(), self.request, head, span)
    }

    async fn serve_from_unvalidated_range(&self) -> Option<CacheResponse> {
        let Self { request, range_spec, .. } = *self;
        let to_file_head = |head: &Head| head.with_name(request.name().clone());
        let is_usable =
            |head: &Head| request.is_fresh(head) && request.is_satisfied_by(&to_file_head(head));
        for key in self.unvalidated_ranges.find_containing_ranges(request.key(), range_spec) {
            let Some(found) = self.store.find_object(key, range_spec, is_usable).await else {
                continue;
            };
            let hit = CacheOutcome::Hit { stale: false };
            if let Some(reply) = self.serve_from_store(&found.head, hit).await {
                return Some(CacheResponse { head: Arc::new(to_file_head(&found.head)), ..reply });
            }
        }
        None
    }

    /// Substitutes the viewer's tokens for the placeholders in a stored text body.
    async fn substitute_tokens(&self, mut reply: CacheResponse) -> Option<CacheResponse> {
        let Self { request, range_spec, .. } = *self;
        let text = reply.cursor.collect_bytes(2 * MAX_TEXT_BYTES).await?;
        let slots = reply.head.reflection.placeholders();
        let text = Bytes::from(placeholders::substitute_tokens(&text, slots, request.tokens())?);
        let head = Arc::new(Head { length: Some(text.len() as u64), ..Head::clone(&reply.head) });
        let span = head.resolve_range(range_spec);
        let bytes = span.clone().unwrap_or_default();
        let first = text.slice(bytes.start as usize..bytes.end as usize);
        let cursor =
            self.create_cursor(head.clone(), bytes).with_stored_chunk(Some(Chunk::Memory(first)));
        Some(CacheResponse { head, span, cursor, is_shareable: false, ..reply })
    }

    async fn serve_from_fill(
        &self,
        reader: FillReader,
        fill_head: &FillHead,
        forward: ForwardReason,
        collapsed: bool,
    ) -> Option<CacheResponse> {
        let Self { request, range_spec, .. } = *self;
        let outcome = |source| CacheOutcome::Forwarded {
            forward,
            source,
            status: fill_head.status,
            collapsed,
            origin: fill_head.origin,
        };
        let mut head = fill_head.head.clone();
        let is_shareable = fill_head.share_check.is_shareable() == Some(true)
            && head.sharing != SharingScope::Private;
        if fill_head.status == StatusCode::NOT_MODIFIED && head.status != fill_head.status {
            let reply = self.serve_from_store(&head, outcome(ByteSource::Store)).await?;
            let (via, is_anonymous) = (fill_head.via.clone(), fill_head.is_anonymous);
            return Some(CacheResponse { via, is_shareable, is_anonymous, ..reply });
        }
        // A 206 needs the total length. If `measure_length` fails, serve the whole body.
        if head.length.is_none()
            && head.status == StatusCode::OK
            && !range_spec.is_whole_body()
            && matches!(request.requester, Requester::Viewer)
        {
            let length = match fill_head.joinable_until {
                Some(until) => {
                    timeout_at(until.into(), reader.measure_length()).await.ok().flatten()
                }
                None => reader.measure_length().await,
            };
            head = Arc::new(Head { length, ..Arc::unwrap_or_clone(head) });
        }
        let span = head.resolve_range(range_spec);
        let bytes = span.clone().unwrap_or_default();
        let can_finish = head.version.strong || bytes.end <= fill_head.span.end;
        if !(bytes.is_empty() || (fill_head.span.contains(&bytes.start) && can_finish)) {
            return None;
        }
        let outcome = outcome(fill_head.get_source_at(bytes.start.max(fill_head.span.start)));
        let stored_as = unvalidated_ranges::derive_range_head(&head, &fill_head.span)
            .unwrap_or_else(|| head.clone());
        let cursor = self.create_cursor(stored_as, bytes).with_fill(reader);
        Some(CacheResponse {
            head,
            span,
            cursor,
            outcome,
            via: fill_head.via.clone(),
            delimited: fill_head.delimited,
            is_shareable,
            is_probe_pending: fill_head.share_check.is_probe_pending(),
            is_anonymous: fill_head.is_anonymous,
        })
    }

    /// Serves the stale copy, if `stale-if-error` rules allow it.
    async fn serve_stale_on_error(&self, stored: Option<StoredObject>) -> Option<CacheResponse> {
        let found = stored.filter(|found| found.usable && found.head.status.as_u16() < 500)?;
        // Ignore the validation cutoff: a possibly outdated copy is preferable to an error.
        let allowed = found.head.freshness.state_at(clock::now(), 0) != FreshnessState::Stale;
        if !allowed || self.request.requester.background_purpose().is_some() {
            return None;
        }
        self.serve_from_store(&found.head, CacheOutcome::Hit { stale: true }).await
    }
}

/// Whether the response to another request's fill may be shared with `request`.
fn can_share_response(request: &ObjectRequest, fill_head: &FillHead, waited: bool) -> bool {
    let head = &fill_head.head;
    let is_current = request.is_fresh(head)
        || (waited
            && fill_head.is_video
            && head.status.is_success()
            && head.freshness.timing.validated >= request.get_validation_cutoff(head));
    is_current && request.is_satisfied_by(head)
}
