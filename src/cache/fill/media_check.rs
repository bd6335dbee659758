//! Verifies a response that is assumed to be media by its name or its title. It may instead be an
//! HTML page, an API response or a key, which must not get the assumed media TTL.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::header::CONTENT_TYPE;

use super::source::SourceResponse;
use crate::cache::ObjectRequest;
use crate::cache::content_rules::ContentRules;
use crate::catalog::ObjectClass;
use crate::http::{Head, cors, headers};
use crate::media::{self, ContentGuess};
use crate::store::Store;

/// The minimum sample size in bytes for classifying a body; a longer first chunk is used whole.
const MIN_SAMPLE_BYTES: usize = 64;

/// Reverts the assumed TTL and variant of a response that is not video.
pub(super) async fn verify_media(
    store: &Arc<Store>,
    rules: &dyn ContentRules,
    request: &ObjectRequest,
    response: &mut SourceResponse,
) {
    let head = response.fill_head.head.clone();
    let has_no_assumptions = head.freshness.explicit && !cors::varies_by_site(&head.headers);
    if has_no_assumptions || !head.status.is_success() {
        return;
    }
    let content_type = headers::get_header_str(&head.headers, CONTENT_TYPE);
    if !matches!(request.class(), ObjectClass::Licence) {
        let has_media_name = media::guess_content(request.name(), None) == ContentGuess::Media;
        if !(has_media_name || is_listed_in_title(request))
            || media::is_declared_video(request.name(), content_type)
        {
            return;
        }
        let sample = match response.fill_head.status {
            StatusCode::NOT_MODIFIED => read_stored_sample(store, &head).await,
            _ => peek_sample(request, response).await,
        };
        if sample.is_some_and(|sample| media::may_be_video(&sample, content_type)) {
            return;
        }
    }
    response.fill_head.mark_not_video();
    let head = response.fill_head.head_mut();
    head.vary_by_site(&request.headers);
    if request.context.route().forwards_site() {
        head.variant.bind_to_site(request.context.compute_site_hash(), &request.headers);
    }
    if !head.freshness.explicit {
        head.set_fallback(rules.assume_document_ttl(request, head));
    }
}

fn is_listed_in_title(request: &ObjectRequest) -> bool {
    match request.class() {
        // The unit id of a progressive file or a `[[units]]` group equals its title key.
        ObjectClass::Opening(opening, _) => opening.id.0 != opening.title.0,
        ObjectClass::LaterSegment | ObjectClass::LiveSegment => true,
        // An unparsed object is listed in a title if its title key differs from its own key.
        ObjectClass::Unknown => request.title() != request.key(),
        _ => false,
    }
}

/// Returns the first bytes of the response without consuming them.
async fn peek_sample(request: &ObjectRequest, response: &mut SourceResponse) -> Option<Bytes> {
    let (idle_timeout, mut sample) = (request.origin_timeout(), Vec::new());
    while sample.len() < MIN_SAMPLE_BYTES {
        let Ok(Some(bytes)) = response.next_chunk(idle_timeout).await else { break };
        sample.extend(bytes);
    }
    let sample = Bytes::from(sample);
    response.unread_bytes(sample.clone());
    Some(sample)
}

async fn read_stored_sample(store: &Arc<Store>, head: &Head) -> Option<Bytes> {
    let run = store.list_stored_ranges(head, &(0..head.length?), 1).pop()?;
    let span = run.start..run.end.min(run.start + media::limits::SNIFF_BYTES as u64);
    store.read(head, &span).await?.read().ok()
}
