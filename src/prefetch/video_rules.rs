//! The cache's [`ContentRules`] for video: assumed TTLs, admission, and manifest detection.

use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_TYPE, DATE, LAST_MODIFIED};
use http::{HeaderMap, StatusCode};

use crate::cache::{BodyFormat, ContentRules, MAX_TEXT_BYTES, ObjectRequest, Requester};
use crate::catalog::{
    ContentCategory, LastLiveState, LifetimeEvidence, ManifestEvidence, ObjectClass, PartRole,
    TitleKind, assume_lifetime,
};
use crate::config;
use crate::coordinator::{UnitCoordinator, UnitExtent, is_probable_manifest};
use crate::http::{FallbackTtl, Head, RangeSpec, SharingScope, headers, to_local_url};
use crate::media::{self, ContentGuess, MediaFormat, UrlEvidence, guess_content};
use crate::policy::{RequestPurpose, SiblingEstimate};
use crate::store::{MAX_INDEXED_NAME_BYTES, StorageTier};
use crate::util::clock;

const _: () = assert!(MAX_TEXT_BYTES == media::limits::MAX_MANIFEST_BYTES);

/// The size in bytes above which an untyped body is media, not an encryption key or DRM licence.
const MIN_UNTYPED_MEDIA_BYTES: u64 = 1024;
/// The time in milliseconds after a live stream ends during which it may restart.
const LIVE_RESTART_WINDOW_MS: u64 = 3_600_000;

pub(crate) struct VideoRules(pub Arc<UnitCoordinator>);

impl ContentRules for VideoRules {
    fn assume_ttl(
        &self,
        request: &ObjectRequest,
        status: StatusCode,
        response: &HeaderMap,
        date: Option<u64>,
        length: Option<u64>,
    ) -> FallbackTtl {
        let content = match identify_content(request, response, length) {
            // A 204 at a segment URL is a tracking beacon, so each request must reach the origin.
            ContentCategory::OnDemandMedia
            | ContentCategory::StandaloneMedia
            | ContentCategory::LiveSegment
                if status == StatusCode::NO_CONTENT =>
            {
                ContentCategory::PerRequest
            }
            content => content,
        };
        let assumed_ttl = assume_ttl(request, content, response, date);
        let applies = match status.is_success() {
            true => !assumed_ttl.is_for_video() && !matches!(request.class(), ObjectClass::Licence),
            // An error response to a speculative request is never served to a viewer.
            false => request.requester.is_for_viewer(),
        };
        let configured_ttl = request.context.route().get_status_ttl(status).filter(|_| applies);
        configured_ttl.map_or(assumed_ttl, FallbackTtl::Configured)
    }

    fn assume_document_ttl(&self, request: &ObjectRequest, head: &Head) -> FallbackTtl {
        reassess_ttl(request, head, ContentCategory::DocumentUnderMediaName)
    }

    fn admit_response(
        &self,
        request: &ObjectRequest,
        head: &Head,
        estimate: Option<SiblingEstimate>,
    ) -> (StorageTier, bool) {
        if !head.is_storable() {
            return (StorageTier::Discard, false);
        }
        let Some(extent) = request.count_request(&self.0, head) else {
            let is_transient = matches!(request.class(), ObjectClass::LiveSegment)
                || head.status != StatusCode::OK;
            return (if is_transient { StorageTier::Memory } else { StorageTier::Disk }, false);
        };
        let is_later = matches!(request.class(), ObjectClass::Opening(_, None));
        if is_later && !self.0.is_cached(extent.to_unit().id) {
            return (StorageTier::Disk, false);
        }
        let is_admitted = self.0.try_admit_unit(&extent, estimate);
        if is_admitted && head.name.len() <= MAX_INDEXED_NAME_BYTES {
            return (StorageTier::Disk, true);
        }
        (self.select_fallback_tier(request, head, &extent), is_admitted)
    }

    fn expects_parsed(&self, request: &ObjectRequest) -> bool {
        matches!(request.class(), ObjectClass::Manifest(_))
            || guess_content(request.name(), None) == ContentGuess::Manifest
    }

    fn is_declared_parsed(&self, head: &Head) -> bool {
        is_probable_manifest(head)
    }

    fn should_sniff(&self, request: &ObjectRequest, head: &Head) -> bool {
        let may_describe_title = match request.class() {
            ObjectClass::Opening(opening, _) => opening.title == request.key(),
            ObjectClass::LaterSegment | ObjectClass::LiveSegment => is_probable_manifest(head),
            ObjectClass::Licence => false,
            ObjectClass::Manifest(_) | ObjectClass::Unknown => true,
        };
        // An unstorable manifest still describes storable media, unless it is viewer-specific.
        may_describe_title && !(request.is_personal() && head.sharing < SharingScope::Public)
    }

    fn sniff_body(&self, head: &Head, prefix: &[u8]) -> BodyFormat {
        match media::sniff_format(prefix) {
            Some(MediaFormat::Mp4) => BodyFormat::Mp4,
            None if !is_probable_manifest(head) => BodyFormat::Other,
            _ => BodyFormat::Parsed,
        }
    }

    fn may_be_dynamic(&self, request: &ObjectRequest, head: &Head) -> bool {
        match request.class() {
            class @ ObjectClass::Manifest(_) => class.is_dynamic(),
            _ => is_probable_manifest(head),
        }
    }

    fn is_dynamic_now(&self, request: &ObjectRequest) -> bool {
        self.0.titles.classify_request(request, RangeSpec::Whole).class.is_dynamic()
    }

    fn is_same_dynamic_object(&self, name: &str, left: &[u8], right: &[u8]) -> Option<bool> {
        Some(media::is_same_live_stream(left, right, &to_local_url(name)?))
    }
}

impl VideoRules {
    /// The storage tier for a unit that is not admitted, or whose name is too long to index.
    fn select_fallback_tier(
        &self,
        request: &ObjectRequest,
        head: &Head,
        extent: &UnitExtent,
    ) -> StorageTier {
        if matches!(extent, UnitExtent::Standalone { .. }) {
            self.0.titles.record_standalone_name(head.name.clone());
        }
        // The policy's unit count is limited. If units are small, LRU uses the remaining capacity.
        if self.0.has_capacity_for(extent.to_unit())
            && request.context.config().policy == config::PolicyPreset::Adaptive
        {
            return StorageTier::Disk;
        }
        // Keep an opening's leading bytes in memory, since the view that follows may admit it.
        let precedes_view = request
            .class()
            .part()
            .is_some_and(|part| part.role == PartRole::Header || part.view_offset.is_some())
            && !request.is_view()
            && !matches!(request.requester, Requester::Sibling { hint: Some(hint), .. } if hint.purpose == RequestPurpose::View);
        match request.requester {
            Requester::Prefetch => StorageTier::Memory,
            _ if precedes_view => StorageTier::Memory,
            _ => StorageTier::Discard,
        }
    }
}

/// The TTL and the tier of the manifest `head`, now that it has been parsed as `kind`.
pub(super) fn decide_manifest_storage(
    coordinator: &UnitCoordinator,
    request: &ObjectRequest,
    head: &Head,
    kind: TitleKind,
) -> (FallbackTtl, StorageTier) {
    let urls = coordinator.titles.classify_request(request, RangeSpec::Whole).url_evidence;
    let is_live = matches!(kind, TitleKind::Live { .. });
    let tier = if is_live { StorageTier::Memory } else { StorageTier::Disk };
    (reassess_ttl(request, head, describe_manifest(request, kind, urls)), tier)
}

fn identify_content(
    request: &ObjectRequest,
    response: &HeaderMap,
    length: Option<u64>,
) -> ContentCategory {
    let content_type = headers::get_header_str(response, CONTENT_TYPE);
    let is_untyped_media = content_type.is_none_or(|text| text.ends_with("/octet-stream"))
        && length.map_or(content_type.is_some(), |length| length > MIN_UNTYPED_MEDIA_BYTES);
    match (request.class(), guess_content(request.name(), content_type)) {
        (ObjectClass::Manifest(kind), _) => {
            describe_manifest(request, *kind, request.classification.url_evidence)
        }
        (ObjectClass::Licence, _) => ContentCategory::PerRequest,
        (ObjectClass::LiveSegment, _) => ContentCategory::LiveSegment,
        (class, _) if class.is_standalone_file() => ContentCategory::StandaloneMedia,
        (ObjectClass::Opening(..), _) => ContentCategory::OnDemandMedia,
        (_, ContentGuess::Manifest) => {
            describe_manifest(request, TitleKind::Unreadable, UrlEvidence::Plain)
        }
        (ObjectClass::LaterSegment, _) => ContentCategory::OnDemandMedia,
        (_, ContentGuess::Media) => ContentCategory::StandaloneMedia,
        _ if is_untyped_media => ContentCategory::StandaloneMedia,
        _ => ContentCategory::Other,
    }
}

fn describe_manifest(
    request: &ObjectRequest,
    kind: TitleKind,
    urls: UrlEvidence,
) -> ContentCategory {
    let live_segment_ms = match request.classification.last_live {
        Some(LastLiveState { kind: TitleKind::Live { segment_ms, .. }, at }) => {
            (clock::now() < at + LIVE_RESTART_WINDOW_MS).then_some(segment_ms)
        }
        _ => None,
    };
    let is_blocking_reload = request.name().contains("_HLS_msn=");
    ContentCategory::Manifest(ManifestEvidence { kind, live_segment_ms, is_blocking_reload, urls })
}

/// The TTL of `head`, now that its body has been identified as `content`.
fn reassess_ttl(request: &ObjectRequest, head: &Head, content: ContentCategory) -> FallbackTtl {
    assume_ttl(request, content, &head.headers, headers::parse_date(&head.headers, DATE))
}

fn assume_ttl(
    request: &ObjectRequest,
    content: ContentCategory,
    response: &HeaderMap,
    date: Option<u64>,
) -> FallbackTtl {
    let dates = date.zip(headers::parse_date(response, LAST_MODIFIED));
    let unmodified_for =
        dates.map(|(date, modified)| Duration::from_millis(date.saturating_sub(modified)));
    let evidence = LifetimeEvidence { content, unmodified_for };
    assume_lifetime(evidence, &request.context.route().lifetimes)
}
