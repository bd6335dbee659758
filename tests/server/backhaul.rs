//! An origin link that is slower than a title's top rendition.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    paces_opening_and_sends_cmsd_on_slow_backhaul,
    skips_pacing_after_upswitch_from_aborted_paced_segment,
    excludes_live_streams_from_estimate_and_applies_no_limit,
    applies_no_limit_when_backhaul_sustains_top_rendition,
    does_not_limit_cached_rendition,
    updates_cmsd_and_stops_pacing_when_capacity_estimate_rises,
    disables_pacing_and_cmsd_independently,
    trims_renditions_above_backhaul_capacity,
);

const CAPACITY_METRIC: &str = "closer_backhaul_capacity_bytes_per_second";
const PACED_METRIC: &str = "closer_limited_responses_total{measure=paced}";
const LIMITED_METRIC: &str = "closer_limited_responses_total";
/// The origin link rate, 1 Mbit/s. It is far from both rendition bitrates, so that CPU load cannot
/// change which renditions are limited.
const SLOW_LINK_BYTES_PER_SECOND: u64 = 125_000;
const LOW_BITRATE: u64 = 10_000;
const HIGH_BITRATE: u64 = 4_000_000;

/// Returns an MPD with one 6-segment rendition per bandwidth. The opening is 3 segments.
fn build_mpd(bandwidths: &[u64]) -> String {
    let format_rendition =
        |(id, rate)| format!(r#"<Representation id="{id}" bandwidth="{rate}"/>"#);
    let renditions: String = bandwidths.iter().enumerate().map(format_rendition).collect();
    format!(
        r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT24S">
<Period><AdaptationSet mimeType="video/mp4">
<SegmentTemplate initialization="init.mp4"
  media="$RepresentationID$-$Number$.m4s" duration="4"/>{renditions}
</AdaptationSet></Period></MPD>"#
    )
}

/// Publishes a title, caches its first segment on the viewers' node, and returns that segment.
fn publish_and_cache_title(edge: &Topology, bandwidths: &[u64]) -> Body {
    edge.origin.set_reply("/film/a.mpd", Reply::ok(&Body::from_bytes(build_mpd(bandwidths))));
    edge.origin.add_file("/film/init.mp4", 900);
    let names = (0..2).flat_map(|id| (1..=6).map(move |number| format!("/film/{id}-{number}.m4s")));
    let mut bodies: Vec<_> = names.map(|name| edge.origin.add_file(&name, 20_000)).collect();
    edge.get("/film/a.mpd").assert_status(200);
    edge.nodes.await_fills();
    edge.get("/film/0-1.m4s").assert_full_body(&bodies[0]);
    edge.nodes.await_fills();
    bodies.swap_remove(0)
}

/// Fetches rate-limited files through the home node until `CAPACITY_METRIC` is nonzero.
fn measure_slow_link(edge: &Topology) {
    let mut number = 0;
    wait_until("the viewers' node has a link capacity estimate", || {
        number += 1;
        let path = format!("/other/{number}.m4s");
        let body = edge.origin.add_file_with(&path, 2 * SLOW_LINK_BYTES_PER_SECOND, |reply| {
            reply.with_rate(SLOW_LINK_BYTES_PER_SECOND)
        });
        edge.home().get(&path).assert_full_body(&body);
        edge.get_metric(CAPACITY_METRIC) > 0.0
    });
    assert!(8.0 * edge.get_metric(CAPACITY_METRIC) < HIGH_BITRATE as f64);
}

fn get_cmsd_header(edge: &Topology) -> Option<String> {
    edge.get("/film/0-1.m4s").assert_status(200).headers.get("cmsd-dynamic")
}

/// Returns the `mb` (maximum bitrate) parameter of `cmsd`, in bit/s.
fn parse_max_bitrate(cmsd: &str) -> u64 {
    cmsd.rsplit_once(";mb=").unwrap().1.parse::<u64>().unwrap() * 1000
}

fn paces_opening_and_sends_cmsd_on_slow_backhaul(route: RequestRoute) {
    let edge = Topology::start(route);
    let first = publish_and_cache_title(&edge, &[LOW_BITRATE, HIGH_BITRATE]);
    measure_slow_link(&edge);

    let request = get("/film/0-1.m4s");
    for request in [request.clone(), request.header("Connection", "close")] {
        let response = edge.send(&request);
        response
            .assert_full_body(&first)
            .assert_header("access-control-expose-headers", "CMSD-Dynamic");
        let cmsd = response.header("cmsd-dynamic");
        assert!(cmsd.starts_with(&format!("\"{}\";etp=", edge.name())), "{cmsd}");
        assert_eq!(cmsd.matches("mb=").count(), 1, "expected one `mb`, from the viewers' node");
        assert!((LOW_BITRATE..HIGH_BITRATE).contains(&parse_max_bitrate(&cmsd)), "{cmsd}");
    }
    edge.send(&get("/film/0-1.m4s").range(5, 9999)).assert_range(&first, 5, 9999);
    assert!(edge.send(&Request::new("HEAD", "/film/0-1.m4s")).headers.contains("cmsd-dynamic"));
    assert_eq!(edge.get("/film/a.mpd").text(), build_mpd(&[LOW_BITRATE, HIGH_BITRATE]));
    assert_eq!((edge.get_metric(PACED_METRIC), edge.nodes.sum_metric(PACED_METRIC)), (3.0, 3.0));
    assert!(parse_max_bitrate(&edge.get("/film/init.mp4").header("cmsd-dynamic")) < HIGH_BITRATE);
}

fn skips_pacing_after_upswitch_from_aborted_paced_segment(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.set_reply(
        "/film/a.mpd",
        Reply::ok(&Body::from_bytes(build_mpd(&[LOW_BITRATE, 2 * LOW_BITRATE, HIGH_BITRATE]))),
    );
    edge.origin.add_file("/film/init.mp4", 900);
    // At the paced rate, `0-1.m4s` takes 17 s.
    edge.origin.add_file_with("/film/0-1.m4s", 8 * MIB, |reply| {
        reply.with_rate(SLOW_LINK_BYTES_PER_SECOND)
    });
    let higher = edge.origin.add_file("/film/1-1.m4s", 20_000);
    for name in ["a.mpd", "1-1.m4s"] {
        edge.get(&format!("/film/{name}")).assert_status(200);
        edge.nodes.await_fills();
    }
    measure_slow_link(&edge);

    let build_request = |viewer: &str, path| get(path).header("User-Agent", viewer);
    // The request that starts a fill is not paced, but requests collapsed onto it are.
    let _first_transfer = edge.begin_transfer(&build_request("first", "/film/0-1.m4s"));
    let before = edge.get_metric(PACED_METRIC);
    drop(edge.begin_transfer(&build_request("one", "/film/0-1.m4s")));
    edge.send(&build_request("another", "/film/1-1.m4s")).assert_full_body(&higher);
    assert_eq!(edge.get_metric(PACED_METRIC), before + 2.0);
    let upswitch_response = edge.send(&build_request("one", "/film/1-1.m4s"));
    assert!(
        parse_max_bitrate(&upswitch_response.assert_full_body(&higher).header("cmsd-dynamic"))
            < HIGH_BITRATE
    );
    assert_eq!(edge.get_metric(PACED_METRIC), before + 2.0);
}

fn excludes_live_streams_from_estimate_and_applies_no_limit(route: RequestRoute) {
    let edge = Topology::start(route);
    publish_and_cache_title(&edge, &[LOW_BITRATE, HIGH_BITRATE]);
    let live = edge.origin.add_file_with("/live/1.m4s", 3 * SLOW_LINK_BYTES_PER_SECOND, |reply| {
        reply.with_rate(SLOW_LINK_BYTES_PER_SECOND).chunked()
    });
    edge.get("/live/1.m4s").assert_full_body(&live);

    assert_eq!(get_cmsd_header(&edge), None);
    assert_eq!(edge.nodes.sum_metric(CAPACITY_METRIC) + edge.nodes.sum_metric(LIMITED_METRIC), 0.0);
}

fn applies_no_limit_when_backhaul_sustains_top_rendition(route: RequestRoute) {
    let edge = Topology::start(route);
    publish_and_cache_title(&edge, &[LOW_BITRATE, 2 * LOW_BITRATE]);
    measure_slow_link(&edge);

    assert_eq!(get_cmsd_header(&edge), None);
    assert_eq!(edge.nodes.sum_metric(LIMITED_METRIC), 0.0);
}

fn does_not_limit_cached_rendition(route: RequestRoute) {
    let edge = Topology::start(route);
    publish_and_cache_title(&edge, &[LOW_BITRATE, HIGH_BITRATE]);
    for number in 4..=6 {
        edge.home().get(&format!("/film/1-{number}.m4s")).assert_status(200);
    }
    edge.nodes.await_fills();
    measure_slow_link(&edge);

    // Poll, because a sibling that responds slowly is treated as having no cached segments.
    wait_until("the top rendition is not limited", || {
        get_cmsd_header(&edge).is_none_or(|cmsd| parse_max_bitrate(&cmsd) >= HIGH_BITRATE)
    });
    assert!(route == RequestRoute::Sibling || edge.get_metric(LIMITED_METRIC) == 0.0);
}

fn updates_cmsd_and_stops_pacing_when_capacity_estimate_rises(route: RequestRoute) {
    let edge = Topology::start(route);
    publish_and_cache_title(&edge, &[LOW_BITRATE, HIGH_BITRATE]);
    measure_slow_link(&edge);
    assert!(parse_max_bitrate(&get_cmsd_header(&edge).unwrap()) < HIGH_BITRATE);

    let next = edge.origin.add_file("/film/0-5.m4s", 2 * MIB);
    edge.get("/film/0-5.m4s").assert_full_body(&next);

    wait_until("the limit is lifted", || {
        parse_max_bitrate(&get_cmsd_header(&edge).unwrap()) >= HIGH_BITRATE
    });
    let paced = edge.get_metric(PACED_METRIC);
    get_cmsd_header(&edge);
    assert_eq!(edge.get_metric(PACED_METRIC), paced);
}

fn disables_pacing_and_cmsd_independently(route: RequestRoute) {
    for (key, is_paced) in [("backhaul.pacing", false), ("backhaul.cmsd", true)] {
        let edge = Topology::start_with(route, |setup| setup.set(key, false));
        publish_and_cache_title(&edge, &[LOW_BITRATE, HIGH_BITRATE]);
        measure_slow_link(&edge);

        assert_eq!(get_cmsd_header(&edge).is_some(), !is_paced, "{key}");
        assert_eq!(edge.get_metric(PACED_METRIC) > 0.0, is_paced, "{key}");
    }
}

fn trims_renditions_above_backhaul_capacity(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("manifests.trim_ladder", true));
    let format_variant = |rate| format!("#EXT-X-STREAM-INF:BANDWIDTH={rate}\n{rate}.m3u8\n");
    let playlist =
        format!("#EXTM3U\n{}{}", format_variant(2 * HIGH_BITRATE), format_variant(HIGH_BITRATE));
    edge.origin.set_reply("/show/a.m3u8", Reply::ok(&Body::from_bytes(playlist)));
    publish_and_cache_title(&edge, &[LOW_BITRATE, HIGH_BITRATE]);
    let untrimmed = edge.get("/film/a.mpd");
    assert_eq!(untrimmed.text(), build_mpd(&[LOW_BITRATE, HIGH_BITRATE]));
    measure_slow_link(&edge);

    let trimmed = edge.send(&get("/film/a.mpd").header("If-None-Match", untrimmed.header("etag")));
    assert_eq!(
        trimmed.assert_header("cache-control", "no-store").text(),
        build_mpd(&[LOW_BITRATE])
    );
    assert!(!trimmed.headers.contains("etag"));
    assert_eq!(
        edge.get("/show/a.m3u8").text(),
        format!("#EXTM3U\n{}", format_variant(HIGH_BITRATE))
    );
    get_cmsd_header(&edge);
    assert_eq!(edge.get_metric(PACED_METRIC), 0.0);
}

#[test]
fn persists_capacity_estimate_across_restart() {
    let edge = Topology::start(RequestRoute::OneNode);
    measure_slow_link(&edge);
    edge.stop();
    edge.nodes[0].start();
    assert!((1.0..HIGH_BITRATE as f64).contains(&(8.0 * edge.get_metric(CAPACITY_METRIC))));
}
