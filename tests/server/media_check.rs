//! URLs that a manifest references but that are not media.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    assumes_no_ttl_for_non_media_referenced_by_manifest,
    honors_ttl_and_vary_of_non_media_referenced_by_manifest,
    applies_media_ttl_despite_non_media_extension_or_content_type,
);

const ROLES: [&str; 7] = ["opening", "later", "live", "init", "key", "variant", "dash"];

/// Publishes and fetches a manifest that references `target` as `role`, one of [`ROLES`].
fn load_referencing_manifest(edge: &Topology, role: &str, target: &str) {
    let (segment, end) = (format!("#EXTINF:20,\n{target}\n"), "#EXT-X-ENDLIST\n");
    let other = format!("#EXTINF:20,\n{target}-first.ts\n");
    let text = match role {
        "opening" => format!("#EXTM3U\n{segment}{end}"),
        "later" => format!("#EXTM3U\n{other}{segment}{end}"),
        "live" => format!("#EXTM3U\n{segment}"),
        "init" => format!("#EXTM3U\n#EXT-X-MAP:URI=\"{target}\"\n{other}{end}"),
        "key" => format!("#EXTM3U\n#EXT-X-KEY:METHOD=AES-128,URI=\"{target}\"\n{other}{end}"),
        "variant" => format!("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=9\n{target}\n"),
        _ => format!(
            r#"<MPD mediaPresentationDuration="PT4S"><Period><AdaptationSet mimeType="video/mp4">
<Representation id="v"><SegmentList duration="4"><SegmentURL media="{target}"/></SegmentList>
</Representation></AdaptationSet></Period></MPD>"#
        ),
    };
    let manifest = format!("{target}-list.{}", if role == "dash" { "mpd" } else { "m3u8" });
    edge.origin.set_reply(&manifest, Reply::ok(&Body::from_bytes(text)));
    edge.get(&manifest).assert_status(200);
    edge.nodes.await_fills();
}

fn build_typed_reply(body: &Body, content_type: &str) -> Reply {
    let reply = Reply::ok(body).without_header("Cache-Control");
    let reply = reply.header("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT");
    if content_type.is_empty() { reply } else { reply.header("Content-Type", content_type) }
}

fn assumes_no_ttl_for_non_media_referenced_by_manifest(route: RequestRoute) {
    let edge = Topology::start(route);
    let documents = [
        ("me", "application/json"),
        ("page.ts", "text/html"),
        ("note", "text/plain"),
        ("bare", ""),
    ];
    for role in ROLES {
        for (file, content_type) in documents {
            let path = format!("/{role}/{file}");
            load_referencing_manifest(&edge, role, &path);
            for balance in [1, 1, 2] {
                let body = Body::from_bytes(format!("{{\"balance\": {balance}}}").repeat(200));
                edge.origin.set_reply(&path, build_typed_reply(&body, content_type));
                let response = edge.get(&path);
                assert!(response.is_full_body(&body), "{path}: {response:?}");
                edge.nodes.await_fills();
            }
        }
    }
}

fn honors_ttl_and_vary_of_non_media_referenced_by_manifest(route: RequestRoute) {
    let edge = Topology::start(route);
    load_referencing_manifest(&edge, "later", "/settings");
    edge.origin.set_handler("/settings", |request| {
        let body = Body::from_bytes(request.headers.get("Origin").unwrap_or_default());
        Reply::ok(&body).header("Content-Type", "application/json").header("Vary", "Origin")
    });
    for site in ["https://a.example", "https://b.example"].repeat(2) {
        edge.send(&get("/settings").header("Origin", site))
            .assert_full_body(&Body::from_bytes(site));
        edge.nodes.await_fills();
    }
    edge.origin.assert_request_count("/settings", 2);
}

fn applies_media_ttl_despite_non_media_extension_or_content_type(route: RequestRoute) {
    let edge = Topology::start(route);
    let (random_bytes, stream) =
        (Body::from_seed("encrypted", 9000), Body::from_bytes([0x47; 1880]));
    let cases = [
        ("/uploaded", "text/plain", &random_bytes),
        ("/thumbnails.jpg", "image/jpeg", &random_bytes),
        ("/segment.php", "text/html", &stream),
        ("/subtitles", "text/plain", &Body::from_bytes("WEBVTT\n")),
    ];
    for (path, content_type, body) in cases {
        load_referencing_manifest(&edge, "later", path);
        edge.origin
            .set_reply(path, build_typed_reply(body, content_type).without_header("Last-Modified"));
        (0..3).for_each(|_| _ = edge.get(path).assert_full_body(body));
        edge.origin.assert_request_count(path, 1);
    }
}
