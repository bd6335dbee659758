//! Released and current nodes in one cluster, as during a rolling upgrade. Their sibling protocol
//! versions differ, so nodes of each version report the others as down.

use serde_json::json;

use crate::builds::{BuildVersion, start_mixed_pair};
use crate::harness::*;
use crate::viewers::BackgroundViewers;
use crate::{get_json, hls, list_pinned_titles, post_json};

#[test]
fn reports_peer_with_other_protocol_version_as_down() {
    let origin = Origin::start();
    let cluster = start_mixed_pair(&origin, |setup| setup);

    // The released binary has no version mismatch error, and reports the HTTP status.
    for (node, cause) in cluster.iter().zip(["answered 404", "sibling protocol version"]) {
        wait_until("the peer is down with the expected cause", || {
            let placement = get_json(node, "/admin/placement");
            placement["nodes"].as_array().unwrap().iter().any(|member| {
                member["alive"] == false && member["problem"].to_string().contains(cause)
            })
        });
        assert_eq!(node.get_metric("closer_siblings_alive"), 0.0);
    }
    origin.assert_no_requests();
}

#[test]
fn serves_correct_bodies_from_every_node_of_mixed_cluster() {
    let origin = Origin::start();
    let setups = BuildVersion::BOTH.iter().cycle().take(4).map(|build| build.to_setup(&origin));
    let cluster = Cluster::spawn_nodes(setups.collect(), false);
    cluster.iter().for_each(|node| node.await_metric("closer_siblings_alive", 1));
    let dash = Title::new("/dash", 30_000).publish(&origin);
    let mut objects = hls::publish_title(&origin, "/hls");
    objects.extend([dash.manifest()].into_iter().chain((0..=6).map(|number| dash.segment(number))));
    let (film, first, last) =
        (origin.add_file("/film.bin", 20 * MIB), 9 * MIB + 7, 9 * MIB + 70_000);

    for _ in 0..2 {
        for node in cluster.iter() {
            for (path, body) in &objects {
                node.get(path).assert_full_body(body);
            }
            node.send(&get("/film.bin").range(first, last)).assert_range(&film, first, last);
            cluster.await_fills();
        }
        cluster.iter().for_each(Node::close_window);
    }

    // Expect one origin fetch for each sibling protocol version.
    origin.assert_request_count("/film.bin", 2);
}

#[test]
fn preserves_requests_and_purges_during_rolling_upgrade() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &BuildVersion::Released.to_setup(&origin).fixed_delays());
    let titles = Title::publish_catalog(&origin, 12, 30_000);
    let premiere = Title::new("/premiere", 9000).publish(&origin);
    // Before each upgrade step, each node purges one object that every node has stored.
    let get_path = |step: usize, purger: usize| format!("/step-{step}/purged-at-{purger}.jpg");
    let paths = Vec::from_iter((0..9).map(|index| get_path(index / 3, index % 3)));
    for path in paths.iter().map(String::as_str).chain(["/unrelated.jpg"]) {
        let body = origin.add_file(path, 5000);
        for node in cluster.iter() {
            node.get(path).assert_full_body(&body);
        }
    }
    cluster.replan();
    cluster.replan();
    post_json(&cluster[0], "/admin/warm", json!({"title": premiere.id()}));
    let mut replacements = Vec::new();

    BackgroundViewers::run_scenario(&cluster, &titles, |viewers| {
        for (step, node) in cluster.iter().enumerate() {
            for (purger, purging_node) in cluster.iter().enumerate() {
                let path = get_path(step, purger);
                // Objects are not shared across protocol versions, so each version caches a copy.
                for node in cluster.iter() {
                    node.get(&path).assert_status(200);
                }
                wait_until("each side has a stored copy", || {
                    cluster.iter().all(|node| node.get(&path).source() != Source::Origin)
                });
                replacements.push(origin.add_file(&path, 6000));
                post_json(purging_node, "/admin/purge", json!({"url": path}));
            }
            viewers.wait_for_playback_starts(step);
            post_json(node, "/admin/drain", json!({}));
            viewers.wait_until_idle(step);
            node.stop();
            viewers.wait_for_playback_starts((step + 1) % 3);
            node.reconfigure(|setup| setup.binary_path(BuildVersion::Current.path()));
            node.start();
            viewers.wait_for_playback_starts(step);
        }
    });

    cluster.await_membership();
    for node in cluster.iter() {
        for (path, body) in paths.iter().zip(&replacements) {
            let condition = format!("node {} has applied the purge of {path}", node.name());
            wait_until(&condition, || node.get(path).is_full_body(body));
        }
        assert_eq!(list_pinned_titles(node), [premiere.id()]);
    }
    cluster.replan();
    cluster.assert_same_plan();
    let blocks = cluster.iter().map(|node| node.data_dir().join("blocks"));
    let copy_count =
        blocks.flat_map(|blocks| disk::find_files_containing(&blocks, b"/unrelated.jpg")).count();
    assert!(copy_count > 0, "an object that was not purged was deleted");
}

#[test]
fn runs_admin_commands_against_node_of_other_build() {
    for [build, node_build] in [BuildVersion::BOTH, [BuildVersion::Current, BuildVersion::Released]]
    {
        let origin = Origin::start();
        let node = node_build.to_setup(&origin).start();
        let title = Title::new("/film", 9000).publish(&origin).id();
        let run =
            |args: &[&str]| capture_stdout(build.to_command(args).args(["--node", &node.url()]));

        run(&["warm", &title]);
        assert!(run(&["status"]).contains(&title) && run(&["explain", &title]).contains(&title));
        run(&["warm", &title, "--hold", "0"]);
        run(&["purge", "--title", &title]);
        node.get(&title).assert_source(Source::Origin);
    }
}
