//! Warming and pinning a title.

use serde_json::Value;

use crate::harness::*;
use crate::{build_admin_command, run_admin_command};

fn list_pins(node: &Node) -> Vec<Value> {
    run_admin_command(node, &["status"])["summary"]["holds"].as_array().unwrap().clone()
}

/// Starts playback of enough other titles to fill the cache capacity of `node`.
fn apply_eviction_pressure(origin: &Origin, node: &Node) {
    for title in Title::publish_catalog(origin, 10, 30_000).iter().cycle().take(30) {
        title.start_playback(&mut node.connect());
    }
    node.await_fills();
}

#[test]
fn warms_opening_on_every_node_with_one_origin_fetch() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    let premiere = Title::new("/premiere", 30_000).publish(&origin);

    let table = capture_stdout(&mut build_admin_command(
        &cluster[0],
        &["warm", &premiere.id(), "--hold", "2h"],
    ));

    assert_eq!(table.matches("pinned for 2h").count(), 3, "{table}");
    premiere.opening_objects().iter().for_each(|(path, _)| origin.assert_request_count(path, 1));
    origin.assert_request_count(&premiere.segment(4).0, 0);
    assert_eq!(cluster.sum_metric("closer_views_total"), 0.0);
    origin.take_log();
    for node in cluster.iter() {
        assert_eq!(
            run_admin_command(node, &["explain", &premiere.id()])["units"][0]["reason"],
            "warmed"
        );
        assert_eq!(premiere.start_playback(&mut node.connect()), Source::Store);
    }
    origin.assert_no_requests();
}

#[test]
fn retains_pinned_title_across_eviction_and_restart_until_unpinned() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).capacity(600 * KIB).start();
    let premiere = Title::new("/premiere", 30_000).publish(&origin);
    let segment = premiere.segment(2).0;
    let is_stored =
        || run_admin_command(&node, &["explain", &segment])["copies"]["a"]["whole"] == true;
    run_admin_command(&node, &["warm", &premiere.id()]);

    node.stop();
    node.start();
    apply_eviction_pressure(&origin, &node);
    assert!(is_stored());
    origin.assert_request_count(&segment, 1);
    assert_eq!(list_pins(&node)[0]["title"], premiere.id());

    run_admin_command(&node, &["warm", &premiere.id(), "--hold", "0"]);
    apply_eviction_pressure(&origin, &node);
    assert!(!is_stored() && list_pins(&node).is_empty());
}

#[test]
fn expires_pin_after_hold_duration() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    let premiere = Title::new("/premiere", 9000).publish(&origin);
    assert_eq!(
        run_admin_command(&node, &["warm", &premiere.id(), "--hold", "2s"])["hold_seconds"],
        2.0
    );
    wait_until("the pin has expired", || list_pins(&node).is_empty());
}

#[test]
fn applies_missed_warm_request_after_restart() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &Setup::new(&origin.url()));
    let premiere = Title::new("/premiere", 9000).publish(&origin);
    cluster[1].stop();

    assert!(
        capture_failure(&mut build_admin_command(&cluster[0], &["warm", &premiere.id()]))
            .contains("not reached: b")
    );

    cluster[1].start();
    let copies =
        || run_admin_command(&cluster[0], &["explain", &premiere.segment(3).0])["copies"].clone();
    wait_until("the node has the opening", || copies()["b"]["whole"] == true);
}

#[test]
fn rejects_pin_of_missing_or_oversized_title() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).capacity(600 * KIB).start();
    let large = Title::new("/large", 150_000).publish(&origin);
    for (title, cause) in [("/missing.mpd", "404"), (&large.id(), "capacity")] {
        let stderr_text = capture_failure(&mut build_admin_command(&node, &["warm", title]));
        assert!(stderr_text.contains(cause), "{stderr_text}");
        assert!(list_pins(&node).is_empty());
    }
}
