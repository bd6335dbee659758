//! Live streams.

use std::time::{Duration, Instant};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    expires_live_manifest_after_half_segment_without_serving_stale,
    excludes_live_stream_from_plan,
);

/// Returns a live playlist with segment duration `seconds` and last sequence number `newest`.
fn build_playlist(seconds: u32, newest: u32) -> Body {
    let first = newest.saturating_sub(2);
    let segments: String =
        (first..=newest).map(|n| format!("#EXTINF:{seconds},\nh{n}.ts\n")).collect();
    Body::from_bytes(format!(
        "#EXTM3U\n#EXT-X-TARGETDURATION:{seconds}\n#EXT-X-MEDIA-SEQUENCE:{first}\n{segments}"
    ))
}

fn build_mpd(seconds: u32, newest: u32) -> Body {
    Body::from_bytes(format!(
        r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="dynamic" minimumUpdatePeriod="PT{seconds}S"
     availabilityStartTime="2024-01-01T00:00:00Z">
  <Period start="PT0S"><AdaptationSet mimeType="video/mp4">
    <SegmentTemplate initialization="init.mp4" media="d$Number$.m4s" startNumber="0">
      <SegmentTimeline><S t="0" d="{seconds}" r="{newest}"/></SegmentTimeline>
    </SegmentTemplate>
    <Representation id="video" bandwidth="100000"/>
  </AdaptationSet></Period>
</MPD>"#
    ))
}

/// Returns a reply with an old `Last-Modified`, which must not result in a heuristic TTL.
fn build_last_modified_reply(body: &Body) -> Reply {
    Reply::with_status(200)
        .body(body)
        .header("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT")
        .header("ETag", body.etag())
}

fn publish_manifests(origin: &Origin, seconds: u32, newest: u32) -> [(&'static str, Body); 2] {
    let manifests = [
        ("/live/a.m3u8", build_playlist(seconds, newest)),
        ("/live/a.mpd", build_mpd(seconds, newest)),
    ];
    manifests
        .iter()
        .for_each(|(path, body)| origin.set_reply(path, build_last_modified_reply(body)));
    manifests
}

fn expires_live_manifest_after_half_segment_without_serving_stale(route: RequestRoute) {
    const HALF_SEGMENT_DURATION: Duration = Duration::from_millis(500);
    let edge = Topology::start(route);
    for newest in 2..5 {
        let manifests = publish_manifests(&edge.origin, 1, newest);
        manifests.iter().for_each(|(path, body)| _ = edge.home().get(path).assert_full_body(body));
        let fetched_at = Instant::now();
        // A copy of the manifest that is made late in its TTL must keep the original expiry time.
        sleep_until(fetched_at + HALF_SEGMENT_DURATION / 2);
        edge.origin.set_reply("/live/a.m3u8", Reply::with_status(503));
        edge.origin.set_reply("/live/a.mpd", Reply::with_status(503));
        manifests.iter().for_each(|(path, _)| drop(edge.get(path)));
        sleep_until(fetched_at + HALF_SEGMENT_DURATION);
        manifests.iter().for_each(|(path, _)| _ = edge.get(path).assert_status(503));
    }

    let manifests = publish_manifests(&edge.origin, 1, 9);
    manifests.iter().for_each(|(path, body)| _ = edge.get(path).assert_full_body(body));
    edge.origin.stop_listening();
    sleep_until(Instant::now() + HALF_SEGMENT_DURATION);
    manifests.iter().for_each(|(path, _)| edge.get(path).assert_gateway_error());
}

fn excludes_live_stream_from_plan(route: RequestRoute) {
    let edge = Topology::start(route);
    for (path, body) in publish_manifests(&edge.origin, 600, 2) {
        edge.get(path).assert_full_body(&body);
    }
    edge.await_metric("closer_manifests_total{result=read}", 2);

    // Segment 3 is in no manifest yet, as when a player computes the next name itself.
    for name in ["h0.ts", "h2.ts", "h3.ts", "init.mp4", "d0.m4s", "d2.m4s", "d3.m4s"] {
        let path = format!("/live/{name}");
        let body =
            edge.origin.add_file_with(&path, 9000, |reply| reply.without_header("Cache-Control"));
        (0..3).for_each(|_| _ = edge.get(&path).assert_full_body(&body));
        edge.origin.assert_request_count(&path, 1);
    }
    edge.nodes.replan();

    let placement = edge.get_placement();
    assert!(placement.units.is_empty(), "{placement:?}");
    assert_eq!(edge.nodes.sum_metric("closer_views_total"), 0.0);
}

#[test]
fn fetches_live_stream_once_per_cluster_and_streams_partial_segments() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    for (path, body) in publish_manifests(&origin, 600, 2) {
        cluster.iter().for_each(|node| _ = node.get(path).assert_full_body(&body));
        origin.assert_request_count(path, 1);
    }

    for number in 3..9 {
        let (path, chunk_barrier) = (format!("/live/d{number}.m4s"), OriginBarrier::default());
        let body = origin.add_file_with(&path, 90_000, |reply| {
            reply.without_header("Cache-Control").chunked().blocked_at(700, &chunk_barrier)
        });
        let mut viewers: Vec<StreamingResponse> =
            cluster.iter().map(|node| node.begin_transfer(&get(&path))).collect();
        viewers.iter_mut().for_each(|viewer| viewer.await_bytes(700));
        chunk_barrier.open();

        viewers.into_iter().for_each(|viewer| _ = viewer.finish().assert_full_body(&body));
        cluster.iter().for_each(|node| _ = node.get(&path).assert_full_body(&body));
        origin.assert_request_count(&path, 1);
    }
}

#[test]
fn collapses_blocking_reloads_without_blocking_other_requests() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    let next_part_barrier = OriginBarrier::default();
    let (current, next) = (
        build_last_modified_reply(&build_playlist(600, 2)),
        build_last_modified_reply(&build_playlist(600, 3)).blocked_by(&next_part_barrier),
    );
    origin.set_handler("/live/a.m3u8", move |request| {
        if request.target.contains("_HLS_msn=3") { next.clone() } else { current.clone() }
    });

    let reload = get("/live/a.m3u8?_HLS_msn=3&_HLS_part=0");
    let viewers: Vec<Connection> =
        (0..6).map(|viewer| cluster[viewer % 3].write_request(&reload)).collect();
    next_part_barrier.await_arrivals(1);
    cluster[0].get("/live/a.m3u8").assert_full_body(&build_playlist(600, 2));
    wait_for_stable_value(|| next_part_barrier.arrival_count());
    next_part_barrier.open();

    for mut viewer in viewers {
        viewer.receive("GET").unwrap().assert_full_body(&build_playlist(600, 3));
    }
    assert_eq!(next_part_barrier.arrival_count(), 1);
}
