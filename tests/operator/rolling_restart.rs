//! Draining and restarting nodes.

use crate::harness::*;
use crate::viewers::BackgroundViewers;
use crate::{build_admin_command, run_admin_command};

/// Starts three nodes with 12 titles, which fit on two nodes but not on one.
fn start_full_cluster(origin: &Origin, setup: Setup) -> (Cluster, Vec<Title>) {
    let cluster = Cluster::start(3, &setup.capacity(750 * KIB).fixed_delays());
    let titles = Title::publish_catalog(origin, 12, 30_000);
    // Replicas of three popular titles use the spare capacity, so nine titles are unreplicated.
    let views = titles.iter().cycle().take(24).chain(titles[..3].iter().cycle().take(18));
    for (index, title) in views.enumerate() {
        title.start_playback(&mut cluster[index % 3].connect());
    }
    cluster.replan();
    cluster.replan();
    assert!(cluster.iter().all(|node| count_unreplicated_units(node) > 0));
    (cluster, titles)
}

fn count_unreplicated_units(node: &Node) -> usize {
    let units = node.get_placement().units;
    units.iter().filter(|unit| unit.held && unit.nodes == [node.name()]).count()
}

#[test]
fn transfers_unreplicated_units_on_drain() {
    let origin = Origin::start();
    let (cluster, titles) = start_full_cluster(&origin, Setup::new(&origin.url()));
    origin.take_log();

    assert_eq!(run_admin_command(&cluster[2], &["drain"])["drained"], true);

    cluster[2].get("/readyz").assert_status(503);
    assert!(capture_stdout(&mut build_admin_command(&cluster[0], &["status"])).contains("drained"));
    titles[0].start_playback(&mut cluster[2].connect());
    cluster[2].kill();
    cluster.await_membership();
    for title in &titles {
        assert_ne!(title.fetch_opening(&mut cluster[0].connect()), Source::Origin);
    }
    assert!(origin.get_log().iter().all(|exchange| exchange.request.path().ends_with(".mpd")));
}

#[test]
fn fails_drain_on_timeout_and_supports_resume() {
    let origin = Origin::start();
    let (cluster, _) = start_full_cluster(&origin, Setup::new(&origin.url()));

    let stderr_text =
        capture_failure(&mut build_admin_command(&cluster[2], &["drain", "--timeout", "0s"]));
    assert!(
        stderr_text.contains("only this node has") && stderr_text.contains("--resume"),
        "{stderr_text}"
    );
    assert!(
        capture_failure(&mut build_admin_command(&cluster[2], &["status", "--ready"]))
            .contains("drained")
    );

    capture_stdout(&mut build_admin_command(&cluster[2], &["drain", "--resume"]));
    assert_eq!(
        capture_stdout(&mut build_admin_command(&cluster[2], &["status", "--ready"])),
        "ready\n"
    );
    let nodes = cluster[2].get_placement().nodes;
    assert!(nodes.iter().any(|node| node.name == cluster[2].name() && node.planned_bytes > 0));
}

#[test]
fn serves_all_requests_on_ready_nodes_during_rolling_restart() {
    let origin = Origin::start();
    let (cluster, titles) = start_full_cluster(&origin, Setup::new(&origin.url()));
    BackgroundViewers::run_scenario(&cluster, &titles, |viewers| {
        for (index, node) in cluster.iter().enumerate() {
            viewers.wait_for_playback_starts(index);
            capture_stdout(&mut build_admin_command(node, &["drain"]));
            viewers.wait_until_idle(index);
            node.stop();
            viewers.wait_for_playback_starts((index + 1) % 3);
            node.start();
            viewers.wait_for_playback_starts(index);
        }
    });
    cluster.await_membership();
    cluster.replan();
    cluster.assert_same_plan();
    assert!(cluster[0].get_placement().nodes.iter().all(|node| node.planned_bytes > 0));
}
