//! A data directory that a released binary wrote opens without loss, in either format.

use std::collections::BTreeSet;

use serde_json::json;

use crate::builds::BuildVersion;
use crate::harness::*;
use crate::{get_json, hls, list_pinned_titles, post_json};

/// Exceeds the threshold of 1,000 blocks at which a store saves an index snapshot.
const SMALL_OBJECT_COUNT: usize = 1100;
const BYTE_RANGES: [(u64, u64); 2] = [(0, 99_999), (9 * MIB, 9 * MIB + 99_999)];
const EDITIONS: [&str; 2] = ["first", "second"];

#[test]
fn loads_released_store_after_graceful_shutdown() {
    assert_store_loads_without_loss(BuildVersion::Released, Node::stop);
}

#[test]
fn loads_released_store_after_sigkill() {
    assert_store_loads_without_loss(BuildVersion::Released, Node::kill);
}

#[test]
fn loads_format_1_store_after_graceful_shutdown() {
    assert_store_loads_without_loss(BuildVersion::Format1, Node::stop);
}

#[test]
fn loads_format_1_store_after_sigkill() {
    assert_store_loads_without_loss(BuildVersion::Format1, Node::kill);
}

#[test]
fn preserves_warm_lists_title_counters_and_events_across_upgrade() {
    let origin = Origin::start();
    let node = BuildVersion::Released.to_setup(&origin).start();
    let titles = Title::publish_catalog(&origin, 2, 9000);
    titles[0].start_playback(&mut node.connect());
    post_json(&node, "/admin/purge", json!({"url": "/withdrawn.m4s"}));
    post_json(&node, "/admin/warm", json!({"titles": [titles[1].id()], "whole": true}));
    let get_list = || get_json(&node, "/admin/warm")["lists"][0].clone();
    let get_counts = || {
        let title = &get_json(&node, "/admin/titles?sort=starts")["titles"][0];
        ["title", "starts", "delivered_bytes"].map(|field| title[field].clone())
    };
    wait_until("the warm list is complete", || get_list()["nodes"][0]["done"] == 1);
    node.await_fills();
    let (list, counts) = (get_list(), get_counts());
    assert_eq!(counts[..2], [json!(titles[0].id()), json!(1)]);

    node.stop();
    node.reconfigure(|setup| setup.binary_path(BuildVersion::Current.path()));
    node.start();

    for field in ["list", "titles", "whole"] {
        assert_eq!(get_list()[field], list[field], "{field}");
    }
    assert_eq!(get_counts(), counts);
    assert!(get_json(&node, "/admin/history")["events"].to_string().contains("/withdrawn.m4s"));
    let (path, body) = titles[1].segment(6);
    node.get(&path).assert_full_body(&body).assert_source(Source::Store);
}

fn assert_store_loads_without_loss(writer: BuildVersion, stop_node: fn(&Node)) {
    let origin = Origin::start();
    let node = writer.to_setup(&origin).capacity(256 * MIB).start();
    let mut full_objects = store_whole_objects(&origin, &node);
    let film = store_byte_ranges(&origin, &node);
    store_variants(&origin, &node);
    full_objects.push(store_revalidated_object(&origin, &node));
    let (purged, refilled) = purge_and_refill_objects(&origin, &node);
    full_objects.push(refilled);
    let premiere = Title::new("/premiere", 30_000).publish(&origin);
    post_json(&node, "/admin/warm", json!({"title": premiere.id()}));
    full_objects.extend([premiere.manifest()].into_iter().chain(premiere.opening_objects()));
    node.await_fills();
    node.close_window();
    let snapshot = if writer == BuildVersion::Format1 { "state/blocks" } else { "state/blocks-1" };
    wait_until("an index snapshot is saved", || node.data_dir().join(snapshot).exists());
    let cached_units = list_cached_units(&node);
    for id in ["/dash/manifest.mpd", "/hls/", "/many/0.jpg"] {
        assert!(cached_units.iter().any(|unit| unit.starts_with(id)), "{id} is not cached");
    }
    full_objects.push(store_object_after_snapshot(&origin, &node));

    stop_node(&node);
    origin.take_log();
    node.reconfigure(|setup| setup.binary_path(BuildVersion::Current.path()));
    node.start();

    // `/admin/placement` lists no unit until the node has adopted a placement plan.
    wait_until("the first plan is adopted", || node.get_metric("closer_window") > 0.0);
    let lost: Vec<_> = cached_units.difference(&list_cached_units(&node)).cloned().collect();
    assert!(lost.is_empty(), "units are no longer cached: {lost:?}");
    assert_eq!(list_pinned_titles(&node), [premiere.id()]);
    let mut viewer = node.connect();
    for (path, body) in &full_objects {
        viewer.send(&get(path)).unwrap().assert_full_body(body).assert_source(Source::Store);
    }
    for (first, last) in BYTE_RANGES {
        let response = node.send(&get("/film.bin").range(first, last));
        response.assert_range(&film, first, last).assert_source(Source::Store);
    }
    for edition in EDITIONS {
        let response = node.send(&get("/variant.m4s").header("X-Edition", edition));
        response.assert_full_body(&Body::from_seed(edition, 5000)).assert_source(Source::Store);
    }
    node.get("/revalidated.m4s").assert_header("X-Note", "second-head");
    assert_eq!(node.get_metric("closer_store_damaged_total"), 0.0);
    origin.assert_no_requests();

    node.get("/purged/gone.m4s").assert_full_body(&purged).assert_source(Source::Origin);
    node.get("/film.bin").assert_full_body(&film);
}

fn list_cached_units(node: &Node) -> BTreeSet<String> {
    node.get_placement().units.into_iter().filter(|unit| unit.held).map(|unit| unit.id).collect()
}

fn store_whole_objects(origin: &Origin, node: &Node) -> Vec<(String, Body)> {
    let dash = Title::new("/dash", 50_000).publish(origin);
    let mut objects = vec![dash.manifest()];
    objects.extend((0..=6).map(|number| dash.segment(number)));
    objects.extend(hls::publish_title(origin, "/hls"));
    let small_objects = (0..SMALL_OBJECT_COUNT).map(|index| (format!("/many/{index}.jpg"), 500));
    for (path, size) in small_objects.chain([("/several-blocks.bin".into(), 9 * MIB)]) {
        objects.push((path.clone(), origin.add_file(&path, size)));
    }
    objects.push(("/query.m4s?cut=2&b=%20".into(), origin.add_file("/query.m4s", 5000)));
    let no_ttl_body =
        origin.add_file_with("/unstated.m4s", 5000, |reply| reply.without_header("Cache-Control"));
    objects.push(("/unstated.m4s".into(), no_ttl_body));
    let chunked = origin.add_file_with("/chunked.m4s", 70_000, Reply::chunked);
    objects.push(("/chunked.m4s".into(), chunked));

    let mut viewer = node.connect();
    for (path, body) in &objects {
        viewer.send(&get(path)).unwrap().assert_full_body(body);
        // The node indexes a title only after it has parsed the playlists.
        if !path.starts_with("/many/") {
            node.await_fills();
        }
    }
    objects
}

fn store_byte_ranges(origin: &Origin, node: &Node) -> Body {
    let film = origin.add_file("/film.bin", 20 * MIB);
    for (first, last) in BYTE_RANGES {
        node.send(&get("/film.bin").range(first, last)).assert_range(&film, first, last);
    }
    node.await_fills();
    assert!(origin.count_bytes_sent("/film.bin") < film.size(), "the whole film was stored");
    film
}

fn store_variants(origin: &Origin, node: &Node) {
    origin.set_handler("/variant.m4s", |request| {
        let edition = request.headers.get("X-Edition").unwrap_or_default();
        Reply::ok(&Body::from_seed(&edition, 5000)).header("Vary", "X-Edition")
    });
    for edition in EDITIONS {
        node.send(&get("/variant.m4s").header("X-Edition", edition)).assert_status(200);
        node.await_fills();
    }
}

/// Stores an object that is fresh only because of the headers that its revalidation wrote.
fn store_revalidated_object(origin: &Origin, node: &Node) -> (String, Body) {
    let path = "/revalidated.m4s";
    let body = origin.add_file_with(path, 5000, |reply| reply.cache_control("max-age=0"));
    node.get(path).assert_full_body(&body);
    node.await_fills();
    origin.add_file_with(path, 5000, |reply| reply.header("X-Note", "second-head"));
    node.get(path).assert_full_body(&body);
    assert_eq!(origin.get_exchanges(path)[1].status, 304);
    await_bytes_on_disk(node, b"second-head");
    (path.into(), body)
}

/// Purges two objects, and caches one again. A replay of the purge would delete the new copy.
fn purge_and_refill_objects(origin: &Origin, node: &Node) -> (Body, (String, Body)) {
    let paths = ["/purged/gone.m4s", "/purged/back.m4s"];
    let [purged_body, refilled_body] = paths.map(|path| origin.add_file(path, 5000));
    paths.iter().for_each(|path| assert_eq!(node.get(path).status, 200));
    node.await_fills();
    assert_eq!(post_json(node, "/admin/purge", json!({"prefix": "/purged/"}))["objects"], 2);
    node.get(paths[1]).assert_full_body(&refilled_body).assert_source(Source::Origin);
    (purged_body, (paths[1].into(), refilled_body))
}

/// Stores an object that is not in the index snapshot.
fn store_object_after_snapshot(origin: &Origin, node: &Node) -> (String, Body) {
    let body = origin.add_file("/unlisted.m4s", 5000);
    node.get("/unlisted.m4s").assert_full_body(&body);
    node.await_fills();
    await_bytes_on_disk(node, &body.slice(4900..5000));
    ("/unlisted.m4s".into(), body)
}

fn await_bytes_on_disk(node: &Node, bytes: &[u8]) {
    let blocks = node.data_dir().join("blocks");
    wait_until("the object is on disk", || !disk::find_files_containing(&blocks, bytes).is_empty());
}
