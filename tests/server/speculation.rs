//! Speculative origin requests: sent only if they have no side effect and are likely to be used.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    forwards_each_ad_request_to_origin_exactly_once,
    skips_prefetch_for_ad_only_playlist,
    skips_prefetch_for_private_playlist,
    prefetches_content_before_and_after_ad,
    skips_prefetch_for_ad_period_with_content_url_pattern,
    skips_prefetch_for_ad_between_discontinuities,
    excludes_ads_from_planned_opening_fetch,
    skips_index_probe_for_ad_period,
    defers_index_probe_of_private_manifest_until_file_request,
    fetches_init_and_first_segment_in_parallel_on_cold_start,
    resolves_hint_with_missing_query,
    resolves_hint_with_extra_parent_segment,
    ignores_hint_for_unlisted_segment,
    restricts_hints_to_same_url_pattern_without_manifest,
    stops_prefetching_failed_or_unused_hints_without_manifest,
    stops_background_revalidation_without_demand,
    does_not_block_unrelated_miss_on_background_manifest_fetch,
);

const SEGMENT_BYTES: u64 = 9000;

/// Returns typical ad server replies to an impression beacon.
fn build_beacon_replies() -> [Reply; 5] {
    [
        Reply::with_status(302).header("Location", "/creative.ts").cache_control("no-store"),
        Reply::ok(&Body::from_seed("ad", SEGMENT_BYTES)).cache_control("no-store"),
        Reply::with_status(204),
        Reply::with_status(404),
        Reply::with_status(500),
    ]
}

/// Returns an on-demand playlist of 4 s segments. An entry that begins with `#` is a tag.
fn build_playlist(entries: &[impl AsRef<str>]) -> Reply {
    let format_entry = |entry: &str| match entry.starts_with('#') {
        true => format!("{entry}\n"),
        false => format!("#EXTINF:4,\n{entry}\n"),
    };
    let lines: String = entries.iter().map(|entry| format_entry(entry.as_ref())).collect();
    Reply::ok(&Body::from_bytes(format!(
        "#EXTM3U\n#EXT-X-TARGETDURATION:4\n{lines}#EXT-X-ENDLIST\n"
    )))
}

fn list_paths(prefix: &str, numbers: RangeInclusive<u32>, suffix: &str) -> Vec<String> {
    numbers.map(|number| format!("{prefix}{number}{suffix}")).collect()
}

fn build_hinted_request(target: &str, next: &str) -> Request {
    get(target).header("CMCD-Request", format!("nor=\"{next}\""))
}

fn load_manifest(edge: &Topology, path: &str) {
    edge.get(path).assert_status(200);
    edge.nodes.await_fills();
}

/// Requests each of `paths` in order, with a CMCD `nor` hint for the next path if `sends_hints`.
fn play_segments(edge: &Topology, paths: &[String], sends_hints: bool) {
    for (index, path) in paths.iter().enumerate() {
        let next = paths.get(index + 1).filter(|_| sends_hints);
        edge.send(&next.map_or_else(|| get(path), |next| build_hinted_request(path, next)));
        edge.nodes.await_fills();
    }
}

fn wait_until_origin_is_idle(edge: &Topology) {
    wait_for_stable_value(|| edge.origin.get_log().len());
}

fn wait_for_prefetch(edge: &Topology, path: &str) {
    wait_until(&format!("{path} is prefetched"), || !edge.origin.get_exchanges(path).is_empty());
}

fn forwards_each_ad_request_to_origin_exactly_once(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.serve_all_paths(SEGMENT_BYTES);
    let mut expected_counts = Vec::new();
    for (index, beacon) in build_beacon_replies().into_iter().enumerate() {
        for (kind, cache_control) in [("shared", "max-age=600"), ("session", "no-store")] {
            let directory = format!("/{kind}-{index}");
            let pre_roll = list_paths(&format!("{directory}/ads/"), 1..=3, ".ts");
            let mid_roll = list_paths(&format!("{directory}/ad-"), 1..=2, ".ts");
            let content = list_paths(&format!("{directory}/seg-"), 1..=6, ".ts");
            let paths = [&pre_roll, &content[..3], &mid_roll, &content[3..]].concat();
            let playlist_path = format!("{directory}/main.m3u8");
            edge.origin
                .set_reply(&playlist_path, build_playlist(&paths).cache_control(cache_control));
            for path in pre_roll.into_iter().chain(mid_roll) {
                edge.origin.set_reply(&path, beacon.clone());
                expected_counts.push((path, 2));
            }
            for sends_hints in [index % 2 == 0, index % 2 == 1] {
                load_manifest(&edge, &playlist_path);
                play_segments(&edge, &paths, sends_hints);
            }
        }
    }
    edge.nodes.replan();

    wait_until_origin_is_idle(&edge);
    expected_counts.iter().for_each(|(path, count)| edge.origin.assert_request_count(path, *count));
}

fn skips_prefetch_for_ad_only_playlist(route: RequestRoute) {
    let edge = Topology::start(route);
    for (index, beacon) in build_beacon_replies().into_iter().enumerate() {
        edge.origin.set_reply("*", beacon);
        let init = format!("/ad-{index}/init.mp4");
        let segments = list_paths(&format!("/ad-{index}/"), 1..=5, ".m4s");
        let entries = [&[format!("#EXT-X-MAP:URI=\"{init}\"")], &segments[..]].concat();
        let playlist_path = format!("/ad-{index}/main.m3u8");
        edge.origin.set_reply(&playlist_path, build_playlist(&entries));

        let paths = [&[init], &segments[..]].concat();
        load_manifest(&edge, &playlist_path);
        play_segments(&edge, &paths, true);

        wait_until_origin_is_idle(&edge);
        paths.iter().for_each(|path| edge.origin.assert_request_count(path, 1));
    }
}

fn skips_prefetch_for_private_playlist(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.serve_all_paths(SEGMENT_BYTES);
    let paths = list_paths("/film/", 1..=8, ".ts");
    edge.origin.set_reply("/film/main.m3u8", build_playlist(&paths).cache_control("private"));
    load_manifest(&edge, "/film/main.m3u8");

    for (path, next) in paths.iter().zip(&paths[1..]) {
        edge.origin.assert_request_count(path, 0);
        edge.send(&build_hinted_request(path, next)).assert_status(200);
        edge.nodes.await_fills();
    }

    wait_until_origin_is_idle(&edge);
    edge.origin.assert_request_count("/film/8.ts", 0);
    edge.origin.assert_request_count("/film/main.m3u8", 1);
}

fn prefetches_content_before_and_after_ad(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.serve_all_paths(SEGMENT_BYTES);
    let [beacon, ..] = build_beacon_replies();
    edge.origin.set_reply("/ads/1.ts", beacon);
    let mut paths = list_paths("/film/", 1..=9, ".ts");
    paths.insert(5, "/ads/1.ts".to_owned());
    edge.origin.set_reply("/film/main.m3u8", build_playlist(&paths));
    load_manifest(&edge, "/film/main.m3u8");

    play_segments(&edge, &paths[..1], false);
    wait_for_prefetch(&edge, "/film/3.ts");
    play_segments(&edge, &paths[1..7], false);
    wait_for_prefetch(&edge, "/film/7.ts");

    wait_until_origin_is_idle(&edge);
    edge.origin.assert_request_count("/ads/1.ts", 1);
}

/// Plays `/film/1.m4s` to `/film/9.m4s` of `manifest`, in which numbers 2 and 6 are ads.
fn assert_ads_requested_once(route: RequestRoute, manifest_path: &str, manifest: Reply) {
    let edge = Topology::start(route);
    edge.origin.serve_all_paths(SEGMENT_BYTES);
    edge.origin.set_reply(manifest_path, manifest);
    let ([beacon, ..], ads) = (build_beacon_replies(), ["/film/2.m4s", "/film/6.m4s"]);
    ads.iter().for_each(|path| edge.origin.set_reply(path, beacon.clone()));
    load_manifest(&edge, manifest_path);

    play_segments(&edge, &list_paths("/film/", 1..=7, ".m4s"), true);

    wait_for_prefetch(&edge, "/film/8.m4s");
    wait_until_origin_is_idle(&edge);
    ads.iter().for_each(|path| edge.origin.assert_request_count(path, 1));
}

fn skips_prefetch_for_ad_period_with_content_url_pattern(route: RequestRoute) {
    let format_period = |(first_number, segment_count): (u32, u32)| {
        format!(
            r#"<Period duration="PT{}S"><AdaptationSet contentType="video" mimeType="video/mp4">
                 <SegmentTemplate media="$Number$.m4s" duration="4" startNumber="{first_number}"/>
                 <Representation id="video" bandwidth="100000"/></AdaptationSet></Period>"#,
            4 * segment_count
        )
    };
    let periods = [(1, 1), (2, 1), (3, 3), (6, 1), (7, 3)].map(format_period).concat();
    let manifest = Reply::ok(&Body::from_bytes(format!("<MPD type=\"static\">{periods}</MPD>")));
    assert_ads_requested_once(route, "/film/main.mpd", manifest);
}

fn skips_prefetch_for_ad_between_discontinuities(route: RequestRoute) {
    let mut entries = list_paths("/film/", 1..=9, ".m4s");
    for index in [6, 5, 2, 1] {
        entries.insert(index, "#EXT-X-DISCONTINUITY".to_owned());
    }
    assert_ads_requested_once(route, "/film/main.m3u8", build_playlist(&entries));
}

fn excludes_ads_from_planned_opening_fetch(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.serve_all_paths(SEGMENT_BYTES);
    let [beacon, ..] = build_beacon_replies();
    edge.origin.set_reply("/ads/1.ts", beacon);
    let paths = ["/film/1.ts", "/ads/1.ts", "/film/2.ts", "/film/3.ts"];
    edge.origin.set_reply("/film/main.m3u8", build_playlist(&paths));
    for _viewer in 0..3 {
        load_manifest(&edge, "/film/main.m3u8");
        edge.get("/film/1.ts").assert_status(200);
    }

    (0..3).for_each(|_| edge.nodes.replan());

    wait_until_origin_is_idle(&edge);
    edge.origin.assert_request_count("/ads/1.ts", 0);
    assert_eq!(edge.get_placement().count_copies("/film/main.m3u8"), edge.nodes.len());
}

/// Returns a period whose only rendition is the file `url`, with no `indexRange`.
fn build_period(url: &str) -> String {
    format!(
        r#"<Period duration="PT30S"><AdaptationSet contentType="video" mimeType="video/mp4">
             <Representation id="video" bandwidth="100000"><BaseURL>{url}</BaseURL></Representation>
           </AdaptationSet></Period>"#
    )
}

fn skips_index_probe_for_ad_period(route: RequestRoute) {
    let edge = Topology::start(route);
    let [beacon, ..] = build_beacon_replies();
    edge.origin.set_reply("/ads/a.mp4", beacon);
    let periods = ["/ads/a.mp4", "/film/a.mp4"].map(build_period).concat();
    edge.origin.set_reply(
        "/a.mpd",
        Reply::ok(&Body::from_bytes(format!("<MPD type=\"static\">{periods}</MPD>"))),
    );

    load_manifest(&edge, "/a.mpd");
    edge.get("/ads/a.mp4").assert_status(302);

    wait_until_origin_is_idle(&edge);
    edge.origin.assert_request_count("/ads/a.mp4", 1);
}

fn defers_index_probe_of_private_manifest_until_file_request(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.add_file("/film/a.mp4", MIB);
    let manifest =
        Body::from_bytes(format!("<MPD type=\"static\">{}</MPD>", build_period("/film/a.mp4")));
    edge.origin.set_reply("/a.mpd", Reply::ok(&manifest).cache_control("no-store"));
    load_manifest(&edge, "/a.mpd");
    wait_until_origin_is_idle(&edge);
    edge.origin.assert_request_count("/film/a.mp4", 0);

    edge.send(&get("/film/a.mp4").range(MIB - 100, MIB - 1)).assert_status(206);

    let is_probe = |exchange: &LoggedExchange| exchange.byte_range.start == 0;
    wait_until("the file is probed", || {
        edge.origin.get_exchanges("/film/a.mp4").iter().any(is_probe)
    });
    wait_until_origin_is_idle(&edge);
    edge.origin.assert_request_count("/a.mpd", 1);
}

fn fetches_init_and_first_segment_in_parallel_on_cold_start(route: RequestRoute) {
    let (edge, init_barrier) = (Topology::start(route), OriginBarrier::default());
    Title::new("/earlier", SEGMENT_BYTES).publish(&edge.origin).start_playback(&mut edge.connect());
    let title = Title::new("/film", SEGMENT_BYTES).publish(&edge.origin);
    let (init_path, init) = title.segment(0);
    edge.origin.set_reply(&init_path, Reply::ok(&init).blocked_by(&init_barrier));
    load_manifest(&edge, &title.id());

    let mut viewer = edge.write_request(&get(&init_path));

    wait_for_prefetch(&edge, &title.segment(1).0);
    init_barrier.open();
    viewer.receive("GET").unwrap().assert_full_body(&init);
}

/// Plays segments 5 to 8 of a listed title, with `format_hint(number)` as the hint at `number`.
fn assert_hints_resolve(route: RequestRoute, query: &str, format_hint: fn(u32) -> String) {
    let edge = Topology::start_with(route, |setup| setup.set("prefetch.read_ahead", false));
    let targets = list_paths("/film/hd/", 1..=9, &format!(".m4s{query}"));
    list_paths("/film/hd/", 1..=9, ".m4s")
        .iter()
        .for_each(|path| _ = edge.origin.add_file(path, SEGMENT_BYTES));
    edge.origin.set_reply("/film/main.m3u8", build_playlist(&targets));
    load_manifest(&edge, "/film/main.m3u8");
    edge.origin.take_log();

    for number in 5..=8 {
        let request = build_hinted_request(&targets[number as usize - 1], &format_hint(number + 1));
        edge.send(&request).assert_status(200);
        wait_for_prefetch(&edge, &format!("/film/hd/{}.m4s", number + 1));
    }

    wait_until_origin_is_idle(&edge);
    let fetched = edge.origin.get_log().into_iter().map(|exchange| exchange.request.target);
    assert_eq!(Vec::from_iter(fetched), targets[4..]);
}

fn resolves_hint_with_missing_query(route: RequestRoute) {
    assert_hints_resolve(route, "?m=17", |number| format!("{number}.m4s"));
}

fn resolves_hint_with_extra_parent_segment(route: RequestRoute) {
    assert_hints_resolve(route, "", |number| format!("..%2F{number}.m4s"));
}

fn ignores_hint_for_unlisted_segment(route: RequestRoute) {
    let edge = Topology::start(route);
    let title = Title::new("/film", SEGMENT_BYTES).publish(&edge.origin);
    load_manifest(&edge, &title.id());
    edge.origin.take_log();

    for hint in ["7.m4s", "other.m4s", "/elsewhere/6.m4s"] {
        edge.send(&build_hinted_request("/film/5.m4s", hint)).assert_status(200);
    }

    wait_until_origin_is_idle(&edge);
    assert_eq!(edge.origin.get_log().len(), 1, "{:?}", edge.origin.get_log());
}

fn restricts_hints_to_same_url_pattern_without_manifest(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.serve_all_paths(SEGMENT_BYTES);
    let dropped =
        [("/a/1.m4s?m=17", "2.m4s"), ("/b/1.m4s", "/ads/2.m4s"), ("/c/1.m4s", "ad-2.m4s")];
    for (target, hint) in dropped.into_iter().chain([("/d/1.m4s", "..%2F2.m4s")]) {
        edge.send(&build_hinted_request(target, hint)).assert_status(200);
    }

    wait_for_prefetch(&edge, "/d/2.m4s");
    wait_until_origin_is_idle(&edge);
    assert_eq!(edge.origin.get_log().len(), 5, "{:?}", edge.origin.get_log());
}

fn stops_prefetching_failed_or_unused_hints_without_manifest(route: RequestRoute) {
    let edge = Topology::start(route);
    for (directory, reply, max_count) in [
        ("/missing", Reply::with_status(404), 2),
        ("/unused", Reply::ok(&Body::from_seed("unused", SEGMENT_BYTES)), 8),
    ] {
        edge.origin.take_log();
        edge.origin.set_reply("*", reply);
        for number in 1..=20 {
            let path = format!("{directory}/{number}.m4s");
            edge.origin.add_file(&path, SEGMENT_BYTES);
            edge.send(&build_hinted_request(&path, &format!("{}.m4s", number + 100)))
                .assert_status(200);
            if number == 1 {
                wait_for_prefetch(&edge, &format!("{directory}/101.m4s"));
                wait_until_origin_is_idle(&edge);
            }
        }

        wait_until_origin_is_idle(&edge);
        let followed_count = edge.origin.get_log().len() - 20;
        assert!(followed_count <= max_count, "{followed_count} hints followed in {directory}");
    }
}

fn stops_background_revalidation_without_demand(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.flag("--window", "1s"));
    let title = Title::new("/film", SEGMENT_BYTES)
        .publish_with_hook(&edge.origin, |reply| reply.cache_control("max-age=2"));
    let (first_media, last_in_opening) = (title.segment(1).0, title.segment(3).0);
    let count_revalidations = || {
        edge.origin
            .get_exchanges(&last_in_opening)
            .iter()
            .filter(|exchange| exchange.status == 304)
            .count()
    };
    (0..3).for_each(|_| _ = title.start_playback(&mut edge.connect()));

    // A range request at offset 100 keeps the title in demand without starting a prefetch.
    let revalidate_under_demand = |count: usize| {
        let expected_count = count_revalidations() + count;
        wait_until("the opening is revalidated in the background", || {
            edge.send(&get(&first_media).range(100, 199)).assert_status(206);
            count_revalidations() >= expected_count
        });
    };
    revalidate_under_demand(4);

    // Wait 5 s: two TTLs of 2 s, plus 1 s for an in-flight request.
    sleep_until(Instant::now() + Duration::from_secs(5));
    edge.origin.take_log();
    sleep_until(Instant::now() + Duration::from_secs(3));
    edge.origin.assert_no_requests();
    revalidate_under_demand(1);
}

fn does_not_block_unrelated_miss_on_background_manifest_fetch(route: RequestRoute) {
    let (edge, manifest_barrier) = (Topology::start(route), OriginBarrier::default());
    let title = Title::new("/film", 9000).publish(&edge.origin);
    let (manifest_path, manifest) = title.manifest();
    let manifest_reply = Reply::ok(&manifest).cache_control("no-cache");
    edge.origin.set_reply(&manifest_path, manifest_reply.clone());
    edge.origin.serve_all_paths(100);
    title.start_playback(&mut edge.connect());
    edge.nodes.replan();
    // A restart loses the segment index, so the next segment request rereads the manifest.
    edge.stop();
    edge.nodes[0].start();
    edge.nodes.await_membership();
    edge.origin.set_reply(&manifest_path, manifest_reply.blocked_by(&manifest_barrier));
    edge.get(&title.segment(5).0).assert_status(200);
    manifest_barrier.await_arrivals(1);

    let time_miss = |index: u32| {
        let start = Instant::now();
        edge.get(&format!("/unrelated-{index}.bin")).assert_status(200);
        start.elapsed()
    };
    // A miss blocked on the manifest takes 100 ms. CPU load only adds latency, so use the minimum.
    let fastest = (0..20).map(time_miss).min().unwrap();
    manifest_barrier.open();
    assert!(fastest < Duration::from_millis(90), "the fastest miss took {fastest:?}");
}
