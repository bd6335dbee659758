//! Isolation of credentials and protected media, after an upgrade and in a mixed cluster.

use crate::builds::{BuildVersion, start_mixed_pair};
use crate::harness::*;
use crate::hls;

const KEY_A: &str = "key-of-viewer-a";
const KEY_B: &str = "key-of-viewer-b";
const KEY_C: &str = "key-of-viewer-c";

fn with_ignored_api_key(setup: Setup) -> Setup {
    setup.set("query.ignore", "api_key")
}

/// Publishes a title whose playlist appends the request's query to each segment URL.
fn publish_reflecting_title(origin: &Origin, directory: &str) -> Vec<(String, Body)> {
    origin.set_handler(&format!("{directory}/video.m3u8"), |request| {
        hls::build_playlist_reply(&hls::build_playlist(&request.target[request.path().len()..]))
    });
    hls::publish_segments(origin, directory)
}

fn fetch_playlist(node: &Node, directory: &str, key: &str) -> Response {
    let response = node.get(&format!("{directory}/video.m3u8?api_key={key}"));
    node.await_fills();
    response
}

#[track_caller]
fn assert_gets_own_key(node: &Node, directory: &str, key: &str) {
    fetch_playlist(node, directory, key)
        .assert_full_body(&hls::build_playlist(&format!("?api_key={key}")));
}

/// Starts a current node on a data directory in which `writer` cached `/film` for viewer A.
fn start_upgraded_node(origin: &Origin, writer: BuildVersion) -> (Node, Vec<(String, Body)>) {
    let segments = publish_reflecting_title(origin, "/film");
    let node = with_ignored_api_key(writer.to_setup(origin)).start();
    assert_gets_own_key(&node, "/film", KEY_A);
    for (path, body) in &segments {
        node.get(&format!("{path}?api_key={KEY_A}")).assert_full_body(body);
    }
    node.await_fills();
    node.stop();
    let blocks = node.data_dir().join("blocks");
    let is_key_stored = !disk::find_files_containing(&blocks, KEY_A.as_bytes()).is_empty();
    assert_eq!(
        is_key_stored,
        writer == BuildVersion::Format1,
        "only that release stored viewers' keys"
    );

    node.reconfigure(|setup| setup.binary_path(BuildVersion::Current.path()));
    node.start();
    (node, segments)
}

#[test]
fn does_not_leak_stored_api_key_to_anonymous_viewer_after_upgrade() {
    for writer in [BuildVersion::Format1, BuildVersion::Released] {
        let origin = Origin::start();
        let (node, _) = start_upgraded_node(&origin, writer);
        node.get("/film/video.m3u8").assert_full_body(&hls::build_playlist(""));
    }
}

#[test]
fn isolates_api_keys_and_retains_segments_after_upgrade() {
    for writer in [BuildVersion::Format1, BuildVersion::Released] {
        let origin = Origin::start();
        let (node, segments) = start_upgraded_node(&origin, writer);

        assert_gets_own_key(&node, "/film", KEY_B);
        assert_gets_own_key(&node, "/film", KEY_C);
        for (path, body) in &segments {
            let response = node.get(&format!("{path}?api_key={KEY_B}"));
            response.assert_full_body(body).assert_source(Source::Store);
            origin.assert_request_count(path, 1);
        }
    }
}

#[test]
fn isolates_api_keys_in_mixed_cluster() {
    let origin = Origin::start();
    let cluster = start_mixed_pair(&origin, with_ignored_api_key);
    for first in BuildVersion::BOTH {
        let directory = format!("/first-at-{first:?}");
        publish_reflecting_title(&origin, &directory);
        assert_gets_own_key(&cluster[first as usize], &directory, KEY_A);

        for node in cluster.iter() {
            assert_gets_own_key(node, &directory, KEY_B);
            node.close_window();
            assert_gets_own_key(node, &directory, KEY_C);
        }
    }
}

#[test]
fn denies_unauthorized_media_requests_in_mixed_cluster() {
    let origin = Origin::start();
    let cluster = start_mixed_pair(&origin, |setup| setup);
    let body = Body::from_seed("guarded", 50_000);
    let reply =
        Reply::ok(&body).without_header("Cache-Control").header("Content-Type", "video/mp4");
    origin.set_handler("/film.m4s", move |request| {
        match request.headers.get("Cookie").as_deref() {
            Some("session=member") => reply.clone(),
            _ => Reply::with_status(401),
        }
    });

    for member_node in cluster.iter() {
        member_node
            .send(&get("/film.m4s").header("Cookie", "session=member"))
            .assert_full_body(&body);
        cluster.await_fills();

        for node in cluster.iter() {
            node.get("/film.m4s").assert_status(401);
            node.send(&get("/film.m4s").range(0, 99)).assert_status(401);
            node.send(&get("/film.m4s").header("Cookie", "session=other")).assert_status(401);
        }
    }
}
