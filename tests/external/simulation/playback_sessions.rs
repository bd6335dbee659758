//! Playback sessions on real nodes, in the simulator, and replayed from the nodes' access logs.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::harness::*;

const NODE_COUNT: usize = 4;
const TITLE_COUNT: usize = 120;
const SEGMENTS_PER_TITLE: usize = 16;
const SESSION_COUNT: usize = 700;
/// The number of concurrent playback sessions.
const CONCURRENT_VIEWERS: usize = 12;
const WINDOW_REQUESTS: usize = 1000;
const CAPACITY_BYTES: u64 = 8 * MIB;
/// The segment size of the lowest rendition. With the block header, it is page-aligned.
const SEGMENT_BYTES: u64 = 47 * 1024;

#[derive(Clone, Copy)]
struct TraceRow {
    viewer: usize,
    node: usize,
    title: usize,
    rendition: usize,
    position: usize,
    is_start: bool,
}

/// The bytes fetched from the origin, and the percentage of playback starts that were cold.
#[derive(Debug)]
struct RunResult(f64, f64);

/// Generates overlapping sessions, with resumes, rendition switches and abandonment.
fn generate_rows() -> Vec<TraceRow> {
    let mut random = fastrand::Rng::with_seed(3);
    let mut arrivals = ZipfSampler::new(TITLE_COUNT, 1).take(SESSION_COUNT).enumerate();
    let (mut rows, mut active_sessions) = (Vec::new(), Vec::new());
    loop {
        for (viewer, title) in arrivals.by_ref().take(CONCURRENT_VIEWERS - active_sessions.len()) {
            let (node, rendition) = (random.usize(..NODE_COUNT), random.usize(..2));
            let position = if random.f64() < 0.15 { random.usize(..SEGMENTS_PER_TITLE) } else { 0 };
            active_sessions.push(TraceRow {
                viewer,
                node,
                title,
                rendition,
                position,
                is_start: true,
            });
        }
        if active_sessions.is_empty() {
            return rows;
        }
        let row = active_sessions.swap_remove(random.usize(..active_sessions.len()));
        rows.push(row);
        if row.position + 1 < SEGMENTS_PER_TITLE
            && random.f64() > if row.is_start { 0.25 } else { 0.1 }
        {
            let rendition = row.rendition ^ usize::from(random.f64() < 0.04);
            active_sessions.push(TraceRow {
                rendition,
                position: row.position + 1,
                is_start: false,
                ..row
            });
        }
    }
}

fn format_manifest_path(title: usize) -> String {
    format!("/title-{title}/manifest.mpd")
}

fn format_segment_path(title: usize, rendition: usize, position: usize) -> String {
    format!("/title-{title}/{rendition}/{}.m4s", position + 1)
}

fn publish_titles(origin: &Origin) {
    let (seconds, low, high) = (4 * SEGMENTS_PER_TITLE, 2 * SEGMENT_BYTES, 4 * SEGMENT_BYTES);
    let manifest = Body::from_bytes(format!(
        r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT{seconds}S">
  <Period><AdaptationSet contentType="video" mimeType="video/mp4">
    <SegmentTemplate media="$RepresentationID$/$Number$.m4s" duration="4"/>
    <Representation id="0" bandwidth="{low}"/><Representation id="1" bandwidth="{high}"/>
  </AdaptationSet></Period>
</MPD>"#
    ));
    for title in 0..TITLE_COUNT {
        let reply = Reply::ok(&manifest).header("Content-Type", "application/dash+xml");
        origin.set_reply(&format_manifest_path(title), reply);
        for (rendition, position) in
            (0..2).flat_map(|r| (0..SEGMENTS_PER_TITLE).map(move |position| (r, position)))
        {
            origin.add_file(
                &format_segment_path(title, rendition, position),
                SEGMENT_BYTES << rendition,
            );
        }
    }
}

/// A playback start is cold if its segment was fetched from the origin while the viewer waited.
fn replay_trace(origin: &Origin, cluster: &Cluster) -> RunResult {
    let mut connections: Vec<Connection> = cluster.iter().map(Node::connect).collect();
    let (mut bytes, mut cold) = (0, 0);
    let mut take_requested_paths = || -> HashSet<String> {
        let log = origin.take_log();
        bytes += log
            .iter()
            .map(|exchange| exchange.byte_range.end - exchange.byte_range.start)
            .sum::<u64>();
        log.iter().map(|exchange| exchange.request.path().to_owned()).collect()
    };
    for window in generate_rows().chunks(WINDOW_REQUESTS) {
        for row in window {
            let mut fetch = |path: &str| {
                let request = get(path).header("User-Agent", format!("player-{}", row.viewer));
                connections[row.node].send(&request).unwrap().assert_status(200);
            };
            let path = format_segment_path(row.title, row.rendition, row.position);
            take_requested_paths();
            if row.is_start {
                fetch(&format_manifest_path(row.title));
            }
            fetch(&path);
            cold += usize::from(take_requested_paths().contains(&path) && row.is_start);
        }
        cluster.replan();
    }
    take_requested_paths();
    RunResult(bytes as f64, 100.0 * cold as f64 / SESSION_COUNT as f64)
}

fn simulate_traces(traces: &[PathBuf], flags: &str) -> RunResult {
    let flags = format!("--nodes {NODE_COUNT} --policy adaptive --format json {flags}");
    let report = capture_stdout(
        build_closer_command(&["simulate", "--trace"]).args(traces).args(flags.split(' ')),
    );
    let report: Value = serde_json::from_str(&report).unwrap();
    let number = |field: &str| report["results"][0][field].as_f64().unwrap();
    assert_eq!(number("starts"), SESSION_COUNT as f64);
    RunResult(number("origin_bytes"), 100.0 * number("cold_starts") / number("starts"))
}

/// Returns the results of real nodes, and those of the simulator on their access logs.
fn run_cluster_and_simulate_logs(opening_segments: usize) -> (RunResult, RunResult) {
    let origin = Origin::start();
    publish_titles(&origin);
    // Minimize the memory tier relative to `CAPACITY_BYTES`.
    let setup = Setup::new(&origin.url())
        .capacity(CAPACITY_BYTES)
        .set("memory", "1MiB")
        .set("access_log", "access.log")
        .flag("--opening", format!("{}s", 4 * opening_segments));
    let cluster = Cluster::start(NODE_COUNT, &setup.fixed_delays());
    let real = replay_trace(&origin, &cluster);

    let logs: Vec<_> = cluster.iter().map(|node| node.file_path("access.log")).collect();
    let lines = |log| fs::read_to_string(log).unwrap().matches("player-").count();
    let (segments, all) = (generate_rows().len(), generate_rows().len() + SESSION_COUNT);
    wait_until("every line is written", || logs.iter().map(lines).sum::<usize>() == all);
    let window = WINDOW_REQUESTS * all / segments;
    let flags = format!(
        "--capacity {CAPACITY_BYTES} --window {window} --opening-segments {opening_segments}"
    );
    (real, simulate_traces(&logs, &flags))
}

fn assert_results_match(real: &RunResult, simulated: &RunResult) {
    assert!((simulated.0 / real.0 - 1.0).abs() <= 0.05 && (simulated.1 - real.1).abs() <= 3.0);
}

#[test]
fn simulator_matches_cluster_on_session_trace_and_access_logs() {
    let (real, logged) = run_cluster_and_simulate_logs(1);
    let file = tempfile::NamedTempFile::new().unwrap();
    let line = |(index, row): (usize, &TraceRow)| {
        let TraceRow { node, title, rendition, position, is_start, .. } = *row;
        format!("{},{node},{title},{rendition},{position},{}\n", index / 3, u8::from(is_start))
    };
    fs::write(&file, generate_rows().iter().enumerate().map(line).collect::<String>()).unwrap();
    // The simulator uses all the capacity for a CSV trace; a real node uses about 95% of it.
    let flags = format!(
        "--capacity {} --size {SEGMENT_BYTES} --window {WINDOW_REQUESTS}",
        CAPACITY_BYTES / 100 * 95
    );
    let simulated = simulate_traces(&[file.path().into()], &flags);
    println!("opening of 1: real {real:.1?}, simulated {simulated:.1?}, from logs {logged:.1?}");
    assert_results_match(&real, &simulated);
    assert_results_match(&real, &logged);
}

#[test]
fn simulator_matches_cluster_on_access_logs_with_opening_prefetch() {
    let (real, logged) = run_cluster_and_simulate_logs(3);
    println!("opening of 3: real {real:.1?}, from logs {logged:.1?}");
    assert_results_match(&real, &logged);
}
