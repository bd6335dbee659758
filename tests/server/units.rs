//! Grouping of objects into units, and which requests count as views.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    counts_one_view_per_start,
    creates_unit_per_hls_rendition_excluding_encryption_key,
    groups_objects_into_unit_by_pattern,
);

fn list_unit_ids(node: &Node) -> Vec<String> {
    node.get_placement().units.into_iter().map(|unit| unit.id).collect()
}

fn counts_one_view_per_start(route: RequestRoute) {
    let edge = Topology::start(route);
    let title = Title::new("/film", 9000).publish(&edge.origin);
    let (first, body) = title.segment(1);
    edge.get(&title.id()).assert_status(200);
    edge.nodes.await_fills();
    edge.get(&title.segment(0).0).assert_status(200);
    edge.send(&get(&first).range(0, 1)).assert_range(&body, 0, 1);
    edge.send(&Request::new("HEAD", &first)).assert_status(200);
    edge.get(&title.segment(5).0).assert_status(200);
    edge.get("/missing.m4s").assert_status(404);
    assert_eq!(wait_for_stable_value(|| edge.nodes.sum_metric("closer_views_total")), 0.0);

    (0..3).for_each(|_| _ = title.start_playback(&mut edge.connect()));

    edge.await_metric("closer_startup_delay_seconds_count", 3);
    assert_eq!(edge.nodes.sum_metric("closer_views_total"), 3.0);
    edge.nodes.replan();
    assert_eq!(list_unit_ids(&edge), ["/film/manifest.mpd#video"]);
}

fn creates_unit_per_hls_rendition_excluding_encryption_key(route: RequestRoute) {
    let edge = Topology::start(route);
    let variants = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=40000\nlow/a.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=80000\nhigh/a.m3u8\n";
    edge.origin.set_reply("/film/a.m3u8", Reply::ok(&Body::from_bytes(variants)));
    let segments: String = (0..5).map(|number| format!("#EXTINF:6,\n{number}.ts\n")).collect();
    let media = format!(
        "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXT-X-KEY:METHOD=AES-128,URI=\"../key\"\n{segments}#EXT-X-ENDLIST\n"
    );
    edge.origin.set_reply("/film/low/a.m3u8", Reply::ok(&Body::from_bytes(&media)));
    edge.origin.set_reply("/film/high/a.m3u8", Reply::ok(&Body::from_bytes(&media)));
    edge.origin.set_handler("*", |request| {
        Reply::with_status(200).body(&Body::from_seed(request.path(), 30_000))
    });

    for rendition in ["high", "low", "high"] {
        for name in ["a.m3u8", &format!("{rendition}/a.m3u8"), "key"] {
            edge.get(&format!("/film/{name}")).assert_status(200);
            edge.nodes.await_fills();
        }
        for path in (0..4).map(|number| format!("/film/{rendition}/{number}.ts")) {
            edge.get(&path).assert_full_body(&Body::from_seed(&path, 30_000));
        }
    }
    edge.nodes.replan();

    assert_eq!(list_unit_ids(&edge), ["/film/high/a.m3u8", "/film/low/a.m3u8"]);
    assert!(
        edge.get_placement().units.iter().all(|unit| (60_000..90_000).contains(&unit.size_bytes))
    );
    edge.origin.assert_request_count("/film/key", 3);
}

fn groups_objects_into_unit_by_pattern(route: RequestRoute) {
    let rule = r"[[units]]
pattern = '^/360/(\w+)/tile-\d+\.bin$'
unit = 'view-$1'
first = 'tile-0\.'";
    let edge = Topology::start_with(route, |setup| setup.config(rule));
    edge.origin.serve_all_paths(30_000);

    for view in ["north", "south", "north"] {
        for path in (0..4).map(|tile| format!("/360/{view}/tile-{tile}.bin")) {
            edge.get(&path).assert_full_body(&Body::from_seed(&path, 30_000));
        }
    }
    edge.nodes.replan();

    assert_eq!(edge.nodes.sum_metric("closer_views_total"), 3.0);
    assert_eq!(list_unit_ids(&edge), ["view-north", "view-south"]);
    let placement = edge.get_placement();
    assert!(
        placement.units.iter().all(|unit| unit.held && unit.size_bytes >= 120_000),
        "{placement:?}"
    );
}

#[test]
fn groups_units_when_manifest_and_segments_use_different_nodes() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    let titles = Title::publish_catalog(&origin, 6, 9000);
    let play_titles = || {
        for title in &titles {
            cluster[0].get(&title.id()).assert_status(200);
            title.fetch_opening(&mut cluster[1].connect());
            cluster[2].get(&title.segment(4).0).assert_status(200);
        }
    };

    play_titles();
    for (path, _) in titles.iter().flat_map(Title::opening_objects) {
        origin.assert_request_count(&path, 1);
    }
    cluster.replan();
    let views = cluster.sum_metric("closer_views_total");
    play_titles();
    cluster.replan();

    assert_eq!(cluster.sum_metric("closer_views_total") - views, titles.len() as f64);
    let mut planned = list_unit_ids(&cluster[2]);
    planned.sort();
    assert_eq!(
        planned,
        titles.iter().map(|title| format!("{}#video", title.id())).collect::<Vec<_>>()
    );
}

#[test]
fn places_only_prefix_of_large_standalone_object() {
    let edge = Topology::start(RequestRoute::OneNode);
    let body = edge.origin.add_file("/film.mkv", 1 << 30);
    edge.send(&get("/film.mkv").range(0, 99_999)).assert_range(&body, 0, 99_999);

    edge.nodes.replan();

    let placement = edge.get_placement();
    assert!(
        placement
            .find_unit("/film.mkv")
            .is_some_and(|unit| unit.held && unit.size_bytes < 32 * MIB),
        "{placement:?}"
    );
    assert!(edge.origin.count_bytes_sent("/film.mkv") < 32 * MIB);
}
