//! Finishes a viewer's response from another version, as when two servers' `ETag`s differ.
//!
//! The new version must have the same length, and begin with exactly the bytes already sent. The
//! viewer's whole response is then of the new version, even if the remaining bytes differ.

use http::StatusCode;

use super::fill::FillHead;
use super::prefix_digest::{MAX_COMPARED_BYTES, PrefixDigest};
use super::request::{ObjectRequest, Requester};
use crate::http::failure::TransferError;
use crate::http::{Head, Span};
use crate::store::{Chunk, Store};

/// The maximum number of version switches per response.
const MAX_SWITCHES: u8 = 4;

#[derive(Default)]
pub(super) struct VersionSwitch {
    sent: PrefixDigest,
    switch_count: u8,
}

impl VersionSwitch {
    /// Returns `None` for a sibling or `If-Range` request, whose client may combine the response
    /// with bytes unknown to this node, and for a weak version, which the fill compares itself.
    pub fn from_fill(request: &ObjectRequest, head: &Head) -> Option<Self> {
        let is_viewer = matches!(request.requester, Requester::Viewer);
        (is_viewer && head.version.strong && !request.has_if_range).then(Self::default)
    }

    /// Returns `None` unless `span` has an uncached gap, as hashing reads file chunks into memory.
    pub fn from_store(
        store: &Store,
        request: &ObjectRequest,
        head: &Head,
        span: &Span,
    ) -> Option<Self> {
        let run = store.list_stored_ranges(head, span, 1).pop()?;
        let has_gap = run.end < span.end && run.end - run.start <= MAX_COMPARED_BYTES;
        has_gap.then(|| Self::from_fill(request, head))?
    }

    /// Adds sent `bytes` to the digest. Returns whether a switch is still possible.
    pub fn record_chunk(&mut self, bytes: &Chunk) -> bool {
        self.sent.length() + bytes.len() as u64 <= MAX_COMPARED_BYTES
            && bytes.read().map(|bytes| self.sent.update(&bytes)).is_ok()
    }

    /// Whether the response can switch to `other`. `is_owner` means `request` started its fill.
    pub fn can_switch_to(
        &self,
        request: &ObjectRequest,
        current: &Head,
        other: &FillHead,
        is_owner: bool,
    ) -> bool {
        self.switch_count < MAX_SWITCHES
            && !other.head.has_same_body(current)
            && is_compatible(current, &other.head)
            && (is_owner || request.is_satisfied_by(&other.head))
            && other.share_check.is_shareable_with(request) == Some(true)
    }

    /// Counts a switch, and returns the number of sent bytes that must be compared.
    pub fn start_switch(&mut self) -> u64 {
        self.switch_count += 1;
        self.sent.length()
    }

    /// Adds the next `bytes` of the new version to `received`. Fails if they differ from `sent`.
    pub fn compare_chunk(
        &self,
        received: &mut PrefixDigest,
        bytes: &Chunk,
    ) -> Result<(), TransferError> {
        let length = (self.sent.length() - received.length()).min(bytes.len() as u64) as usize;
        received.update(&bytes.slice(0..length).read().map_err(|_| TransferError::Truncated)?);
        self.sent.matches_prefix(received).then_some(()).ok_or(TransferError::Changed)
    }
}

pub(super) fn is_compatible(current: &Head, candidate: &Head) -> bool {
    candidate.status == StatusCode::OK
        && current.length.is_none_or(|_| candidate.length == current.length)
        && candidate.variant == current.variant
}
