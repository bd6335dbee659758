//! The origin hangs on one prefix, whose viewers disconnect without a response. Concurrently, the
//! other viewers verify that requests for other paths succeed.

use std::collections::VecDeque;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::entry_points::TLS_NODE_COUNT;
use super::{FaultRun, MAX_FILLS, NODE_COUNT};
use crate::harness::*;

/// Enough requests to exhaust the fill permits of the targeted nodes, if none were released.
const REQUEST_COUNT: usize = 4 * MAX_FILLS;
const REQUEST_INTERVAL: Duration = Duration::from_millis(6);
/// A viewer disconnects once this many later viewers have connected.
const MAX_WAITING_VIEWERS: usize = 60;

pub(super) fn run_hung_prefix_scenario(run: &FaultRun, round: usize, mut random: Rng) {
    let barrier = OriginBarrier::default();
    let hung = Reply::with_status(504).blocked_by(&barrier);
    run.content.origin.set_handler("*", move |request| {
        match request.path().starts_with("/hung/") {
            true => hung.clone(),
            false => Reply::with_status(404),
        }
    });
    let mut viewers = VecDeque::new();
    let mut index = 0;
    // A request to a killed or partitioned node may not reach the origin, so send extra ones.
    while barrier.arrival_count() < REQUEST_COUNT && index < 8 * REQUEST_COUNT {
        index += 1;
        thread::sleep(REQUEST_INTERVAL);
        let node = &run.cluster[random.usize(TLS_NODE_COUNT..NODE_COUNT)];
        let Ok(mut viewer) = Connection::open(node.address()) else { continue };
        if viewer.write_request(&get(&format!("/hung/{round}/{index}/1.m4s"))).is_ok() {
            viewers.push_back(viewer);
        }
        if viewers.len() > MAX_WAITING_VIEWERS {
            viewers.pop_front();
        }
    }
    drop(viewers);
    let hung_count = barrier.arrival_count();
    barrier.open();
    assert!(
        hung_count >= REQUEST_COUNT,
        "only {hung_count} of {index} requests reached the origin"
    );
}
