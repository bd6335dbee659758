//! `closer demo`.

use std::net::TcpListener;

use rustix::process::Signal;

use crate::running::{RunningProcess, fetch_url};

/// The counts of playback starts served from the local store, a sibling and the origin.
type StartsBySource = [f64; 3];

/// Sums per-window start counts until the total reaches `starts`, independent of CPU speed.
fn sum_playback_starts(demo: &mut RunningProcess, starts: f64) -> StartsBySource {
    let mut sources = StartsBySource::default();
    while sources.iter().sum::<f64>() < starts {
        let line =
            demo.next_line().unwrap_or_else(|| panic!("the process exited:\n{}", demo.output));
        let words = line.split([' ', '%']).filter(|word| !word.is_empty());
        let numbers: Vec<f64> = words.map_while(|word| word.parse().ok()).collect();
        if let [_window, count, store, sibling, origin, _delay] = numbers[..] {
            for (sum, percent) in sources.iter_mut().zip([store, sibling, origin]) {
                *sum += count * percent / 100.0;
            }
        }
    }
    sources
}

#[test]
fn shifts_starts_from_origin_to_cache_without_request_failures() {
    let mut demo =
        RunningProcess::start(&["demo", "--port", "0", "--window", "1s", "--windows", "300"]);
    assert!(demo.read_text_after("no cache").contains("100%"));
    let [early, _, late] =
        [60.0, 140.0, 100.0].map(|starts| sum_playback_starts(&mut demo, starts));
    let origin_share = |sources: StartsBySource| sources[2] / sources.iter().sum::<f64>();
    assert!(origin_share(late) < origin_share(early).min(0.5), "{}", demo.output);
    assert!(late[0] > 0.0 && late[1] > 0.0, "{}", demo.output);
    assert!(!demo.output.contains("failed"), "{}", demo.output);
}

#[test]
fn reduces_backhaul_from_100_to_under_50_percent() {
    let mut demo =
        RunningProcess::start(&["demo", "--port", "0", "--window", "1s", "--windows", "300"]);
    let backhaul = |line: &str| {
        let percent_text = line.split_once(" ms ")?.1.trim_matches(['#', ' ', '%', '\n']);
        percent_text.parse::<u32>().ok()
    };
    assert_eq!(backhaul(&demo.read_text_after("no cache")), Some(100));
    let mut lines = std::iter::from_fn(|| demo.next_line());
    assert!(lines.any(|line| backhaul(&line).is_some_and(|percent| (1..50).contains(&percent))));
}

#[test]
fn serves_printed_urls_and_removes_temp_files_on_sigint() {
    let mut demo = RunningProcess::start(&["demo", "--port", "0", "--window", "1h"]);
    assert!(fetch_url(&demo.read_text_after("watch")).text().contains("<video"));
    let manifest = fetch_url(&demo.read_text_after("DASH player"));
    assert!(manifest.assert_header("Access-Control-Allow-Origin", "*").text().contains("<MPD"));
    assert!(fetch_url(&demo.read_text_after("placement")).text().contains("\"digest\""));
    assert!(fetch_url(&demo.read_text_after("metrics")).text().contains("closer_requests_total"));
    assert_eq!(demo.count_entries(""), 1);
    demo.send_signal(Signal::INT);
    assert!(demo.wait_for_success(), "{}", demo.output);
    assert_eq!(demo.count_entries(""), 0);
}

#[test]
fn exits_after_configured_window_count() {
    let mut demo =
        RunningProcess::start(&["demo", "--port", "0", "--window", "1s", "--windows", "2"]);
    assert!(demo.wait_for_success(), "{}", demo.output);
    assert!(demo.output.lines().last().unwrap().trim().starts_with("2 "), "{}", demo.output);
    assert_eq!(demo.count_entries(""), 0);
}

#[test]
fn rejects_port_in_use_with_hint() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    let mut demo = RunningProcess::start(&["demo", "--port", &port]);
    assert!(!demo.wait_for_success());
    assert!(demo.output.contains("--port") && !demo.output.contains("--listen"), "{}", demo.output);
    assert_eq!(demo.count_entries(""), 0);
}
