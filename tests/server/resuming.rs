//! Resuming a truncated origin response with another request.

use crate::etag_mismatch::{build_reply_with_etag, flip_body_bit};
use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    resumes_truncated_body_when_bytes_match,
    does_not_resume_truncated_body_when_bytes_differ,
    resumes_repeatedly_only_with_minimum_progress,
    resumes_paused_transfer_after_origin_disconnect,
);

const FILE_BYTES: u64 = 6 * MIB;
const ABORT_OFFSET: u64 = 5 * MIB + 77;
const ORIGIN_MODES: [&str; 8] = [
    "same",
    "other-tag",
    "none",
    "tag-then-none",
    "chunked",
    "chunked-tags",
    "no-ranges",
    "no-store",
];

/// Returns the origin's replies to the initial request and the resume request, for `mode`.
fn build_reply_pair(mode: &str, first: &Body, next: &Body) -> (Reply, Reply) {
    let build_reply_without_etag = |body| Reply::ok(body).without_header("ETag");
    let (a, b) = (build_reply_with_etag(first, "a"), build_reply_with_etag(next, "b"));
    match mode {
        "same" => (Reply::ok(first), Reply::ok(next)),
        "other-tag" => (a, b),
        "none" => (build_reply_without_etag(first), build_reply_without_etag(next)),
        "tag-then-none" => (a, build_reply_without_etag(next)),
        "chunked" => {
            (build_reply_without_etag(first).chunked(), build_reply_without_etag(next).chunked())
        }
        "chunked-tags" => (a.chunked(), b.chunked()),
        "no-ranges" => (Reply::ok(first).ignoring_ranges(), Reply::ok(next).ignoring_ranges()),
        _ => (a.cache_control("no-store"), b.cache_control("no-store")),
    }
}

/// Returns the responses of two viewers whose origin aborts at `ABORT_OFFSET`.
fn fetch_with_abort(edge: &Topology, path: &str, (first, next): (Reply, Reply)) -> [Response; 2] {
    let abort_barrier = OriginBarrier::default();
    edge.origin
        .set_reply(path, first.blocked_at(ABORT_OFFSET, &abort_barrier).aborted_at(ABORT_OFFSET));
    let mut viewers = [edge.begin_transfer(&get(path)), edge.begin_transfer(&get(path))];
    viewers.iter_mut().for_each(|viewer| viewer.await_bytes(ABORT_OFFSET));
    edge.origin.set_reply(path, next);
    abort_barrier.open();
    viewers.map(StreamingResponse::finish)
}

fn resumes_truncated_body_when_bytes_match(route: RequestRoute) {
    let edge = Topology::start(route);
    for mode in ORIGIN_MODES {
        let path = format!("/{mode}.bin");
        let body = Body::from_seed(&path, FILE_BYTES);

        for response in fetch_with_abort(&edge, &path, build_reply_pair(mode, &body, &body)) {
            assert!(response.is_full_body(&body), "{mode}: {response:?}");
        }

        edge.get(&path).assert_full_body(&body);
    }
    assert_eq!(edge.origin.count_bytes_sent("/same.bin"), FILE_BYTES);
}

fn does_not_resume_truncated_body_when_bytes_differ(route: RequestRoute) {
    let edge = Topology::start(route);
    for mode in ORIGIN_MODES {
        let path = format!("/{mode}.bin");
        let old = Body::from_seed(&path, FILE_BYTES);
        let new = flip_body_bit(&old, ABORT_OFFSET - 1);

        for response in fetch_with_abort(&edge, &path, build_reply_pair(mode, &old, &new)) {
            assert!(
                response.end == BodyEnd::Truncated && old.has_bytes_at(0, &response.body),
                "{mode}"
            );
        }

        edge.nodes.iter().for_each(|node| _ = node.get(&path).assert_full_body(&new));
    }
}

fn resumes_repeatedly_only_with_minimum_progress(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_seed("film", 12 * MIB);
    edge.origin.cycle_replies(
        "/long.bin",
        (1..=6).map(|n| Reply::ok(&body).aborted_at(2 * n * MIB)).collect(),
    );
    edge.get("/long.bin").assert_full_body(&body);

    edge.origin.cycle_replies(
        "/hopeless.bin",
        (1..99).map(|n| Reply::ok(&body).aborted_at(n * 1000)).collect(),
    );
    assert_eq!(edge.get("/hopeless.bin").end, BodyEnd::Truncated);
    assert!(edge.origin.get_exchanges("/hopeless.bin").len() <= 4 * edge.nodes.len());
}

fn resumes_paused_transfer_after_origin_disconnect(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/film.bin", 64 * MIB);
    let mut viewer = edge.begin_transfer(&get("/film.bin"));
    viewer.await_bytes(MIB);
    assert!(wait_for_stable_value(|| edge.origin.count_bytes_sent("/film.bin")) < body.size());

    edge.origin.stop_listening();
    edge.origin.start_listening();

    viewer.finish().assert_full_body(&body);
    assert!(edge.origin.get_exchanges("/film.bin").pop().unwrap().byte_range.start >= MIB);
}
