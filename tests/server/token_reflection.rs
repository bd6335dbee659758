//! Origins that reflect a viewer's token in their responses.

use std::io::Write;
use std::path::PathBuf;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    substitutes_viewer_key_into_cached_playlist,
    detects_key_in_escaped_or_compressed_body,
    does_not_share_playlist_when_key_substitution_fails,
    does_not_leak_key_reflected_in_header,
    substitutes_key_per_collapsed_request,
    caches_playlists_with_and_without_key_separately,
    substitutes_viewer_key_in_range_response,
);

/// Builds the origin's response text for an API key.
type BodyTemplate = fn(&str) -> String;

/// A substring of every API key, in any encoding.
const KEY_MARKER: &str = "hunter";

fn start_topology(route: RequestRoute) -> Topology {
    Topology::start_with(route, |setup| {
        setup.set("query.ignore", "api_key").set("log_level", "debug")
    })
}

fn get_api_key(request: &Request) -> &str {
    request.target.split_once("api_key=").map_or("", |(_, key)| key)
}

fn build_playlist(segment: impl Fn(u32) -> String) -> String {
    let segments: String = (1..=5).map(|n| format!("#EXTINF:4,\n{}\n", segment(n))).collect();
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{segments}#EXT-X-ENDLIST\n")
}

fn build_keyed_playlist(key: &str) -> String {
    build_playlist(
        |n| if key.is_empty() { format!("{n}.ts") } else { format!("{n}.ts?api_key={key}") },
    )
}

/// Uses the same `ETag` for every viewer's `text`, like a file server with an output filter.
fn build_reply(text: impl AsRef<[u8]>) -> Reply {
    Reply::ok(&Body::from_bytes(text)).without_header("ETag").header("ETag", "\"file\"")
}

fn publish_template(
    edge: &Topology,
    path: &str,
    render_body: impl Fn(&str) -> String + Send + Sync + 'static,
) {
    edge.origin.set_handler(path, move |request| build_reply(render_body(get_api_key(request))));
}

#[track_caller]
fn assert_key_not_stored(edge: &Topology) {
    edge.nodes.replan();
    for node in edge.nodes.iter() {
        assert!(!node.get("/admin/placement").text().contains(KEY_MARKER));
    }
    for node in edge.nodes.iter() {
        node.stop();
        assert_eq!(
            disk::find_files_containing(&node.file_path(""), KEY_MARKER.as_bytes()),
            [] as [PathBuf; 0]
        );
    }
}

fn substitutes_viewer_key_into_cached_playlist(route: RequestRoute) {
    let edge = start_topology(route);
    publish_template(&edge, "/t/i.m3u8", build_keyed_playlist);
    edge.origin.serve_all_paths(9000);
    let play_title = |node: &Node, key: &str| {
        node.get(&format!("/t/i.m3u8?api_key={key}"))
            .assert_full_body(&Body::from_bytes(build_keyed_playlist(key)));
        for path in ["/t/1.ts", "/t/5.ts"] {
            node.get(&format!("{path}?api_key={key}"))
                .assert_full_body(&Body::from_seed(path, 9000));
        }
        edge.nodes.await_fills();
    };

    play_title(&edge, "hunter-a");
    play_title(&edge, "hunter-number-two");
    play_title(edge.home(), "hunter-c");
    edge.stop();
    edge.start();
    edge.nodes.await_membership();
    play_title(&edge, "hunter-d");

    for path in ["/t/i.m3u8", "/t/1.ts", "/t/5.ts"] {
        edge.origin.assert_request_count(path, 1);
    }
    let head = edge.send(&Request::new("HEAD", "/t/i.m3u8?api_key=hunter-e"));
    head.assert_header("Content-Length", &build_keyed_playlist("hunter-e").len().to_string());
    assert_key_not_stored(&edge);
}

fn detects_key_in_escaped_or_compressed_body(route: RequestRoute) {
    let edge = start_topology(route);
    let templates: [(&str, BodyTemplate); 5] = [
        ("/raw.m3u8", build_keyed_playlist),
        ("/no-extension", build_keyed_playlist),
        ("/twice.m3u8", |key| {
            build_playlist(|n| format!("go?to={n}.ts%3Fapi_key%3D{}", key.replace('%', "%25")))
        }),
        ("/xml.mpd", |key| {
            let key = key.replace("%26", "&amp;");
            format!("<MPD><BaseURL>a.mp4?v=1&amp;api_key={key}</BaseURL></MPD>")
        }),
        ("/thumbnails.vtt", |key| format!("WEBVTT\n\nsheet.jpg?api_key={key}#xywh=0,0,9,9\n")),
    ];
    templates.iter().for_each(|(path, render_body)| publish_template(&edge, path, *render_body));
    edge.origin.set_handler("/packed.m3u8", |request| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        encoder.write_all(build_keyed_playlist(get_api_key(request)).as_bytes()).unwrap();
        build_reply(encoder.finish().unwrap()).header("Content-Encoding", "gzip")
    });

    for key in ["hunter1", "hunter2", "hunter%263", "hunter%264", "hunter5"] {
        for (path, render_body) in templates {
            edge.get(&format!("{path}?api_key={key}"))
                .assert_full_body(&Body::from_bytes(render_body(key)));
        }
        let request = get(&format!("/packed.m3u8?api_key={key}")).header("Accept-Encoding", "gzip");
        let response = edge.send(&request);
        let text = match response.headers.contains("Content-Encoding") {
            true => std::io::read_to_string(flate2::read::GzDecoder::new(&response.body[..])),
            false => Ok(response.text()),
        };
        assert_eq!(text.unwrap(), build_keyed_playlist(key));
        edge.nodes.await_fills();
    }

    // Expect two origin requests per path: one for a plain API key, one to detect key escaping.
    for path in templates.map(|(path, _)| path).into_iter().chain(["/packed.m3u8"]) {
        edge.origin.assert_request_count(path, 2);
    }
    assert_key_not_stored(&edge);
}

fn does_not_share_playlist_when_key_substitution_fails(route: RequestRoute) {
    let edge = start_topology(route);
    let templates: [(&str, BodyTemplate); 3] = [
        ("/path.m3u8", |key| build_playlist(|n| format!("{key}/{n}.ts"))),
        ("/renamed.m3u8", |key| build_playlist(|n| format!("{n}.ts?session={key}"))),
        ("/signed.m3u8", |key| build_keyed_playlist(&key.chars().rev().collect::<String>())),
    ];
    for (path, render_body) in templates {
        publish_template(&edge, path, render_body);
        for key in ["hunter-one", "hunter-two"] {
            edge.get(&format!("{path}?api_key={key}"))
                .assert_full_body(&Body::from_bytes(render_body(key)));
        }
    }
    assert_key_not_stored(&edge);
}

fn does_not_leak_key_reflected_in_header(route: RequestRoute) {
    let edge = start_topology(route);
    edge.origin.set_handler("/old.m3u8", |request| {
        let location = format!("/new.m3u8?api_key={}", get_api_key(request));
        Reply::with_status(301).cache_control("max-age=60").header("Location", location)
    });
    let segment = Body::from_seed("segment", 9000);
    let segment_reply = Reply::ok(&segment);
    edge.origin.set_handler("/1.ts", move |request| {
        segment_reply
            .clone()
            .header("Link", format!("<2.ts?api_key={}>; rel=next", get_api_key(request)))
    });

    for key in ["hunter-one", "hunter-two"] {
        let redirect = edge.get(&format!("/old.m3u8?api_key={key}"));
        redirect.assert_status(301).assert_header("Location", &format!("/new.m3u8?api_key={key}"));
        edge.get(&format!("/1.ts?api_key={key}"))
            .assert_full_body(&segment)
            .assert_header("Link", "");
    }

    edge.origin.assert_request_count("/1.ts", 1);
    assert_key_not_stored(&edge);
}

fn substitutes_key_per_collapsed_request(route: RequestRoute) {
    let (edge, barrier) = (start_topology(route), OriginBarrier::default());
    let handler_barrier = barrier.clone();
    edge.origin.set_handler("/i.m3u8", move |request| {
        build_reply(build_keyed_playlist(get_api_key(request))).blocked_at(60, &handler_barrier)
    });
    let send_request =
        |node: &Node, key| (key, node.write_request(&get(&format!("/i.m3u8?api_key={key}"))));

    let first = send_request(&edge, "hunter-1");
    barrier.await_arrivals(1);
    let viewers = [first, send_request(&edge, "hunter-2"), send_request(edge.home(), "hunter-3")];
    wait_for_stable_value(|| edge.origin.get_log().len());
    barrier.open();

    for (key, mut viewer) in viewers {
        viewer
            .receive("GET")
            .unwrap()
            .assert_full_body(&Body::from_bytes(build_keyed_playlist(key)));
    }
    edge.origin.assert_request_count("/i.m3u8", 1);
}

fn caches_playlists_with_and_without_key_separately(route: RequestRoute) {
    let edge = start_topology(route);
    publish_template(&edge, "/i.m3u8", build_keyed_playlist);
    for key in ["", "hunter-1", "", "hunter-2"] {
        let query = if key.is_empty() { String::new() } else { format!("?api_key={key}") };
        edge.get(&format!("/i.m3u8{query}"))
            .assert_full_body(&Body::from_bytes(build_keyed_playlist(key)));
        edge.nodes.await_fills();
    }
    edge.origin.assert_request_count("/i.m3u8", 2);
}

fn substitutes_viewer_key_in_range_response(route: RequestRoute) {
    let edge = start_topology(route);
    let build_long_playlist =
        |key: &str| build_keyed_playlist(key) + &format!("#next.m3u8?api_key={key}\n").repeat(2000);
    publish_template(&edge, "/i.m3u8", build_long_playlist);
    for stored in [false, true] {
        for key in ["hunter-1", "hunter-2"] {
            let range_response = edge.send(&get(&format!("/i.m3u8?api_key={key}")).range(30, 999));
            range_response.assert_range(&Body::from_bytes(build_long_playlist(key)), 30, 999);
        }
        assert_eq!(edge.origin.take_log().is_empty(), stored);
        edge.get("/i.m3u8?api_key=hunter-3")
            .assert_full_body(&Body::from_bytes(build_long_playlist("hunter-3")));
        edge.nodes.await_fills();
        edge.origin.take_log();
    }
    assert_key_not_stored(&edge);
}
