//! Playback sessions: caching of later segments, counting of starts, and read-ahead.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    reads_ahead_exactly_one_segment,
    reads_ahead_byte_ranges_of_single_file,
    skips_read_ahead_on_random_seeks,
);

const SEGMENT_BYTES: u64 = 60_000;

/// Returns a setup with disk capacity for about `segments` segments, no memory and no prefetch.
fn build_small_setup(origin: &Origin, segments: u64) -> Setup {
    let setup =
        Setup::new(&origin.url()).capacity(segments * (SEGMENT_BYTES + 8192)).fixed_delays();
    setup.set("memory", 0).set("prefetch.enabled", false)
}

/// Plays the segments `numbers` of `title` as one playback session.
fn play_segments(node: &Node, title: &Title, numbers: impl IntoIterator<Item = u64>) {
    node.get(&title.id()).assert_status(200);
    node.await_fills();
    for (path, body) in [0].into_iter().chain(numbers).map(|number| title.segment(number)) {
        node.get(&path).assert_full_body(&body);
        node.await_fills();
    }
}

#[test]
fn evicts_unpopular_openings_for_popular_later_segments() {
    let origin = Origin::start();
    let nodes = Cluster::start(3, &build_small_setup(&origin, 14));
    let (popular, others) = (
        Title::new("/hit", SEGMENT_BYTES).publish(&origin),
        Title::publish_catalog(&origin, 32, SEGMENT_BYTES),
    );

    for (index, other) in others.iter().enumerate() {
        play_segments(&nodes[index % 3], other, 1..=6);
        play_segments(&nodes[index % 3], &popular, 1..=6);
        play_segments(&nodes[(index + 1) % 3], &popular, 1..=6);
    }

    for number in 4..=6 {
        let fetch_count = origin.get_exchanges(&popular.segment(number).0).len();
        assert!(
            fetch_count <= 2,
            "segment {number} was fetched {fetch_count} times for 64 sessions"
        );
    }
    assert!(nodes.sum_metric("closer_later_bytes_held") >= 3.0 * SEGMENT_BYTES as f64);
}

#[test]
fn retains_popular_segments_during_scan_after_restart() {
    let origin = Origin::start();
    let node = build_small_setup(&origin, 16).start();
    let popular = Title::new("/hit", SEGMENT_BYTES).publish(&origin);
    (0..30).for_each(|_| play_segments(&node, &popular, 1..=6));
    node.stop();
    node.start();

    Title::publish_catalog(&origin, 20, SEGMENT_BYTES)
        .iter()
        .for_each(|title| play_segments(&node, title, 1..=6));

    play_segments(&node, &popular, 1..=6);
    (1..=6).for_each(|number| origin.assert_request_count(&popular.segment(number).0, 1));
}

#[test]
fn retains_popular_seek_target() {
    let origin = Origin::start();
    let node = build_small_setup(&origin, 16).start();
    let lecture = Title::new("/lecture", SEGMENT_BYTES).with_segment_count(200).publish(&origin);

    for other in Title::publish_catalog(&origin, 20, SEGMENT_BYTES) {
        (0..2).for_each(|_| play_segments(&node, &lecture, [150]));
        play_segments(&node, &other, 1..=6);
    }

    assert!(origin.get_exchanges(&lecture.segment(150).0).len() <= 2);
}

#[test]
fn paper_policy_never_holds_later_segments() {
    let origin = Origin::start();
    let node = build_small_setup(&origin, 16).set("policy", "paper").start();
    let title = Title::new("/film", SEGMENT_BYTES).publish(&origin);

    (0..3).for_each(|_| play_segments(&node, &title, 1..=6));

    assert_eq!(node.get_metric("closer_later_bytes_held"), 0.0);
    origin.assert_request_count(&title.segment(6).0, 1);
}

#[test]
fn counts_one_start_per_session_across_tracks_and_positions() {
    let edge = Topology::start(RequestRoute::OneNode);
    let format_track = |kind: &str| {
        format!(
            r#"<AdaptationSet contentType="{kind}" mimeType="{kind}/mp4">
                 <SegmentTemplate media="{kind}-$Number$.m4s" duration="4"/>
                 <Representation id="{kind}" bandwidth="10000"/></AdaptationSet>"#
        )
    };
    let manifest = format!(
        r#"<MPD type="static" mediaPresentationDuration="PT400S"><Period>{}{}</Period></MPD>"#,
        format_track("video"),
        format_track("audio")
    );
    edge.origin.serve_all_paths(5000);
    edge.origin.set_reply("/film.mpd", Reply::ok(&Body::from_bytes(manifest)));
    edge.get("/film.mpd").assert_status(200);
    edge.await_metric("closer_manifests_total{result=read}", 1);
    let play = |numbers: std::ops::Range<u32>| {
        for path in numbers.flat_map(|n| [format!("/audio-{n}.m4s"), format!("/video-{n}.m4s")]) {
            edge.get(&path).assert_status(200);
        }
    };

    play(1..6);
    play(60..63);
    play(1..3);

    edge.await_metric("closer_viewing_start_seconds_count{source=origin}", 2);
    edge.await_metric("closer_viewing_start_seconds_count{source=store}", 1);
    assert_eq!(edge.get_metric("closer_views_total"), 4.0, "views still count unit starts");
    let placement: serde_json::Value =
        serde_json::from_str(&edge.get("/admin/placement?summary=true").text()).unwrap();
    assert_eq!(placement["summary"]["traffic"]["starts"]["origin"], 2, "{placement}");
}

fn reads_ahead_exactly_one_segment(route: RequestRoute) {
    let edge = Topology::start(route);
    let title = Title::new("/film", SEGMENT_BYTES).with_segment_count(30).publish(&edge.origin);
    let count_sent_bytes = |number| edge.origin.count_bytes_sent(&title.segment(number).0);
    play_segments(&edge, &title, 1..=4);

    for number in 5..10 {
        wait_until("the next segment is read ahead", || count_sent_bytes(number) == SEGMENT_BYTES);
        let (path, body) = title.segment(number);
        edge.get(&path).assert_full_body(&body);
        edge.origin.assert_request_count(&path, 1);
    }

    wait_until("segment 10 is read ahead", || count_sent_bytes(10) == SEGMENT_BYTES);
    assert_eq!(wait_for_stable_value(|| count_sent_bytes(11)), 0);
    edge.await_metric("closer_read_ahead_bytes_total{outcome=used}", 5 * SEGMENT_BYTES);

    // Cached segments trigger no read-ahead.
    play_segments(&edge, &title, 1..=9);
    assert_eq!(wait_for_stable_value(|| count_sent_bytes(11)), 0);
}

fn reads_ahead_byte_ranges_of_single_file(route: RequestRoute) {
    let edge = Topology::start(route);
    let file = edge.origin.add_file("/film.ts", 30 * SEGMENT_BYTES);
    let format_entry = |n| {
        format!("#EXTINF:4,\n#EXT-X-BYTERANGE:{SEGMENT_BYTES}@{}\nfilm.ts\n", n * SEGMENT_BYTES)
    };
    let entries: String = (0..30).map(format_entry).collect();
    let playlist = format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{entries}#EXT-X-ENDLIST\n");
    edge.origin.set_reply("/film.m3u8", Reply::ok(&Body::from_bytes(playlist)));
    edge.get("/film.m3u8").assert_status(200);
    edge.await_metric("closer_manifests_total{result=read}", 1);
    let segment = |n: u64| get("/film.ts").range(n * SEGMENT_BYTES, (n + 1) * SEGMENT_BYTES - 1);

    for n in 0..8 {
        edge.send(&segment(n)).assert_range(&file, n * SEGMENT_BYTES, (n + 1) * SEGMENT_BYTES - 1);
        let next = segment(n + 1).header("Cache-Control", "only-if-cached");
        if n >= 3 {
            let count_sent_bytes = || edge.origin.count_bytes_sent("/film.ts");
            wait_until("the next range is read ahead", || {
                count_sent_bytes() >= (n + 2) * SEGMENT_BYTES
            });
            edge.nodes.await_fills();
        }
        if n == 7 {
            edge.send(&next).assert_status(206);
        }
    }

    assert!(
        wait_for_stable_value(|| edge.origin.count_bytes_sent("/film.ts")) < 12 * SEGMENT_BYTES
    );
    assert!(edge.home().get_metric("closer_later_bytes_held") >= 5.0 * SEGMENT_BYTES as f64);
}

fn skips_read_ahead_on_random_seeks(route: RequestRoute) {
    let edge = Topology::start(route);
    let title = Title::new("/film", SEGMENT_BYTES).with_segment_count(60).publish(&edge.origin);
    let numbers = [40, 9, 57, 20, 24, 5, 33, 31];

    play_segments(&edge, &title, numbers);

    edge.nodes.await_fills();
    numbers
        .iter()
        .for_each(|number| edge.origin.assert_request_count(&title.segment(number + 1).0, 0));
}

#[test]
fn skips_read_ahead_when_disabled() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.set("prefetch.read_ahead", false)
    });
    let title = Title::new("/film", SEGMENT_BYTES).publish(&edge.origin);

    play_segments(&edge, &title, 1..=5);

    assert_eq!(wait_for_stable_value(|| edge.origin.count_bytes_sent(&title.segment(6).0)), 0);
}
