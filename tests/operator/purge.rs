//! Cluster-wide purges of objects, prefixes and titles.

use serde_json::json;

use crate::harness::*;
use crate::{build_admin_command, run_admin_command, send_post};

fn start_cluster(count: usize) -> (Origin, Cluster) {
    let origin = Origin::start();
    let cluster = Cluster::start(count, &Setup::new(&origin.url()));
    (origin, cluster)
}

/// Publishes a file at `path`, and requests it until every node has cached it.
pub fn cache_on_all_nodes(origin: &Origin, cluster: &[Node], path: &str) -> Body {
    let body = origin.add_file(path, 5000);
    for node in cluster {
        wait_until("the node has a copy", || {
            node.get(path).assert_full_body(&body).source() == Source::Store
        });
    }
    body
}

/// Replaces the content at `path` on the origin. Viewers see it only after a purge.
pub fn replace_origin_content(origin: &Origin, path: &str) -> Body {
    let body = Body::from_seed("the new edition", 6000);
    origin.set_reply(path, Reply::ok(&body));
    body
}

#[test]
fn purges_only_matching_url_or_prefix_on_every_node() {
    let (origin, cluster) = start_cluster(3);
    let kept = cache_on_all_nodes(&origin, &cluster, "/films/a.m4s.bak");
    let (origin_url, proxy_url) =
        (origin.url() + "/films/a.m4s", cluster[2].url() + "/films/a.m4s");
    for arguments in
        [&["/films/a.m4s"][..], &[&origin_url], &[&proxy_url], &["--prefix", "/shows/"]]
    {
        let path = if arguments.len() == 1 { "/films/a.m4s" } else { "/shows/1/b.m4s" };
        run_admin_command(&cluster[0], &["purge", path]);
        cache_on_all_nodes(&origin, &cluster, path);
        let new = replace_origin_content(&origin, path);

        let result = run_admin_command(&cluster[1], &[&["purge"], arguments].concat());

        assert_eq!(
            (&result["objects"], &result["unreached"]),
            (&json!(3), &json!([])),
            "{arguments:?}"
        );
        for node in cluster.iter() {
            node.get(path).assert_full_body(&new);
            node.get("/films/a.m4s.bak").assert_full_body(&kept).assert_source(Source::Store);
        }
    }
    assert!(
        capture_stdout(&mut build_admin_command(&cluster[0], &["purge", "/none"]))
            .contains("Nothing")
    );
}

#[test]
fn purges_title_including_later_segments() {
    let (origin, cluster) = start_cluster(2);
    let titles = Title::publish_catalog(&origin, 2, 9000);
    for (node, title) in cluster.iter().flat_map(|node| titles.iter().map(move |t| (node, t))) {
        title.start_playback(&mut node.connect());
        node.get(&title.segment(6).0).assert_status(200);
    }
    let new = titles[0].to_reencoded().publish(&origin);

    run_admin_command(&cluster[0], &["purge", "--title", &new.id()]);

    // Request segments first: a changed manifest would trigger their revalidation without a purge.
    for node in cluster.iter() {
        let (path, body) = new.segment(6);
        node.get(&path).assert_full_body(&body);
        new.fetch_opening(&mut node.connect());
    }
    cluster[1].get(&new.id()).assert_full_body(&new.manifest().1);
    assert_ne!(titles[1].start_playback(&mut cluster[1].connect()), Source::Origin);
}

#[test]
fn applies_missed_purge_before_serving_after_restart() {
    let (origin, cluster) = start_cluster(3);
    cache_on_all_nodes(&origin, &cluster, "/a.m4s");
    let kept = cache_on_all_nodes(&origin, &cluster, "/b.m4s");
    cluster[2].stop();
    let new = replace_origin_content(&origin, "/a.m4s");

    assert_eq!(run_admin_command(&cluster[0], &["purge", "/a.m4s"])["unreached"], json!(["c"]));
    // The node that received the purge is down, so its sibling must load the purge entry from disk.
    cluster[0].kill();
    cluster[1].kill();
    cluster[1].start();
    cluster[2].start();

    cluster[2].get("/a.m4s").assert_full_body(&new);
    cluster[2].get("/b.m4s").assert_full_body(&kept).assert_source(Source::Store);
}

#[test]
fn completes_purged_in_flight_fill_without_collapsing_or_caching() {
    // Request from each node, so that the fill is once direct and once through the home.
    for entry_node in 0..2 {
        let ((origin, cluster), barrier) = (start_cluster(2), OriginBarrier::default());
        let old =
            origin.add_file_with("/a.m4s", 200_000, |reply| reply.blocked_at(100_000, &barrier));
        let mut transfer = cluster[entry_node].begin_transfer(&get("/a.m4s"));
        transfer.await_bytes(100_000);
        let new = replace_origin_content(&origin, "/a.m4s");

        run_admin_command(&cluster[1 - entry_node], &["purge", "/a.m4s"]);

        cluster[entry_node].get("/a.m4s").assert_full_body(&new);
        barrier.open();
        transfer.finish().assert_full_body(&old);
        cluster.await_fills();
        for node in cluster.iter() {
            node.get("/a.m4s").assert_full_body(&new);
        }
    }
}

#[test]
fn does_not_cache_fill_purged_before_response_head() {
    let ((origin, cluster), barrier) = (start_cluster(2), OriginBarrier::default());
    let old = origin.add_file_with("/a.m4s", 5000, |reply| reply.blocked_by(&barrier));
    let mut viewer = cluster[0].write_request(&get("/a.m4s"));
    barrier.await_arrivals(1);
    let new = replace_origin_content(&origin, "/a.m4s");

    run_admin_command(&cluster[0], &["purge", "--prefix", "/"]);

    barrier.open();
    viewer.receive("GET").unwrap().assert_full_body(&old);
    cluster.await_fills();
    for node in cluster.iter() {
        node.get("/a.m4s").assert_full_body(&new);
    }
}

#[test]
fn rejects_malformed_admin_request_without_side_effects() {
    let (origin, cluster) = start_cluster(1);
    let body = cache_on_all_nodes(&origin, &cluster, "/a.m4s");
    let build_long_body = |bytes| format!(r#"{{"prefix": "/{}"}}"#, "a".repeat(bytes));
    for (route, request_body, status, expected_text) in [
        ("purge", "", 400, "url"),
        ("purge", "{", 400, "JSON"),
        ("purge", r#"["/a.m4s"]"#, 400, "JSON object"),
        ("purge", r#"{"url": 7}"#, 400, "url"),
        ("purge", r#"{"prefix": ""}"#, 400, "prefix"),
        ("purge", r#"{"title": "a.m4s"}"#, 400, "title"),
        ("purge", r#"{"url": "/a.m4s", "prefix": "/"}"#, 400, "exactly one"),
        ("purge", r#"{"url": "/a.m4s", "soft": true}"#, 400, "soft"),
        ("purge", &build_long_body(9000), 400, "prefix"),
        ("purge", &build_long_body(20_000), 413, "body"),
        ("warm", "{}", 400, "title"),
        ("warm", r#"{"title": "/a.mp4", "hold": "soon"}"#, 400, "hold"),
        ("warm", r#"{"title": "/a.mp4", "hold": "9years"}"#, 400, "hold"),
        ("drain", r#"{"timeout": -1}"#, 400, "timeout"),
        ("drain", r#"{"resume": "perhaps"}"#, 400, "resume"),
    ] {
        let response = send_post(&cluster[0], &format!("/admin/{route}"), request_body);
        assert!(response.assert_status(status).text().contains(expected_text), "{response:?}");
    }
    cluster[0].get("/a.m4s").assert_full_body(&body).assert_source(Source::Store);
    cluster[0].get("/readyz").assert_status(200);
    assert_eq!(origin.get_log().len(), 1);
}

#[test]
fn suggests_prefix_flag_for_directory_like_url() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    for (url, is_suggested) in [("/films/*", true), ("/films/", true), ("/films", false)] {
        let output = crate::build_admin_command(&node, &["purge", url]).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("Nothing that is stored matched"));
        assert_eq!(
            String::from_utf8_lossy(&output.stderr).contains("--prefix '/films/'"),
            is_suggested
        );
    }
}
