//! Scans a response for the requester's URL tokens before it is shared with other viewers.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::FillHead;
use super::share_check::CheckResult;
use crate::auth::privacy::is_text;
use crate::auth::privacy::placeholders::{self, TokenScanResult};
use crate::cache::ObjectRequest;
use crate::cache::content_rules::MAX_TEXT_BYTES;
use crate::http::{BodyVersion, Head, QueryReflection, SharingScope, headers};
use crate::media::{ContentGuess, guess_content};

/// The number of leading bytes that decide whether a body is text.
const SAMPLE_BYTES: usize = 512;
/// The maximum size in bytes of a binary body that is scanned, since it may be a DRM licence.
const ALWAYS_SCANNED_BYTES: u64 = 64 * 1024;

/// Scans a body for tokens. On drop, the check fails unless the body was found token-free.
pub(super) struct TokenScanner {
    result: CheckResult,
    body: Vec<u8>,
    is_whole: bool,
    may_be_media: bool,
}

/// The storable form of a scanned body.
pub(super) enum ScanOutcome {
    Unchanged,
    Templated(Bytes),
    Unstorable,
}

impl TokenScanner {
    /// Checks the response head for tokens. Returns a scanner if the body must also be scanned.
    pub fn start_scan(request: &ObjectRequest, fill_head: &mut FillHead) -> Option<Self> {
        let (tokens, is_refreshed) =
            (request.tokens(), fill_head.status == StatusCode::NOT_MODIFIED);
        let is_named_media = request.class().is_segment()
            || guess_content(
                request.name(),
                headers::get_header_str(&fill_head.head.headers, CONTENT_TYPE),
            ) == ContentGuess::Media;
        let is_whole = fill_head.is_whole();
        let head = fill_head.head_mut();
        let is_media = is_named_media && head.status.is_success() && !is_text(head);
        let has_urls = head.status.is_redirection() || is_text(head);
        if has_urls && !is_refreshed && head.reflection != QueryReflection::Unchecked {
            head.record_reflection(tokens.to_reflection());
        }
        if tokens.is_empty() {
            return None;
        }
        let reflecting = tokens.find_reflecting_headers(&head.headers);
        if is_media {
            // Keep the segment shareable: no player needs a header that reflects its request.
            reflecting.iter().for_each(|name| drop(head.headers.remove(name)));
        } else if !reflecting.is_empty() {
            head.limit_sharing(SharingScope::Private);
        }
        if is_media || is_refreshed || head.sharing < SharingScope::Shared {
            return None;
        }
        let is_large = head.length.is_none_or(|length| length > ALWAYS_SCANNED_BYTES);
        let may_be_media =
            (is_large || !is_whole) && !has_urls && !head.headers.contains_key(CONTENT_ENCODING);
        let result = fill_head.share_check.start_token_check();
        Some(Self { result, body: Vec::new(), is_whole, may_be_media })
    }

    /// Appends `bytes` to the scanned body. Returns `None` once the token check has a result.
    pub fn scan_chunk(mut self, bytes: &[u8]) -> Option<Self> {
        self.body.extend(bytes);
        let start = &self.body[..self.body.len().min(SAMPLE_BYTES)];
        if self.may_be_media && start.len() == SAMPLE_BYTES && is_binary(start) {
            self.result.set(true);
            return None;
        }
        (self.body.len() <= MAX_TEXT_BYTES).then_some(self)
    }

    /// Scans the complete body, and updates `head` to describe the storable form.
    pub async fn finish_scan(
        &mut self,
        request: &Arc<ObjectRequest>,
        head: &mut Arc<Head>,
    ) -> ScanOutcome {
        let (body, requester) = (std::mem::take(&mut self.body), request.clone());
        // A partial text body may end in the middle of a token.
        if !(self.is_whole || self.may_be_media && is_binary(&body)) {
            return ScanOutcome::Unstorable;
        }
        let search = move || placeholders::extract_tokens(&body, requester.tokens());
        match tokio::task::spawn_blocking(search).await.unwrap_or(TokenScanResult::Personal) {
            TokenScanResult::Clean => {
                self.result.set(true);
                ScanOutcome::Unchanged
            }
            TokenScanResult::Templated(text, placeholders) if head.status == StatusCode::OK => {
                let mut templated = Head::clone(head);
                templated.mark_rewritten(text.len() as u64);
                // A request without these query arguments selects another variant.
                for placeholder in &placeholders {
                    templated.variant.add_discriminator(&placeholder.argument, &request.headers);
                }
                let mut reflection = request.tokens().to_reflection();
                if let QueryReflection::Checked { placeholders: stored, .. } = &mut reflection {
                    *stored = placeholders;
                }
                let version = BodyVersion { id: fastrand::u64(..), strong: false };
                *head = Arc::new(Head { version, reflection, ..templated });
                ScanOutcome::Templated(text.into())
            }
            _ => ScanOutcome::Unstorable,
        }
    }
}

impl Drop for TokenScanner {
    fn drop(&mut self) {
        self.result.set(false);
    }
}

/// Whether `start` has non-whitespace control characters and is neither UTF-16 nor gzip.
fn is_binary(start: &[u8]) -> bool {
    let is_control = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    let is_utf16 = placeholders::may_be_utf16(start);
    start.iter().any(is_control) && !is_utf16 && !start.starts_with(&[0x1f, 0x8b])
}
