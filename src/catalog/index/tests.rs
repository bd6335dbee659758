use std::fmt::Write;

use proptest::prelude::*;

use super::series::PeriodicSeries;
use super::*;
use crate::catalog::tests::{classify_target, parse_title};
use crate::catalog::{Catalog, FULL_SPAN, Opening, OpeningPart, PartRole, Title, TitleKind};
use crate::http::{Key, RANGE_ALIGNMENT_BYTES};

fn build_catalog(titles: &[(&str, &str)]) -> Catalog {
    let mut catalog = Catalog::new(1 << 30);
    for (name, text) in titles {
        catalog.insert_title(parse_title(name, text, 1).unwrap(), |_| false);
    }
    catalog
}

/// Serializes and deserializes `title`, as a sibling's announcement or a restart does.
fn round_trip_title(title: &Title) -> Title {
    postcard::from_bytes(&postcard::to_vec(title).unwrap()).unwrap()
}

fn locate_by_name(catalog: &Catalog, name: &str, offset: u64) -> Option<Segment> {
    catalog.locate_segment(&name.into(), Key::from_name(name), offset)
}

/// The segment's position, the rendition's segment count and the opening's segment count.
fn locate_position(catalog: &Catalog, name: &str, offset: u64) -> Option<(u32, u32, u32)> {
    let SegmentPosition { position, length, opening, .. } =
        locate_by_name(catalog, name, offset)?.position;
    Some((position, length, opening))
}

fn lacks_index(catalog: &Catalog, name: &str) -> bool {
    classify_target(catalog, name).lacks_index
}

/// Every segment of `rendition`. Asserts that a lookup of its first and last byte returns it.
fn list_verified_segments(catalog: &Catalog, rendition: UnitId) -> Vec<Segment> {
    let all = Vec::from_iter((0..).map_while(|position| catalog.get_segment(rendition, position)));
    for segment in &all {
        for offset in [segment.span.start, segment.span.end - 1] {
            assert_eq!(locate_by_name(catalog, &segment.name, offset).as_ref(), Some(segment));
        }
    }
    all
}

fn list_first_rendition(catalog: &Catalog, title: &str) -> Vec<Segment> {
    list_verified_segments(catalog, catalog.build_ladder(Key::from_name(title))[0].rendition)
}

/// Builds a VOD playlist with a 4 s `EXTINF` tag before each of `entries`.
fn build_playlist(entries: impl IntoIterator<Item = String>) -> String {
    let mut text = "#EXTM3U\n#EXT-X-PLAYLIST-TYPE:VOD\n".to_owned();
    entries.into_iter().for_each(|entry| writeln!(text, "#EXTINF:4,\n{entry}").unwrap());
    text
}

fn build_numbered_playlist(prefix: &str, count: u32) -> String {
    build_playlist((0..count).map(|n| format!("{prefix}{n}.ts")))
}

fn build_hashed_playlist(count: u32) -> String {
    build_playlist((0..count).map(|n| format!("{:x}.ts", Key::from_name(&n.to_string()).0)))
}

fn build_mpd(seconds: u32, periods: &str) -> String {
    format!(r#"<MPD mediaPresentationDuration="PT{seconds}S">{periods}</MPD>"#)
}

fn build_period(attributes: &str, media: &str, renditions: &[(&str, u64)]) -> String {
    let items = renditions.iter().map(|(id, bits)| {
        let kind = if id.starts_with('a') { "audio" } else { "video" };
        format!(r#"<Representation id="{id}" bandwidth="{bits}" mimeType="{kind}/mp4"/>"#)
    });
    format!(
        r#"<Period {attributes}><AdaptationSet><SegmentTemplate duration="4" media="{media}"
        initialization="$RepresentationID$/init.mp4"/>{}</AdaptationSet></Period>"#,
        items.collect::<String>()
    )
}

#[test]
fn locates_template_segments_by_name() {
    let ladder = [("hi", 4_000_000), ("lo", 1_000_000), ("a", 64_000)];
    let text =
        build_mpd(7198, &build_period("", "$RepresentationID$/$Number%03d$.m4s?token=x", &ladder));
    let catalog = build_catalog(&[("/t/m.mpd", &text)]);
    let found = locate_by_name(&catalog, "/t/hi/1000.m4s", 5).unwrap();
    let (title, rendition) = (UnitId::from_name("/t/m.mpd"), UnitId::from_name("/t/hi/001.m4s"));
    let segment_position = SegmentPosition {
        title,
        rendition,
        rank: 1,
        is_main: true,
        position: 999,
        length: 1800,
        opening: 3,
    };
    assert_eq!(
        (found.position, found.span, found.estimated_bytes),
        (segment_position, FULL_SPAN, 2_000_000)
    );
    assert!(!locate_by_name(&catalog, "/t/a/001.m4s", 0).unwrap().position.is_main);
    assert_eq!(list_verified_segments(&catalog, rendition).len(), 1800);
    for other in ["hi/init.mp4", "hi/1801.m4s", "hi/000.m4s", "hi/7.m4s", "hi/0007.m4s"] {
        assert_eq!(locate_by_name(&catalog, &format!("/t/{other}"), 0), None, "{other}");
    }
}

#[test]
fn indexes_periodic_timeline_in_constant_memory() {
    let steps = r#"<S d="192512" r="2"/><S d="190464"/>"#.repeat(450);
    let text = build_mpd(
        7200,
        &format!(
            r#"<Period><AdaptationSet><SegmentTemplate timescale="48000" media="$Time$.m4s">
            <SegmentTimeline>{steps}</SegmentTimeline></SegmentTemplate><Representation id="a"/>
            </AdaptationSet></Period>"#
        ),
    );
    let catalog = build_catalog(&[("/t/m.mpd", &text)]);
    assert_eq!(locate_position(&catalog, "/t/960512.m4s", 0), Some((5, 1800, 3)));
    assert_eq!(locate_position(&catalog, "/t/960513.m4s", 0), None);
    assert_eq!(list_first_rendition(&catalog, "/t/m.mpd").len(), 1800);
    assert!(catalog.get_title(Key::from_name("/t/m.mpd")).unwrap().index.estimate_memory() < 300);
}

#[test]
fn continues_positions_across_periods_with_different_ids() {
    let (main_ladder, ad_ladder) = ([("lo", 1000), ("hi", 4000)], [("big", 5000), ("small", 900)]);
    let periods = [
        build_period(r#"duration="PT20S""#, "1/$RepresentationID$-$Number$.m4s", &main_ladder),
        build_period(r#"duration="PT8S""#, "ad/$RepresentationID$-$Number%02x$.m4s", &ad_ladder),
        build_period("", "2/$RepresentationID$-$Number$.m4s", &main_ladder),
    ];
    let catalog = build_catalog(&[("/t/m.mpd", &build_mpd(40, &periods.concat()))]);
    let names =
        Vec::from_iter(list_first_rendition(&catalog, "/t/m.mpd").into_iter().map(|s| s.name));
    assert_eq!(names.len(), 10);
    assert_eq!(
        [4, 6, 7].map(|index| &*names[index]),
        ["/t/1/lo-5.m4s", "/t/ad/small-02.m4s", "/t/2/lo-1.m4s"]
    );
}

#[test]
fn ranks_unparsed_variants_by_multivariant_playlist() {
    let parent = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,URI=\"a.m3u8\"\n\
        #EXT-X-STREAM-INF:BANDWIDTH=3000000\nhi.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=800000\nlo.m3u8";
    let (video, audio) = (build_numbered_playlist("hi", 20), build_numbered_playlist("a", 20));
    let catalog =
        build_catalog(&[("/t/all.m3u8", parent), ("/t/hi.m3u8", &video), ("/t/a.m3u8", &audio)]);
    let ladder = catalog.build_ladder(Key::from_name("/t/all.m3u8"));
    assert_eq!(
        Vec::from_iter(ladder.iter().map(|entry| (entry.rendition, entry.track, entry.rank))),
        [
            ("/t/a0.ts", TrackKind::Audio, 0),
            ("/t/hi0.ts", TrackKind::Video, 1),
            ("/t/lo.m3u8", TrackKind::Video, 0)
        ]
        .map(|(name, track, rank)| (UnitId::from_name(name), track, rank))
    );
    let Segment { position, estimated_bytes, .. } =
        locate_by_name(&catalog, "/t/hi12.ts", 0).unwrap();
    assert_eq!(
        (position.title, position.rank, estimated_bytes),
        (UnitId::from_name("/t/all.m3u8"), 1, 1_500_000)
    );
    assert!(position.is_main && !locate_by_name(&catalog, "/t/a0.ts", 0).unwrap().position.is_main);
}

#[test]
fn locates_byte_range_segment_by_any_contained_offset() {
    let ranges = (0..50)
        .map(|n| format!("#EXT-X-BYTERANGE:{}{}\nall.mp4", 1000 + n * n, ["@700", ""][n.min(1)]));
    let catalog = build_catalog(&[("/t/v.m3u8", &build_playlist(ranges))]);
    assert_eq!(locate_position(&catalog, "/t/all.mp4", 699), None);
    assert_eq!(locate_position(&catalog, "/t/all.mp4", 1700), Some((1, 50, 3)));
    let last = list_first_rendition(&catalog, "/t/v.m3u8").pop().unwrap();
    assert_eq!(
        (last.estimated_bytes, locate_position(&catalog, "/t/all.mp4", last.span.end)),
        (3401, None)
    );
}

#[test]
fn index_memory_is_constant_for_numbered_and_linear_for_hashed_names() {
    let signed = build_playlist((0..1800).map(|n| format!("s{n}.ts?token={}", n * 7919 % 1000)));
    let catalog =
        build_catalog(&[("/a/v.m3u8", &signed), ("/b/v.m3u8", &build_hashed_playlist(1800))]);
    let weight = |name| catalog.get_title(Key::from_name(name)).unwrap().index.estimate_memory();
    assert!(weight("/a/v.m3u8") < 300 && weight("/b/v.m3u8") > 1800 * 16);
    assert_eq!(&*list_first_rendition(&catalog, "/a/v.m3u8")[1799].name, "/a/s1799.ts");
    assert_eq!(list_first_rendition(&catalog, "/b/v.m3u8").len(), 1800);
}

#[test]
fn drops_large_indexes_of_cached_titles_at_memory_limit() {
    let ranges = (0..2000).map(|n| format!("#EXT-X-BYTERANGE:{}\nall.ts", 1000 + n * n % 997));
    let (text, mut catalog) = (build_playlist(ranges), Catalog::new(50_000));
    for n in 0..20 {
        catalog.insert_title(parse_title(&format!("/{n}/v.m3u8"), &text, 1).unwrap(), |_| true);
    }
    assert!(catalog.memory_bytes <= 50_000 && catalog.titles.len() == 20);
    assert!(lacks_index(&catalog, "/0/all.ts"));
}

#[test]
fn stores_ten_thousand_titles_within_default_memory_limit() {
    let directory = "/library/films/title-00000";
    let ladder = Vec::from_iter(["0", "1", "2", "3", "4", "5", "6", "a"].map(|id| (id, 1000)));
    let dash =
        build_mpd(7200, &build_period("", "$RepresentationID$/segment-$Number%05d$.m4s", &ladder));
    let variant =
        |(id, _): &(&str, u64)| format!("#EXT-X-STREAM-INF:BANDWIDTH=1000\n{id}/media.m3u8\n");
    let parent = format!("#EXTM3U\n{}", String::from_iter(ladder.iter().map(variant)));
    let weight = |name: &str, text: &str| {
        build_catalog(&[(&format!("{directory}/{name}"), text)]).memory_bytes
    };
    let media = format!("{}#EXT-X-MAP:URI=\"init.mp4\"", build_numbered_playlist("segment-", 1800));
    // In production, an opening's parts also include its manifests and init data.
    let part = 176 + directory.len() + 16;
    let title_sizes = [
        weight("m.mpd", &dash) + 8 * part,
        weight("all.m3u8", &parent) + 8 * (weight("0/media.m3u8", &media) + 3 * part),
    ];
    let limit = 200_000 * crate::catalog::BYTES_PER_UNIT;
    assert!(title_sizes.iter().all(|weight| 10_000 * weight <= limit), "{title_sizes:?}");
}

#[test]
fn splits_file_at_aligned_offsets_and_opening_end() {
    let (name, length) = ("/film.mp4", 100_000_000);
    let part = |span, role| OpeningPart {
        length: Some(length),
        ..OpeningPart::new(name.into(), span, role, 0)
    };
    let parts = [
        part(0..32, PartRole::Header),
        part(99_700_000..length, PartRole::Header),
        part(32..2_500_000, PartRole::Media),
    ];
    let (id, key) = (UnitId::from_name(name), Key::from_name(name));
    let opening = Opening {
        id,
        name: name.into(),
        title: key,
        origin: 0,
        parts: Opening::merge_parts(parts),
        is_pending: false,
    };
    let mut file = Title::new(name.into(), TitleKind::File, 1, 1);
    file.openings.push(opening.into());
    let mut catalog = Catalog::new(1 << 20);
    catalog.insert_title(file.clone(), |_| false);
    let guessed = list_verified_segments(&catalog, id);
    assert!(lacks_index(&catalog, name));

    file.index_file(Some(Duration::from_secs(200)));
    catalog.insert_title(file.clone(), |_| false);
    catalog.insert_title(round_trip_title(&file), |_| false);
    let all = list_verified_segments(&catalog, id);
    assert!(
        all.iter().map(|s| (&s.span, s.position)).eq(guessed.iter().map(|s| (&s.span, s.position)))
    );
    assert!(
        all.iter()
            .all(|s| s.span.start % RANGE_ALIGNMENT_BYTES == 0 && s.estimated_bytes <= 1 << 20)
    );
    assert_eq!(
        (all[0].position.opening, all[2].span.end),
        (3, 2_500_000u64.next_multiple_of(RANGE_ALIGNMENT_BYTES))
    );
    assert_eq!(catalog.build_ladder(key)[0].bandwidth, 4_000_000);
    assert_eq!(
        (locate_position(&catalog, name, 99_700_000), lacks_index(&catalog, name)),
        (None, false)
    );
}

#[test]
fn preserves_index_on_announcement_and_updates_it_on_reparse() {
    let version = |count, version| {
        parse_title("/t/v.m3u8", build_numbered_playlist("s", count), version).unwrap()
    };
    let mut catalog = Catalog::new(1 << 20);
    let mut insert_and_locate = |title: Title| {
        catalog.insert_title(title, |_| false);
        let length = locate_position(&catalog, "/t/s5.ts", 0).map(|(_, length, _)| length);
        (length, lacks_index(&catalog, "/t/s5.ts"))
    };
    assert_eq!(insert_and_locate(round_trip_title(&version(10, 1))), (None, true));
    assert_eq!(insert_and_locate(version(10, 1)), (Some(10), false));
    assert_eq!(insert_and_locate(round_trip_title(&version(10, 1))), (Some(10), false));
    assert_eq!(insert_and_locate(round_trip_title(&version(30, 2))), (Some(10), true));
    assert_eq!(insert_and_locate(version(30, 2)), (Some(30), false));
    assert_eq!(insert_and_locate(version(4, 3)), (None, false));
}

#[test]
fn stops_reindexing_after_three_attempts() {
    let mut catalog = Catalog::new(1 << 20);
    let title = parse_title("/v.m3u8", build_numbered_playlist("s", 9), 1).unwrap();
    catalog.insert_title(round_trip_title(&title), |_| false);
    let attempts = (0..100).take_while(|_| lacks_index(&catalog, "/s5.ts"));
    assert_eq!(
        attempts.map(|_| catalog.record_reindex_attempt(Key::from_name("/v.m3u8"))).count(),
        3
    );
}

proptest! {
    #![proptest_config(crate::http::build_seeded_proptest_config())]

    #[test]
    fn periodic_series_round_trips_values(
        cycles in prop::collection::vec((prop::collection::vec(prop_oneof![1..9u64, 1..1u64 << 33], 1..6), 1..30usize), 1..5)
    ) {
        let steps = cycles.iter().flat_map(|(cycle, times)| cycle.repeat(*times));
        let values = Vec::from_iter(steps.scan(0, |sum, step| { *sum += step; Some(*sum) }));
        let mut rest = &values[..];
        while !rest.is_empty() {
            let (series, count) = PeriodicSeries::fit_prefix(rest);
            for (index, &value) in (0..).zip(&rest[..count]) {
                prop_assert_eq!((series.get(index), series.find_floor_index(value)), (value, Some(index)));
                prop_assert_eq!(series.find_floor_index(value - 1), index.checked_sub(1));
            }
            rest = &rest[count..];
        }
    }

    #[test]
    fn index_round_trips_arbitrary_segment_names_in_order(
        runs in prop::collection::vec(("[ab0]{0,2}", 0..120u32, 0..4usize, 1..12u32), 1..6)
    ) {
        let items = runs.iter().enumerate().flat_map(|(run, (prefix, first, width, count))| {
            (*first..first + count).map(move |n| format!("/t/{run}x{prefix}{n:0width$}.ts"))
        });
        let names = Vec::from_iter(items);
        let catalog = build_catalog(&[("/t/v.m3u8", &build_playlist(names.clone()))]);
        let found = list_first_rendition(&catalog, "/t/v.m3u8");
        prop_assert_eq!(Vec::from_iter(found.iter().map(|segment| segment.name.to_string())), names);
    }
}

/// Run with `TEST_DATA=DIRECTORY cargo test --lib every_manifest -- --ignored --nocapture`.
#[test]
#[ignore = "reads the manifests under TEST_DATA"]
fn locates_segments_of_every_manifest_in_directory() {
    let mut paths = vec![std::path::PathBuf::from(std::env::var("TEST_DATA").unwrap())];
    let (mut renditions, mut checked, mut repeated) = (0, 0, 0);
    while let Some(path) = paths.pop() {
        paths.extend(path.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path()));
        if !path.extension().is_some_and(|kind| kind == "mpd" || kind == "m3u8") {
            continue;
        }
        // Convert absolute URLs to local paths.
        let text = String::from_utf8_lossy(&std::fs::read(&path).unwrap()).into_owned();
        let text = text.replace("https://", "/").replace("http://", "/");
        let Some(mut title) = parse_title("/t/manifest", text, 1) else { continue };
        let mut catalog = Catalog::new(1 << 30);
        catalog.insert_title(title.clone(), |_| false);
        while let Some(Opening { id, name, parts, is_pending, .. }) =
            title.openings.pop().as_deref()
        {
            let all =
                Vec::from_iter((0..).map_while(|position| catalog.get_segment(*id, position)));
            let Some(first) = all.first() else {
                if !is_pending {
                    println!("not indexed: {} {name}", path.display());
                }
                continue;
            };
            let start = parts.iter().find(|part| part.view_offset.is_some()).unwrap();
            assert!(first.name == start.name && first.position.opening > 0, "{path:?} {name}");
            renditions += 1;
            for segment in &all {
                let found = locate_by_name(&catalog, &segment.name, segment.span.start);
                let found = found.unwrap_or_else(|| panic!("{path:?} {segment:?}"));
                // A manifest may list the same bytes twice.
                let has_byte =
                    found.name == segment.name && found.span.contains(&segment.span.start);
                assert!(has_byte, "{path:?} {segment:?}");
                checked += 1;
                repeated += usize::from(found.position != segment.position);
            }
        }
    }
    println!("{renditions} renditions, {checked} segments, of which {repeated} are listed twice");
    assert!(checked > 0);
}
