//! An origin that truncates, stalls, sends invalid responses or is down.

use crate::freshness::make_reply_stale;
use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    signals_truncated_body_and_does_not_cache_it,
    signals_truncated_body_to_http10_client,
    serves_stale_when_origin_is_down_unless_directive_forbids,
    does_not_cache_close_delimited_video,
    applies_stale_if_error_to_5xx_responses,
    times_out_stalled_origin_but_not_slow_origin,
    returns_502_for_malformed_response,
    prefers_chunked_encoding_over_content_length,
    does_not_serve_mismatched_content_range_as_requested_range,
    recovers_when_origin_closes_keep_alive_connection,
);

fn signals_truncated_body_and_does_not_cache_it(route: RequestRoute) {
    let edge = Topology::start(route);
    for (size, abort_offset) in [(10_000, 4000), (10_000, 9999), (3 * MIB, 2 * MIB)] {
        for framing in ["length", "chunked", "uncacheable"] {
            let path = format!("/{framing}-{abort_offset}.m4s");
            let (body, abort_barrier) = (Body::from_seed(&path, size), OriginBarrier::default());
            let reply = match framing {
                "length" => Reply::ok(&body),
                "chunked" => Reply::ok(&body).chunked(),
                _ => Reply::ok(&body).chunked().cache_control("no-store"),
            };
            edge.origin.set_reply(
                &path,
                reply.clone().blocked_at(abort_offset, &abort_barrier).aborted_at(abort_offset),
            );
            let viewers = [edge.begin_transfer(&get(&path)), edge.begin_transfer(&get(&path))];
            abort_barrier.open();

            for response in viewers.map(StreamingResponse::finish) {
                assert_eq!(response.end, BodyEnd::Truncated, "{path}: {response:?}");
                assert!(body.has_bytes_at(0, &response.body), "{path}");
            }
            edge.origin.set_reply(&path, reply);
            for node in edge.nodes.iter() {
                node.get(&path).assert_full_body(&body);
            }
        }
    }
}

// Without `Content-Length` or chunked encoding, only a TCP reset signals truncation.
fn signals_truncated_body_to_http10_client(route: RequestRoute) {
    let edge = Topology::start(route);
    let abort_barrier = OriginBarrier::default();
    edge.origin.add_file_with("/a.m4s", 10_000, |reply| {
        reply.chunked().blocked_at(4000, &abort_barrier).aborted_at(4000)
    });
    let mut viewer = edge.connect();
    viewer.write(b"GET /a.m4s HTTP/1.0\r\n\r\n").unwrap();
    let mut transfer = viewer.into_transfer().unwrap();
    transfer.await_bytes(4000);

    abort_barrier.open();

    assert_eq!(transfer.finish().end, BodyEnd::Truncated);
}

fn does_not_cache_close_delimited_video(route: RequestRoute) {
    let edge = Topology::start(route);
    let cases = [
        ("/a.m4s", "text/plain", 2),
        ("/segment", "video/mp4", 2),
        ("/blob", "application/octet-stream", 2),
        ("/a.m3u8", "text/plain", 2),
        ("/page", "text/html", 1),
    ];
    for (path, content_type, expected_fetch_count) in cases {
        let head =
            format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Type: {content_type}");
        edge.origin.set_reply(path, Reply::from_raw_bytes(format!("{head}\r\n\r\nperhaps all")));
        (0..2).for_each(|_| _ = edge.get(path).assert_full_body(&Body::from_bytes("perhaps all")));
        edge.origin.assert_request_count(path, expected_fetch_count);
    }
}

fn serves_stale_when_origin_is_down_unless_directive_forbids(route: RequestRoute) {
    let edge = Topology::start(route);
    let cases = [
        ("", true),
        (", stale-if-error=600", true),
        (", must-revalidate", false),
        (", proxy-revalidate", false),
        (", s-maxage=60", false),
        (", no-cache", false),
    ];
    let path = |index: usize| format!("/{index}.m4s");
    for (index, (directives, _)) in cases.iter().enumerate() {
        let body = edge
            .origin
            .add_file_with(&path(index), 9000, |reply| make_reply_stale(reply, directives));
        edge.home().get(&path(index)).assert_full_body(&body);
    }

    edge.origin.stop_listening();

    for (index, (_, allowed)) in cases.into_iter().enumerate() {
        let response = edge.get(&path(index));
        if allowed {
            response.assert_full_body(&Body::from_seed(&path(index), 9000));
            assert!(response.header("Age").parse::<u64>().unwrap() >= 61, "{response:?}");
        } else {
            response.assert_gateway_error();
        }
    }
    edge.get("/never-seen.m4s").assert_gateway_error();
    assert_eq!(edge.get_metric("closer_siblings_alive"), (edge.nodes.len() - 1) as f64);

    edge.origin.start_listening();
    let body = edge.origin.add_file("/never-seen.m4s", 9000);
    edge.get("/never-seen.m4s").assert_full_body(&body);
}

fn applies_stale_if_error_to_5xx_responses(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge
        .origin
        .add_file_with("/a.m4s", 9000, |reply| make_reply_stale(reply, ", stale-if-error=600"));
    edge.get("/a.m4s").assert_full_body(&body);
    for status in [500, 502, 503, 504] {
        edge.origin.set_reply("/a.m4s", Reply::with_status(status));
        edge.get("/a.m4s").assert_full_body(&body);
    }
    edge.origin.set_reply("/a.m4s", Reply::with_status(404));
    edge.get("/a.m4s").assert_status(404);
}

fn times_out_stalled_origin_but_not_slow_origin(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("limits.origin_timeout", "1500ms"));
    let closed_barrier = OriginBarrier::default();
    edge.origin.add_file_with("/no-head.m4s", 9000, |reply| reply.blocked_by(&closed_barrier));
    edge.origin.add_file_with("/no-end.m4s", 9000, |reply| reply.blocked_at(100, &closed_barrier));
    let slow = edge.origin.add_file_with("/slow.m4s", 9000, |reply| reply.with_rate(4000));

    let viewers =
        ["/no-head.m4s", "/no-end.m4s", "/slow.m4s"].map(|path| edge.write_request(&get(path)));
    let [no_head, no_end, slow_response] = viewers.map(|mut viewer| viewer.receive("GET").unwrap());

    no_head.assert_status(504);
    assert_eq!(no_end.end, BodyEnd::Truncated);
    slow_response.assert_full_body(&slow);
}

fn returns_502_for_malformed_response(route: RequestRoute) {
    let edge = Topology::start(route);
    let huge =
        format!("HTTP/1.1 200 OK\r\nX: {}\r\nContent-Length: 0\r\n\r\n", "x".repeat(2 << 20));
    let responses = [
        "",
        "SSH-2.0-server\r\n",
        "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Le",
        "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 2\r\nContent-Length: 4\r\n\r\nabcd",
        "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: -1\r\n\r\nabcd",
        &huge,
    ];
    for response in responses {
        edge.origin.set_reply("/a.m4s", Reply::from_raw_bytes(response));
        edge.get("/a.m4s").assert_status(502);
    }
    let body = edge.origin.add_file("/a.m4s", 9000);
    edge.get("/a.m4s").assert_full_body(&body);
}

// RFC 9112, section 6.3.
fn prefers_chunked_encoding_over_content_length(route: RequestRoute) {
    let edge = Topology::start(route);
    for (path, framing) in [
        ("/a.m4s", "Content-Length: 2\r\nTransfer-Encoding: chunked"),
        ("/b.m4s", "Transfer-Encoding: chunked\r\nContent-Length: 2"),
    ] {
        let response = format!("HTTP/1.1 200 OK\r\n{framing}\r\n\r\n4\r\nabcd\r\n0\r\n\r\n");
        edge.origin.set_reply(path, Reply::from_raw_bytes(response));
        for _cold_then_warm in 0..2 {
            let response = edge.get(path);
            assert_ne!(
                response.assert_full_body(&Body::from_bytes("abcd")).header("Content-Length"),
                "2"
            );
        }
    }
}

fn does_not_serve_mismatched_content_range_as_requested_range(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_seed("film", MIB);
    let invalid_ranges =
        ["bytes 0-99/1048576", "bytes 524288-524487/1048576", "bytes 9-0/1048576", "nonsense"];
    for (index, content_range) in invalid_ranges.into_iter().enumerate() {
        let path = format!("/{index}.bin");
        let part = Reply::with_status(206)
            .body(&Body::from_bytes(body.slice(0..100)))
            .header("Content-Range", content_range);
        edge.origin.set_reply(&path, part.header("ETag", body.etag()).cache_control("max-age=60"));

        let response = edge.send(&get(&path).range(524_288, 524_337));

        let has_origin_content_range = response.header("Content-Range") == content_range;
        assert!(
            response.status == 502
                || response.end == BodyEnd::Truncated
                || has_origin_content_range,
            "{response:?}"
        );
        edge.origin.set_reply(&path, Reply::ok(&body));
        edge.get(&path).assert_full_body(&body);
    }
}

fn recovers_when_origin_closes_keep_alive_connection(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin
        .set_reply("*", Reply::from_raw_bytes("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"));
    let mut viewer = edge.connect();
    for index in 0..50 {
        viewer.send(&get(&format!("/{index}"))).unwrap().assert_full_body(&Body::from_bytes("ok"));
    }
}

#[test]
fn detects_forwarding_loop_on_one_node() {
    let port = Port::reserve();
    let node = Node::new(Setup::new(&port.url()).set("limits.origin_timeout", "1h"), port);
    node.start();
    for method in ["GET", "POST"] {
        let response = node.send(&Request::new(method, "/a.m4s"));
        assert!(response.assert_status(508).text().contains("origin"), "{response:?}");
    }
}

#[test]
fn detects_forwarding_loop_across_cluster() {
    let cluster =
        Cluster::start(2, &Setup::new(&Port::reserve().url()).set("limits.origin_timeout", "1h"));
    for node in cluster.iter() {
        node.kill();
        node.reconfigure(|setup| setup.flag("--origin", cluster[0].url()));
        node.start();
    }
    cluster.await_membership();
    for index in 0..12 {
        cluster[index % 2].get(&format!("/{index}.m4s")).assert_status(508);
    }
}
