//! Detects a placeholder or error page served with a media name and `Content-Type`.
//!
//! Waiting for the first bytes would delay every segment's response head, so this check runs during
//! the transfer and decides only whether the body is stored.

use http::header::CONTENT_TYPE;

use super::FillHead;
use crate::http::headers;
use crate::{auth::privacy, media};

const SAMPLE_BYTES: usize = 256;

pub(super) struct PageCheck {
    sample: Vec<u8>,
    may_be_subtitles: bool,
}

impl PageCheck {
    /// `None` unless `fill_head` starts at offset 0 of a video object with an assumed TTL.
    pub fn new(FillHead { head, span, is_video, .. }: &FillHead) -> Option<Self> {
        let applies =
            *is_video && !head.freshness.explicit && head.status == 200 && span.start == 0;
        let content_type = headers::get_header_str(&head.headers, CONTENT_TYPE);
        applies.then(|| Self {
            sample: Vec::new(),
            may_be_subtitles: privacy::is_text_by_name_or_type(&head.name, content_type),
        })
    }

    pub fn add_bytes(&mut self, bytes: &[u8]) {
        self.sample.extend(&bytes[..bytes.len().min(SAMPLE_BYTES - self.sample.len())]);
    }

    /// Whether the body is a document, or is empty, as for a file whose upload has not started.
    pub fn is_page(&self) -> bool {
        self.sample.is_empty() || media::is_document_body(&self.sample, self.may_be_subtitles)
    }
}
