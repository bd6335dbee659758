//! Origins that send no TTL, and mutable objects at URLs that are normally immutable.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    refetches_live_segment_when_its_name_is_reused,
    honors_explicit_ttl_when_segment_name_is_reused,
    ignores_last_modified_equal_to_date_as_validator,
    applies_live_ttl_to_multivariant_playlist_of_live_stream,
    honors_explicit_ttl_of_live_multivariant_playlist,
    caches_playlists_and_segments_of_on_demand_title,
    expires_manifest_before_its_signed_urls,
    revalidates_recently_modified_media,
    serves_appended_bytes_for_range_beyond_cached_length,
    replaces_cached_html_at_media_url_with_video,
    bypasses_cache_for_utc_timing_url,
);

type ManifestFactory = fn(u32) -> String;
type ReplyFactory = fn(&Body) -> Reply;

const OLD_DATE: &str = "Mon, 01 Jan 2024 00:00:00 GMT";
/// A duration above the assumed TTL (500 ms) of a live manifest with 1 s segments.
const LIVE_LIFETIME_BOUND: Duration = Duration::from_millis(600);

fn create_minimal_reply(body: &Body) -> Reply {
    Reply::with_status(200).body(body)
}

fn create_dated_reply(body: &Body, modified: SystemTime, date: SystemTime) -> Reply {
    let [modified, date] = [modified, date].map(httpdate::fmt_http_date);
    create_minimal_reply(body).header("Last-Modified", modified).header("Date", date)
}

/// Returns a playlist of 3 segments from `first`, named by sequence number modulo 5.
fn create_wrapping_playlist(first: u32) -> String {
    let segments: String =
        (first..first + 3).map(|number| format!("#EXTINF:1,\n{}.ts\n", number % 5)).collect();
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:{first}\n{segments}")
}

fn create_wrapping_mpd(first: u32) -> String {
    let segments: String = (first..first + 3)
        .map(|number| format!(r#"<SegmentURL media="{}.ts"/>"#, number % 5))
        .collect();
    format!(
        r#"<MPD type="dynamic"><Period><AdaptationSet mimeType="video/mp4"><Representation id="v">
<SegmentList duration="1" startNumber="{first}">{segments}</SegmentList>
</Representation></AdaptationSet></Period></MPD>"#
    )
}

/// Publishes `text` at `path` with `max-age=0`, and fetches it from `node`.
fn publish_manifest(edge: &Topology, node: &Node, path: &str, text: String) {
    let body = Body::from_bytes(text);
    edge.origin.set_reply(path, create_minimal_reply(&body).cache_control("max-age=0"));
    node.get(path).assert_full_body(&body);
    edge.nodes.await_fills();
}

fn refetches_live_segment_when_its_name_is_reused(route: RequestRoute) {
    let edge = Topology::start(route);
    // The last case fetches the playlist through the home node instead of the viewers' node.
    let cases: [(_, _, ManifestFactory, &Node); 3] = [
        ("/hls", "a.m3u8", create_wrapping_playlist, &edge),
        ("/dash", "a.mpd", create_wrapping_mpd, &edge),
        ("/home", "a.m3u8", create_wrapping_playlist, edge.home()),
    ];
    for (directory, file, create_manifest, node) in cases {
        let build_segment = |number: u32| {
            (format!("{directory}/{}.ts", number % 5), Body::from_seed(&format!("{number}"), 9000))
        };
        for first in 0..13 {
            for (path, body) in (first..first + 3).map(build_segment) {
                edge.origin.set_reply(&path, create_minimal_reply(&body));
            }
            publish_manifest(&edge, node, &format!("{directory}/{file}"), create_manifest(first));
            for (path, body) in (first..first + 3).map(build_segment) {
                edge.nodes.iter().for_each(|node| _ = node.get(&path).assert_full_body(&body));
            }
        }
        // Each of the 15 segments is fetched once.
        (0..5).for_each(|number| edge.origin.assert_request_count(&build_segment(number).0, 3));
    }
}

fn honors_explicit_ttl_when_segment_name_is_reused(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/0.ts", 9000);
    for first in [0, 5] {
        publish_manifest(&edge, &edge, "/a.m3u8", create_wrapping_playlist(first));
        edge.get("/0.ts").assert_full_body(&body);
    }
    edge.origin.assert_request_count("/0.ts", 1);
}

fn ignores_last_modified_equal_to_date_as_validator(route: RequestRoute) {
    let (edge, modified) = (Topology::start(route), SystemTime::now());
    let live = Body::from_bytes(create_wrapping_playlist(0));
    let ended = Body::from_bytes(create_wrapping_playlist(0) + "#EXT-X-ENDLIST\n");
    edge.origin.set_reply("/a.m3u8", create_dated_reply(&live, modified, modified));
    // `Last-Modified` is stripped, because a browser would also use it as a validator.
    edge.get("/a.m3u8").assert_full_body(&live).assert_header("Last-Modified", "");

    edge.origin.set_reply(
        "/a.m3u8",
        create_dated_reply(&ended, modified, modified + Duration::from_secs(1)),
    );

    sleep_until(Instant::now() + LIVE_LIFETIME_BOUND);
    edge.get("/a.m3u8").assert_full_body(&ended);
}

fn create_multivariant_playlist(child: &str) -> Body {
    Body::from_bytes(format!("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=9000\n{child}\n"))
}

/// Fetches a multivariant playlist and its child as a player does, and returns the child's path.
fn start_playback(edge: &Topology, path: &str) -> String {
    let child = edge.get(path).assert_status(200).text().lines().last().unwrap().to_owned();
    edge.get(&child).assert_status(200);
    edge.nodes.await_fills();
    child
}

fn applies_live_ttl_to_multivariant_playlist_of_live_stream(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin
        .set_reply("*", create_minimal_reply(&Body::from_bytes(create_wrapping_playlist(0))));
    let cases = [("/query.m3u8", "/a/live.m3u8?u="), ("/path.m3u8", "/b/live.m3u8/w")];
    for (path, child_prefix) in cases {
        let session_count = AtomicU32::default();
        edge.origin.set_handler(path, move |_| {
            let session = session_count.fetch_add(1, SeqCst);
            create_minimal_reply(&create_multivariant_playlist(&format!("{child_prefix}{session}")))
        });
    }
    for session in 0..3 {
        for (path, child_prefix) in cases {
            assert_eq!(start_playback(&edge, path), format!("{child_prefix}{session}"));
        }
        sleep_until(Instant::now() + LIVE_LIFETIME_BOUND);
    }
}

fn honors_explicit_ttl_of_live_multivariant_playlist(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.set_reply(
        "/live.m3u8",
        create_minimal_reply(&Body::from_bytes(create_wrapping_playlist(0))),
    );
    edge.origin.set_reply("/a.m3u8", Reply::ok(&create_multivariant_playlist("/live.m3u8")));
    (0..2).for_each(|_| _ = start_playback(&edge, "/a.m3u8"));
    edge.origin.assert_request_count("/a.m3u8", 1);
}

fn caches_playlists_and_segments_of_on_demand_title(route: RequestRoute) {
    let (edge, now) = (Topology::start(route), SystemTime::now());
    let child = "#EXTM3U\n#EXTINF:20,\n0.ts?m=17\n#EXTINF:20,\n1.ts?m=17\n#EXT-X-ENDLIST\n";
    let objects = [
        ("/a.m3u8", create_multivariant_playlist("/v.m3u8?m=17")),
        ("/v.m3u8?m=17", Body::from_bytes(child)),
        ("/0.ts?m=17", Body::from_seed("0", 9000)),
        ("/1.ts?m=17", Body::from_seed("1", 9000)),
    ];
    for (target, body) in &objects {
        // `Last-Modified` equals `Date`: the object was modified in the current second.
        edge.origin.set_reply(get(target).path(), create_dated_reply(body, now, now));
        edge.get(target).assert_full_body(body);
        edge.nodes.await_fills();
    }
    edge.origin.take_log();

    sleep_until(Instant::now() + LIVE_LIFETIME_BOUND);

    objects.iter().for_each(|(target, body)| _ = edge.get(target).assert_full_body(body));
    edge.origin.assert_no_requests();
}

fn expires_manifest_before_its_signed_urls(route: RequestRoute) {
    // The second `key_rule` is the one that `closer doctor` suggests.
    for key_rule in ["", "key.ignore = ['until', 'proof']"] {
        let (edge, generation) =
            (Topology::from_route_config(route, key_rule), Arc::new(AtomicU32::default()));
        let templates = [
            ("/a.m3u8", "#EXTM3U\n#EXTINF:2,\n0.ts?QUERY\n#EXT-X-ENDLIST\n"),
            (
                "/a.mpd",
                r#"<MPD mediaPresentationDuration="PT4S"><Period><AdaptationSet mimeType="video/mp4">
<SegmentTemplate media="$Number$.m4s?QUERY" duration="2"/><Representation id="v"/>
</AdaptationSet></Period></MPD>"#,
            ),
        ];
        for (path, template) in templates {
            let generation = generation.clone();
            edge.origin.set_handler(path, move |_| {
                let until = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() + 5;
                let separator = if path.ends_with("mpd") { "&amp;" } else { "&" };
                let query = format!("until={until}{separator}proof=p{}", generation.load(SeqCst));
                let body = Body::from_bytes(template.replace("QUERY", &query));
                create_minimal_reply(&body)
            });
        }
        for expected in 0..2 {
            generation.store(expected, SeqCst);
            for (path, _) in templates {
                let text = edge.get(path).text();
                assert!(text.contains(&format!("proof=p{expected}")), "{key_rule}: {text}");
            }
            sleep_until(Instant::now() + LIVE_LIFETIME_BOUND);
        }
        edge.origin.stop_listening();
        edge.get("/a.m3u8").assert_gateway_error();
    }
}

fn revalidates_recently_modified_media(route: RequestRoute) {
    let (edge, now) = (Topology::start(route), SystemTime::now());
    let [short, long] = [6000, 9000].map(|size| Body::from_seed("recording", size));
    edge.origin.set_reply("/a.ts", create_dated_reply(&short, now - Duration::from_secs(2), now));
    edge.get("/a.ts").assert_full_body(&short);

    edge.origin.set_reply("/a.ts", create_dated_reply(&long, now, now));

    sleep_until(Instant::now() + Duration::from_millis(250));
    edge.get("/a.ts").assert_full_body(&long);
}

fn serves_appended_bytes_for_range_beyond_cached_length(route: RequestRoute) {
    let edge = Topology::start(route);
    let [short, long] = [6000, 9000].map(|size| Body::from_seed("recording", size));
    let create_reply_with_etag =
        |body: &Body| create_minimal_reply(body).header("ETag", body.etag());
    let cases: [(_, ReplyFactory); 2] =
        [("/bare.ts", create_minimal_reply), ("/tagged.ts", create_reply_with_etag)];
    for (path, create_reply) in cases {
        edge.origin.set_reply(path, create_reply(&short));
        // The viewers' node has no copy of `/bare.ts`, which has no validator.
        let node = if path == "/bare.ts" { edge.home() } else { &edge };
        node.get(path).assert_full_body(&short);
        edge.nodes.await_fills();
        let tail = get(path).header("Range", "bytes=6000-");
        node.send(&tail).assert_status(416);
        edge.nodes.await_fills();

        edge.origin.set_reply(path, create_reply(&long));

        edge.send(&tail).assert_range(&long, 6000, 8999);
    }
}

fn replaces_cached_html_at_media_url_with_video(route: RequestRoute) {
    let edge = Topology::start(route);
    let html = Body::from_bytes(format!("\n<!DOCTYPE html><p>{}</p>", "Coming soon. ".repeat(200)));
    let cases = [
        ("/html.mp4", "text/html", html.clone()),
        ("/mistyped.mp4", "video/mp4", html.clone()),
        ("/untyped", "application/octet-stream", html),
        ("/json.ts", "text/plain", Body::from_bytes(r#"{"status": "transcoding"}"#)),
        ("/empty.mp4", "video/mp4", Body::from_bytes("")),
    ];
    for (path, content_type, page) in cases {
        let reply =
            Reply::ok(&page).without_header("Cache-Control").header("Last-Modified", OLD_DATE);
        edge.origin.set_reply(path, reply.header("Content-Type", content_type));
        for _ in 0..2 {
            edge.get(path).assert_full_body(&page);
            edge.nodes.await_fills();
        }

        let video =
            edge.origin.add_file_with(path, 9000, |reply| reply.without_header("Cache-Control"));

        edge.get(path).assert_full_body(&video);
        edge.nodes.await_fills();
        edge.origin.take_log();
        edge.get(path).assert_full_body(&video);
        edge.origin.assert_no_requests();
    }
}

fn bypasses_cache_for_utc_timing_url(route: RequestRoute) {
    let (edge, tick_count) = (Topology::start(route), AtomicU32::default());
    edge.origin.set_handler("/time", move |_| {
        let body = Body::from_bytes(tick_count.fetch_add(1, SeqCst).to_string());
        create_minimal_reply(&body)
            .header("Last-Modified", OLD_DATE)
            .header("Content-Type", "text/plain")
    });
    // Until a manifest references `/time`, it has a heuristic TTL from `Last-Modified`.
    edge.get("/time").assert_full_body(&Body::from_bytes("0"));
    let timing = r#"<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-head:2014" value="/a /time"/>"#;
    let mpd = create_wrapping_mpd(0).replace("</MPD>", &format!("{timing}</MPD>"));
    publish_manifest(&edge, &edge, "/a.mpd", mpd);

    for expected in ["1", "2"] {
        edge.get("/time").assert_full_body(&Body::from_bytes(expected));
        edge.nodes.await_fills();
    }
    edge.send(&Request::new("HEAD", "/time")).assert_source(Source::Origin);
}
