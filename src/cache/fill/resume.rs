//! Fetches the remainder of a body from the origin when its source fails mid-transfer.
//!
//! With a strong validator, the remainder is requested by range. Without one, the body is fetched
//! again and compared with all forwarded bytes. A different strong validator ends the fill, since
//! readers may have joined it to stored bytes: each [`ObjectCursor`](crate::cache::ObjectCursor)
//! then compares its own bytes.

use std::time::Duration;

use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use super::FillHead;
use super::job::FillJob;
use super::origin_source::request_from_origin;
use super::source::SourceResponse;
use crate::cache::prefetch_backoff::FillGuard;
use crate::cache::prefix_digest::{MAX_COMPARED_BYTES, PrefixDigest};
use crate::http::failure::{Failure, TransferError};
use crate::http::{RangeSpec, SharingScope};
use crate::util::clock;
use ResumeError::{Permanent, Transient};

/// The delay before each attempt to resume the body, in milliseconds.
const RETRY_DELAYS_MS: [u64; 3] = [0, 100, 400];
/// The number of forwarded body bytes after which `attempt_count` is reset.
const RETRY_RESET_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct BodyResumer {
    /// The digest of all bytes that the fill has forwarded.
    sent_digest: PrefixDigest,
    attempt_count: usize,
    /// The value of `sent_digest.length()` when `attempt_count` was last reset.
    first_attempt_offset: u64,
    /// Whether an attempt in `attempt_count` followed a stall of `limits.origin_timeout`.
    has_stalled: bool,
    guard: Option<FillGuard>,
}

impl BodyResumer {
    pub fn record_chunk(&mut self, bytes: &[u8]) {
        self.sent_digest.update(bytes);
    }

    pub fn sent_digest(&self) -> &PrefixDigest {
        &self.sent_digest
    }

    /// Opens a response that resumes the body after `failed`. `stalled` means that it timed out.
    pub async fn resume_body(
        &mut self,
        job: &FillJob,
        fill_head: &FillHead,
        failed: &SourceResponse,
        stalled: bool,
    ) -> Result<SourceResponse, TransferError> {
        let FillJob { context, request, fill, .. } = job;
        if self.sent_digest.length() >= self.first_attempt_offset + RETRY_RESET_BYTES {
            (self.attempt_count, self.first_attempt_offset, self.has_stalled) =
                (0, self.sent_digest.length(), false);
        }
        failed.report_failure(job);
        if !failed.is_from_origin() {
            fill.fall_back_to_origin();
            // The sibling's other blocks share this weak version, but may belong to an older body.
            if !fill_head.head.version.strong {
                fill.cancel();
            }
        }
        let stalls_again = stalled && std::mem::replace(&mut self.has_stalled, true);
        if stalls_again
            || (!fill_head.head.version.strong && self.sent_digest.length() > MAX_COMPARED_BYTES)
        {
            return Err(TransferError::Truncated);
        }
        while let Some(delay_ms) = RETRY_DELAYS_MS.get(self.attempt_count) {
            // The origin may be dropping this response because of a concurrent prefetch.
            let may_wait =
                self.attempt_count > 0 && self.guard.is_none() && request.requester.is_for_viewer();
            if may_wait
                && context.prefetch_backoff.detect_contention(request, clock::now()).is_some()
            {
                self.guard = Some(context.prefetch_backoff.acquire_exclusive_guard(request).await);
            }
            self.attempt_count += 1;
            tokio::time::sleep(Duration::from_millis(*delay_ms)).await;
            tracing::debug!(request = %request.context.id, path = request.path(), "resuming a fill");
            match self.try_resume_body(job, fill_head).await {
                Ok(response) => return Ok(response),
                Err(Permanent(error)) => return Err(error),
                Err(Transient) => {}
            }
        }
        Err(TransferError::Truncated)
    }

    async fn try_resume_body(
        &self,
        job: &FillJob,
        fill_head: &FillHead,
    ) -> Result<SourceResponse, ResumeError> {
        let (head, span) = (&fill_head.head, &fill_head.span);
        let resume_offset = span.start + self.sent_digest.length();
        let request_offset = if head.version.strong { resume_offset } else { span.start };
        let is_whole = request_offset == 0 && head.length.is_none_or(|length| length == span.end);
        let range_spec = if is_whole {
            RangeSpec::Whole
        } else {
            RangeSpec::from_span(request_offset..span.end)
        };
        let result = request_from_origin(job, range_spec, false, HeaderMap::new()).await;
        let mut response = match result {
            Ok(response) => response,
            Err(Failure::Unreachable) => return Err(Transient),
            Err(_) => return Err(Permanent(TransferError::Truncated)),
        };
        let new = &response.fill_head;
        if new.head.status != head.status {
            let is_transient = matches!(new.status.as_u16(), 429 | 500..);
            return Err(if is_transient { Transient } else { Permanent(TransferError::Truncated) });
        }
        if !can_continue_body(fill_head, new) || new.span.start > request_offset {
            return Err(Permanent(TransferError::Changed));
        }
        let idle_timeout = job.request.origin_timeout();
        let (mut offset, mut received) = (new.span.start, PrefixDigest::default());
        while offset < resume_offset {
            let started_at = tokio::time::Instant::now();
            let mut bytes = match response.next_chunk(idle_timeout).await {
                Ok(Some(bytes)) => bytes,
                Ok(None) => return Err(Permanent(TransferError::Changed)),
                Err(error) => {
                    response.report_failure(job);
                    let stalled = started_at.elapsed() >= idle_timeout;
                    return Err(if stalled { Permanent(error) } else { Transient });
                }
            };
            let repeated =
                bytes.split_to((resume_offset - offset).min(bytes.len() as u64) as usize);
            job.context.origin.count_bytes(&job.request, repeated.len());
            received.update(
                repeated.get(request_offset.saturating_sub(offset) as usize..).unwrap_or_default(),
            );
            if !head.version.strong && !self.sent_digest.matches_prefix(&received) {
                return Err(Permanent(TransferError::Changed));
            }
            offset += repeated.len() as u64;
            response.unread_bytes(bytes);
        }
        Ok(response)
    }
}

enum ResumeError {
    /// A transient error: another attempt to resume the body may succeed.
    Transient,
    Permanent(TransferError),
}

/// Whether the response `new` can continue the body of `old` for the same readers.
fn can_continue_body(old: &FillHead, new: &FillHead) -> bool {
    let (old_head, new_head) = (&old.head, &new.head);
    // If the length is unknown, the new response must delimit the end of the body.
    let has_known_end =
        new.delimited && new_head.length.is_none_or(|length| length == new.span.end);
    if old.span.end == u64::MAX && !has_known_end {
        return false;
    }
    if old_head.version.strong {
        return new_head.has_same_body(old_head);
    }
    old_head.length.is_none_or(|_| new_head.length == old_head.length)
        && new_head.headers.get(CONTENT_ENCODING) == old_head.headers.get(CONTENT_ENCODING)
        && new_head.sharing >= old_head.sharing.min(SharingScope::Shared)
}
