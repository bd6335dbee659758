//! The faults that affect one node.

use std::fs::{self, File};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use super::{FaultRun, NODE_COUNT};
use crate::disks::fill_disk;
use crate::harness::disk::FileCorruption;
use crate::harness::*;

#[derive(Clone, Copy, Debug)]
pub enum NodeFault {
    Kill,
    /// The node is killed, and its files are corrupted before it restarts.
    Corruption,
    Freeze,
    Partition,
    OneWayPartition,
    SlowLinks,
    /// Files are deleted, truncated or corrupted while the node runs.
    FileDamage,
    FullDisk,
    /// The node's idle origin connections are reset, or silently dropped.
    Failover(DisconnectMode),
    /// The node's wall clock is stepped, and is not restored.
    ClockStep,
}

pub const NODE_FAULTS: [NodeFault; 11] = [
    NodeFault::Kill,
    NodeFault::Corruption,
    NodeFault::Freeze,
    NodeFault::Partition,
    NodeFault::OneWayPartition,
    NodeFault::SlowLinks,
    NodeFault::FileDamage,
    NodeFault::FullDisk,
    NodeFault::Failover(DisconnectMode::Reset),
    NodeFault::Failover(DisconnectMode::Dropped),
    NodeFault::ClockStep,
];

impl FaultRun {
    pub(super) fn inject_fault(
        &self,
        index: usize,
        fault: NodeFault,
        random: &mut Rng,
        fillers: &mut Vec<File>,
    ) {
        let node = &self.cluster[index];
        if matches!(fault, NodeFault::Kill | NodeFault::Corruption | NodeFault::Freeze) {
            // SIGKILL discards the kernel's record of the peak RSS.
            self.memory.check_node(index, node);
            self.outages[index].fetch_add(1, SeqCst);
        }
        let partition_state = if random.bool() { LinkState::Blackholed } else { LinkState::Closed };
        match fault {
            NodeFault::Kill => node.kill(),
            NodeFault::Corruption => {
                node.kill();
                replace_files_with_copies(node);
                corrupt_files(node, random, |random| FileCorruption::Flipped(random.u64(..=100)));
            }
            NodeFault::Freeze => node.send_signal(Signal::STOP),
            NodeFault::Partition => self.cluster.set_links(index, partition_state),
            NodeFault::OneWayPartition => self
                .cluster
                .relay(index, (index + random.usize(1..NODE_COUNT)) % NODE_COUNT)
                .set_link(partition_state),
            NodeFault::SlowLinks => self
                .cluster
                .set_links(index, LinkState::Slow(Duration::from_millis(random.u64(5..200)))),
            NodeFault::FileDamage => corrupt_files(node, random, |random| {
                let flipped = FileCorruption::Flipped(random.u64(..=100));
                [
                    FileCorruption::Deleted,
                    FileCorruption::Truncated,
                    FileCorruption::Emptied,
                    flipped,
                ][random.usize(..4)]
            }),
            NodeFault::FullDisk => fillers.push(fill_disk(node)),
            NodeFault::Failover(mode) => {
                let via = format!("1.1 {}", node.name());
                let is_from_node = |request: &Request| {
                    request.headers.get("Via").is_some_and(|it| it.ends_with(&via))
                };
                let origins = [&self.content.origin, &self.content.protected.0];
                let dropped_count: usize = origins
                    .iter()
                    .map(|origin| origin.drop_idle_connections(mode, is_from_node))
                    .sum();
                self.dropped_connections.fetch_add(dropped_count as u64, SeqCst);
            }
            NodeFault::ClockStep => {
                self.clocks[index].set_offset([-3600, -10, 0, 10, 3600][random.usize(..5)])
            }
        }
    }

    pub(super) fn recover_node(&self, index: usize, fault: NodeFault) {
        match fault {
            NodeFault::Kill | NodeFault::Corruption => self.cluster[index].start(),
            NodeFault::Freeze => self.cluster[index].send_signal(Signal::CONT),
            _ => return,
        }
        self.outages[index].fetch_add(1, SeqCst);
    }
}

/// Sockets still reference the pages that a killed node passed to `sendfile`, and its file leases
/// are released. A write to the same inode would also corrupt those in-flight bytes.
fn replace_files_with_copies(node: &Node) {
    for file in node.list_stored_files() {
        let content = fs::read(&file).unwrap();
        fs::remove_file(&file).unwrap();
        // On a full disk this leaves a truncated file, which is corruption too.
        fs::write(&file, content).ok();
    }
}

/// Corrupts about a quarter of the node's files.
fn corrupt_files(node: &Node, random: &mut Rng, choose: impl Fn(&mut Rng) -> FileCorruption) {
    for file in node.list_stored_files() {
        if random.u8(..4) == 0 {
            choose(random).corrupt_file(&file).ok();
        }
    }
}
