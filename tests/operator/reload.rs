//! Config reload on SIGHUP, and the access log.

use std::fs;

use serde_json::Value;

use crate::harness::*;
use crate::viewers::BackgroundViewers;
use crate::{RELOADED_MESSAGE, build_closer_command, capture_stdout, reload_config};

/// Builds a setup without `--capacity`, so that `config` sets the capacity.
fn build_setup_with_config(origin: &Origin, config: &str) -> Setup {
    Setup::new(&origin.url()).flag("--capacity", "").config(config)
}

#[test]
fn reloads_config_under_load_without_request_failures() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &build_setup_with_config(&origin, "capacity = '4MiB'"));
    let titles = Title::publish_catalog(&origin, 12, 30_000);
    BackgroundViewers::run_scenario(&cluster, &titles, |viewers| {
        for (index, capacity) in [(0, 300 * KIB), (1, 500 * KIB), (0, 2 * MIB), (1, 200 * KIB)] {
            viewers.wait_for_playback_starts(index);
            reload_config(
                &cluster[index],
                &format!("capacity = {capacity}\naccess_log = 'a.log'"),
                RELOADED_MESSAGE,
            );
            assert_eq!(cluster[index].get_metric("closer_store_capacity_bytes"), capacity as f64);
            wait_until("the store fits", || {
                cluster[index].get_metric("closer_store_bytes") <= capacity as f64
            });
            viewers.wait_for_playback_starts(index);
        }
    });
}

#[test]
fn retains_previous_settings_when_config_is_invalid() {
    let origin = Origin::start();
    let node = build_setup_with_config(&origin, "capacity = '4MiB'").start();
    let body = origin.add_file("/a.m4s", 1000);
    node.get("/a.m4s").assert_full_body(&body);
    for (config, cause) in [
        ("capacity = '1MiB'\nwindoww = '5s'", "windoww"),
        ("capacity = '1MiB'\n[cors", "line 2"),
        ("capacity = '1MiB'\naccess_log = 'nowhere/a.log'", "nowhere/a.log"),
    ] {
        reload_config(&node, config, cause);
        assert_eq!(node.get_metric("closer_store_capacity_bytes"), (4 * MIB) as f64);
        node.get("/a.m4s").assert_full_body(&body).assert_source(Source::Store);
    }
    assert!(!node.read_log().contains(RELOADED_MESSAGE));
}

#[test]
fn applies_rules_on_reload_and_logs_keys_requiring_restart() {
    let origin = Origin::start();
    let node = build_setup_with_config(&origin, "capacity = '4MiB'").start();
    let body = origin.add_file("/tiles/7/left.bin", 1000);
    let rules = "memory = '8MiB'\nquery.ignore = ['token']\ncors.allow_origins = ['*']\n\
                 [[units]]\npattern = '^/tiles/(\\d+)/'\nunit = 'view $1'";

    reload_config(&node, rules, RELOADED_MESSAGE);

    node.get("/tiles/7/left.bin?token=1").assert_full_body(&body);
    node.send(&get("/tiles/7/left.bin?token=2").header("Origin", "https://site.example"))
        .assert_header("Access-Control-Allow-Origin", "*");
    origin.assert_request_count("/tiles/7/left.bin", 1);
    node.close_window();
    assert!(node.get_placement().find_unit("view 7").is_some());
    assert_eq!(
        crate::run_admin_command(&node, &["explain", "view 7"])["units"][0]["reason"],
        "planned"
    );
    assert!(
        node.read_log().lines().any(|line| line.contains("restart") && line.contains("memory"))
    );
}

#[test]
fn adds_and_removes_peers_on_reload() {
    let origin = Origin::start();
    let start = |name| {
        build_setup_with_config(&origin, "peers = []").with_secret().flag("--node", name).start()
    };
    let (a, b) = (start("a"), start("b"));
    let peers_config = format!("peers = ['{}', '{}']", a.url(), b.url());
    for node in [&a, &b] {
        reload_config(node, &peers_config, RELOADED_MESSAGE);
    }
    a.await_metric("closer_siblings_alive", 1);
    b.await_metric("closer_siblings_alive", 1);
    let body = origin.add_file("/a.m4s", 1000);
    a.get("/a.m4s").assert_full_body(&body);
    b.get("/a.m4s").assert_full_body(&body);
    origin.assert_request_count("/a.m4s", 1);

    reload_config(&a, "peers = []", RELOADED_MESSAGE);
    a.await_metric("closer_siblings_configured", 0);
}

#[test]
fn rotates_access_log_on_sighup_and_replays_it_in_simulator() {
    let (origin, config) = (Origin::start(), "access_log = 'access.log'\nquery.ignore = ['token']");
    let node = build_setup_with_config(&origin, config).start();
    let lines = |name| fs::read_to_string(node.file_path(name)).unwrap().lines().count();
    let bodies = [0, 1, 2].map(|video| origin.add_file(&format!("/{video}.mp4"), 5000));
    for video in [0, 1, 0, 2, 0, 1] {
        let request = get(&format!("/{video}.mp4?token=private")).header("User-Agent", "a \" b");
        node.send(&request).assert_full_body(&bodies[video]);
    }
    wait_until("the lines are written", || lines("access.log") == 6);

    fs::rename(node.file_path("access.log"), node.file_path("old.log")).unwrap();
    reload_config(&node, config, RELOADED_MESSAGE);
    node.get("/0.mp4");
    wait_until("the new file has its line", || lines("access.log") == 1);
    fs::rename(node.file_path("access.log"), node.file_path("less-old.log")).unwrap();
    reload_config(&node, "windoww = '5s'", "windoww");
    node.get("/0.mp4");
    wait_until("a refused reload rotates it too", || lines("access.log") == 1);

    assert!(!fs::read_to_string(node.file_path("old.log")).unwrap().contains("private"));
    let mut simulate =
        build_closer_command(&["simulate", "--policy", "lru", "--format", "json", "--trace"]);
    let report: Value =
        serde_json::from_str(&capture_stdout(simulate.arg(node.file_path("old.log")))).unwrap();
    assert_eq!(report["results"][0]["requests"], 6, "{report}");
}
