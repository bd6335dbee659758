//! Transfers a fill's body: to the readers as it arrives, and then to the store.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::StatusCode;

use super::content_sniffer::ContentSniffer;
use super::endless_stream::EndlessStreamCheck;
use super::job::FillJob;
use super::page_check::PageCheck;
use super::resume::BodyResumer;
use super::sink::StoreSink;
use super::source::SourceResponse;
use super::token_scan::{ScanOutcome, TokenScanner};
use super::{FillHead, admission, growing_object};
use crate::cache::hit_for_miss::HitForMissReason;
use crate::cache::observer::ReceivedText;
use crate::catalog::ObjectClass;
use crate::coordinator::MAX_STANDALONE_UNIT_BYTES;
use crate::http::failure::TransferError;
use crate::http::{Head, QueryReflection};
use crate::media::FramingChecker;
use crate::metrics::ByteSource;
use crate::policy::TransferLink;
use crate::store::StorageTier;

pub(super) struct BodyTransfer<'a> {
    job: &'a FillJob,
    fill_head: Arc<FillHead>,
    response: SourceResponse,
    offset: u64,
    sink: Option<StoreSink<'a>>,
    token_scanner: Option<TokenScanner>,
    sniffer: ContentSniffer,
    page_check: Option<PageCheck>,
    resumer: BodyResumer,
    endless_check: Option<EndlessStreamCheck>,
    /// Detects truncation of a whole live segment from its container framing.
    framing: Option<FramingChecker>,
    may_be_etag_alias: bool,
    receive_time: Duration,
}

/// The checks of a fill's response that can run only once body bytes arrive.
pub(super) struct PendingChecks {
    pub token_scanner: Option<TokenScanner>,
    pub endless_check: Option<EndlessStreamCheck>,
    /// Whether the response body may equal the stored body despite a different `ETag`.
    pub may_be_etag_alias: bool,
}

impl<'a> BodyTransfer<'a> {
    pub fn new(
        job: &'a FillJob,
        fill_head: Arc<FillHead>,
        response: SourceResponse,
        sink: Option<StoreSink<'a>>,
        PendingChecks { token_scanner, endless_check, may_be_etag_alias }: PendingChecks,
    ) -> Self {
        let request = &job.request;
        let is_live_file =
            growing_object::is_live_media(request, &fill_head.head) && request.slice.is_none();
        Self {
            job,
            offset: fill_head.span.start,
            sniffer: ContentSniffer::new(&*job.context.rules, request, &fill_head),
            page_check: PageCheck::new(&fill_head),
            resumer: BodyResumer::default(),
            framing: is_live_file.then(FramingChecker::default),
            receive_time: Duration::ZERO,
            fill_head,
            response,
            sink,
            token_scanner,
            endless_check,
            may_be_etag_alias,
        }
    }

    pub async fn run(mut self) {
        match self.receive_body().await {
            Ok(Some(last_chunk)) => self.finish_body(last_chunk).await,
            Ok(None) => {
                let Some(sink) = self.sink else { return };
                let share_check = &self.fill_head.share_check;
                if share_check.token_free.get() == Some(true) && share_check.public.wait().await {
                    sink.commit_partial_body().await;
                }
            }
            Err(error) => {
                let FillJob { request, fill, .. } = self.job;
                tracing::debug!(request = %request.context.id, path = request.path(), %error, "fill transfer failed");
                // Fail the fill first, so that readers do not wait for `sink.abort`.
                fill.close_with_error(error);
                if let Some(sink) = self.sink {
                    sink.abort().await;
                }
            }
        }
    }

    /// Forwards all chunks but the last, which it returns; `None` if no reader needs more bytes.
    async fn receive_body(&mut self) -> Result<Option<Bytes>, TransferError> {
        let (fill, end) = (&self.job.fill, self.fill_head.span.end);
        while self.offset < end {
            if !fill.wait_for_demand(self.is_eager()).await {
                return Ok(None);
            }
            let Ok(next) = fill.await_upstream(pin!(self.read_next_chunk())).await else {
                return Ok(None);
            };
            let Some(mut bytes) = next? else {
                return if end == u64::MAX {
                    Ok(Some(Bytes::new()))
                } else {
                    Err(TransferError::Truncated)
                };
            };
            bytes.truncate((end - self.offset).min(bytes.len() as u64) as usize);
            if self.offset + bytes.len() as u64 == end {
                return Ok(Some(bytes));
            }
            self.inspect_chunk(&bytes, false);
            self.forward_to_readers(bytes.clone(), false);
            if self.endless_check.as_ref().is_some_and(|check| !check.may_be_file(self.offset)) {
                self.discard_sink().await;
            }
            let Some(sink) = &mut self.sink else { continue };
            match self.fill_head.share_check.is_shareable() {
                Some(true) => sink.push(bytes).await,
                None if sink.buffer_chunk(bytes) => {}
                _ => self.sink = None,
            }
        }
        Ok(Some(Bytes::new()))
    }

    /// Whether the fill keeps receiving the body even if no reader requests more bytes.
    fn is_eager(&self) -> bool {
        let Some(sink) = &self.sink else { return false };
        let span = &self.fill_head.span;
        let is_segment = match self.job.request.class() {
            ObjectClass::Opening(..) => false,
            ObjectClass::Unknown => {
                span.end == u64::MAX || matches!(self.sniffer, ContentSniffer::Parsed(_))
            }
            _ => true,
        };
        let is_short = if span.end == u64::MAX { self.offset } else { span.end } - span.start
            <= MAX_STANDALONE_UNIT_BYTES;
        // Other viewers may be waiting for the result of the token scan.
        let is_segment = is_segment || self.token_scanner.is_some();
        (is_segment && is_short && sink.tier() != StorageTier::Discard)
            || self.job.context.store.is_claimed(self.job.request.key(), self.offset)
    }

    async fn read_next_chunk(&mut self) -> Result<Option<Bytes>, TransferError> {
        let idle_timeout = self.job.request.origin_timeout();
        loop {
            let started_at = Instant::now();
            if let Ok(bytes) = self.response.next_chunk(idle_timeout).await {
                self.receive_time += started_at.elapsed();
                return Ok(bytes);
            }
            let stalled = started_at.elapsed() >= idle_timeout;
            let (job, failed) = (self.job, &self.response);
            self.response = self.resumer.resume_body(job, &self.fill_head, failed, stalled).await?;
        }
    }

    fn inspect_chunk(&mut self, bytes: &Bytes, is_last: bool) {
        self.token_scanner = self.token_scanner.take().and_then(|it| it.scan_chunk(bytes));
        self.framing.iter_mut().for_each(|framing| framing.update(bytes));
        self.page_check.iter_mut().for_each(|check| check.add_bytes(bytes));
        let (FillJob { context, request, .. }, head) = (self.job, &self.fill_head.head);
        self.sniffer.sniff_chunk(&*context.rules, head, bytes, is_last);
        if matches!(self.sniffer, ContentSniffer::Mp4) {
            self.sniffer = ContentSniffer::Done;
            // Only the node that fetches from the origin probes the file.
            if self.response.is_from_origin() {
                context.get_observer().inspect(|observer| observer.on_mp4(request, head));
            }
        }
    }

    /// Pushes `bytes` to the readers, split at the boundaries between sources.
    fn forward_to_readers(&mut self, mut bytes: Bytes, is_last: bool) {
        let (metrics, fill_head) = (&self.job.context.origin.metrics, &self.response.fill_head);
        self.resumer.record_chunk(&bytes);
        match self.response.sibling.peer {
            Some(_) => metrics.from_siblings.inc_by(bytes.len() as u64),
            None => self.job.context.origin.count_bytes(&self.job.request, bytes.len()),
        }
        while !bytes.is_empty() {
            let edges = fill_head.sibling_ranges.iter().flat_map(|span| [span.start, span.end]);
            let next_edge = edges.filter(|&edge| edge > self.offset).min().unwrap_or(u64::MAX);
            let chunk = bytes.split_to((next_edge - self.offset).min(bytes.len() as u64) as usize);
            let source = fill_head.get_source_at(self.offset);
            self.offset += chunk.len() as u64;
            if let Some(purpose) = self.job.request.requester.background_purpose() {
                metrics.byte_counter(source, purpose).inc_by(chunk.len() as u64);
            }
            self.job.fill.push(chunk, source, is_last && bytes.is_empty());
        }
        if is_last {
            self.job.fill.mark_complete();
        }
    }

    async fn finish_body(mut self, last_chunk: Bytes) {
        let FillJob { context, request, .. } = self.job;
        if self.sink.as_ref().is_some_and(|sink| sink.tier() == StorageTier::Disk) {
            context.store.apply_backpressure().await;
        }
        self.inspect_chunk(&last_chunk, true);
        let (mut head, end) = (self.fill_head.head.clone(), self.offset + last_chunk.len() as u64);
        let was_chunked = head.length.is_none();
        if was_chunked {
            head = Arc::new(Head { length: Some(end), ..Head::clone(&head) });
        }
        let body = match std::mem::replace(&mut self.sniffer, ContentSniffer::Done) {
            ContentSniffer::Parsed(body) if head.length == Some(end) => Some(Some(body.into())),
            ContentSniffer::TooLarge => Some(None),
            _ => None,
        };
        let is_first = self.response.is_from_origin();
        let parse = body.and_then(|body| {
            let text =
                ReceivedText { request: request.clone(), head: head.clone(), body, is_first };
            Some(context.get_observer()?.on_text(text))
        });
        // The last chunk waits for the parse only if the manifest may invalidate stored media,
        // which the player will request next, from any node.
        let is_withheld = parse.as_ref().is_some_and(|parse| parse.may_change_title);
        if !is_withheld {
            self.forward_to_readers(last_chunk.clone(), true);
        }
        let mut tier = None;
        if let Some(parse) = parse {
            let (ttl, parsed_tier) = parse.result.await;
            let head = Arc::make_mut(&mut head);
            head.set_fallback(ttl);
            // A manifest may be XML, which `PageCheck` would misclassify as an error page.
            self.page_check = None;
            // The body may contain URLs even if its name and `Content-Type` did not indicate text.
            if head.reflection == QueryReflection::Never {
                head.record_reflection(request.tokens().to_reflection());
            }
            tier = Some(parsed_tier);
        } else if was_chunked {
            tier = Some(admission::admit_response(self.job, &head, self.response.sibling.estimate));
        }
        if is_withheld {
            self.forward_to_readers(last_chunk.clone(), true);
        }
        self.record_transfer_time();
        if self.may_be_etag_alias {
            context.body_digests.record_body(&head, self.resumer.sent_digest());
        }
        if !self.is_final(end) {
            self.discard_sink().await;
        }
        self.commit_body(head, last_chunk, tier).await;
    }

    /// Whether the complete body of `length` bytes is final, and so valid for later requests.
    fn is_final(&self, length: u64) -> bool {
        let (job, head, body) = (self.job, &self.fill_head.head, self.resumer.sent_digest());
        let digests = &job.context.body_digests;
        self.endless_check.as_ref().is_none_or(|check| check.is_file(digests, head, body))
            && !self.framing.as_ref().is_some_and(FramingChecker::is_truncated)
            && !self.page_check.as_ref().is_some_and(PageCheck::is_page)
            && !growing_object::may_grow(&job.request, head, Some(length))
    }

    async fn discard_sink(&mut self) {
        if let Some(sink) = self.sink.take() {
            sink.discard().await;
        }
    }

    /// Commits a complete body to the store, with any tokens replaced by placeholders.
    async fn commit_body(
        mut self,
        mut head: Arc<Head>,
        mut last_chunk: Bytes,
        tier: Option<StorageTier>,
    ) {
        let (FillJob { context, request, .. }, share_check) =
            (self.job, &self.fill_head.share_check);
        let scan_outcome = match &mut self.token_scanner {
            Some(token_scanner) => token_scanner.finish_scan(request, &mut head).await,
            None if share_check.token_free.get() == Some(true) => ScanOutcome::Unchanged,
            None => ScanOutcome::Unstorable,
        };
        let Some(mut sink) = self.sink.filter(|_| head.is_storable()) else { return };
        if !share_check.public.wait().await {
            return;
        }
        match scan_outcome {
            ScanOutcome::Unchanged => {}
            ScanOutcome::Templated(text) => {
                sink.clear();
                last_chunk = text;
            }
            ScanOutcome::Unstorable => {
                return context.hit_for_miss.insert(request.key(), HitForMissReason::Personal);
            }
        }
        let scanned_head = self.token_scanner.is_some().then(|| head.clone());
        // Remove the stored copy of this version, or the store would keep its narrower token match.
        if scanned_head.is_some() && matches!(head.reflection, QueryReflection::Checked { .. }) {
            context.store.remove(head.key, Some(head.version.id)).await;
        }
        sink.revise_metadata(scanned_head, tier);
        sink.push(last_chunk).await;
        sink.finish(head).await;
    }

    fn record_transfer_time(&self) {
        let (Self { fill_head, response, .. }, FillJob { context, request, .. }) = (self, self.job);
        let link = match (&response.sibling.peer, fill_head.get_source_at(fill_head.span.start)) {
            (None, ByteSource::Origin) => TransferLink::Origin(request.context.route().index),
            (Some(_), ByteSource::Sibling) => TransferLink::Sibling,
            _ => return,
        };
        // A live response's rate is limited by the encoder, so it is not a bandwidth sample.
        let is_on_demand = matches!(
            request.class(),
            ObjectClass::Opening(..) | ObjectClass::LaterSegment | ObjectClass::Unknown
        );
        if fill_head.head.status == StatusCode::OK && is_on_demand {
            let (latency, byte_count) = (response.latency, self.offset - fill_head.span.start);
            context.coordinator.record_link_sample(link, latency, byte_count, self.receive_time);
        }
    }
}
