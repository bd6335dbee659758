//! CPU time and memory of planning, of the policy's calls and of the simulator. Linux only.
//!
//! `cargo bench --bench placement [-- planning|policy|viewings|simulator]`

// The policy is private to the library, so its sources are compiled in here, and only partly used.
#[allow(dead_code, unused_imports)]
#[path = "../src/util"]
mod util {
    pub mod cooperative_yield;
    mod generational_map;

    pub(crate) use generational_map::GenerationalMap;
}
#[allow(dead_code, unused_imports)]
#[path = "../src/placement/mod.rs"]
mod placement;
#[allow(dead_code, unused_imports)]
#[path = "../src/policy/mod.rs"]
mod policy;

use std::hint::black_box;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use placement::{Method, Node, Problem};
use policy::{
    ClusterMember, LaterSegment, PlaybackStep, PolicyEngine, PolicyKind, PolicySettings,
    SegmentPosition, Unit, UnitId,
};

const MB: u64 = 1_000_000;

fn main() {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let [child, units] = &args[..]
        && child == "plan-once"
    {
        return bench_single_plan(units.parse().unwrap());
    }
    let parts: [(&str, fn()); 4] = [
        ("planning", bench_planning),
        ("viewings", bench_sessions),
        ("policy", bench_policy_calls),
        ("simulator", bench_simulator),
    ];
    for (name, part) in parts {
        if args.is_empty() || args.iter().any(|arg| arg == name) {
            println!("== {name}");
            part();
        }
    }
}

/// Runs each plan in a new process, so that no run inherits a warm heap or a peak RSS.
fn bench_planning() {
    let run = |units: u64| {
        let mut child = Command::new(std::env::current_exe().unwrap());
        let output = child.args(["plan-once", &units.to_string()]).output().unwrap();
        serde_json::from_slice::<[f64; 3]>(&output.stdout).unwrap()
    };
    let rounds: Vec<_> = (0..7).map(|_| [100_000, 1_000_000].map(run)).collect();
    let [small, large] = [0, 1].map(|size| {
        let mut runs: Vec<_> = rounds.iter().map(|round| round[size]).collect();
        runs.sort_by(|a, b| a[0].total_cmp(&b[0]));
        runs[runs.len() / 2]
    });
    for (units, [seconds, peak, ratio]) in [("100,000", small), ("1,000,000", large)] {
        println!(
            "{units} units on 16 nodes: {seconds:.3} s, peak {peak:.0} MB, {ratio:.5} of the bound"
        );
    }
    println!("ten times the units take {:.1} times as long (medians of 7)", large[0] / small[0]);
}

/// Plans `count` shuffled units (Zipf 0.8, 10-20 MB each) with capacity for half of them.
fn bench_single_plan(count: u64) {
    let mut random = Rng::with_seed(1);
    let unit = |rank| {
        placement::Unit::new(
            random.u64(..),
            (rank as f64).powf(-0.8),
            random.u64(10 * MB..=20 * MB),
        )
    };
    let mut units: Vec<_> = (1..=count).map(unit).collect();
    random.shuffle(&mut units);
    let nodes: Vec<_> =
        (0..16).map(|node| Node::new(&node.to_string(), count * 15 * MB / 32)).collect();
    let start = read_thread_cpu_seconds();
    let problem = Problem::new(&units, &nodes).unwrap();
    let holders = problem.place(Method::Adaptive);
    let (seconds, peak) = (read_thread_cpu_seconds() - start, read_status_megabytes("VmHWM"));
    println!("[{seconds}, {peak}, {}]", problem.mean_delay(&holders) / problem.lower_bound());
}

fn read_thread_cpu_seconds() -> f64 {
    // The kernel updates `schedstat` when the thread is descheduled.
    std::thread::sleep(Duration::from_micros(100));
    let stat = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
    stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9
}

/// Returns the sum of `cutime` and `cstime`, converted from ticks of 10 ms.
fn read_children_cpu_seconds() -> f64 {
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    fields.skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

fn read_status_megabytes(field: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Builds the policy of one of four nodes, each with capacity for `units` units.
fn make_node(units: u64) -> Mutex<PolicyEngine> {
    let members =
        ["a", "b", "c", "d"].map(|name| ClusterMember { name: name.into(), capacity: units * MB });
    let mut policy = PolicyEngine::new(PolicySettings::new(PolicyKind::Adaptive, "a", units * MB));
    policy.set_members(&members);
    Mutex::new(policy)
}

fn make_unit(number: u64) -> Unit {
    Unit { id: UnitId(number), size: MB, origin: 0 }
}

/// Records, routes and admits one view of the uncached `unit`.
fn simulate_miss(policy: &mut PolicyEngine, unit: Unit) {
    policy.record_view(unit);
    black_box(policy.route_unit(unit.id));
    _ = policy.admit_unit(unit, None);
}

fn measure_nanoseconds_per_call(count: u64, call: impl FnMut(u64)) -> f64 {
    let start = read_thread_cpu_seconds();
    (0..count).for_each(call);
    (read_thread_cpu_seconds() - start) * 1e9 / count as f64
}

fn bench_policy_calls() {
    let mut small = make_node(1000);
    (0..1000).for_each(|number| simulate_miss(small.get_mut(), make_unit(number)));
    let hit = measure_nanoseconds_per_call(5_000_000, |n| {
        small.get_mut().record_view(make_unit(n * n % 997))
    });
    let new = measure_nanoseconds_per_call(1_000_000, |n| {
        simulate_miss(small.get_mut(), make_unit(1000 + n))
    });
    println!(
        "1,000 cached: a view takes {hit:.0} ns; view, route and admit of a new unit {new:.0} ns"
    );
    drop(small);

    let mut large = make_node(100_000);
    let mut seen_count = 0;
    for total in [1_000_000, 4_000_000, 16_000_000] {
        (seen_count..total).for_each(|number| simulate_miss(large.get_mut(), make_unit(number)));
        seen_count = total;
        let (tracked, resident) =
            (large.get_mut().tracked_unit_count(), read_status_megabytes("VmRSS"));
        println!(
            "100,000 cached, {total} new units seen: {tracked} tracked, {resident:.0} MB resident"
        );
    }

    // Measure a request's lock wait time while the node closes a planning window.
    let mut waits = Vec::new();
    let window = std::thread::scope(|scope| {
        let window = scope.spawn(|| {
            let start = read_thread_cpu_seconds();
            let report = PolicyEngine::close_window(&large, 1);
            black_box(PolicyEngine::adopt_plan(&large, Arc::new(policy::compute_plan([&report]))));
            (
                read_thread_cpu_seconds() - start,
                postcard::to_vec(&report).unwrap().len() / report.units().len(),
            )
        });
        while !window.is_finished() {
            let start = Instant::now();
            large.lock().record_view(make_unit(0));
            waits.push(start.elapsed().as_secs_f64() * 1e3);
            std::thread::sleep(Duration::from_micros(200));
        }
        window.join().unwrap()
    });
    waits.sort_by(f64::total_cmp);
    let (p99_wait, max_wait) = (waits[waits.len() * 99 / 100], waits[waits.len() - 1]);
    println!(
        "its report, plan and adoption take {:.2} s, at {} bytes a reported unit",
        window.0, window.1
    );
    println!(
        "a view meanwhile waits {p99_wait:.2} ms at the 99th percentile, {max_wait:.2} ms at most"
    );
}

/// Benchmarks 10,000 two-hour titles in eight renditions, on a node that reaches `max_segments`.
fn bench_sessions() {
    const TITLES: u64 = 10_000;
    const LENGTH: u32 = 1800;
    let make_position = |title: u64, rank: u8, position: u32| SegmentPosition {
        title: UnitId(title),
        rendition: UnitId(title << 8 | u64::from(rank)),
        rank,
        is_main: true,
        position,
        length: LENGTH,
        opening: 3,
    };
    let mut node =
        Mutex::new(PolicyEngine::new(PolicySettings::new(PolicyKind::Adaptive, "a", 600_000 * MB)));
    let (policy, mut random) = (node.get_mut(), Rng::with_seed(1));
    let mut request_later_segment = |policy: &mut PolicyEngine, admit: bool| {
        let position = make_position(random.u64(0..TITLES), random.u8(0..8), random.u32(3..LENGTH));
        policy.record_media_request(
            &position,
            if random.u8(0..8) == 0 { PlaybackStep::Start } else { PlaybackStep::Next },
        );
        if admit {
            let id = position.rendition.0 | u64::from(position.position) << 32;
            _ = policy.admit_segment(&LaterSegment { unit: make_unit(id), position, home_key: id });
        }
    };
    for (title, rank) in (0..TITLES).flat_map(|title| (0..8).map(move |rank| (title, rank))) {
        let position = make_position(title, rank, 0);
        policy.record_media_request(&position, PlaybackStep::Start);
        simulate_miss(policy, make_unit(position.rendition.0));
    }
    let record_ns =
        measure_nanoseconds_per_call(2_000_000, |_| request_later_segment(policy, false));
    (0..600_000).for_each(|_| request_later_segment(policy, true));
    let admit = measure_nanoseconds_per_call(200_000, |_| request_later_segment(policy, true));
    let (segment_count, resident) =
        (policy.cached_segments().count(), read_status_megabytes("VmRSS"));
    println!("{TITLES} titles and {segment_count} cached segments: {resident:.0} MB resident");
    println!("counting a request takes {record_ns:.0} ns; with its admission {admit:.0} ns");
    let report = PolicyEngine::close_window(&node, 1);
    let (bytes, lines) = (postcard::to_vec(&report).unwrap().len(), report.units().len());
    println!("its report has {lines} lines, at {} bytes each", bytes / lines);
}

fn bench_simulator() {
    let policies =
        "adaptive paper paper-no-sharing lru lru-siblings hash hash-hot lru-windowed lfu-windowed";
    for policy in policies.split(' ') {
        let mut command = Command::new(env!("CARGO_BIN_EXE_closer"));
        command.args([
            "simulate",
            "--workload",
            "netflix",
            "--requests",
            "15500000",
            "--policy",
            policy,
        ]);
        let start = read_children_cpu_seconds();
        assert!(command.output().unwrap().status.success());
        println!("15,500,000 requests, {policy}: {:.1} s", read_children_cpu_seconds() - start);
    }
}
