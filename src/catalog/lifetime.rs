//! The assumed TTL of a response without explicit freshness information.
//!
//! [`assume_lifetime`] computes every assumed TTL. A long TTL requires evidence that the object is
//! immutable. Later evidence expires it through [`ObjectClassification::assumed_not_before`].
//!
//! [`ObjectClassification::assumed_not_before`]: super::ObjectClassification::assumed_not_before

use std::time::Duration;

use super::TitleKind;
use crate::config::DefaultTtls;
use crate::http::FallbackTtl;
use crate::media::UrlEvidence;

/// The TTL of a manifest that is unparsed, is unparsable, or may differ between requests.
const MIN_MANIFEST_LIFETIME: Duration = Duration::from_millis(500);
const MAX_HEURISTIC_LIFETIME: Duration = Duration::from_hours(24);
/// The upper bound, in milliseconds, on the segment duration used to compute a TTL.
const MAX_SEGMENT_MS: u64 = 10_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct LifetimeEvidence {
    pub content: ContentCategory,
    /// The `Date` header minus `Last-Modified`.
    pub unmodified_for: Option<Duration>,
}

/// An object's category, derived from manifests, its URL, `Content-Type` and body.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ContentCategory {
    /// Media that an on-demand manifest references or a config rule matches.
    OnDemandMedia,
    /// Media outside any known manifest or config rule, which may be a recording in progress.
    StandaloneMedia,
    LiveSegment,
    Manifest(ManifestEvidence),
    /// A decryption key, DRM licence or time source.
    PerRequest,
    /// An HTML, XML or JSON document at a media URL.
    DocumentUnderMediaName,
    Other,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ManifestEvidence {
    pub kind: TitleKind,
    /// The segment duration, if the manifest or a child playlist was live within the last hour.
    pub live_segment_ms: Option<u64>,
    /// Whether the request is a low-latency HLS blocking playlist reload.
    pub is_blocking_reload: bool,
    pub urls: UrlEvidence,
}

pub(crate) fn assume_lifetime(evidence: LifetimeEvidence, configured: &DefaultTtls) -> FallbackTtl {
    // Heuristic freshness: 10% of `unmodified_for` (RFC 9111, section 4.2.2).
    let by_age = evidence.unmodified_for.map(|duration| duration / 10);
    let segment_duration =
        |milliseconds: u64| Duration::from_millis(milliseconds.min(MAX_SEGMENT_MS));
    let manifest = match evidence.content {
        ContentCategory::OnDemandMedia => return FallbackTtl::Fixed(configured.media),
        ContentCategory::StandaloneMedia => {
            return FallbackTtl::Fixed(configured.media.min(by_age.unwrap_or(Duration::MAX)));
        }
        ContentCategory::LiveSegment => return FallbackTtl::Live(configured.live_segment),
        ContentCategory::PerRequest | ContentCategory::DocumentUnderMediaName => {
            return FallbackTtl::None;
        }
        ContentCategory::Other => {
            return FallbackTtl::Heuristic(by_age.unwrap_or_default().min(MAX_HEURISTIC_LIFETIME));
        }
        ContentCategory::Manifest(manifest) => manifest,
    };
    match (manifest.kind, manifest.urls, manifest.live_segment_ms) {
        (TitleKind::Live { segment_ms, .. }, ..) if manifest.is_blocking_reload => {
            FallbackTtl::Live(segment_duration(segment_ms))
        }
        (TitleKind::Live { update_interval_ms, .. }, ..) => {
            FallbackTtl::Live(segment_duration(update_interval_ms) / 2)
        }
        (TitleKind::Unreadable, ..) => FallbackTtl::Live(MIN_MANIFEST_LIFETIME),
        (_, UrlEvidence::Credentials, _) => {
            FallbackTtl::Live(MIN_MANIFEST_LIFETIME.min(configured.manifest))
        }
        (.., Some(segment_ms)) => FallbackTtl::Fixed(segment_duration(segment_ms) / 2),
        (_, UrlEvidence::Opaque, None) => {
            let lifetime = by_age.unwrap_or_default().max(MIN_MANIFEST_LIFETIME);
            FallbackTtl::Live(lifetime.min(configured.manifest))
        }
        (_, UrlEvidence::Plain, None) => FallbackTtl::Fixed(configured.manifest),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn computes_assumed_ttl_for_each_content_category() {
        use FallbackTtl::{Fixed, Heuristic, Live};
        use UrlEvidence::{Credentials, Opaque, Plain};
        let (seconds, milliseconds) = (Duration::from_secs, Duration::from_millis);
        let configured = DefaultTtls {
            media: seconds(86_400),
            manifest: seconds(600),
            live_segment: seconds(60),
        };
        let manifest = |kind, urls, live_segment_ms, is_blocking_reload| {
            ContentCategory::Manifest(ManifestEvidence {
                kind,
                live_segment_ms,
                is_blocking_reload,
                urls,
            })
        };
        let on_demand =
            |urls, live_segment_ms| manifest(TitleKind::OnDemand, urls, live_segment_ms, false);
        let live = TitleKind::Live { segment_ms: 4000, update_interval_ms: 1000 };
        let slow_live = TitleKind::Live { segment_ms: 60_000, update_interval_ms: 60_000 };
        let year = Some(365 * 86_400);
        let cases = [
            (ContentCategory::OnDemandMedia, None, Fixed(seconds(86_400))),
            (ContentCategory::OnDemandMedia, Some(0), Fixed(seconds(86_400))),
            (ContentCategory::StandaloneMedia, None, Fixed(seconds(86_400))),
            (ContentCategory::StandaloneMedia, year, Fixed(seconds(86_400))),
            (ContentCategory::StandaloneMedia, Some(50), Fixed(seconds(5))),
            (ContentCategory::StandaloneMedia, Some(0), Fixed(seconds(0))),
            (ContentCategory::LiveSegment, year, Live(seconds(60))),
            (ContentCategory::PerRequest, year, FallbackTtl::None),
            (ContentCategory::DocumentUnderMediaName, year, FallbackTtl::None),
            (ContentCategory::Other, None, Heuristic(seconds(0))),
            (ContentCategory::Other, Some(50), Heuristic(seconds(5))),
            (ContentCategory::Other, year, Heuristic(seconds(86_400))),
            (on_demand(Plain, None), Some(0), Fixed(seconds(600))),
            (on_demand(Plain, Some(4000)), year, Fixed(seconds(2))),
            (on_demand(Credentials, None), year, Live(milliseconds(500))),
            (on_demand(Credentials, Some(4000)), None, Live(milliseconds(500))),
            (on_demand(Opaque, None), None, Live(milliseconds(500))),
            (on_demand(Opaque, None), Some(50), Live(seconds(5))),
            (on_demand(Opaque, None), year, Live(seconds(600))),
            (manifest(live, Plain, Some(4000), false), year, Live(milliseconds(500))),
            (manifest(live, Plain, Some(4000), true), None, Live(seconds(4))),
            (manifest(slow_live, Plain, None, false), None, Live(seconds(5))),
            (manifest(TitleKind::Unreadable, Plain, None, false), year, Live(milliseconds(500))),
        ];
        for (content, unmodified_seconds, expected) in cases {
            let evidence =
                LifetimeEvidence { content, unmodified_for: unmodified_seconds.map(seconds) };
            assert_eq!(assume_lifetime(evidence, &configured), expected, "{evidence:?}");
        }
    }
}
