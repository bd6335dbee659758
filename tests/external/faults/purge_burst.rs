//! `PURGE_COUNT` purges of unrelated URLs, which must not remove any other object. In half of the
//! bursts one node is down, and receives the purges when it restarts.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use fastrand::Rng;

use super::entry_points::ClientProfile;
use super::node_faults::NodeFault;
use super::viewer::fetch_and_verify_object;
use super::{FaultRun, NODE_COUNT};
use crate::harness::*;

const PURGE_COUNT: usize = 2000;
const CONCURRENCY: usize = 4;
/// The length in bytes of the block file prefix that contains the object's name.
const HEAD_BYTES: u64 = 1024;

/// Runs one purge burst, and returns the names of the injected node faults.
pub(super) fn run_purge_burst(run: &FaultRun, round: usize, mut random: Rng) -> Vec<String> {
    // A pinned title is on every node and is never evicted, so only a purge can remove its files.
    let title = Title::new(&format!("/pinned-{round}"), 30_000).publish(&run.content.origin);
    let send_warm = |hold: &str| {
        let target = format!("/admin/warm?title={}&hold={hold}", title.id());
        run.cluster[0].send(&Request::new("POST", &target)).assert_status(200);
    };
    send_warm("1h");
    let segment_paths =
        Vec::from_iter(title.opening_objects().into_iter().skip(1).map(|(path, _)| path));
    let pinned_files = Vec::from_iter(run.cluster.iter().flat_map(|node| {
        let files = poll_for_value(WAIT_TIMEOUT, || find_block_files(node, &segment_paths));
        files.unwrap_or_else(|| panic!("node {} did not store {}", node.name(), title.id()))
    }));

    let dead_node = random.bool().then(|| random.usize(..NODE_COUNT));
    dead_node
        .inspect(|node| run.inject_fault(*node, NodeFault::Kill, &mut random, &mut Vec::new()));
    let live_nodes = Vec::from_iter((0..NODE_COUNT).filter(|node| Some(*node) != dead_node));
    run_in_parallel(CONCURRENCY, |worker| {
        let mut connection = run.cluster[live_nodes[worker]].connect();
        for index in (worker..PURGE_COUNT).step_by(CONCURRENCY) {
            let target = format!("/admin/purge?url=/unrelated/{round}/{index}.m4s");
            connection.send(&Request::new("POST", &target)).unwrap().assert_status(200);
        }
    });
    dead_node.inspect(|node| run.recover_node(*node, NodeFault::Kill));
    run.cluster.await_membership();

    for node in 0..NODE_COUNT {
        for (path, body) in title.opening_objects() {
            let profile =
                ClientProfile::generate_profile(node, &mut random).with_kind("after a purge burst");
            fetch_and_verify_object(run, profile, (get(&path), None), || vec![body], &run.counters);
        }
    }
    let lost_files = Vec::from_iter(pinned_files.iter().filter(|file| !file.exists()));
    assert!(lost_files.is_empty(), "purges of other URLs removed {lost_files:?}");
    send_warm("0s");
    dead_node.map(|_| format!("{:?}", NodeFault::Kill)).into_iter().collect()
}

/// Returns the block file of each of `paths`, or `None` if one is missing.
fn find_block_files(node: &Node, paths: &[String]) -> Option<Vec<PathBuf>> {
    let read_head = |file: PathBuf| {
        let mut head = Vec::new();
        File::open(&file).ok()?.take(HEAD_BYTES).read_to_end(&mut head).ok()?;
        Some((file, String::from_utf8_lossy(&head).into_owned()))
    };
    let heads = Vec::from_iter(node.list_stored_files().into_iter().filter_map(read_head));
    let find_file =
        |path: &String| Some(heads.iter().find(|(_, head)| head.contains(path))?.0.clone());
    paths.iter().map(find_file).collect()
}
