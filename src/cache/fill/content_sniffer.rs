//! Buffers a body's first bytes, to detect a manifest or an MP4 regardless of its name and
//! `Content-Type`. Buffers the whole body of a manifest, for parsing.

use http::StatusCode;

use super::fill_head::FillHead;
use crate::cache::content_rules::{BodyFormat, ContentRules, MAX_TEXT_BYTES};
use crate::cache::request::ObjectRequest;
use crate::http::Head;
use crate::media::limits::SNIFF_BYTES;

pub(super) enum ContentSniffer {
    Undecided(Vec<u8>),
    Parsed(Vec<u8>),
    TooLarge,
    Mp4,
    Done,
}

impl ContentSniffer {
    pub fn new(rules: &dyn ContentRules, request: &ObjectRequest, fill_head: &FillHead) -> Self {
        let has_start = fill_head.head.status == StatusCode::OK && fill_head.span.start == 0;
        let should_sniff = has_start && rules.should_sniff(request, &fill_head.head);
        if should_sniff { Self::Undecided(Vec::new()) } else { Self::Done }
    }

    pub fn sniff_chunk(
        &mut self,
        rules: &dyn ContentRules,
        head: &Head,
        bytes: &[u8],
        is_last: bool,
    ) {
        match self {
            Self::Undecided(prefix) => {
                let (first, rest) = bytes.split_at(bytes.len().min(SNIFF_BYTES - prefix.len()));
                prefix.extend(first);
                if prefix.len() == SNIFF_BYTES || is_last {
                    *self = match rules.sniff_body(head, prefix) {
                        BodyFormat::Parsed => Self::Parsed([prefix, rest].concat()),
                        BodyFormat::Mp4 => Self::Mp4,
                        BodyFormat::Other => Self::Done,
                    };
                }
            }
            Self::Parsed(body) if body.len() + bytes.len() > MAX_TEXT_BYTES => {
                *self = Self::TooLarge
            }
            Self::Parsed(body) => body.extend(bytes),
            Self::TooLarge | Self::Mp4 | Self::Done => {}
        }
    }
}
