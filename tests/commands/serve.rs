//! `closer serve`: its start-up message and its signals.

use std::fs;

use rustix::process::Signal;
use tempfile::NamedTempFile;

use crate::harness::{Origin, OriginBarrier};
use crate::running::{RunningProcess, fetch_url, send_get};

fn start_node(extra_arguments: &[&str]) -> (RunningProcess, Origin) {
    let origin = Origin::start();
    let url = origin.url();
    let arguments =
        [&["serve", "--listen", "127.0.0.1:0", "--origin", &url], extra_arguments].concat();
    (RunningProcess::start(&arguments), origin)
}

#[test]
fn prints_admin_urls_with_admin_listener_address() {
    let (mut node, _origin) = start_node(&["--node", "edge", "--admin-listen", "127.0.0.1:0"]);
    let viewer_url = node.read_text_after("closer edge is listening on");
    let (placement, metrics) =
        (node.read_text_after("  placement"), node.read_text_after("  metrics"));
    assert!(!metrics.starts_with(&format!("{viewer_url}/")));
    assert!(fetch_url(&placement).text().contains("\"edge\""));
    assert!(fetch_url(&metrics).text().contains("closer_store_bytes"));
}

#[test]
fn removes_temporary_data_directory_on_shutdown() {
    let (mut node, _origin) = start_node(&["--threads", "1"]);
    node.read_text_after("is listening on");
    assert_eq!(node.count_entries("closer"), 1);
    node.send_signal(Signal::TERM);
    assert!(node.wait_for_success(), "{}", node.output);
    assert_eq!(node.count_entries("closer"), 0);
}

#[test]
fn aborts_drain_on_second_signal() {
    let (mut node, origin) = start_node(&[]);
    let barrier = OriginBarrier::default();
    origin.add_file_with("/video.mp4", 100, |reply| reply.blocked_by(&barrier));
    let _viewer = send_get(&format!("{}/video.mp4", node.read_text_after("is listening on")));
    barrier.await_arrivals(1);
    node.send_signal(Signal::TERM);
    node.read_text_after("draining");
    node.send_signal(Signal::INT);
    assert!(!node.wait_for_success());
    assert!(node.output.contains("second signal"), "{}", node.output);
}

#[test]
fn applies_valid_config_and_rejects_invalid_config_on_sighup() {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, "capacity = 1000000").unwrap();
    let (mut node, _origin) = start_node(&["--config", file.path().to_str().unwrap()]);
    let metrics = node.read_text_after("  metrics");
    let has_capacity =
        |bytes| fetch_url(&metrics).text().contains(&format!("capacity_bytes {bytes}\n"));
    assert!(has_capacity(1_000_000));

    fs::write(&file, "capacity = 2000000\nwindwo = 1").unwrap();
    node.send_signal(Signal::HUP);
    assert!(node.read_text_after("old settings").contains("did you mean `window`?"));
    assert!(has_capacity(1_000_000));

    fs::write(&file, "capacity = 3000000").unwrap();
    node.send_signal(Signal::HUP);
    node.read_text_after("reloaded");
    assert!(has_capacity(3_000_000));
}
