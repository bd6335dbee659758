//! Verifies the placement results in the docs. Requires the public traces (see
//! `docs/internals/testing.md`) and an optimised build: `cargo test --release --test figures --
//! --nocapture`. `viewings.py`, next to the traces directory, generates the playback sessions; it
//! needs `python3`.

#[path = "harness/data.rs"]
mod data;
#[path = "../src/tools/simulate/optimum.rs"]
mod optimum;

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use closer::placement::{self, Method, Node, Problem, Unit};
use data::locate_public_data;
use flate2::read::GzDecoder;
use serde_json::Value;
use tempfile::NamedTempFile;

const MB: u64 = 1_000_000;
const POLICY_COUNT: usize = 12;

/// Expands the MovieTweetings trace into playback sessions, in a temporary file.
fn generate_sessions_trace() -> NamedTempFile {
    let rows = NamedTempFile::new().unwrap();
    let mut python = Command::new("python3");
    python
        .arg(locate_public_data("traces").join("../viewings.py"))
        .stdin(Stdio::piped())
        .stdout(rows.reopen().unwrap());
    let mut python = python.spawn().unwrap();
    let mut starts = GzDecoder::new(
        File::open(locate_public_data("traces").join("movietweetings-2013.csv.gz")).unwrap(),
    );
    io::copy(&mut starts, &mut python.stdin.take().unwrap()).unwrap();
    assert!(python.wait().unwrap().success());
    rows
}

/// Returns each policy's result, with `adaptive` first unless `flags` has `--policy`.
fn run_simulation(flags: &str, trace: Option<&str>) -> Vec<Value> {
    run_simulation_on_file(
        flags,
        trace.map(|name| locate_public_data("traces").join(format!("{name}.csv.gz"))),
    )
}

fn run_simulation_on_file(flags: &str, trace: Option<PathBuf>) -> Vec<Value> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_closer"));
    command.args(["simulate", "--format", "json"]).args(flags.split(' '));
    if let Some(path) = trace {
        command.arg("--trace").arg(path);
    }
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice::<Value>(&output.stdout).unwrap()["results"].as_array().unwrap().clone()
}

fn get_number(result: &Value, path: &str) -> f64 {
    result.pointer(path).unwrap().as_f64().unwrap()
}

fn get_mean_delay(result: &Value) -> f64 {
    get_number(result, "/mean_delay_seconds")
}

fn get_origin_bytes(result: &Value) -> f64 {
    get_number(result, "/delivery_bytes/origin") + get_number(result, "/reopt_bytes/origin")
}

/// Returns the fractions of bytes and of playback starts that were served from the origin.
fn compute_origin_ratios(result: &Value) -> [f64; 2] {
    let cold = get_number(result, "/cold_starts") / get_number(result, "/starts");
    [get_origin_bytes(result) / get_number(result, "/requested_bytes"), cold]
}

fn assert_adaptive_has_lowest_delay(case: &str, results: &[Value]) {
    let delays: Vec<_> = results.iter().map(get_mean_delay).collect();
    let bound = get_number(&results[0], "/clairvoyant_bound_seconds");
    println!("{case}: {delays:.4?}, bound {bound:.4}");
    assert_eq!((results[0]["policy"].as_str(), results.len()), (Some("adaptive"), POLICY_COUNT));
    assert!(
        bound < delays[0] && delays[1..].iter().all(|&baseline| delays[0] < baseline),
        "{case}"
    );
}

#[test]
fn adaptive_outperforms_baselines_and_matches_prototype_on_public_traces() {
    // Mean delays in a separate prototype: lru, lru-siblings, paper (best window), adaptive, bound.
    let rows = [
        ("movietweetings-2013", 133, [3.3008, 2.5433, 2.23, 2.10, 1.38]),
        ("movietweetings-2013", 1000, [1.8916, 1.1409, 1.10, 0.86, 0.49]),
        ("movielens-small-2016", 133, [4.5211, 3.4522, 2.75, 2.65, 1.66]),
        ("movielens-small-2016", 1000, [2.3422, 1.0997, 1.06, 0.80, 0.45]),
    ];
    for (trace, units, [lru, lru_siblings, best_paper, prototype, bound]) in rows {
        let results = run_simulation(&format!("--capacity {}MB", 15 * units), Some(trace));
        assert_adaptive_has_lowest_delay(&format!("{trace}, {units}"), &results);
        let get_delay =
            |policy: &str| get_mean_delay(results.iter().find(|r| r["policy"] == policy).unwrap());
        assert!(
            (get_delay("lru") - lru).abs() < 6e-5
                && (get_delay("lru-siblings") - lru_siblings).abs() < 6e-5
        );
        assert!((get_number(&results[0], "/clairvoyant_bound_seconds") - bound).abs() < 6e-3);
        assert!(get_delay("adaptive") < best_paper && get_delay("adaptive") <= 1.02 * prototype);

        let compute_ratio = |baselines: &[Value]| {
            get_origin_bytes(&results[0])
                / baselines.iter().map(get_origin_bytes).fold(f64::MAX, f64::min)
        };
        // The 1.02 limit on the origin byte ratio applies only to the baselines before `s3-fifo`.
        let (ratio, overall_ratio) = (compute_ratio(&results[1..9]), compute_ratio(&results[1..]));
        println!(
            "  origin bytes over the best of those: {ratio:.4}, and of all: {overall_ratio:.4}"
        );
        assert!(ratio <= 1.02);
    }
}

#[test]
fn adaptive_outperforms_baselines_and_matches_prototype_on_zipf_workload() {
    for (units, best_paper, prototype) in [(133, 2.07, 2.02), (1000, 0.23, 0.18)] {
        let flags = format!("--workload zipf --requests 1000000 --capacity {}MB", 15 * units);
        let results = run_simulation(&flags, None);
        assert_adaptive_has_lowest_delay(&format!("zipf, {units}"), &results);
        assert!(
            get_mean_delay(&results[0]) < best_paper
                && get_mean_delay(&results[0]) <= 1.02 * prototype
        );
    }
}

#[test]
fn adaptive_outperforms_baselines_at_short_and_long_windows() {
    for results in run_simulation("--window 1000,30000", None).chunks(POLICY_COUNT) {
        let case = format!("{}, window {}", results[0]["source"], results[0]["window"]);
        assert_adaptive_has_lowest_delay(&case, results);
        let total = |purpose| {
            ["sibling", "origin"]
                .map(|from| get_number(&results[0], &format!("/{purpose}/{from}")))
                .iter()
                .sum::<f64>()
        };
        let reopt = total("reopt_bytes") / total("delivery_bytes");
        println!("  reopt over delivery bytes: {reopt:.5}");
        assert!(results[0]["source"] != "netflix" || reopt < 0.01);
    }
}

#[test]
fn adaptive_outperforms_baselines_with_heterogeneous_nodes_and_origins() {
    let flags = "--workload netflix,churn --caches 500MB,1GB,2GB,8GB --origin-delay 1s,5s,20s";
    for results in run_simulation(flags, None).chunks(POLICY_COUNT) {
        assert_adaptive_has_lowest_delay(&format!("{}, unequal", results[0]["source"]), results);
    }
}

#[test]
fn s3_fifo_and_sieve_match_libcachesim() {
    // Mean delays from libcachesim 0.3.5. Its different node hash changes them by about 1%.
    let rows = [
        ("movietweetings-2013", 133, [2.142, 2.145]),
        ("movietweetings-2013", 1000, [1.001, 1.004]),
        ("movielens-small-2016", 133, [2.744, 2.975]),
        ("movielens-small-2016", 1000, [0.903, 0.943]),
    ];
    for (trace, units, expected) in rows {
        let flags = format!("--capacity {}MB --policy s3-fifo,sieve", 15 * units);
        for (result, expected) in run_simulation(&flags, Some(trace)).iter().zip(expected) {
            println!("{trace}, {units}, {}: {:.3}", result["policy"], get_mean_delay(result));
            assert!((0.985..1.005).contains(&(get_mean_delay(result) / expected)));
        }
    }
}

#[test]
fn adaptive_outperforms_pooled_s3_fifo_on_playback_sessions() {
    // From an independent prototype: the origin ratios of LRU, LRU at second use, and S3-FIFO.
    let table = [
        (10_000, [[0.762, 0.674], [0.732, 0.635], [0.663, 0.553]]),
        (50_000, [[0.570, 0.465], [0.536, 0.425], [0.494, 0.382]]),
    ];
    let rows = generate_sessions_trace();
    let run = |nodes: u64, units: u64, policies: &str| {
        let flags = format!("--nodes {nodes} --capacity {}MB --policy {policies}", units / nodes);
        run_simulation_on_file(&flags, Some(rows.path().into()))
            .iter()
            .map(compute_origin_ratios)
            .collect::<Vec<_>>()
    };
    for (units, expected) in table {
        let pooled = run(1, units, "hash,hash-min-uses,s3-fifo");
        let [bytes, cold] = run(4, units, "adaptive")[0];
        println!("{units} units: pooled {pooled:.3?}, adaptive [{bytes:.3}, {cold:.3}]");
        let mut pairs = pooled.as_flattened().iter().zip(expected.as_flattened());
        assert!(pairs.all(|(share, expected)| (share - expected).abs() < 0.002));
        println!("  with no prefetch: {:.3?}", run(4, units, "adaptive --no-prefetch")[0]);
        assert!(bytes <= pooled[2][0] && cold <= 0.85 * pooled[2][1]);
    }
}

#[test]
fn adaptive_minimizes_origin_bytes_and_cold_starts_on_sessions() {
    for results in run_simulation("--viewings", None).chunks(POLICY_COUNT) {
        let (source, adaptive_ratios) = (&results[0]["source"], compute_origin_ratios(&results[0]));
        // `results[1]` is the server's `paper` policy, which uses all its capacity for openings.
        println!("{source}: paper {:.3?}", compute_origin_ratios(&results[1]));
        let baselines = || results[2..].iter().map(compute_origin_ratios);
        let best =
            [0, 1].map(|index| baselines().map(|shares| shares[index]).fold(f64::MAX, f64::min));
        println!(
            "{source}: origin bytes and cold starts {adaptive_ratios:.3?}, the best baselines' {best:.3?}"
        );
        assert!(adaptive_ratios[0] < best[0] && adaptive_ratios[1] < best[1], "{source}");
    }
}

#[test]
fn paper_policy_origin_bytes_match_prediction_with_and_without_sharing() {
    let results = run_simulation(
        "--workload netflix --requests 5000000 --policy paper,paper-no-sharing",
        None,
    );
    for (result, expected) in results.iter().zip([2.2, 6.5]) {
        let megabytes = get_origin_bytes(result) / 1e6 / get_number(result, "/requests");
        println!("{}: {megabytes:.3} MB per request from the origin", result["policy"]);
        assert!((megabytes / expected - 1.0).abs() < 0.1);
    }
}

#[test]
fn approximates_exact_optimum_on_small_problems() {
    const CASE_COUNT: u64 = 90;
    let mut ratio_statistics = [(0.0, 0.0); 2];
    for seed in 1000..1000 + CASE_COUNT {
        let mut random = fastrand::Rng::with_seed(seed);
        let skew = [0.8, 1.2, 0.5][seed as usize % 3];
        let video = |k: u64| Unit::new(k, (k as f64).powf(-skew), random.u64(10 * MB..=90 * MB));
        let units: Vec<_> = (1..=20).map(video).collect();
        let mut capacities = [(); 4].map(|()| random.u64(100..=250) * MB);
        if seed % 2 == 0 {
            capacities = [capacities[0]; 4];
        }
        let nodes = [0, 1, 2, 3].map(|node| Node::new(&node.to_string(), capacities[node]));
        let (problem, best) =
            (Problem::new(&units, &nodes).unwrap(), optimum::compute_optimum(&units, &capacities));
        for ((mean, worst), method) in
            ratio_statistics.iter_mut().zip([Method::Adaptive, Method::Paper])
        {
            let ratio = problem.mean_delay(&problem.place(method)) / best;
            assert!(ratio > 1.0 - 1e-9, "delay is below the exact optimum for seed {seed}");
            (*mean, *worst) = (*mean + ratio / CASE_COUNT as f64, ratio.max(*worst));
        }
    }
    let [adaptive, paper] = ratio_statistics;
    println!("mean and worst over the optimum: adaptive {adaptive:.4?}, paper {paper:.4?}");
    assert!(adaptive.0 < 1.03 && adaptive.1 < 1.10);
}
