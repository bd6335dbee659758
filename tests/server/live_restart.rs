//! Live streams that restart with the same segment names, and files that are still being written.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    invalidates_segments_on_live_stream_restart,
    keeps_cached_segments_when_live_window_advances,
    detects_restart_immediately_after_endlist,
    does_not_cache_partially_written_range,
    does_not_cache_full_response_for_live_byte_range_file,
    does_not_cache_segment_with_truncated_container,
);

fn build_playlist(first: u32, count: u32, tags: &str) -> String {
    let segments: String =
        (first..first + count).map(|n| format!("#EXTINF:2,\n{n}.ts\n")).collect();
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{first}\n{tags}{segments}")
}

fn build_mpd(day: u32, first: u32, timeline: Option<u32>) -> String {
    let timeline = timeline.map_or(String::new(), |count| {
        format!(
            r#"<SegmentTimeline><S t="{}" d="2" r="{}"/></SegmentTimeline>"#,
            2 * first,
            count - 1
        )
    });
    format!(
        r#"<MPD type="dynamic" availabilityStartTime="2024-01-0{day}T00:00:00Z"><Period start="PT0S">
<AdaptationSet mimeType="video/mp4"><Representation id="v" bandwidth="9"/>
<SegmentTemplate media="$Number$.ts" duration="2" startNumber="{first}">{timeline}</SegmentTemplate>
</AdaptationSet></Period></MPD>"#
    )
}

/// Publishes `text` at `path` with `max-age=0`, and fetches it.
fn publish_and_fetch_manifest(edge: &Topology, path: &str, text: &str) {
    let body = Body::from_bytes(text);
    edge.origin.set_reply(path, Reply::with_status(200).body(&body).cache_control("max-age=0"));
    edge.get(path).assert_full_body(&body);
    edge.nodes.await_fills();
}

fn build_minimal_reply(body: &Body) -> Reply {
    Reply::with_status(200).body(body)
}

fn invalidates_segments_on_live_stream_restart(route: RequestRoute) {
    let edge = Topology::start(route);
    let build_dated_playlist = |hour| {
        build_playlist(0, 3, &format!("#EXT-X-PROGRAM-DATE-TIME:2024-01-01T{hour}:00:00Z\n"))
    };
    let cases = [
        ("sequence/a.m3u8", build_playlist(3, 3, ""), build_playlist(0, 3, "")),
        ("shorter/a.m3u8", build_playlist(0, 6, ""), build_playlist(0, 3, "")),
        ("date/a.m3u8", build_dated_playlist(10), build_dated_playlist(11)),
        ("start/a.mpd", build_mpd(1, 0, None), build_mpd(2, 0, None)),
        ("number/a.mpd", build_mpd(1, 3, None), build_mpd(1, 0, None)),
        ("timeline/a.mpd", build_mpd(1, 0, Some(6)), build_mpd(1, 0, Some(3))),
    ];
    for (name, before, after) in cases {
        let (manifest, directory) = (format!("/{name}"), name.split('/').next().unwrap());
        for (version, text) in [before, after].iter().enumerate() {
            let segment = |number| {
                let path = format!("/{directory}/{number}.ts");
                let body = Body::from_seed(&format!("{path} {version}"), 9000);
                edge.origin.set_reply(
                    &path,
                    if number == 1 { build_minimal_reply(&body) } else { Reply::ok(&body) },
                );
                (path, body)
            };
            let segments = [1, 2].map(segment);
            publish_and_fetch_manifest(&edge, &manifest, text);
            for (path, body) in segments {
                edge.nodes.iter().for_each(|node| _ = node.get(&path).assert_full_body(&body));
                edge.origin.assert_request_count(&path, version + 1);
            }
        }
    }
}

#[test]
fn notifies_siblings_of_live_stream_restart() {
    let edge = Topology::start(RequestRoute::Sibling);
    for (version, first) in [("old", 3), ("new", 0)] {
        let (text, body) =
            (Body::from_bytes(build_playlist(first, 3, "")), Body::from_seed(version, 9000));
        edge.origin.set_reply("/a.m3u8", build_minimal_reply(&text).cache_control("max-age=0"));
        edge.origin.set_reply("/2.ts", Reply::ok(&body));
        edge.home().get("/a.m3u8").assert_full_body(&text);
        edge.nodes.await_fills();
        edge.get("/2.ts").assert_full_body(&body);
    }
}

fn keeps_cached_segments_when_live_window_advances(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.serve_all_paths(9000);
    for first in [0, 0, 10, 20, 30] {
        let delta = build_playlist(first, 3, "#EXT-X-SKIP:SKIPPED-SEGMENTS=37\n");
        publish_and_fetch_manifest(
            &edge,
            "/hls/a.m3u8",
            &if first == 20 { delta } else { build_playlist(first, 40, "") },
        );
        publish_and_fetch_manifest(&edge, "/dash/a.mpd", &build_mpd(1, first, Some(40)));
        ["/hls/35.ts", "/dash/35.ts"].iter().for_each(|path| _ = edge.get(path).assert_status(200));
    }
    ["/hls/35.ts", "/dash/35.ts"].iter().for_each(|path| edge.origin.assert_request_count(path, 1));
}

fn detects_restart_immediately_after_endlist(route: RequestRoute) {
    let edge = Topology::start(route);
    for (directory, query) in [("/plain", ""), ("/query", "?viewer=1")] {
        let (manifest, segment) = (format!("{directory}/a.m3u8"), format!("{directory}/1.ts"));
        let states = [
            (build_playlist(0, 5, ""), "old"),
            (build_playlist(0, 6, "") + "#EXT-X-ENDLIST\n", "old"),
            (build_playlist(0, 2, ""), "new"),
        ];
        for (text, version) in states {
            let (text, body) = (Body::from_bytes(text), Body::from_seed(version, 9000));
            edge.origin.set_reply(&segment, build_minimal_reply(&body));
            edge.origin.set_reply(&manifest, build_minimal_reply(&text));
            wait_until("the new playlist is served", || {
                edge.get(&format!("{manifest}{query}")).is_full_body(&text)
            });
            edge.get(&segment).assert_full_body(&body);
            edge.nodes.await_fills();
        }
    }
}

const BYTE_RANGE_PLAYLIST: &str = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n#EXT-X-BYTERANGE:4000@0\nall.ts\n\
                         #EXTINF:2,\n#EXT-X-BYTERANGE:4000\nall.ts\n";

fn does_not_cache_partially_written_range(route: RequestRoute) {
    let edge = Topology::start(route);
    let (part, all) = (Body::from_seed("live", 6000), Body::from_seed("live", 8000));
    for mode in ["bare", "stated", "no-ranges"] {
        let path = format!("/{mode}/all.ts");
        let publish = |body| match mode {
            "bare" => edge.origin.set_reply(&path, build_minimal_reply(body)),
            "stated" => edge.origin.set_reply(&path, Reply::ok(body)),
            _ => edge.origin.set_reply(&path, build_minimal_reply(body).ignoring_ranges()),
        };
        publish_and_fetch_manifest(&edge, &format!("/{mode}/a.m3u8"), BYTE_RANGE_PLAYLIST);
        let request_range =
            |range| edge.send(&get(&path).header("Range", format!("bytes={range}")));
        for (body, last) in [(&part, 5999), (&all, 7999)] {
            publish(body);
            request_range("4000-7999").assert_range(body, 4000, last);
            request_range("4000-").assert_range(body, 4000, last);
            request_range("-100").assert_range(body, last - 99, last);
            edge.nodes.await_fills();
        }

        edge.origin.take_log();
        request_range("4000-7999").assert_range(&all, 4000, 7999);
        edge.origin.assert_no_requests();
    }
}

fn does_not_cache_full_response_for_live_byte_range_file(route: RequestRoute) {
    let edge = Topology::start(route);
    let dash = r#"<MPD type="dynamic"><Period><AdaptationSet mimeType="video/mp4"><Representation id="v">
<BaseURL>all.ts</BaseURL><SegmentList duration="2"><SegmentURL mediaRange="0-7999"/></SegmentList>
</Representation></AdaptationSet></Period></MPD>"#;
    for (directory, name, text) in
        [("/hls", "a.m3u8", BYTE_RANGE_PLAYLIST), ("/dash", "a.mpd", dash)]
    {
        publish_and_fetch_manifest(&edge, &format!("{directory}/{name}"), text);
        for size in [6000, 8000] {
            let (path, body) = (format!("{directory}/all.ts"), Body::from_seed("live", size));
            edge.origin.set_reply(&path, build_minimal_reply(&body));
            edge.get(&path).assert_full_body(&body);
            edge.nodes.await_fills();
        }
    }
}

fn does_not_cache_segment_with_truncated_container(route: RequestRoute) {
    let edge = Topology::start(route);
    publish_and_fetch_manifest(&edge, "/a.m3u8", &build_playlist(0, 3, ""));
    let mp4 = [&b"\0\0\0\x08moof\0\0\x10\x08mdat"[..], &[1; 4096]].concat();
    for (number, (bytes, written_bytes)) in
        [(vec![0x47; 1880], 1000), (mp4.clone(), 1000), (mp4, 0)].into_iter().enumerate()
    {
        let path = format!("/{number}.ts");
        for end in [written_bytes, bytes.len(), bytes.len()] {
            let body = Body::from_bytes(&bytes[..end]);
            edge.origin.set_reply(&path, build_minimal_reply(&body));
            edge.get(&path).assert_full_body(&body);
            edge.nodes.await_fills();
        }
        edge.origin.assert_request_count(&path, 2);
    }
}
