//! Black-box tests of operator tasks: admin commands, config reloads, restarts and TLS.

#![cfg(unix)]

#[path = "../harness/mod.rs"]
pub mod harness;

mod commands;
mod environment;
mod explain;
mod history;
mod misses;
mod purge;
mod purge_log;
mod reference;
mod reindex;
mod reload;
mod rolling_restart;
mod saved_state;
mod seeking;
mod tail;
mod titles;
mod tls;
mod viewers;
mod warm;
mod warm_lists;

use std::process::Command;

use serde_json::Value;

use harness::{Cluster, Node, Request, Response, build_closer_command, capture_stdout, wait_until};

/// Builds an admin command with `args`, and with `--node` set to the URL of `node`.
fn build_admin_command(node: &Node, args: &[&str]) -> Command {
    let mut command = build_closer_command(args);
    command.args(["--node", &node.url()]);
    command
}

/// Runs the admin command `args` against `node`, and returns its parsed JSON output.
#[track_caller]
fn run_admin_command(node: &Node, args: &[&str]) -> Value {
    serde_json::from_str(&capture_stdout(
        build_admin_command(node, args).args(["--format", "json"]),
    ))
    .unwrap()
}

#[track_caller]
fn send_post(node: &Node, path: &str, body: &str) -> Response {
    node.send(&Request::new("POST", path).with_body(body))
}

#[track_caller]
fn parse_json(response: &Response) -> Value {
    serde_json::from_slice(&response.assert_status(200).body).unwrap()
}

#[track_caller]
fn restart_node(cluster: &Cluster, node: usize) {
    cluster[node].stop();
    cluster[node].start();
    cluster.await_membership();
}

/// Writes `config`, sends SIGHUP, and waits for a new occurrence of `outcome` in the node's log.
#[track_caller]
fn reload_config(node: &Node, config: &str, outcome: &str) {
    let before = node.read_log().matches(outcome).count();
    node.reload_with_config(config);
    wait_until(outcome, || node.read_log().matches(outcome).count() > before);
}

const RELOADED_MESSAGE: &str = "reloaded the config";
