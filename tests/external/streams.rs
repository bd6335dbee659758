//! Streams from packagers other than ffmpeg, read in place from the public data.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::harness::*;

fn is_manifest(path: &str) -> bool {
    path.ends_with(".mpd") || path.ends_with(".m3u8")
}

/// Returns the requests for each rendition's opening, from `closer inspect`. The command runs
/// against `origin`, because some openings require the index in the media file.
fn list_opening_requests(origin: &Origin, manifest: &str) -> Vec<Request> {
    let url = format!("{}{manifest}", origin.url());
    let listing = capture_stdout(&mut build_closer_command(&["inspect", "--format", "json", &url]));
    let listing: Value = serde_json::from_str(&listing).unwrap();
    let objects = listing["units"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|unit| unit["objects"].as_array().unwrap());
    let request = |object: &Value| {
        let request = get(object["url"].as_str().unwrap().strip_prefix(&origin.url()).unwrap());
        match object["range"].as_array() {
            Some(range) => request.range(range[0].as_u64().unwrap(), range[1].as_u64().unwrap()),
            None => request,
        }
    };
    [get(manifest)].into_iter().chain(objects.map(request)).collect()
}

fn assert_proxied_unchanged(stream: &Path) {
    let origin = Origin::start();
    let files = origin.add_directory(stream);
    let manifests = files.iter().filter(|(path, _)| is_manifest(path));
    let starts: Vec<Request> =
        manifests.flat_map(|(path, _)| list_opening_requests(&origin, path)).collect();
    assert!(starts.len() >= 3, "{starts:?}");
    let mut direct = Connection::open(origin.address()).unwrap();
    let expected: Vec<Response> =
        starts.iter().map(|request| direct.send(request).unwrap()).collect();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()).set("memory", 0));
    let fetch_openings = |node: &Node| {
        for (request, expected) in starts.iter().zip(&expected) {
            let response = node.send(request);
            response
                .assert_status(expected.status)
                .assert_header("Content-Range", &expected.header("Content-Range"));
            assert!(
                response.end == BodyEnd::Complete && response.body == expected.body,
                "{request:?}: {response:?}"
            );
        }
    };

    fetch_openings(&cluster[0]);
    fetch_openings(&cluster[0]);
    cluster.replan();

    let placement = cluster[0].get_placement();
    let is_opening = |unit: &PlacedUnit| {
        is_manifest(unit.id.split('#').next().unwrap()) && !unit.nodes.is_empty()
    };
    assert!(!placement.units.is_empty() && placement.units.iter().all(is_opening), "{placement:?}");
    origin.take_log();
    cluster.iter().for_each(fetch_openings);
    origin.assert_no_requests();
    for (node, (path, body)) in
        cluster.iter().flat_map(|node| files.iter().map(move |file| (node, file)))
    {
        node.get(path).assert_full_body(body);
    }
}

#[test]
fn proxies_streams_unmodified_and_serves_openings_from_cache() {
    let root = locate_public_data("streams");
    let entries =
        fs::read_dir(&root).unwrap_or_else(|error| panic!("cannot read {root:?}: {error}"));
    let streams: Vec<PathBuf> =
        entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert!(!streams.is_empty());
    for stream in streams {
        println!("{}", stream.file_name().unwrap().display());
        assert_proxied_unchanged(&stream);
    }
}
