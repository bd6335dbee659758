//! Write failures of state files.

use std::fs;

use crate::harness::*;
use crate::{parse_json, run_admin_command};

/// Makes saves fail by creating a directory at `state/new`, the temporary path of state files.
fn make_state_unwritable(node: &Node) {
    let path = node.data_dir().join("state/new");
    wait_until("no save is in progress", || fs::create_dir(&path).is_ok());
}

fn wait_for_log(node: &Node, message: &str, file: &str) {
    let is_match = |line: &str| line.contains(message) && line.contains(file);
    wait_until(&format!("{message}: {file}"), || node.read_log().lines().any(is_match));
}

#[test]
fn logs_and_retries_failed_state_file_write() {
    for node_count in [1, 2] {
        let origin = Origin::start();
        let cluster = Cluster::start(node_count, &Setup::new(&origin.url()));
        let titles = Title::publish_catalog(&origin, 3, 9000);
        let node = cluster.last().unwrap();
        make_state_unwritable(node);

        run_admin_command(&cluster[0], &["warm", &titles[0].id()]);
        run_admin_command(&cluster[0], &["warm", &titles[1].id(), &titles[2].id()]);
        cluster.replan();

        let files = ["orders", "warm-lists", "units", "records"];
        files.iter().for_each(|file| wait_for_log(node, "saving a state file failed", file));
        fs::remove_dir(node.data_dir().join("state/new")).unwrap();
        files.iter().for_each(|file| wait_for_log(node, "saved a state file after", file));
        cluster.iter().for_each(Node::kill);
        node.start();
        let summary = &parse_json(&node.get("/admin/placement?summary=true"))["summary"];
        assert_eq!(summary["holds"][0]["title"], titles[0].id(), "{summary}");
        assert_eq!(summary["warm_lists"].as_array().unwrap().len(), 1, "{summary}");
    }
}
