//! Catalogs that are too large for an unoptimised build.

#![cfg(target_os = "linux")]

pub mod harness;

use harness::*;

const RENDITION_COUNT: usize = 8;
const SEGMENT_BYTES: u64 = 500;

/// Serves each `/N/title.mpd` with `RENDITION_COUNT` renditions, each with a one-segment opening.
fn publish_titles(origin: &Origin) {
    let rendition = |n| format!(r#"<Representation id="{n}" bandwidth="{}"/>"#, 300 + n);
    let manifest = Body::from_bytes(format!(
        r#"<MPD type="static" mediaPresentationDuration="PT2H"><Period>
        <AdaptationSet mimeType="video/mp4">
        <SegmentTemplate media="$RepresentationID$-$Number$.m4s" duration="12"/>{}
        </AdaptationSet></Period></MPD>"#,
        String::from_iter((0..RENDITION_COUNT).map(rendition))
    ));
    origin.set_handler("*", move |request| match request.path() {
        path if path.ends_with(".mpd") => Reply::ok(&manifest),
        path => Reply::ok(&Body::from_seed(path, SEGMENT_BYTES)),
    });
}

/// Starts a node and plays each rendition of each title. Returns the node and its RSS growth.
fn start_all_renditions(origin: &Origin, titles: usize, adjust: fn(Setup) -> Setup) -> (Node, u64) {
    publish_titles(origin);
    let setup = Setup::with_defaults(&origin.url()).flag("--window", "1h").set("memory", 0);
    let node = adjust(setup.set("prefetch.read_ahead", false)).start();
    let (before, mut viewer) = (node.read_memory_bytes("RssAnon"), node.connect());
    for batch in Vec::from_iter(0..titles).chunks(10) {
        for title in batch {
            viewer.send(&get(&format!("/{title}/title.mpd"))).unwrap().assert_status(200);
        }
        node.await_fills();
        for (title, n) in
            batch.iter().flat_map(|title| (0..RENDITION_COUNT).map(move |n| (title, n)))
        {
            viewer.send(&get(&format!("/{title}/{n}-1.m4s"))).unwrap().assert_status(200);
        }
        origin.take_log();
    }
    node.await_fills();
    node.close_window();
    let growth = node.read_memory_bytes("RssAnon") - before;
    (node, growth)
}

fn count_cached_openings(node: &Node) -> usize {
    let units = node.get_placement().units;
    units.iter().filter(|unit| unit.held && unit.id.contains("title.mpd")).count()
}

#[test]
fn caches_all_openings_with_low_tracked_units_limit() {
    let (node, _) =
        start_all_renditions(&Origin::start(), 200, |it| it.set("limits.tracked_units", 2000));
    assert_eq!(count_cached_openings(&node), 200 * RENDITION_COUNT);
}

#[test]
fn bounds_memory_when_catalog_exceeds_tracked_units_limit() {
    const MAX_TRACKED_UNITS: u64 = 2000;
    let (node, growth) = start_all_renditions(&Origin::start(), 10_000, |it| {
        it.capacity(16 * MIB).set("limits.tracked_units", MAX_TRACKED_UNITS)
    });

    // The memory bound from docs/reference/guarantees.md.
    let bound =
        16 * MIB + MAX_TRACKED_UNITS * 8 * KIB + node.get_metric("closer_store_files") as u64 * KIB;
    println!("10,000 titles: grew by {growth} bytes, of at most {bound}");
    assert!(growth <= bound);
}

#[test]
fn tracks_all_cached_units_with_default_limits() {
    const TITLE_COUNT: usize = 130_000 / RENDITION_COUNT;
    let (node, _) = start_all_renditions(&Origin::start(), TITLE_COUNT, |setup| setup);

    let unit_count = (TITLE_COUNT * RENDITION_COUNT) as u64;
    node.await_metric("closer_units_held", unit_count);
    node.stop();
    node.start();
    node.await_metric("closer_units_held", unit_count);
}
