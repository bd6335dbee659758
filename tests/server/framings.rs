//! Conformance to RFC 9110, 9111, 9112 and 9113.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    returns_502_for_unsupported_transfer_coding,
    refetches_object_after_304_with_mismatched_etag,
    normalizes_whitespace_and_obs_fold_in_origin_headers,
    parses_expires_in_all_date_formats_case_insensitively,
    skips_interim_response,
);

fn build_raw_reply(fields: &str, content: &str) -> Reply {
    Reply::from_raw_bytes(format!(
        "HTTP/1.1 200 OK\r\nConnection: close\r\n{fields}\r\n\r\n{content}"
    ))
}

fn returns_502_for_unsupported_transfer_coding(route: RequestRoute) {
    let edge = Topology::start(route);
    for codings in ["gzip, chunked", "GZIP\r\nTransfer-Encoding: chunked", "gzip", "x, chunked"] {
        let fields = format!("Cache-Control: max-age=60\r\nTransfer-Encoding: {codings}");
        edge.origin.set_reply("/a.m4s", build_raw_reply(&fields, "5\r\ncoded\r\n0\r\n\r\n"));
        edge.get("/a.m4s").assert_status(502);
        edge.send(&Request::new("POST", "/a.m4s")).assert_status(502);
    }
}

fn refetches_object_after_304_with_mismatched_etag(route: RequestRoute) {
    let edge = Topology::start(route);
    let old = edge.origin.add_file_with("/a.m4s", 9000, |reply| reply.cache_control("max-age=0"));
    edge.get("/a.m4s").assert_full_body(&old);
    edge.nodes.await_fills();
    let new = Body::from_seed("new", 9000);
    let full_reply = Reply::ok(&new);
    let mismatched_304 =
        Reply::with_status(304).header("ETag", new.etag()).cache_control("max-age=60");
    edge.origin.set_handler("/a.m4s", move |request| {
        if request.headers.contains("If-None-Match") {
            mismatched_304.clone()
        } else {
            full_reply.clone()
        }
    });

    for _ in 0..2 {
        edge.get("/a.m4s").assert_full_body(&new);
    }
}

#[test]
fn serves_unmodified_stale_copy_if_refetch_after_mismatched_304_fails() {
    let edge = Topology::start(RequestRoute::OneNode);
    let old = edge.origin.add_file_with("/a.m4s", 9000, |reply| reply.cache_control("max-age=0"));
    edge.get("/a.m4s").assert_full_body(&old);
    edge.await_fills();
    let mismatched_304 =
        Reply::with_status(304).header("ETag", "\"new\"").cache_control("max-age=3600");
    edge.origin.cycle_replies("/a.m4s", vec![mismatched_304, Reply::with_status(500)]);

    edge.get("/a.m4s").assert_full_body(&old).assert_header("Cache-Control", "max-age=0");

    let new = Body::from_seed("new", 9000);
    edge.origin.set_reply("/a.m4s", Reply::ok(&new));
    wait_until("the new version is fetched", || edge.get("/a.m4s").is_full_body(&new));
}

fn normalizes_whitespace_and_obs_fold_in_origin_headers(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin
        .set_reply("/a.m4s", build_raw_reply("X-A : 1\r\nX-B: 2\r\n 3\r\nContent-Length: 2", "ok"));

    let response = edge.get("/a.m4s");

    response
        .assert_full_body(&Body::from_bytes("ok"))
        .assert_header("X-A", "1")
        .assert_header("X-B", "2 3");
}

fn parses_expires_in_all_date_formats_case_insensitively(route: RequestRoute) {
    let edge = Topology::start(route);
    let dates = [
        "Sun Nov  6 08:49:37 2061",
        "sun nov  6 08:49:37 2061",
        "SUN, 06 NOV 2061 08:49:37 gmt",
        "sunday, 06-nov-61 08:49:37 GMT",
    ];
    for (n, date) in dates.into_iter().enumerate() {
        let path = format!("/{n}.txt");
        let body = edge.origin.add_file_with(&path, 100, |it| {
            it.without_header("Cache-Control").header("Expires", date)
        });
        for _ in 0..2 {
            edge.get(&path).assert_full_body(&body);
            edge.nodes.await_fills();
        }
        edge.origin.assert_request_count(&path, 1);
    }
}

fn skips_interim_response(route: RequestRoute) {
    let edge = Topology::start(route);
    let hints = "HTTP/1.1 103 Early Hints\r\nLink: </a.js>; rel=preload\r\n\r\n";
    let reply =
        format!("{hints}HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok");
    edge.origin.set_reply("/a.m4s", Reply::from_raw_bytes(reply));

    edge.get("/a.m4s").assert_full_body(&Body::from_bytes("ok")).assert_header("Link", "");
}

#[test]
fn rejects_pipelined_request_with_content_length_and_chunked() {
    let edge = Topology::start(RequestRoute::OneNode);
    edge.origin.set_reply("*", Reply::ok(&Body::from_bytes("ok")));
    edge.get("/hit.m4s").assert_status(200);
    edge.await_fills();
    let ambiguous_request = "POST /both HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n";
    let prefixes = [
        ("\r\n", 0),
        ("GET /hit.m4s HTTP/1.1\r\nHost: a\r\n\r\n", 1),
        (
            "GET /miss.m4s HTTP/1.1\r\nHost: a\r\n\r\n\r\nGET /hit.m4s HTTP/1.1\r\nHost: a\r\n\r\n",
            2,
        ),
        ("POST /a HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\n\r\n\r\n", 1),
        ("POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n", 1),
    ];
    for (prefix, valid_request_count) in prefixes {
        let mut viewer = edge.connect();
        viewer.write(format!("{prefix}{ambiguous_request}").as_bytes()).unwrap();
        for _ in 0..valid_request_count {
            viewer.receive("GET").unwrap().assert_status(200);
        }
        viewer.receive("POST").unwrap().assert_status(400);
        assert!(viewer.wait_for_close());
    }
    edge.origin.assert_request_count("/both", 0);
}

#[test]
fn sends_goaway_before_closing_idle_http2_connection() {
    let (origin, authority) = (Origin::start(), CertificateAuthority::new("ours"));
    let setup = Setup::new(&origin.url()).set("limits.idle_timeout", "700ms");
    let node = authority.start_node(setup, Port::reserve());
    origin.add_file("/a.m4s", 100);
    let mut viewer = authority.connect_h2(&node);
    viewer.send_get(1, "/a.m4s");

    let frames = Vec::from_iter(std::iter::from_fn(|| viewer.receive()));

    assert!(
        frames.contains(&(FrameType::Data, 1)) && frames.ends_with(&[(FrameType::GoAway, 0)]),
        "{frames:?}"
    );
}
