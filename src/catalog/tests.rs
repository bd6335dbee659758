use std::assert_matches;
use std::time::Duration;

use super::*;
use crate::http::{RangeSpec, RequestTarget};
use crate::media;

/// Builds a VOD title with three 6 s segments, of which the first two are the opening.
fn build_vod_title(name: &str, digest: u64, fetched_at: u64) -> Title {
    let text = "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\ns1.ts\n#EXTINF:6,\ns2.ts\n#EXTINF:6,\ns3.ts\n#EXT-X-ENDLIST\n";
    Title { digest, ..parse_title(name, text, fetched_at).unwrap() }
}

pub(super) fn parse_title(name: &str, text: impl AsRef<[u8]>, version: u64) -> Option<Title> {
    let url = crate::http::to_local_url(name)?;
    let manifest =
        media::parse_manifest(text.as_ref(), &url, Duration::from_secs(12), &<_>::default())
            .ok()?;
    let mut title = Title::new(name.into(), TitleKind::OnDemand, version, version);
    title.populate_from_manifest(manifest, &[], 0, &NameMapper::with_ignored_arguments(&["token"]));
    Some(title)
}

pub(super) fn classify_target(catalog: &Catalog, target: &str) -> ObjectClassification {
    let target = RequestTarget::parse(target, &Default::default()).unwrap();
    catalog.classify_target(&target, RangeSpec::Whole, 0, &[])
}

#[test]
fn classifies_objects_by_manifest() {
    let mut catalog = Catalog::new(1 << 20);
    catalog.insert_title(build_vod_title("/a/v.m3u8", 1, 10), |_| false);
    let classify = |target| classify_target(&catalog, target).class;
    assert!(classify("/a/s1.ts").part().unwrap().is_viewed_by(RangeSpec::Whole));
    assert!(!classify("/a/s2.ts").part().unwrap().is_viewed_by(RangeSpec::Whole));
    assert_matches!(classify("/a/s3.ts"), ObjectClass::LaterSegment);
    assert_matches!(classify("/a/v.m3u8"), ObjectClass::Manifest(TitleKind::OnDemand));
    assert_matches!(classify("/b/s1.ts"), ObjectClass::Unknown);
}

#[test]
fn assigns_same_unit_id_to_manifests_differing_in_query() {
    let [first, second] =
        ["/a/v.m3u8?t=1", "/a/v.m3u8?t=2"].map(|name| build_vod_title(name, 1, 10));
    assert_eq!(first.openings[0].id, second.openings[0].id);
}

#[test]
fn invalidates_segments_on_digest_change_and_ignores_older_version() {
    let mut catalog = Catalog::new(1 << 20);
    for (digest, fetched_at) in [(1, 10), (2, 20), (1, 10), (2, 30)] {
        catalog.insert_title(build_vod_title("/a/v.m3u8", digest, fetched_at), |_| false);
    }
    assert_eq!(
        ["/a/s1.ts", "/a/s3.ts"].map(|it| classify_target(&catalog, it).not_before),
        [20, 20]
    );
}

#[test]
fn stops_invalidating_segments_after_max_consecutive_changes() {
    let mut catalog = Catalog::new(1 << 20);
    for n in 1..100 {
        catalog.insert_title(build_vod_title("/a/v.m3u8", n, n), |_| false);
    }
    assert_eq!(
        classify_target(&catalog, "/a/s1.ts").not_before,
        u64::from(MAX_CONSECUTIVE_CHANGES) + 1
    );
}

#[test]
fn evicts_to_memory_limit_and_retains_cached_titles() {
    let mut catalog = Catalog::new(20_000);
    let cached = UnitId::from_name("/0/s1.ts");
    for n in 0..500 {
        catalog.insert_title(build_vod_title(&format!("/{n}/v.m3u8"), 1, 10), |id| id == cached);
    }
    assert!(catalog.memory_bytes <= 20_000 && catalog.get_opening(cached).is_some());
    assert_eq!(catalog.objects.len(), 2 * catalog.titles.len());
    assert_eq!(catalog.eviction_queue.len(), catalog.titles.len());
}

#[test]
fn reserves_capacity_for_new_titles_up_to_max_limit() {
    let mut catalog = Catalog::new(20_000);
    let id = |n: usize| UnitId::from_name(&format!("/{n}/s1.ts"));
    for n in 0..500usize {
        // Treat a title as cached only after two more titles have been inserted.
        let is_cached = |unit| (0..n.saturating_sub(2)).any(|earlier| id(earlier) == unit);
        catalog.insert_title(build_vod_title(&format!("/{n}/v.m3u8"), 1, 10), is_cached);
        assert!(catalog.memory_bytes <= MAX_LIMIT_MULTIPLIER * 20_000);
        let first_known = if n < 40 { 0 } else { n };
        assert!((first_known..=n).all(|n| catalog.get_opening(id(n)).is_some()), "{n}");
    }
}

#[test]
fn counts_playlist_variables_toward_memory_limit() {
    let value = "x".repeat(30_000);
    let text = format!(
        "#EXT-X-DEFINE:NAME=\"v\",VALUE=\"{value}\"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nv.m3u8"
    );
    let mut catalog = Catalog::new(100_000);
    for n in 0..20 {
        catalog.insert_title(parse_title(&format!("/{n}/all.m3u8"), &text, 10).unwrap(), |_| false);
    }
    assert_eq!(catalog.titles.len(), 3);
}

/// The segments' `not_before` after `fetches`, each a name, first sequence number and fetch time.
fn compute_not_before(fetches: &[(&str, u64, u64)]) -> u64 {
    let mut catalog = Catalog::new(1 << 20);
    for (name, first, fetched_at) in fetches {
        let text = format!("#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:{first}\n#EXTINF:2,\ns{first}.ts\n");
        catalog.insert_title(parse_title(name, &text, *fetched_at).unwrap(), |_| false);
    }
    classify_target(&catalog, "/s1.ts").not_before
}

#[test]
fn detects_restart_when_sequence_lags_wall_clock() {
    assert_eq!(compute_not_before(&[("/a.m3u8", 5, 1000), ("/a.m3u8", 35, 61_000)]), 0);
    assert_eq!(compute_not_before(&[("/a.m3u8", 5, 1000), ("/a.m3u8", 6, 61_000)]), 61_000);
}

#[test]
fn ignores_outdated_live_playlist_in_restart_detection() {
    assert_eq!(compute_not_before(&[("/a.m3u8?_HLS_msn=6", 6, 2000), ("/a.m3u8", 5, 1500)]), 0);
}

#[test]
fn detects_restart_across_queries_and_separates_distinct_streams() {
    assert_eq!(compute_not_before(&[("/a.m3u8?v=1", 9, 1000), ("/a.m3u8?v=2", 0, 2000)]), 2000);
    let streams = |n: u64| [("/a.m3u8?s=1", 90 + n, 2000 * n), ("/a.m3u8?s=2", n, 2000 * n + 1)];
    assert_eq!(compute_not_before(&Vec::from_iter((1..20).flat_map(streams))), 2001);
}
