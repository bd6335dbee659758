//! Live streams sent as one endless response, and files that resemble them.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    opens_new_origin_stream_for_late_viewer,
    does_not_cache_ended_stream,
    streams_200_response_for_range_of_endless_stream,
    caches_unknown_length_body_if_fast_or_identical_on_refetch,
);

const BYTES_PER_SECOND: u64 = 100_000;

fn build_stream_reply(body: &Body, content_type: &str) -> Reply {
    Reply::with_status(200)
        .body(body)
        .header("Content-Type", content_type)
        .chunked()
        .with_rate(BYTES_PER_SECOND)
}

/// Returns the body that the stream at `path` sends on connection `connection_index`.
fn build_connection_body(path: &str, connection_index: u64, size: u64) -> Body {
    Body::from_seed(&format!("{path} {connection_index}"), size)
}

fn publish_stream(origin: &Origin, path: &'static str, content_type: &'static str, size: u64) {
    let connection_count = AtomicU64::default();
    origin.set_handler(path, move |_| {
        build_stream_reply(
            &build_connection_body(path, connection_count.fetch_add(1, SeqCst), size),
            content_type,
        )
    });
}

fn opens_new_origin_stream_for_late_viewer(route: RequestRoute) {
    let edge = Topology::start(route);
    let streams = [
        ("/news.ts", "video/mp2t"),
        ("/sport.flv", "video/x-flv"),
        ("/radio", "audio/mpeg"),
        ("/camera.mp4", "video/mp4"),
        ("/channel/7", "application/octet-stream"),
    ];
    let early_transfers = streams.map(|(path, content_type)| {
        publish_stream(&edge.origin, path, content_type, 1 << 40);
        edge.begin_transfer(&get(path))
    });
    sleep_until(Instant::now() + Duration::from_secs(1));

    for (path, _) in streams {
        let mut late_transfer = edge.begin_transfer(&get(path));
        late_transfer.await_bytes(1000);
        assert!(
            build_connection_body(path, 1, 1 << 40).has_bytes_at(0, &late_transfer.response.body),
            "{path}"
        );
    }
    drop(early_transfers);
    edge.nodes.await_fills();
}

fn does_not_cache_ended_stream(route: RequestRoute) {
    let edge = Topology::start(route);
    publish_stream(&edge.origin, "/news.ts", "video/mp2t", 2 * BYTES_PER_SECOND);
    for connection_index in 0..3 {
        edge.get("/news.ts").assert_full_body(&build_connection_body(
            "/news.ts",
            connection_index,
            2 * BYTES_PER_SECOND,
        ));
    }
}

fn streams_200_response_for_range_of_endless_stream(route: RequestRoute) {
    let edge = Topology::start(route);
    publish_stream(&edge.origin, "/news.ts", "video/mp2t", 1 << 40);
    let mut viewer = edge.begin_transfer(&get("/news.ts").range(0, 1));
    viewer.await_bytes(1000);
    viewer.response.assert_status(200);
}

fn caches_unknown_length_body_if_fast_or_identical_on_refetch(route: RequestRoute) {
    let edge = Topology::start(route);
    for (path, size, expected_fetch_count) in [
        ("/quick.ts", 99, 1),
        ("/slow.ts", 2 * BYTES_PER_SECOND, 2),
        ("/slow.m4s", 2 * BYTES_PER_SECOND, 1),
    ] {
        let body = Body::from_seed(path, size);
        edge.origin.set_reply(path, build_stream_reply(&body, "video/mp4"));
        for _ in 0..4 {
            edge.get(path).assert_full_body(&body);
            edge.nodes.await_fills();
        }
        edge.origin.assert_request_count(path, expected_fetch_count);
    }
}
