//! The head of a fill's response.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderValue, StatusCode};

use super::share_check::ShareCheck;
use crate::cache::outcome::OriginResponseInfo;
use crate::http::{FreshnessState, Head, Span};
use crate::metrics::ByteSource;
use crate::util::clock;

#[derive(Clone)]
pub(in crate::cache) struct FillHead {
    pub head: Arc<Head>,
    /// The byte range of the body; empty after a 304. The end is `u64::MAX` if unknown.
    pub span: Span,
    pub status: StatusCode,
    /// The ranges served from a sibling's store. All other bytes came from the origin.
    pub sibling_ranges: Vec<Span>,
    /// The sibling's entry in the `Cache-Status` response header.
    pub via: Option<HeaderValue>,
    pub origin: Option<OriginResponseInfo>,
    /// Whether the object is video, which collapsed requests may share even if it is stale.
    pub is_video: bool,
    /// Whether the origin request omitted the viewer's credentials.
    pub is_anonymous: bool,
    /// Whether the end of the body is distinguishable from a connection failure.
    pub delimited: bool,
    pub share_check: ShareCheck,
    /// For a possibly endless stream, the time after which no new reader may join.
    pub joinable_until: Option<Instant>,
}

impl FillHead {
    pub(super) fn head_mut(&mut self) -> &mut Head {
        Arc::make_mut(&mut self.head)
    }

    pub(super) fn mark_not_video(&mut self) {
        self.is_video = false;
    }

    pub(super) fn close_join_window_at(&mut self, time: Instant) {
        self.joinable_until = Some(time);
    }

    /// Whether the response is fresh on arrival.
    pub(super) fn is_fresh(&self) -> bool {
        self.head.freshness.state_at(clock::now(), 0) == FreshnessState::Fresh
    }

    /// Whether the response can serve requests other than the one that started the fill.
    pub(super) fn is_reusable(&self) -> bool {
        self.is_video || self.is_fresh()
    }

    /// Whether `span` starts at 0 and, if `head.length` is known, ends there.
    pub(super) fn is_whole(&self) -> bool {
        self.span.start == 0 && self.head.length.is_none_or(|length| length == self.span.end)
    }

    pub(super) fn is_join_window_closed(&self) -> bool {
        self.joinable_until.is_some_and(|until| until < Instant::now())
    }

    pub fn get_source_at(&self, offset: u64) -> ByteSource {
        if self.sibling_ranges.iter().any(|span| span.contains(&offset)) {
            ByteSource::Sibling
        } else {
            ByteSource::Origin
        }
    }
}
