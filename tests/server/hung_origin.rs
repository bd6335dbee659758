//! An origin that hangs on some paths, and serves the others.

use std::time::{Duration, Instant};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    preempts_fill_without_readers_for_new_miss,
    aborts_stalled_fill_without_readers,
    collapses_retry_onto_pending_fill,
    preempts_hung_fill_with_readers_for_new_miss,
    preempts_fill_of_directory_holding_all_permits,
);

const MAX_FILLS: usize = 8;

/// Every path without a handler hangs before its response head until the barrier opens.
fn start_with_hung_origin(route: RequestRoute) -> (Topology, OriginBarrier) {
    let edge = Topology::start_with(route, |setup| setup.set("limits.fills", MAX_FILLS));
    let barrier = OriginBarrier::default();
    edge.origin.set_reply("*", Reply::ok(&Body::from_seed("hung", 9000)).blocked_by(&barrier));
    (edge, barrier)
}

fn request_hung_paths(edge: &Topology, barrier: &OriginBarrier, count: usize) -> Vec<Connection> {
    let first = barrier.arrival_count();
    let send_request = |index| edge.write_request(&get(&format!("/hung/{index}/a.m4s")));
    let viewers = (first..first + count).map(send_request).collect();
    barrier.await_arrivals(first + count);
    viewers
}

fn preempts_fill_without_readers_for_new_miss(route: RequestRoute) {
    let (edge, barrier) = start_with_hung_origin(route);
    let body = edge.origin.add_file("/hung/healthy/a.m4s", 9000);
    let viewers = request_hung_paths(&edge, &barrier, MAX_FILLS);
    edge.get("/hung/healthy/a.m4s").assert_status(503);
    drop(viewers);

    // The 10 s timeout is below `limits.origin_timeout`, which would also release the fill permits.
    let is_served = || edge.get("/hung/healthy/a.m4s").is_full_body(&body).then_some(());
    assert!(
        poll_for_value(Duration::from_secs(10), is_served).is_some(),
        "/hung/healthy/a.m4s was not served within 10 s"
    );
}

fn aborts_stalled_fill_without_readers(route: RequestRoute) {
    let (edge, barrier) = start_with_hung_origin(route);
    edge.origin.add_file_with("/stalled.m4s", MIB, |reply| reply.blocked_at(100, &barrier));
    let viewers =
        (request_hung_paths(&edge, &barrier, 2), edge.begin_transfer(&get("/stalled.m4s")));
    drop(viewers);

    let count_fills = || edge.nodes.sum_metric("closer_fills");
    let ended = poll_for_value(Duration::from_secs(15), || (count_fills() == 0.0).then_some(()));
    assert!(ended.is_some(), "{} fills remain", count_fills());
}

fn collapses_retry_onto_pending_fill(route: RequestRoute) {
    let (edge, barrier) = start_with_hung_origin(route);
    drop(request_hung_paths(&edge, &barrier, 1));
    let mut retry = edge.write_request(&get("/hung/0/a.m4s"));
    sleep_until(Instant::now() + Duration::from_millis(2500));
    barrier.open();

    retry.receive("GET").unwrap().assert_full_body(&Body::from_seed("hung", 9000));
    edge.origin.assert_request_count("/hung/0/a.m4s", 1);
}

fn preempts_hung_fill_with_readers_for_new_miss(route: RequestRoute) {
    let (edge, barrier) = start_with_hung_origin(route);
    let bodies = ["/healthy/0.m4s", "/healthy/1.m4s"].map(|path| edge.origin.add_file(path, 9000));
    let mut oldest = request_hung_paths(&edge, &barrier, 1).remove(0);
    sleep_until(Instant::now() + Duration::from_millis(2100));
    edge.get("/healthy/0.m4s").assert_full_body(&bodies[0]);
    for node in edge.nodes.iter() {
        wait_until("the healthy fill has ended", || node.get_metric("closer_fills") == 1.0);
    }
    let _viewers = request_hung_paths(&edge, &barrier, MAX_FILLS - 1);

    edge.get("/healthy/1.m4s").assert_full_body(&bodies[1]);
    oldest.receive("GET").unwrap().assert_status(504);
}

fn preempts_fill_of_directory_holding_all_permits(route: RequestRoute) {
    let (edge, barrier) = start_with_hung_origin(route);
    let body = edge.origin.add_file("/healthy/a.m4s", 9000);
    let _viewers = request_hung_paths(&edge, &barrier, MAX_FILLS);

    edge.get("/hung/further/a.m4s").assert_status(503);
    edge.get("/healthy/a.m4s").assert_full_body(&body);
}
