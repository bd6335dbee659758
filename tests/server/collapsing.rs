//! Request collapsing: many viewers share one fill.

use std::time::{Duration, Instant};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    streams_in_progress_fill_to_collapsed_requests,
    collapses_requests_received_before_response_head,
    serves_collapsed_request_while_first_viewer_is_stalled,
    continues_fill_after_first_viewer_disconnects,
);

#[test]
fn collapses_50_viewers_on_4_nodes_onto_one_fill() {
    const BYTES_PER_SECOND: u64 = 200_000;
    let origin = Origin::start();
    let cluster = Cluster::start(4, &Setup::new(&origin.url()));
    let last_byte_barrier = OriginBarrier::default();
    let body = origin.add_file_with("/premiere.m4s", 8 * BYTES_PER_SECOND, |reply| {
        reply.with_rate(BYTES_PER_SECOND).blocked_at(8 * BYTES_PER_SECOND - 1, &last_byte_barrier)
    });
    let started_at = Instant::now();

    let mut viewers = run_in_parallel(50, |viewer| {
        sleep_until(started_at + Duration::from_millis(120) * viewer as u32);
        let requested_at = Instant::now();
        let mut transfer = cluster[viewer % 4].begin_transfer(&get("/premiere.m4s"));
        transfer.await_bytes(1);
        (requested_at.elapsed(), transfer)
    });
    last_byte_barrier.open();

    viewers.sort_by_key(|(wait, _)| *wait);
    println!("first byte: median {:?}, worst {:?}", viewers[25].0, viewers[49].0);
    for (_, transfer) in viewers {
        transfer.finish().assert_full_body(&body);
    }
    origin.assert_request_count("/premiere.m4s", 1);
}

fn streams_in_progress_fill_to_collapsed_requests(route: RequestRoute) {
    let edge = Topology::start(route);
    for (path, size, chunked) in [
        ("/small.m4s", 10_000, false),
        ("/large.m4s", 3 * MIB, false),
        ("/chunked.m4s", 3 * MIB, true),
    ] {
        let body_barrier = OriginBarrier::default();
        let body = edge.origin.add_file_with(path, size, |reply| {
            if chunked { reply.chunked() } else { reply }.blocked_at(10, &body_barrier)
        });
        let join_fill = |_| {
            let mut transfer = edge.begin_transfer(&get(path));
            transfer.await_bytes(10);
            transfer
        };
        let viewers: Vec<StreamingResponse> = (0..6).map(join_fill).collect();
        body_barrier.open();

        for transfer in viewers {
            transfer.finish().assert_full_body(&body);
        }
        edge.origin.assert_request_count(path, 1);
    }
}

fn collapses_requests_received_before_response_head(route: RequestRoute) {
    let edge = Topology::start(route);
    let head_barrier = OriginBarrier::default();
    let body = edge.origin.add_file_with("/a.m4s", 50_000, |reply| reply.blocked_by(&head_barrier));

    let full_requests: Vec<Connection> =
        (0..10).map(|_| edge.write_request(&get("/a.m4s"))).collect();
    head_barrier.await_arrivals(1);
    let mut range_request = edge.write_request(&get("/a.m4s").range(10, 19));
    assert_eq!(wait_for_stable_value(|| head_barrier.arrival_count()), 1);
    head_barrier.open();

    for mut viewer in full_requests {
        viewer.receive("GET").unwrap().assert_full_body(&body);
    }
    range_request.receive("GET").unwrap().assert_range(&body, 10, 19);
    edge.origin.assert_request_count("/a.m4s", 1);
}

/// A body size above the total socket buffer capacity between the origin and the viewer.
const LARGE_BODY_BYTES: u64 = 24 * MIB;

fn serves_collapsed_request_while_first_viewer_is_stalled(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("limits.client_timeout", "1h"));
    let body_barrier = OriginBarrier::default();
    let body = edge
        .origin
        .add_file_with("/a.bin", LARGE_BODY_BYTES, |reply| reply.blocked_at(10, &body_barrier));
    let stalled = edge.begin_transfer(&get("/a.bin"));
    let active = edge.begin_transfer(&get("/a.bin"));
    body_barrier.open();

    active.finish().assert_full_body(&body);
    stalled.finish().assert_full_body(&body);
    assert_eq!(edge.origin.count_bytes_sent("/a.bin"), LARGE_BODY_BYTES);
}

fn continues_fill_after_first_viewer_disconnects(route: RequestRoute) {
    let edge = Topology::start(route);
    let (head_barrier, body_barrier) = (OriginBarrier::default(), OriginBarrier::default());
    let body = edge.origin.add_file_with("/a.bin", 3 * MIB, |reply| {
        reply.blocked_by(&head_barrier).blocked_at(10, &body_barrier)
    });
    let closed_before_head = edge.write_request(&get("/a.bin"));
    head_barrier.await_arrivals(1);
    let (closed_during_body, remaining_viewer) =
        (edge.write_request(&get("/a.bin")), edge.write_request(&get("/a.bin")));
    wait_for_stable_value(|| head_barrier.arrival_count());

    drop(closed_before_head);
    head_barrier.open();
    let remaining_viewer = remaining_viewer.into_transfer().unwrap();
    drop(closed_during_body.into_transfer().unwrap());
    body_barrier.open();

    remaining_viewer.finish().assert_full_body(&body);
    edge.origin.assert_request_count("/a.bin", 1);
}
