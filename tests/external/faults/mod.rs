//! Seeded fault injection on five nodes under load.
//!
//! `FAULT_SECONDS` sets the duration and `FAULT_SEED` the random seed. The seed fixes the order of
//! the faults; how they interleave with requests is not deterministic.

mod content;
mod entry_points;
mod error_storm;
mod hung_prefix;
mod memory;
mod node_faults;
mod purge_burst;
mod seeks;
mod viewer;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::harness::*;
use content::OriginContent;
use entry_points::EntryPoints;
use memory::MemoryCheck;
use node_faults::NODE_FAULTS;
use viewer::SharedCounters;

const NODE_COUNT: usize = 5;
/// The node whose capacity includes `LARGE_RESERVE_BYTES`, enough to cache all of `large_mp4`.
const LARGE_NODE_INDEX: usize = NODE_COUNT - 1;
const VIEWER_COUNT: u64 = 6;
const UNIT_CAPACITY_BYTES: u64 = 12 * MIB;
const LARGE_RESERVE_BYTES: u64 = 160 * MIB;
/// The value of `limits.fills`, low enough for requests to a hung path prefix to exceed it.
const MAX_FILLS: usize = 128;

struct FaultRun {
    cluster: Cluster,
    content: OriginContent,
    entry_points: EntryPoints,
    clocks: [FakeClock; NODE_COUNT],
    memory: MemoryCheck,
    counters: SharedCounters,
    /// For each node, a count that is odd while the node is killed or suspended.
    outages: [AtomicU64; NODE_COUNT],
    dropped_connections: AtomicU64,
    is_finished: AtomicBool,
}

/// A cluster-wide workload fault. Rounds cycle through `LOAD_FAULTS`.
#[derive(Clone, Copy, Debug)]
enum LoadFault {
    Seeks,
    HungPrefix,
    ErrorStorm,
    PurgeBurst,
}

const LOAD_FAULTS: [LoadFault; 4] =
    [LoadFault::Seeks, LoadFault::HungPrefix, LoadFault::ErrorStorm, LoadFault::PurgeBurst];

fn read_setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| {
        text.parse().unwrap_or_else(|_| panic!("{name} takes a whole number"))
    })
}

fn get_reserve_bytes(node: usize) -> u64 {
    if node == LARGE_NODE_INDEX { LARGE_RESERVE_BYTES } else { 0 }
}

fn get_capacity(node: usize) -> u64 {
    UNIT_CAPACITY_BYTES + get_reserve_bytes(node)
}

/// Returns the memory-related config of `node`, for both `closer serve` and `closer check`.
fn format_memory_config(node: usize) -> String {
    format!("memory = {MIB}\nreserve = {}\nlimits.fills = {MAX_FILLS}\n", get_reserve_bytes(node))
}

#[test]
fn serves_correct_responses_from_healthy_nodes_under_fault_injection() {
    run_in_namespace(run_fault_injection);
}

fn run_fault_injection() {
    let seed = read_setting("FAULT_SEED", 1);
    let duration = Duration::from_secs(read_setting("FAULT_SECONDS", 30));
    let min_fault_count = read_setting("FAULT_COUNT", 0) as usize;
    let run = FaultRun::start();
    let disks =
        Vec::from_iter(run.cluster.iter().map(|it| disk::UsageSampler::start([it.data_dir()])));
    let (start, mut faults) = (Instant::now(), BTreeMap::<String, usize>::new());

    thread::scope(|scope| {
        let _finish_guard = SetFlagOnDrop(&run.is_finished);
        let (run, counters) = (&run, &run.counters);
        for viewer in 1..=VIEWER_COUNT {
            scope.spawn(move || {
                viewer::run_viewer(run, Rng::with_seed(seed * 100 + viewer), counters)
            });
        }
        scope.spawn(move || viewer::run_slow_viewer(run, Rng::with_seed(seed * 100), counters));
        let (mut random, mut round) = (Rng::with_seed(seed), 0);
        while start.elapsed() < duration
            || faults.values().sum::<usize>() < min_fault_count
            || round < LOAD_FAULTS.len()
        {
            for fault in run.run_round(round, &mut random) {
                *faults.entry(fault).or_default() += 1;
            }
            round += 1;
        }
    });

    let count: usize = faults.values().sum();
    println!("seed {seed}: {count} faults in {:.0?}: {faults:?}", start.elapsed());
    let (changes, dropped_count) =
        (run.content.count_changes(), run.dropped_connections.load(SeqCst));
    println!("{changes} new versions, {dropped_count} lost connections; {}", run.counters);
    println!("{}", run.memory);
    run.counters.assert_no_failures();
    for (node, disk) in disks.into_iter().enumerate() {
        assert!(disk.into_peak_bytes() <= get_capacity(node), "node {node} exceeded its capacity");
    }
}

impl FaultRun {
    fn start() -> Self {
        let content = OriginContent::publish();
        let (entry_points, clocks) =
            (EntryPoints::new(), [0; NODE_COUNT].map(FakeClock::with_offset));
        let setups = (0..NODE_COUNT).map(|node| {
            let setup = Setup::new(&content.origin.url())
                .capacity(get_capacity(node))
                .config(&format_memory_config(node))
                .set("limits.sibling_timeout", "1s")
                .with_tmpfs(&format!(
                    "size={}",
                    get_capacity(node) + get_reserve_bytes(node) + 20 * MIB
                ));
            entry_points
                .configure_node(node, clocks[node].fake_wall_clock(setup))
                .config(&content.format_protected_route())
        });
        let cluster = Cluster::with_relays(setups.collect());
        let (memory, (counters, outages, dropped_connections, is_finished)) =
            (MemoryCheck::new(), Default::default());
        Self {
            cluster,
            content,
            entry_points,
            clocks,
            memory,
            counters,
            outages,
            dropped_connections,
            is_finished,
        }
    }

    /// Runs one load fault with some node faults, waits for recovery, and checks plans and memory.
    /// Returns the names of the faults.
    fn run_round(&self, round: usize, random: &mut Rng) -> Vec<String> {
        let (load_fault, load_random) = (LOAD_FAULTS[round % LOAD_FAULTS.len()], random.fork());
        let mut names = thread::scope(|scope| {
            match load_fault {
                LoadFault::Seeks => scope.spawn(|| seeks::send_seek_requests(self, load_random)),
                LoadFault::HungPrefix => {
                    scope.spawn(|| hung_prefix::run_hung_prefix_scenario(self, round, load_random))
                }
                LoadFault::ErrorStorm => scope.spawn(|| error_storm::run_error_storm(self, round)),
                // Skip node faults: most also delete objects, which would mask purge deletions.
                LoadFault::PurgeBurst => {
                    return purge_burst::run_purge_burst(self, round, load_random);
                }
            };
            self.run_node_faults(random)
        });
        names.push(format!("{load_fault:?}"));

        self.cluster.await_membership();
        // A node reports a change in its usable disk capacity to its siblings after a short delay.
        let has_full_capacity = |(index, node): (usize, &Node)| {
            node.get_metric("closer_store_capacity_bytes") == get_capacity(index) as f64
        };
        wait_until("every node has its full capacity again", || {
            self.cluster.iter().enumerate().all(has_full_capacity)
        });
        for _window in 0..2 {
            self.cluster[0].close_window();
        }
        self.cluster.assert_same_plan();
        self.cluster
            .iter()
            .enumerate()
            .for_each(|(index, node)| self.memory.check_node(index, node));
        names
    }

    /// Injects faults into up to three nodes, closes a planning window, and recovers the nodes.
    fn run_node_faults(&self, random: &mut Rng) -> Vec<String> {
        let mut nodes: Vec<usize> = (0..NODE_COUNT).collect();
        random.shuffle(&mut nodes);
        let target_nodes = &nodes[..random.usize(1..=3)];
        let faults = Vec::from_iter(
            target_nodes.iter().map(|_| NODE_FAULTS[random.usize(..NODE_FAULTS.len())]),
        );
        let mut fillers = Vec::new();
        let pause = |random: &mut Rng| thread::sleep(Duration::from_millis(random.u64(50..700)));
        for (node, fault) in target_nodes.iter().zip(&faults) {
            self.inject_fault(*node, *fault, &mut random.fork(), &mut fillers);
            self.content.change_random_file(random);
            pause(random);
        }
        let mut replan = self.cluster[nodes[NODE_COUNT - 1]]
            .write_request(&Request::new("POST", "/admin/replan"));
        pause(random);
        pause(random);
        drop(fillers);
        target_nodes.iter().for_each(|node| self.cluster.set_links(*node, LinkState::Healthy));
        target_nodes.iter().zip(&faults).for_each(|(node, fault)| self.recover_node(*node, *fault));
        replan.receive("POST").unwrap().assert_status(200);
        faults.iter().map(|fault| format!("{fault:?}")).collect()
    }
}
