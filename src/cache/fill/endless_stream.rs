//! Detects responses that may be an endless live stream, whose body begins at the live edge.
//!
//! Headers do not distinguish such a stream from a file that is generated as it is sent. So a late
//! viewer gets its own response, and a slow body is stored only after two identical downloads.

use std::time::{Duration, Instant};

use http::StatusCode;

use super::FillHead;
use crate::cache::body_digests::BodyDigests;
use crate::cache::content_rules::ContentRules;
use crate::cache::prefix_digest::PrefixDigest;
use crate::cache::request::ObjectRequest;
use crate::catalog::ObjectClass;
use crate::http::Head;
use crate::media;

/// The maximum live latency that joining another viewer's fill may add.
const MAX_JOIN_DELAY: Duration = Duration::from_millis(500);
/// A body that completes within this duration is treated as a finite file.
const MAX_FILE_TRANSFER_TIME: Duration = Duration::from_secs(1);
/// Replaces `MAX_JOIN_DELAY` and `MAX_FILE_TRANSFER_TIME` for an object named as a segment.
const MAX_SEGMENT_DURATION: Duration = Duration::from_secs(30);

pub(super) struct EndlessStreamCheck {
    file_deadline: Instant,
    /// The body length in bytes of the object's previous response, if that was complete.
    last_length: Option<u64>,
}

impl EndlessStreamCheck {
    /// If the response may be an endless stream, sets its `joinable_until` and returns a check.
    pub fn start_check(
        digests: &BodyDigests,
        rules: &dyn ContentRules,
        request: &ObjectRequest,
        fill_head: &mut FillHead,
    ) -> Option<Self> {
        let head = &fill_head.head;
        if head.length.is_some()
            || head.status != StatusCode::OK
            || head.version.strong
            || head.freshness.explicit
            || rules.expects_parsed(request)
        {
            return None;
        }
        let is_segment = !matches!(request.class(), ObjectClass::Unknown)
            || media::is_segment_name(request.name());
        let (join_window, max_duration) = match is_segment {
            true => (MAX_SEGMENT_DURATION, MAX_SEGMENT_DURATION),
            false => (MAX_JOIN_DELAY, MAX_FILE_TRANSFER_TIME),
        };
        let (now, last_length) = (Instant::now(), digests.get_last_length(head));
        fill_head.close_join_window_at(now + join_window);
        Some(Self { file_deadline: now + max_duration, last_length })
    }

    /// Whether a body of `length` bytes so far may be a finite file, not an endless stream.
    pub fn may_be_file(&self, length: u64) -> bool {
        Instant::now() < self.file_deadline || self.last_length >= Some(length)
    }

    /// Whether `body` completed before `file_deadline`, or equals the previous download.
    pub fn is_file(&self, digests: &BodyDigests, head: &Head, body: &PrefixDigest) -> bool {
        Instant::now() < self.file_deadline || digests.record_body(head, body)
    }
}
