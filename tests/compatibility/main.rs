//! Compares the current binary with the released one, which `.ci/build-released` builds. See
//! `docs/internals/testing.md`.

#![cfg(unix)]

#[path = "../harness/mod.rs"]
pub mod harness;

mod builds;
mod cluster;
mod config;
mod credentials;
mod flags;
mod hls;
mod json;
mod library;
mod metrics;
mod migration;
mod routes;
mod store;
#[path = "../operator/viewers.rs"]
mod viewers;

use std::collections::BTreeSet;

use serde_json::Value;

use builds::BuildVersion;
use harness::{Node, Request};

/// Fails the test unless the current build has every name that `list` finds in the released one.
/// `sample` is one of those names, and confirms that `list` parses its input.
#[track_caller]
fn assert_names_preserved(sample: &str, list: impl Fn(BuildVersion) -> BTreeSet<String>) {
    let (released, current) = (list(BuildVersion::Released), list(BuildVersion::Current));
    assert!(released.contains(sample), "no {sample:?} in {released:#?}");
    let missing: Vec<_> = released.difference(&current).collect();
    assert!(missing.is_empty(), "the current build has lost {missing:#?}");
}

/// POSTs `body` to the admin route `path`, which must return 200, and parses the response.
#[track_caller]
fn post_json(node: &Node, path: &str, body: Value) -> Value {
    let response = node.send(&Request::new("POST", path).with_body(body.to_string()));
    serde_json::from_slice(&response.assert_status(200).body).unwrap()
}

/// GETs the admin route `target`, which must return 200, and parses the response.
#[track_caller]
fn get_json(node: &Node, target: &str) -> Value {
    serde_json::from_slice(&node.get(target).assert_status(200).body).unwrap()
}

/// Returns the titles that `node` has pinned.
#[track_caller]
fn list_pinned_titles(node: &Node) -> Vec<String> {
    let placement = get_json(node, "/admin/placement?summary=true");
    let pins = placement["summary"]["holds"].as_array().unwrap();
    pins.iter().map(|pin| pin["title"].as_str().unwrap().to_owned()).collect()
}
