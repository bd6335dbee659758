//! Failover from a route's primary origin to its backup origins.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    fails_over_to_backup_on_error_except_for_404_or_post,
    fails_over_to_backup_when_primary_hangs,
    honors_retry_after_per_server,
    resumes_truncated_body_from_backup,
    serves_all_requests_when_primary_stops_under_load,
);

fn start_with_backup(route: RequestRoute) -> (Topology, Origin) {
    let backup = Origin::start();
    backup.serve_all_paths(1000);
    (Topology::from_route_config(route, &format!("backups = ['{}']", backup.url())), backup)
}

fn fails_over_to_backup_on_error_except_for_404_or_post(route: RequestRoute) {
    let (edge, backup) = start_with_backup(route);
    edge.get("/missing.ts").assert_status(404);
    edge.origin.set_reply("*", Reply::with_status(500));
    edge.send(&Request::new("POST", "/licence").with_body("a")).assert_status(500);
    backup.assert_no_requests();
    edge.get("/1.ts").assert_full_body(&Body::from_seed("/1.ts", 1000));

    edge.origin.stop_listening();
    edge.get("/2.ts").assert_full_body(&Body::from_seed("/2.ts", 1000));
    backup.set_reply("*", Reply::with_status(503));
    edge.get("/3.ts").assert_status(503);
    assert_eq!(edge.home().get_metric("closer_origin_up"), 0.0);

    backup.serve_all_paths(1000);
    edge.origin.serve_all_paths(1000);
    edge.origin.start_listening();
    edge.origin.take_log();
    let mut paths = (4..).map(|number| format!("/{number}.ts"));
    wait_until("the first server receives requests again", || {
        edge.get(&paths.next().unwrap()).assert_status(200);
        !edge.origin.get_log().is_empty()
    });
    assert_eq!(edge.home().get_metric("closer_origin_up"), 1.0);
}

fn fails_over_to_backup_when_primary_hangs(route: RequestRoute) {
    let ((edge, backup), barrier) = (start_with_backup(route), OriginBarrier::default());
    edge.origin.set_reply("*", Reply::with_status(200).blocked_by(&barrier));
    edge.get("/1.ts").assert_full_body(&Body::from_seed("/1.ts", 1000));
    assert_eq!((barrier.arrival_count(), backup.get_log().len()), (1, 1));
    assert!(edge.home().read_log().contains("a later server answered first"));
}

fn honors_retry_after_per_server(route: RequestRoute) {
    let (edge, backup) = start_with_backup(route);
    edge.origin.set_reply("*", Reply::with_status(503).header("Retry-After", 200));
    for number in 0..5 {
        edge.get(&format!("/{number}.ts")).assert_status(200);
    }
    backup.set_reply("*", Reply::with_status(429).header("Retry-After", 100));
    edge.get("/a.ts").assert_status(429);
    let rejection = edge.home().get("/b.ts");
    let retry_after_seconds: u64 =
        rejection.assert_status(503).header("Retry-After").parse().unwrap();
    assert!((50..=100).contains(&retry_after_seconds), "{retry_after_seconds}");
    assert_eq!((edge.origin.get_log().len(), backup.get_log().len()), (1, 6));
}

fn resumes_truncated_body_from_backup(route: RequestRoute) {
    for is_same in [true, false] {
        let (edge, backup) = start_with_backup(route);
        let body = edge.origin.add_file_with("/1.ts", 300_000, |reply| reply.aborted_at(100_000));
        let backup_body = if is_same { body.clone() } else { Body::from_seed("another", 300_000) };
        backup.set_reply(
            "/1.ts",
            Reply::ok(&backup_body).without_header("ETag").header("ETag", "\"its-own\""),
        );
        let response = edge.get("/1.ts");
        assert_eq!(response.end == BodyEnd::Complete, is_same);
        assert!(body.has_bytes_at(0, &response.body) && response.is_full_body(&body) == is_same);
    }
}

fn serves_all_requests_when_primary_stops_under_load(route: RequestRoute) {
    const BODY_BYTES: u64 = 200_000;
    let (edge, backup) = start_with_backup(route);
    edge.origin.set_handler("*", |request| {
        Reply::ok(&Body::from_seed(request.path(), BODY_BYTES)).with_rate(2_000_000)
    });
    backup.set_handler("*", |request| {
        Reply::ok(&Body::from_seed(request.path(), BODY_BYTES))
            .without_header("ETag")
            .header("ETag", "\"other\"")
    });
    let (request_count, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    run_in_parallel(9, |viewer| {
        if viewer == 0 {
            let _done_guard = SetFlagOnDrop(&is_done);
            wait_until("the first origin is busy", || edge.origin.get_log().len() >= 20);
            edge.origin.stop_listening();
            wait_until("the backup has taken over", || backup.get_log().len() >= 40);
        }
        while !is_done.load(SeqCst) {
            let path = format!("/{}.ts", request_count.fetch_add(1, SeqCst));
            edge.get(&path).assert_full_body(&Body::from_seed(&path, BODY_BYTES));
        }
    });
}
