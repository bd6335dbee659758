//! Compares the simulator's results with those of real nodes.

mod playback_sessions;

use std::fs;

use serde_json::Value;

use crate::harness::*;

const NODE_COUNT: usize = 4;
const TITLE_COUNT: usize = 400;
const REQUEST_COUNT: usize = 2400;
const WINDOW_REQUESTS: usize = 400;
const CAPACITY_BYTES: u64 = 3 * MIB;

/// The approximate part of `CAPACITY_BYTES` that is available for units.
const USABLE_BYTES: u64 = CAPACITY_BYTES / 100 * 95;

/// The percentages of playback starts served from the local store, a sibling and the origin.
type SourcePercentages = [f64; 3];

/// Returns (title, node) index pairs. Midway, popularity ranks rotate by a quarter of the catalog.
fn generate_trace() -> Vec<(usize, usize)> {
    let mut random = fastrand::Rng::with_seed(2);
    let request = |(index, rank): (usize, usize)| {
        (
            (rank + index / (REQUEST_COUNT / 2) * TITLE_COUNT / 4) % TITLE_COUNT,
            random.usize(..NODE_COUNT),
        )
    };
    ZipfSampler::new(TITLE_COUNT, 1).take(REQUEST_COUNT).enumerate().map(request).collect()
}

/// Replays the trace on real nodes. Also returns the accounted size of a unit in bytes.
fn replay_trace(policy: &str) -> (SourcePercentages, u64) {
    let origin = Origin::start();
    let titles = Title::publish_catalog(&origin, TITLE_COUNT, 90_000);
    // The trace has only playback starts (whole openings), so disable the memory tier and prefetch.
    let setup = Setup::new(&origin.url())
        .set("memory", 0)
        .set("prefetch.enabled", false)
        .flag("--opening", "4s");
    let cluster = Cluster::start(
        NODE_COUNT,
        &setup.capacity(CAPACITY_BYTES).flag("--policy", policy).fixed_delays(),
    );
    let mut viewers: Vec<Connection> = cluster.iter().map(Node::connect).collect();
    let mut shares = SourcePercentages::default();
    for window in generate_trace().chunks(WINDOW_REQUESTS) {
        for (title, node) in window {
            let (title, viewer) = (&titles[*title], &mut viewers[*node]);
            let [.., source] =
                [title.manifest(), title.segment(0), title.segment(1)].map(|(path, body)| {
                    viewer.send(&get(&path)).unwrap().assert_full_body(&body).source()
                });
            shares[source as usize] += 100.0 / REQUEST_COUNT as f64;
        }
        cluster.replan();
    }
    (shares, cluster[0].get_placement().units[0].size_bytes)
}

fn simulate_trace(policy: &str, size: u64) -> SourcePercentages {
    let file = tempfile::NamedTempFile::with_suffix(".csv").unwrap();
    let rows: String =
        generate_trace().iter().map(|(title, node)| format!("{title},{node}\n")).collect();
    fs::write(&file, format!("video,node\n{rows}")).unwrap();
    let flags = format!(
        "--nodes {NODE_COUNT} --capacity {USABLE_BYTES} --size {size} --window {WINDOW_REQUESTS} --policy {policy} --format json"
    );
    let report = capture_stdout(
        build_closer_command(&["simulate", "--trace"]).arg(file.path()).args(flags.split(' ')),
    );
    let report: Value = serde_json::from_str(&report).unwrap();
    let share = |source| {
        100.0 * report["results"][0]["delivery_bytes"][source].as_f64().unwrap()
            / (REQUEST_COUNT as u64 * size) as f64
    };
    [100.0 - share("sibling") - share("origin"), share("sibling"), share("origin")]
}

fn assert_simulation_matches(policy: &str) {
    let (real, size) = replay_trace(policy);
    let simulated = simulate_trace(policy, size);
    println!("{policy}: store, sibling and origin: real {real:.1?}, simulated {simulated:.1?}");
    assert!(real.iter().zip(simulated).all(|(real, simulated)| (real - simulated).abs() <= 3.0));
}

#[test]
fn simulator_matches_cluster_under_adaptive_policy() {
    assert_simulation_matches("adaptive");
}

#[test]
fn simulator_matches_cluster_under_paper_policy() {
    assert_simulation_matches("paper");
}
