//! Viewers behind a load balancer that probes `/readyz`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use parking_lot::RwLock;

use crate::harness::*;

const VIEWER_COUNT: u64 = 3;

pub struct BackgroundViewers {
    /// One lock per node, read-locked by a viewer from its readiness probe until playback starts.
    in_flight_locks: Vec<RwLock<()>>,
    starts: Vec<AtomicU64>,
    ended: AtomicBool,
}

impl BackgroundViewers {
    /// Runs `scenario` while viewers start titles on every ready node and verify each byte.
    pub fn run_scenario(nodes: &[Node], titles: &[Title], scenario: impl FnOnce(&Self)) {
        let viewers = &Self {
            in_flight_locks: nodes.iter().map(|_| RwLock::default()).collect(),
            starts: nodes.iter().map(|_| AtomicU64::default()).collect(),
            ended: AtomicBool::default(),
        };
        thread::scope(|scope| {
            for seed in 0..VIEWER_COUNT {
                scope.spawn(move || viewers.run_viewer(nodes, titles, seed));
            }
            let _finish_guard = SetFlagOnDrop(&viewers.ended);
            scenario(viewers);
        });
    }

    /// Waits until `node` has served `2 * VIEWER_COUNT` more playback starts.
    #[track_caller]
    pub fn wait_for_playback_starts(&self, node: usize) {
        let expected = self.starts[node].load(SeqCst) + 2 * VIEWER_COUNT;
        wait_until("viewers have started titles", || {
            assert!(!self.ended.load(SeqCst), "a viewer has failed");
            self.starts[node].load(SeqCst) >= expected
        });
    }

    /// Waits for the viewers that were sent to `node` while it was still ready.
    pub fn wait_until_idle(&self, node: usize) {
        drop(self.in_flight_locks[node].write());
    }

    fn run_viewer(&self, nodes: &[Node], titles: &[Title], seed: u64) {
        let _finish_guard = SetFlagOnDrop(&self.ended);
        let choices = ZipfSampler::new(titles.len(), seed).zip((0..nodes.len()).cycle());
        for (title, node) in choices.take_while(|_| !self.ended.load(SeqCst)) {
            let _guard = self.in_flight_locks[node].read();
            if nodes[node].is_ready() {
                titles[title].start_playback(&mut nodes[node].connect());
                self.starts[node].fetch_add(1, SeqCst);
            }
        }
    }
}
