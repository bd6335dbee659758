//! Ranges from origins that send no validator, or that support only some range forms.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    serves_subranges_of_cached_range_without_validator,
    never_merges_unvalidated_ranges_and_invalidates_them_on_put,
    seeks_without_full_fetch_when_origin_requires_closed_ranges,
    retries_rejected_out_of_bounds_range_as_open_range,
);

const FILE_BYTES: u64 = 40 * MIB;

fn assert_range(edge: &Topology, path: &str, body: &Body, first: u64, count: u64) {
    let last = first + count - 1;
    edge.send(&get(path).range(first, last)).assert_range(body, first, last);
    edge.nodes.await_fills();
}

fn serves_subranges_of_cached_range_without_validator(route: RequestRoute) {
    let edge = Topology::start(route);
    for (path, tag, order) in
        [("/a.bin", None, [0, 1, 2, 3]), ("/b.bin", Some("W/\"b\""), [39, 20, 0, 1])]
    {
        let body = edge.origin.add_file_with(path, FILE_BYTES, |reply| {
            tag.iter().fold(reply.without_header("ETag"), |reply, tag| reply.header("ETag", tag))
        });
        for _viewer in 0..3 {
            order.iter().for_each(|index| assert_range(&edge, path, &body, index * MIB, MIB));
        }
        order.iter().for_each(|index| assert_range(&edge, path, &body, index * MIB + 99_999, 5000));
        let start = order[1] * MIB;
        edge.home().send(&get(path).range(start, start + 9)).assert_range(&body, start, start + 9);

        assert_eq!(edge.origin.count_bytes_sent(path), 4 * MIB);
    }
}

fn never_merges_unvalidated_ranges_and_invalidates_them_on_put(route: RequestRoute) {
    let edge = Topology::start(route);
    let publish = |version| {
        let body = Body::from_seed(version, FILE_BYTES);
        edge.origin.set_reply("/a.bin", Reply::ok(&body).without_header("ETag"));
        body
    };
    assert_range(&edge, "/a.bin", &publish("first"), MIB, MIB);
    assert_range(&edge, "/a.bin", &publish("second"), 2 * MIB, MIB);
    assert_range(&edge, "/a.bin", &publish("third"), 2 * MIB - 10, 20);

    let replaced = publish("fourth");
    edge.send(&Request::new("PUT", "/a.bin").with_body("x").header("Connection", "close"));
    wait_until("the old range is gone", || {
        edge.send(&get("/a.bin").range(MIB, MIB + 9)).is_range(&replaced, MIB, MIB + 9)
    });
}

/// Returns the first and last byte positions of `request`'s range, if it has both.
fn parse_closed_range(request: &Request) -> Option<(u64, u64)> {
    let range = request.headers.get("Range")?;
    let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
    first.parse().ok().zip(last.parse().ok())
}

fn seeks_without_full_fetch_when_origin_requires_closed_ranges(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_seed("film", FILE_BYTES);
    let reply = Reply::ok(&body);
    // A full response blocks after its head, so a request that depends on it times out.
    let full_reply = reply.clone().ignoring_ranges().blocked_at(0, &OriginBarrier::default());
    edge.origin.set_handler("*", move |request| match parse_closed_range(request) {
        Some((_, last)) if last < FILE_BYTES || !request.path().contains("exact") => reply.clone(),
        _ => full_reply.clone(),
    });
    assert_range(&edge, "/warm.bin", &body, 0, 2);
    let (open, suffix) = (format!("bytes={}-", FILE_BYTES - MIB), format!("bytes=-{MIB}"));
    let cases = [
        ("/cold.bin", &open, 1),
        ("/warm.bin", &open, 2),
        ("/suffix.bin", &suffix, 2),
        ("/exact.bin", &open, 2),
    ];

    for (path, range, expected_request_count) in cases {
        edge.send(&get(path).header("Range", range)).assert_range(
            &body,
            FILE_BYTES - MIB,
            FILE_BYTES - 1,
        );
        edge.origin.assert_request_count(path, expected_request_count);
    }
}

fn retries_rejected_out_of_bounds_range_as_open_range(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_seed("film", MIB);
    for status in [400, 416] {
        let (path, reply) = (format!("/{status}.bin"), Reply::ok(&body));
        edge.origin.set_handler(&path, move |request| match parse_closed_range(request) {
            Some((_, last)) if last >= MIB => Reply::with_status(status),
            _ => reply.clone(),
        });
        let response = edge.send(&get(&path).header("Range", "bytes=500000-"));
        response.assert_range(&body, 500_000, MIB - 1);
    }
}
