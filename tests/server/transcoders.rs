//! Origins that transcode one segment of a job at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    serves_sequential_requests_from_transcoder_without_errors,
    retries_request_rejected_during_prefetch_and_suspends_prefetch,
    does_not_serve_prefetch_error_to_viewer,
    forwards_error_without_retry_when_no_prefetch_is_active,
);

const SEGMENT_COUNT: u64 = 8;

/// Serves `files`, and replies with `rejection` to a request that overlaps another.
fn publish_as_transcoder(origin: &Origin, files: &[(String, Body)], rejection: &Reply) {
    let busy = Arc::new(AtomicBool::new(false));
    for (path, body) in files {
        let (busy, reply, rejection) = (busy.clone(), Reply::ok(body), rejection.clone());
        origin.set_handler(path, move |_| {
            if busy.swap(true, SeqCst) {
                return rejection.clone();
            }
            thread::sleep(Duration::from_millis(60));
            busy.store(false, SeqCst);
            reply.clone()
        });
    }
}

fn build_hinted_request(path: &str, next: &str) -> Request {
    get(path).header("CMCD-Request", format!("nor=\"{next}\""))
}

fn serves_sequential_requests_from_transcoder_without_errors(route: RequestRoute) {
    let rejections = [
        Reply::with_status(500),
        Reply::with_status(429).cache_control("max-age=60"),
        Reply::with_status(404),
        Reply::from_raw_bytes(""),
    ];
    for rejection in rejections {
        let edge = Topology::start(route);
        let dash =
            Title::new("/dash", 20_000).with_segment_count(SEGMENT_COUNT).publish(&edge.origin);
        let names = (0..SEGMENT_COUNT).map(|n| format!("/hls/{n}.ts"));
        let hls = Vec::from_iter(names.map(|path| (path.clone(), Body::from_seed(&path, 20_000))));
        let listed: String = hls.iter().map(|(path, _)| format!("#EXTINF:2,\n{path}\n")).collect();
        let playlist = Body::from_bytes(format!("#EXTM3U\n{listed}#EXT-X-ENDLIST\n"));
        edge.origin.set_reply("/hls/main.m3u8", Reply::ok(&playlist));

        let dash = (dash.id(), Vec::from_iter((0..=SEGMENT_COUNT).map(|n| dash.segment(n))));
        for (manifest, files) in [dash, ("/hls/main.m3u8".to_owned(), hls)] {
            publish_as_transcoder(&edge.origin, &files, &rejection);
            edge.get(&manifest).assert_status(200);
            files.iter().for_each(|(path, body)| _ = edge.get(path).assert_full_body(body));
        }
    }
}

fn retries_request_rejected_during_prefetch_and_suspends_prefetch(route: RequestRoute) {
    let (edge, transcode_barrier) = (Topology::start(route), OriginBarrier::default());
    edge.origin.serve_all_paths(9000);
    edge.origin.add_file_with("/job/2.ts", 9000, |reply| reply.blocked_by(&transcode_barrier));
    edge.send(&build_hinted_request("/job/1.ts", "2.ts")).assert_status(200);
    transcode_barrier.await_arrivals(1);
    let expected = Body::from_seed("seek", 9000);
    edge.origin.set_reply_sequence("/job/7.ts", Reply::with_status(500), Reply::ok(&expected));

    let mut viewer = edge.write_request(&get("/job/7.ts"));
    wait_until("the viewer is refused", || !edge.origin.get_exchanges("/job/7.ts").is_empty());
    assert_eq!(wait_for_stable_value(|| edge.origin.get_exchanges("/job/7.ts").len()), 1);
    transcode_barrier.open();

    viewer.receive("GET").unwrap().assert_full_body(&expected);
    edge.send(&build_hinted_request("/job/8.ts", "9.ts")).assert_status(200);
    edge.send(&build_hinted_request("/other/1.ts", "2.ts")).assert_status(200);
    wait_until("another title is prefetched", || {
        !edge.origin.get_exchanges("/other/2.ts").is_empty()
    });
    assert_eq!(wait_for_stable_value(|| edge.origin.get_exchanges("/job/9.ts").len()), 0);
}

fn does_not_serve_prefetch_error_to_viewer(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.serve_all_paths(9000);
    for status in [404, 503] {
        let (path, body) = (format!("/{status}/2.ts"), Body::from_seed("made", 9000));
        edge.origin.set_reply_sequence(
            &path,
            Reply::with_status(status).cache_control("max-age=600"),
            Reply::ok(&body),
        );
        edge.send(&build_hinted_request(&format!("/{status}/1.ts"), "2.ts")).assert_status(200);
        wait_until("the hint is followed", || !edge.origin.get_exchanges(&path).is_empty());
        edge.nodes.await_fills();

        edge.get(&path).assert_full_body(&body);
    }
}

fn forwards_error_without_retry_when_no_prefetch_is_active(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.set_reply("/job/1.ts", Reply::with_status(500));
    edge.get("/job/1.ts").assert_status(500);
    edge.origin.assert_request_count("/job/1.ts", 1);
}
