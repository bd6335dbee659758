//! The admin log under bursts of purges, and on nodes that miss log entries.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::*;
use crate::purge::{cache_on_all_nodes, replace_origin_content};
use crate::run_admin_command;

const MISSED_ENTRIES: &str = "missed admin log entries";

/// Purges `count` URLs that no node stores, four at a time, through each of `nodes`.
fn purge_unrelated_urls(nodes: &[Node], count: usize, padding_bytes: usize) {
    run_in_parallel(4, |thread| {
        let mut connection = nodes[thread % nodes.len()].connect();
        for index in (thread..count).step_by(4) {
            let body = json!({"url": format!("/unrelated/{index}{}", "x".repeat(padding_bytes))});
            let request = Request::new("POST", "/admin/purge").with_body(body.to_string());
            connection.send(&request).unwrap().assert_status(200);
        }
    });
}

/// Issues purges until their entries exceed the 4 MiB that a node's admin log retains.
fn overflow_log(node: &Node) {
    purge_unrelated_urls(std::slice::from_ref(node), 560, 7800);
}

#[test]
fn retains_unrelated_objects_during_purge_burst() {
    for node_count in [1, 3] {
        let origin = Origin::start();
        let cluster = Cluster::start(node_count, &Setup::new(&origin.url()));
        let kept = cache_on_all_nodes(&origin, &cluster, "/kept.m4s");
        origin.take_log();

        purge_unrelated_urls(&cluster, 1100, 0);

        for node in cluster.iter() {
            node.get("/kept.m4s").assert_full_body(&kept).assert_source(Source::Store);
            assert!(!node.read_log().contains(MISSED_ENTRIES));
        }
        origin.assert_no_requests();
    }
}

#[test]
fn appends_purges_to_journal_and_recovers_from_torn_write() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &Setup::new(&origin.url()));
    cache_on_all_nodes(&origin, &cluster, "/a.m4s");
    let kept = cache_on_all_nodes(&origin, &cluster, "/kept.m4s");
    cluster[1].stop();
    purge_unrelated_urls(&cluster[..1], 1100, 0);
    let journal = cluster[0].data_dir().join("state/admin-log");
    let (before, new) =
        (fs::metadata(&journal).unwrap(), replace_origin_content(&origin, "/a.m4s"));

    run_admin_command(&cluster[0], &["purge", "/a.m4s"]);

    let after = fs::metadata(&journal).unwrap();
    assert_eq!(after.ino(), before.ino());
    assert!((1..100).contains(&(after.len() - before.len())), "{before:?} {after:?}");
    run_admin_command(&cluster[0], &["purge", "/torn.m4s"]);
    cluster[0].kill();
    fs::File::options().write(true).open(&journal).unwrap().set_len(after.len() + 20).unwrap();
    cluster[0].start();
    cluster[1].start();
    cluster[1].get("/a.m4s").assert_full_body(&new);
    cluster[1].get("/kept.m4s").assert_full_body(&kept).assert_source(Source::Store);
    origin.assert_request_count("/kept.m4s", 1);
}

#[test]
fn revalidates_after_admin_log_overflow_even_across_restart() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &Setup::new(&origin.url()));
    cache_on_all_nodes(&origin, &cluster, "/a.m4s");
    let kept = cache_on_all_nodes(&origin, &cluster, "/kept.m4s");
    cluster.await_fills();
    cluster[1].stop();
    let new = replace_origin_content(&origin, "/a.m4s");
    run_admin_command(&cluster[0], &["purge", "/a.m4s"]);
    overflow_log(&cluster[0]);
    origin.stop_listening();

    cluster[1].start();

    assert!(cluster[1].read_log().contains(MISSED_ENTRIES));
    cluster[1].get("/a.m4s").assert_gateway_error();
    cluster.iter().for_each(Node::kill);
    cluster[1].start();
    cluster[1].get("/a.m4s").assert_gateway_error();
    origin.start_listening();
    wait_until("the origin is used again", || cluster[1].get("/a.m4s").status == 200);
    cluster[1].get("/a.m4s").assert_full_body(&new);
    for _ in 0..2 {
        cluster[1].get("/kept.m4s").assert_full_body(&kept);
    }
    let statuses = Vec::from_iter(origin.get_exchanges("/kept.m4s").iter().map(|it| it.status));
    assert_eq!(statuses, [200, 304]);
}

#[test]
fn replicates_pins_to_empty_node_without_revalidation() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &Setup::new(&origin.url()));
    let kept = cache_on_all_nodes(&origin, &cluster, "/kept.m4s");
    let title = Title::new("/film", 9000).publish(&origin);
    run_admin_command(&cluster[0], &["warm", &title.id()]);
    cluster[1].stop();
    fs::remove_dir_all(cluster[1].data_dir()).unwrap();
    overflow_log(&cluster[0]);

    cluster[1].start();

    cluster.await_membership();
    for node in cluster.iter() {
        node.get("/kept.m4s").assert_full_body(&kept);
        assert!(!node.read_log().contains(MISSED_ENTRIES));
    }
    assert!(origin.get_exchanges("/kept.m4s").iter().all(|exchange| exchange.status == 200));
    assert_eq!(
        run_admin_command(&cluster[1], &["status"])["summary"]["holds"][0]["title"],
        title.id()
    );
}

#[test]
fn delayed_purge_retains_objects_fetched_after_it() {
    let origin = Origin::start();
    let cluster = Cluster::with_relays(vec![Setup::new(&origin.url()); 2]);
    cache_on_all_nodes(&origin, &cluster, "/films/old.m4s");
    cluster.set_links(1, LinkState::Closed);
    cluster.iter().for_each(|node| node.await_metric("closer_siblings_alive", 0));
    let new = replace_origin_content(&origin, "/films/old.m4s");
    run_admin_command(&cluster[0], &["purge", "/later.m4s"]);
    run_admin_command(&cluster[0], &["purge", "--prefix", "/films/"]);
    // A copy fetched up to 2 s after a purge is treated as predating the purge.
    sleep_until(Instant::now() + Duration::from_millis(2500));
    let paths = ["/films/later.m4s", "/later.m4s"];
    let bodies = paths.map(|path| cache_on_all_nodes(&origin, &cluster[1..], path));

    cluster.set_links(1, LinkState::Healthy);

    wait_until("the purge has arrived", || cluster[1].get("/films/old.m4s").is_full_body(&new));
    for (path, body) in paths.iter().zip(&bodies) {
        cluster[1].get(path).assert_full_body(body).assert_source(Source::Store);
    }
}

#[test]
fn fetches_only_unpurged_objects_from_lagging_sibling() {
    let origin = Origin::start();
    let setup = Setup::new(&origin.url());
    let cluster = Cluster::with_relays(vec![setup.clone(), setup.clone().capacity(1 << 42), setup]);
    let [node, home, purger] = [0, 1, 2];
    let paths = ["/kept.m4s", "/a.m4s", "/films/b.m4s"];
    let [kept, ..] = paths.map(|path| cache_on_all_nodes(&origin, &cluster[home..=home], path));
    // `home` serves `node`, but cannot pull its log entries, and is partitioned from `purger`.
    for (from, to) in [(home, node), (home, purger), (purger, home)] {
        cluster.relay(from, to).set_link(LinkState::Closed);
    }
    cluster[home].await_metric("closer_siblings_alive", 0);
    let new = replace_origin_content(&origin, "/a.m4s");
    origin.set_reply("/films/b.m4s", Reply::with_status(503));

    run_admin_command(&cluster[purger], &["purge", "/a.m4s"]);
    run_admin_command(&cluster[purger], &["purge", "--prefix", "/films/"]);
    purge_unrelated_urls(&cluster[purger..], 100, 0);

    cluster[node].get("/a.m4s").assert_full_body(&new);
    cluster[node].get("/films/b.m4s").assert_status(503);
    cluster[node].get("/kept.m4s").assert_full_body(&kept).assert_source(Source::Sibling);
    origin.assert_request_count("/kept.m4s", 1);
    cluster[home].get("/films/b.m4s").assert_status(200);
}
