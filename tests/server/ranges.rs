//! Byte ranges, and objects stored in parts.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    serves_range_when_origin_ignores_range_header,
    serves_closed_open_and_suffix_ranges,
    serves_full_body_for_malformed_range,
    serves_range_only_when_if_range_matches,
    fetches_tail_of_large_file_without_prefix,
    assembles_range_from_multiple_sources_and_counts_bytes_per_source,
    does_not_splice_cached_prefix_with_new_version,
    serves_empty_file_without_partial_content,
);

const LARGE_FILE_BYTES: u64 = 3 * MIB + 4321;

fn serves_range_when_origin_ignores_range_header(route: RequestRoute) {
    let edge = Topology::start(route);
    for (size, first, last) in
        [(10_000, 0, 1), (LARGE_FILE_BYTES, 0, 1), (LARGE_FILE_BYTES, 2 * MIB - 5, 2 * MIB + 5)]
    {
        let path = format!("/{size}-{first}.bin");
        let body = edge.origin.add_file_with(&path, size, Reply::ignoring_ranges);

        edge.send(&get(&path).range(first, last)).assert_range(&body, first, last);
        edge.get(&path).assert_full_body(&body);
        edge.origin.take_log();
        edge.send(&get(&path).range(first, last)).assert_range(&body, first, last);
        edge.origin.assert_no_requests();
    }
}

fn serves_closed_open_and_suffix_ranges(route: RequestRoute) {
    let edge = Topology::start(route);
    for size in [10_000, MIB + 4321] {
        let end = size - 1;
        let cases = [
            ("0-".to_owned(), Some((0, end))),
            ("-100".to_owned(), Some((size - 100, end))),
            ("0-0".to_owned(), Some((0, 0))),
            ("0-99999999".to_owned(), Some((0, end))),
            ("-99999999".to_owned(), Some((0, end))),
            (format!("{end}-"), Some((end, end))),
            (format!("{size}-"), None),
            ("99999999-".to_owned(), None),
        ];
        for (index, (range, expected)) in cases.iter().enumerate() {
            for state in ["cold", "warm", "ignored"] {
                let path = format!("/{size}/{index}/{state}.bin");
                let body = edge.origin.add_file(&path, size);
                match state {
                    "warm" => _ = edge.home().get(&path).assert_full_body(&body),
                    "ignored" => edge.origin.set_reply(&path, Reply::ok(&body).ignoring_ranges()),
                    _ => {}
                }
                let response = edge.send(&get(&path).header("Range", format!("bytes={range}")));
                match *expected {
                    Some((first, last)) => response.assert_range(&body, first, last),
                    None => response
                        .assert_status(416)
                        .assert_header("Content-Range", &format!("bytes */{size}")),
                };
                if state == "warm" {
                    edge.origin.assert_request_count(&path, 1);
                }
                edge.get(&path).assert_full_body(&body);
            }
        }
    }
}

fn serves_full_body_for_malformed_range(route: RequestRoute) {
    let edge = Topology::start(route);
    let many_ranges = format!("bytes={}", vec!["0-"; 500].join(","));
    let malformed_ranges =
        ["bytes=9-2", "bytes=", "bytes=a-b", "frames=0-1", "bytes=-", &many_ranges];
    for (index, range) in malformed_ranges.into_iter().enumerate() {
        let path = format!("/{index}.bin");
        let body = edge.origin.add_file(&path, 10_000);
        for _cold_then_warm in 0..2 {
            edge.send(&get(&path).header("Range", range)).assert_full_body(&body);
        }
    }
}

fn serves_range_only_when_if_range_matches(route: RequestRoute) {
    let edge = Topology::start(route);
    let current = edge.origin.add_file("/current.bin", 200_000);
    let other = edge.origin.add_file("/other.bin", 200_000);
    let resume =
        |path, etag: &str| edge.send(&get(path).range(150_000, 150_099).header("If-Range", etag));

    for _cold_then_warm in 0..2 {
        resume("/current.bin", &current.etag()).assert_range(&current, 150_000, 150_099);
        resume("/other.bin", "\"older\"").assert_full_body(&other);
    }
    resume("/current.bin", &format!("W/{}", current.etag())).assert_full_body(&current);
}

fn fetches_tail_of_large_file_without_prefix(route: RequestRoute) {
    const FILE_BYTES: u64 = 5 << 30;
    let edge = Topology::start(route);
    for (path, range) in
        [("/a.bin", "-1000".to_owned()), ("/b.bin", format!("{}-", FILE_BYTES - 1000))]
    {
        let body = edge.origin.add_file_with(path, FILE_BYTES, |reply| reply.with_rate(MIB));

        let response = edge.send(&get(path).header("Range", format!("bytes={range}")));

        response.assert_range(&body, FILE_BYTES - 1000, FILE_BYTES - 1);
        let exchanges = edge.origin.get_exchanges(path);
        assert!(
            exchanges.iter().all(|exchange| exchange.byte_range.start >= FILE_BYTES - MIB),
            "{exchanges:?}"
        );
    }
}

fn assembles_range_from_multiple_sources_and_counts_bytes_per_source(route: RequestRoute) {
    const PART_BYTES: u64 = MIB;
    let edge = Topology::start(route);
    let sources: &[&str] = match route {
        RequestRoute::OneNode => &["store", "origin"],
        RequestRoute::Sibling => &["store", "sibling", "origin"],
    };
    let format_series =
        |source: &str| format!("closer_bytes_total{{source={source},purpose=delivery}}");
    let source_count = sources.len();
    let mut delivered = 0;
    for combination in 0..source_count.pow(3) {
        let path = format!("/mix-{combination}.bin");
        let body = edge.origin.add_file(&path, 3 * PART_BYTES);
        let parts = [
            combination % source_count,
            combination / source_count % source_count,
            combination / source_count / source_count,
        ]
        .map(|kind| sources[kind]);
        for (index, source) in (0..).zip(parts) {
            let (first, last) = (index * PART_BYTES, (index + 1) * PART_BYTES - 1);
            let holder = match source {
                "store" => &edge.nodes[0],
                "sibling" => edge.home(),
                _ => continue,
            };
            holder.send(&get(&path).range(first, last)).assert_range(&body, first, last);
            delivered += if source == "store" { PART_BYTES } else { 0 };
        }
        edge.nodes.await_fills();
        edge.await_metric("closer_bytes_total{purpose=delivery}", delivered);
        let before = edge.scrape_metrics();

        edge.send(&get(&path).range(100, 3 * PART_BYTES - 101)).assert_range(
            &body,
            100,
            3 * PART_BYTES - 101,
        );

        delivered += 3 * PART_BYTES - 200;
        edge.await_metric("closer_bytes_total{purpose=delivery}", delivered);
        let after = edge.scrape_metrics();
        for source in sources {
            let part_sizes = parts.iter().zip([PART_BYTES - 100, PART_BYTES, PART_BYTES - 100]);
            let expected: u64 = part_sizes
                .filter(|(part_source, _)| *part_source == source)
                .map(|(_, bytes)| bytes)
                .sum();
            let counted_bytes = after.sum_series(&format_series(source))
                - before.sum_series(&format_series(source));
            assert_eq!(counted_bytes, expected as f64, "bytes from the {source} in {parts:?}");
        }
        assert_eq!(
            edge.origin.count_bytes_sent(&path),
            3 * PART_BYTES,
            "each byte is fetched once: {parts:?}"
        );
    }
}

fn does_not_splice_cached_prefix_with_new_version(route: RequestRoute) {
    let edge = Topology::start(route);
    for mode in ["etag", "ignores-if-range", "date", "weak", "no-validator", "shorter"] {
        let path = format!("/{mode}.bin");
        let publish = |day: u64, size| {
            let body = Body::from_seed(&format!("{path} {day}"), size);
            let reply = Reply::ok(&body);
            let bare = reply.clone().without_header("ETag");
            let reply = match mode {
                "ignores-if-range" => reply.ignoring_if_range(),
                "date" => bare.header(
                    "Last-Modified",
                    format!("{}, 0{day} Jan 2024 00:00:00 GMT", ["Mon", "Tue"][day as usize - 1]),
                ),
                "weak" => bare.header("ETag", "W/\"alike\""),
                "no-validator" => bare,
                _ => reply,
            };
            edge.origin.set_reply(&path, reply);
            body
        };
        let old = publish(1, LARGE_FILE_BYTES);
        edge.send(&get(&path).range(0, MIB - 1)).assert_range(&old, 0, MIB - 1);
        let new = publish(2, if mode == "shorter" { MIB / 2 } else { LARGE_FILE_BYTES });

        let response = edge.get(&path);

        if response.is_full_body(&old) {
            // Without a strong validator, a node may have fetched the full file on the first
            // request.
            assert!(matches!(mode, "weak" | "no-validator"), "{mode}");
            continue;
        }
        let one_version =
            old.has_bytes_at(0, &response.body) || new.has_bytes_at(0, &response.body);
        assert!(
            response.is_full_body(&new) || (response.end == BodyEnd::Truncated && one_version),
            "{mode}: {response:?}"
        );
        for node in edge.nodes.iter() {
            node.get(&path).assert_full_body(&new);
            node.send(&get(&path).range(0, 99)).assert_range(&new, 0, 99);
        }
    }
}

#[test]
fn invalidates_old_version_on_all_nodes_when_one_detects_change() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    let old = origin.add_file("/film.bin", LARGE_FILE_BYTES);
    let start = get("/film.bin").range(0, MIB - 1);
    for node in cluster.iter() {
        node.send(&start).assert_range(&old, 0, MIB - 1);
    }
    let new = Body::from_seed("recut", LARGE_FILE_BYTES);
    origin.set_reply("/film.bin", Reply::ok(&new));

    let response = cluster[0].get("/film.bin");

    assert!(response.end == BodyEnd::Truncated || response.is_full_body(&new), "{response:?}");
    for node in cluster.iter() {
        wait_until("the old start is gone", || node.send(&start).is_range(&new, 0, MIB - 1));
    }
}

fn serves_empty_file_without_partial_content(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/empty.vtt", 0);
    for _cold_then_warm in 0..2 {
        let ranged = edge.send(&get("/empty.vtt").header("Range", "bytes=0-"));
        assert!(ranged.status == 416 || ranged.is_full_body(&body), "{ranged:?}");
        edge.get("/empty.vtt").assert_full_body(&body);
    }
}
