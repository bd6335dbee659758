//! `Vary` and content codings.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    serves_content_coding_matching_accept_encoding,
    parses_gzip_manifest,
    caches_each_variant_separately,
    selects_variant_per_collapsed_request,
    does_not_reuse_response_with_vary_star,
);

pub fn compress_gzip(body: &Body) -> Body {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(&body.to_vec()).unwrap();
    Body::from_bytes(encoder.finish().unwrap())
}

/// Returns the body of `response`, decompressed if its `Content-Encoding` is gzip.
pub fn decode_body(response: &Response) -> Vec<u8> {
    assert_eq!(response.assert_status(200).end, BodyEnd::Complete);
    if response.header("Content-Encoding") != "gzip" {
        return response.body.clone();
    }
    let mut plain = Vec::new();
    GzDecoder::new(&response.body[..]).read_to_end(&mut plain).unwrap();
    plain
}

fn publish_negotiated_encodings(origin: &Origin, path: &str, body: &Body, sends_vary: bool) {
    let (plain, compressed) =
        (Reply::ok(body), Reply::ok(&compress_gzip(body)).header("Content-Encoding", "gzip"));
    origin.set_handler(path, move |request| {
        let accepted = request.headers.get("Accept-Encoding").unwrap_or_default();
        let accepts_gzip = accepted.contains("gzip") && !accepted.contains("gzip;q=0");
        let reply = if accepts_gzip { compressed.clone() } else { plain.clone() };
        if sends_vary { reply.header("Vary", "Accept-Encoding") } else { reply }
    });
}

fn serves_content_coding_matching_accept_encoding(route: RequestRoute) {
    let edge = Topology::start(route);
    let (_, text) = Title::new("", 1000).manifest();
    for (path, sends_vary) in
        [("/a.mpd", true), ("/a.vtt", true), ("/b.mpd", false), ("/b.vtt", false)]
    {
        publish_negotiated_encodings(&edge.origin, path, &text, sends_vary);
        for _cold_then_warm in 0..2 {
            edge.origin.take_log();
            let gzip_response =
                edge.send(&get(path).header("Accept-Encoding", "gzip, deflate, br"));
            assert_eq!(decode_body(&gzip_response), text.to_vec(), "{path}");
            edge.get(path).assert_full_body(&text).assert_header("Content-Encoding", "");
            for accept_encoding in ["identity", "gzip;q=0"] {
                edge.send(&get(path).header("Accept-Encoding", accept_encoding))
                    .assert_full_body(&text);
            }
        }
        if sends_vary {
            edge.origin.assert_no_requests();
        }
    }
}

fn parses_gzip_manifest(route: RequestRoute) {
    let edge = Topology::start(route);
    let title = Title::new("/film", 5000).publish(&edge.origin);
    let (path, text) = title.manifest();
    edge.origin
        .set_reply(&path, Reply::ok(&compress_gzip(&text)).header("Content-Encoding", "gzip"));

    assert_eq!(
        decode_body(&edge.send(&get(&path).header("Accept-Encoding", "gzip"))),
        text.to_vec()
    );
    edge.await_metric("closer_manifests_total{result=read}", 1);
    title.fetch_opening(&mut edge.connect());
    edge.nodes.replan();

    assert_eq!(edge.get_placement().units[0].id, format!("{path}#video"));
}

fn publish_languages(origin: &Origin, head_barrier: &OriginBarrier) {
    let head_barrier = head_barrier.clone();
    origin.set_handler("/a.vtt", move |request| {
        let language = request.headers.get("Accept-Language").unwrap_or_default();
        Reply::ok(&Body::from_seed(&language, 9000))
            .header("Vary", "accept-language")
            .blocked_by(&head_barrier)
    });
}

fn build_language_request(language: &str) -> Request {
    if language.is_empty() {
        get("/a.vtt")
    } else {
        get("/a.vtt").header("Accept-Language", language)
    }
}

fn caches_each_variant_separately(route: RequestRoute) {
    let edge = Topology::start(route);
    let head_barrier = OriginBarrier::default();
    head_barrier.open();
    publish_languages(&edge.origin, &head_barrier);
    for language in ["de", "fr", "", "de", "", "fr"] {
        edge.send(&build_language_request(language))
            .assert_full_body(&Body::from_seed(language, 9000));
    }
    edge.origin.assert_request_count("/a.vtt", 3);
}

fn selects_variant_per_collapsed_request(route: RequestRoute) {
    let edge = Topology::start(route);
    let head_barrier = OriginBarrier::default();
    publish_languages(&edge.origin, &head_barrier);
    let viewers = ["de", "fr", "", "de", "fr"]
        .map(|language| (language, edge.write_request(&build_language_request(language))));
    head_barrier.await_arrivals(1);
    wait_for_stable_value(|| head_barrier.arrival_count());
    head_barrier.open();

    for (language, mut viewer) in viewers {
        viewer.receive("GET").unwrap().assert_full_body(&Body::from_seed(language, 9000));
    }
}

fn does_not_reuse_response_with_vary_star(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file_with("/a.m4s", 100, |reply| reply.header("Vary", "Accept, *"));
    edge.get("/a.m4s").assert_full_body(&body);
    edge.get("/a.m4s").assert_full_body(&body);
    edge.origin.assert_request_count("/a.m4s", 2);
}
