//! `/admin/history`: traffic over time, and events.

use std::fs;

use serde_json::Value;

use crate::harness::*;
use crate::{RELOADED_MESSAGE, parse_json, reload_config, restart_node, run_admin_command};

fn get_history(node: &Node) -> Value {
    parse_json(&node.get("/admin/history"))
}

fn sum_points(history: &Value, select: impl Fn(&Value) -> Option<f64>) -> f64 {
    history["points"].as_array().unwrap().iter().filter_map(select).sum()
}

/// Returns the events of `node` in chronological order.
fn list_events(node: &Node) -> Vec<String> {
    let line =
        |event: &Value| ["node", "kind", "text"].map(|it| event[it].as_str().unwrap()).join(" ");
    get_history(node)["events"].as_array().unwrap().iter().rev().map(line).collect()
}

#[test]
fn history_totals_match_origin_log_across_node_restarts() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    let latency = std::time::Duration::from_millis(20);
    for number in 0..12 {
        let path = format!("/{number}.mp4");
        let body = origin.add_file_with(&path, 50_000, |reply| reply.with_latency(latency));
        for node in cluster.iter() {
            node.get(&path).assert_full_body(&body);
            cluster.await_fills();
        }
    }
    let (delivered, fetched) = (36 * 50_000, origin.count_bytes_sent_under("/"));
    let total_delay = cluster.sum_metric("closer_viewing_start_seconds_sum");
    let totals = || {
        let traffic = &run_admin_command(&cluster[0], &["status"])["summary"]["traffic"];
        ["delivered_bytes", "origin_bytes"].map(|it| traffic[it].as_u64().unwrap())
    };
    let assert_totals = || {
        assert_eq!(totals(), [delivered, fetched]);
        let history = get_history(&cluster[0]);
        let total = |field: &str| sum_points(&history, |point| point[field].as_f64()) as u64;
        assert_eq!(
            ["delivered_bytes", "origin_bytes", "starts"].map(total),
            [delivered, fetched, 36]
        );
        let weighted_sum = |value: &str, weight: &str| {
            sum_points(&history, |it| Some(it[value].as_f64()? * it[weight].as_f64()?))
        };
        assert_eq!(
            weighted_sum("hit_share", "requests").round(),
            (36 - origin.get_log().len()) as f64
        );
        assert!(
            (weighted_sum("delay_seconds", "starts") / total_delay - 1.0).abs() < 0.001
                && total_delay > 0.24
        );
    };
    assert_totals();
    restart_node(&cluster, 0);
    assert_totals();

    // Wait for two saves of `state/records`: the second one begins after the traffic has ended.
    let saved = || fs::read(cluster[1].data_dir().join("state/records")).ok();
    for _ in 0..2 {
        let before = saved();
        run_admin_command(&cluster[1], &["purge", "/nothing"]);
        wait_until("the records are saved", || saved() != before);
    }
    cluster[1].kill();
    cluster.await_membership();
    assert_eq!(totals(), [delivered, fetched], "while a node is down");
    assert_eq!(get_history(&cluster[0])["unreached"][0], "b");
    cluster[1].start();
    cluster.await_membership();
    assert_totals();
}

#[test]
fn lists_events_once_and_persists_them_across_restarts() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()).config("# empty"));
    let title = Title::new("/film", 1000).publish(&origin);
    run_admin_command(&cluster[0], &["warm", &title.id(), "--hold", "2h"]);
    run_admin_command(&cluster[1], &["purge", "--prefix", "/posters/"]);
    run_admin_command(&cluster[2], &["warm", &title.id(), "--whole"]);
    reload_config(&cluster[0], "", RELOADED_MESSAGE);
    reload_config(&cluster[0], "capacty = 's3cr3t'", "cannot reload");
    reload_config(&cluster[0], "", RELOADED_MESSAGE);
    run_admin_command(&cluster[2], &["drain"]);
    let has_event =
        |start: &str| list_events(&cluster[0]).iter().any(|line| line.starts_with(start));
    cluster[1].stop();
    wait_until("b is reported down", || has_event("b node_down"));
    cluster[1].start();
    wait_until("b is reported up", || has_event("b node_up"));
    restart_node(&cluster, 0);

    let events = list_events(&cluster[0]);
    let expected = [
        "a warm /film/manifest.mpd for 2h",
        "b purge the prefix /posters/; objects removed: 0",
        "c warm a list of 1 title, /film/manifest.mpd, for 7days",
        "a reload the config was applied",
        "a reload rejected",
        "a reload the config was applied",
        "c drain transferring",
        "b stop",
        "b node_down",
        "b start version",
        "b node_up",
        "a stop",
    ];
    assert!(events[..3].iter().all(|line| line.contains(" start ")), "{events:#?}");
    assert!(
        events.len() > 15
            && events[3..].iter().zip(expected).all(|(line, start)| line.starts_with(start)),
        "{events:#?}"
    );
    assert!(!events.concat().contains("s3cr3t"));
}

#[test]
fn counts_origin_failure_as_miss_in_hit_ratio() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    origin.stop_listening();
    node.get("/a.mp4").assert_status(502);
    let point = &get_history(&node)["points"][0];
    assert_eq!((point["requests"].as_u64(), point["hit_share"].as_f64()), (Some(1), Some(0.0)));
}

#[test]
fn limits_period_to_seven_days_and_tolerates_corrupt_history_file() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    for (period, step) in [("10m", 10), ("24h", 300), ("7days", 1800)] {
        assert_eq!(
            parse_json(&node.get(&format!("/admin/history?period={period}")))["step_seconds"],
            step
        );
    }
    assert!(node.get("/admin/history?period=8days").assert_status(400).text().contains("7days"));

    let body = origin.add_file("/a.mp4", 1000);
    node.get("/a.mp4");
    node.stop();
    fs::write(node.data_dir().join("state/records"), "damaged beyond its checksum").unwrap();
    node.start();
    assert_eq!(list_events(&node).len(), 1);
    node.get("/a.mp4").assert_full_body(&body).assert_source(Source::Store);
}
