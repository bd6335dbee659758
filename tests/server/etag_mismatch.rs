//! Two origin servers that send different validators for one file.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    completes_cached_range_across_etags_when_bytes_match,
    aborts_response_when_cached_prefix_differs_by_one_byte,
    does_not_splice_versions_with_common_prefix,
    does_not_serve_other_version_for_if_range_request,
    fetches_full_body_once_per_alternating_etag,
    keeps_cached_ranges_when_etags_alternate,
);

const FILE_BYTES: u64 = MIB + 4321;

pub fn build_reply_with_etag(body: &Body, tag: &str) -> Reply {
    Reply::ok(body).without_header("ETag").header("ETag", format!("\"{tag}\""))
}

pub fn flip_body_bit(body: &Body, offset: u64) -> Body {
    let mut bytes = body.to_vec();
    bytes[offset as usize] ^= 1;
    Body::from_bytes(bytes)
}

fn completes_cached_range_across_etags_when_bytes_match(route: RequestRoute) {
    let edge = Topology::start(route);
    for mode in ["tags", "turns", "dates", "no-ranges", "middle"] {
        for (location, first) in [("here", &edge.nodes[0]), ("home", edge.home())] {
            let path = format!("/{mode}-{location}.bin");
            let body = Body::from_seed(&path, FILE_BYTES);
            let build_dated_reply =
                |date| Reply::ok(&body).without_header("ETag").header("Last-Modified", date);
            let (a, b) = (build_reply_with_etag(&body, "a"), build_reply_with_etag(&body, "b"));
            match mode {
                "turns" => edge.origin.cycle_replies(&path, vec![a, b]),
                "dates" => edge.origin.set_reply_sequence(
                    &path,
                    build_dated_reply("Mon, 01 Jan 2024 00:00:00 GMT"),
                    build_dated_reply("Mon, 01 Jan 2024 00:00:07 GMT"),
                ),
                "no-ranges" => edge.origin.set_reply_sequence(&path, a, b.ignoring_ranges()),
                _ => edge.origin.set_reply_sequence(&path, a, b),
            }
            let first_offset = if mode == "middle" { 500_000 } else { 0 };
            first.send(&get(&path).range(first_offset, first_offset + 1)).assert_range(
                &body,
                first_offset,
                first_offset + 1,
            );
            edge.nodes.await_fills();

            edge.send(&get(&path).range(first_offset, FILE_BYTES - 1)).assert_range(
                &body,
                first_offset,
                FILE_BYTES - 1,
            );

            edge.get(&path).assert_full_body(&body);
            edge.nodes.await_fills();
            edge.origin.take_log();
            edge.get(&path).assert_full_body(&body);
            edge.origin.assert_no_requests();
        }
    }
}

fn aborts_response_when_cached_prefix_differs_by_one_byte(route: RequestRoute) {
    let edge = Topology::start(route);
    let old = Body::from_seed("film", FILE_BYTES);
    let new = flip_body_bit(&old, 16 * KIB - 1);
    edge.origin.set_reply_sequence(
        "/a.bin",
        build_reply_with_etag(&old, "a"),
        build_reply_with_etag(&new, "b"),
    );
    edge.send(&get("/a.bin").range(0, 1)).assert_range(&old, 0, 1);
    edge.nodes.await_fills();

    let response = edge.get("/a.bin");

    assert!(
        response.end == BodyEnd::Truncated && old.has_bytes_at(0, &response.body),
        "{response:?}"
    );
    edge.get("/a.bin").assert_full_body(&new);
}

fn does_not_splice_versions_with_common_prefix(route: RequestRoute) {
    let edge = Topology::start(route);
    let old = Body::from_seed("film", FILE_BYTES);
    let new = flip_body_bit(&flip_body_bit(&old, 300_000), FILE_BYTES - 1);
    edge.origin.set_reply("/a.bin", build_reply_with_etag(&old, "a"));
    for (first, last) in [(0, 1), (FILE_BYTES - 2, FILE_BYTES - 1)] {
        edge.send(&get("/a.bin").range(first, last)).assert_range(&old, first, last);
    }
    edge.nodes.await_fills();
    edge.origin.set_reply("/a.bin", build_reply_with_etag(&new, "b"));

    edge.get("/a.bin").assert_full_body(&new);
    edge.get("/a.bin").assert_full_body(&new);
}

fn does_not_serve_other_version_for_if_range_request(route: RequestRoute) {
    let edge = Topology::start(route);
    let old = Body::from_seed("film", FILE_BYTES);
    edge.origin.set_reply_sequence(
        "/a.bin",
        build_reply_with_etag(&old, "a"),
        build_reply_with_etag(&flip_body_bit(&old, 300_000), "b"),
    );
    edge.send(&get("/a.bin").range(0, 99)).assert_range(&old, 0, 99);
    edge.nodes.await_fills();

    let response = edge.send(&get("/a.bin").range(100, FILE_BYTES - 1).header("If-Range", "\"a\""));

    assert!(
        response.end == BodyEnd::Truncated && old.has_bytes_at(100, &response.body),
        "{response:?}"
    );
}

fn fetches_full_body_once_per_alternating_etag(route: RequestRoute) {
    let edge = Topology::start(route);
    let publish = |body: &Body, tags: [&str; 2]| {
        let replies = tags.map(|tag| build_reply_with_etag(body, tag).cache_control("no-cache"));
        edge.origin.cycle_replies("/a.m4s", replies.into());
    };
    let body = Body::from_seed("film", FILE_BYTES);
    publish(&body, ["a", "b"]);
    for _ in 0..8 {
        edge.get("/a.m4s").assert_full_body(&body);
        edge.nodes.await_fills();
    }
    assert_eq!(edge.origin.count_bytes_sent("/a.m4s"), 2 * FILE_BYTES);

    let modified = flip_body_bit(&body, FILE_BYTES - 1);
    publish(&modified, ["c", "d"]);
    (0..3).for_each(|_| _ = edge.get("/a.m4s").assert_full_body(&modified));
}

fn keeps_cached_ranges_when_etags_alternate(route: RequestRoute) {
    const PART_BYTES: u64 = 256 * KIB;
    let edge = Topology::start(route);
    let body = Body::from_seed("film", 100 * MIB);
    edge.origin.cycle_replies(
        "/a.bin",
        ["a", "b"].map(|tag| build_reply_with_etag(&body, tag).honouring_if_match()).into(),
    );

    for _cold_then_warm in 0..2 {
        for (first, last) in (0..8).map(|n| (n * PART_BYTES, (n + 1) * PART_BYTES - 1)) {
            edge.send(&get("/a.bin").range(first, last)).assert_range(&body, first, last);
            edge.nodes.await_fills();
        }
    }

    assert!(
        edge.origin.count_bytes_sent("/a.bin") <= 9 * PART_BYTES,
        "{:?}",
        edge.origin.get_log()
    );
}
