//! Progressive MP4 files.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    serves_mp4_opening_from_store_and_remainder_from_origin,
    serves_malformed_mp4_unmodified,
);

const FILM: Mp4Spec = Mp4Spec { sample_count: 100, sample_bytes: 120_000 };
const OPENING_BYTES: u64 = 12 * FILM.sample_bytes as u64;

fn serves_mp4_opening_from_store_and_remainder_from_origin(route: RequestRoute) {
    for moov_first in [true, false] {
        let edge = Topology::start_with(route, |setup| setup.capacity(4 * MIB).set("memory", 0));
        let body = FILM.build(moov_first);
        edge.origin.set_reply("/film.mp4", Reply::ok(&body));
        edge.send(&get("/film.mp4").range(0, 199_999)).assert_range(&body, 0, 199_999);
        wait_until("its opening is planned and held", || {
            edge.nodes.replan();
            let is_opening = |unit: &PlacedUnit| {
                unit.held && (OPENING_BYTES..OPENING_BYTES + 300_000).contains(&unit.size_bytes)
            };
            let stored =
                get("/film.mp4").range(0, OPENING_BYTES).header("Cache-Control", "only-if-cached");
            edge.get_placement().find_unit("/film.mp4").is_some_and(is_opening)
                && edge.send(&stored).is_range(&body, 0, OPENING_BYTES)
        });

        let (head_barrier, size) = (OriginBarrier::default(), body.size());
        edge.origin.set_reply("/film.mp4", Reply::ok(&body).blocked_by(&head_barrier));
        edge.origin.take_log();
        if !moov_first {
            let first = size - FILM.moov_bytes() as u64;
            edge.send(&get("/film.mp4").header("Range", format!("bytes={first}-"))).assert_range(
                &body,
                first,
                size - 1,
            );
        }
        let mut transfer = edge.begin_transfer(&get("/film.mp4").header("Range", "bytes=0-"));
        transfer.await_bytes(OPENING_BYTES);
        head_barrier.open();

        transfer.finish().assert_range(&body, 0, size - 1);
        assert!(
            edge.origin
                .get_log()
                .iter()
                .all(|exchange| exchange.byte_range.start >= OPENING_BYTES - 64 * KIB)
        );
        // The opening is still cached after transfers totalling three times the cache capacity.
        edge.origin.stop_listening();
        edge.send(&get("/film.mp4").range(0, OPENING_BYTES))
            .assert_range(&body, 0, OPENING_BYTES)
            .assert_source(Source::Store);
    }
}

fn serves_malformed_mp4_unmodified(route: RequestRoute) {
    let edge = Topology::start(route);
    let ftyp = build_box("ftyp", b"isom\0\0\0\0isom");
    let files = [
        [&ftyp[..], &u32::MAX.to_be_bytes(), b"moov", &[0; 500_000]].concat(),
        [ftyp.clone(), FILM.build_moov(u32::MAX / 2), vec![0; 500_000]].concat(),
        [ftyp, build_box("free", &[0; 100_000]).repeat(100)].concat(),
    ];
    for (index, body) in files.into_iter().map(Body::from_bytes).enumerate() {
        let path = format!("/{index}.mp4");
        edge.origin.set_reply(&path, Reply::ok(&body));
        edge.send(&get(&path).range(0, 999)).assert_range(&body, 0, 999);
        assert!(wait_for_stable_value(|| edge.origin.get_exchanges(&path).len()) <= 70);
        edge.get(&path).assert_full_body(&body);
    }
}
