//! The viewers of the fault run, which verify every response.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;

use super::content::CHANGING_FILE_TTL;
use super::entry_points::ClientProfile;
use super::{FaultRun, NODE_COUNT};
use crate::harness::*;

/// The maximum difference between an object's age as computed by a node and by the test.
const AGE_TOLERANCE: Duration = Duration::from_secs(1);
/// The number of trailing node log lines in the report of a failed request.
const LOG_TAIL_LINES: usize = 12;

#[derive(Default)]
pub struct SharedCounters(Mutex<ResponseCounters>);

#[derive(Default)]
struct ResponseCounters {
    /// The number of correct responses for each `ClientProfile::kind`.
    correct: BTreeMap<&'static str, u64>,
    bytes: u64,
    node_was_down: u64,
    file_had_changed: u64,
    failed: Vec<String>,
    wrong: Vec<String>,
}

enum ResponseOutcome {
    Correct,
    /// An error, or a detectably truncated transfer whose received bytes are correct.
    Failed,
    Wrong,
}

pub(super) fn run_viewer(run: &FaultRun, mut random: Rng, counters: &SharedCounters) {
    let mut titles = ZipfSampler::new(run.content.titles.len(), random.u64(..));
    while !run.is_finished.load(SeqCst) {
        let profile = ClientProfile::generate_profile(random.usize(..NODE_COUNT), &mut random);
        match random.u8(..10) {
            0..4 => {
                let title = &run.content.titles[titles.next().unwrap()];
                for (path, body) in [title.manifest()].into_iter().chain(title.opening_objects()) {
                    fetch_and_verify_object(
                        run,
                        profile,
                        (get(&path), None),
                        || vec![body],
                        counters,
                    );
                }
            }
            4..6 => request_protected_object(run, profile, &mut random, counters),
            _ => {
                let file = &run.content.files[random.usize(..run.content.files.len())];
                let earliest = Instant::now() - CHANGING_FILE_TTL - AGE_TOLERANCE;
                let size = file.list_versions_since(earliest)[0].size();
                let first = random.u64(..size - 1000);
                let range = random.bool().then(|| (first, random.u64(first..size - 1000)));
                fetch_and_verify_object(
                    run,
                    profile,
                    (get(&file.path), range),
                    || file.list_versions_since(earliest),
                    counters,
                );
            }
        }
    }
}

/// Requests large files, and pauses or reads slowly.
pub(super) fn run_slow_viewer(run: &FaultRun, mut random: Rng, counters: &SharedCounters) {
    while !run.is_finished.load(SeqCst) {
        let (path, body) = &run.content.large_files[random.usize(..run.content.large_files.len())];
        let profile = ClientProfile::generate_profile(random.usize(..NODE_COUNT), &mut random)
            .with_slow_read(&mut random);
        fetch_and_verify_object(run, profile, (get(path), None), || vec![body.clone()], counters);
    }
}

/// Requests a protected object with a valid token, then with a missing, forged or expired one.
fn request_protected_object(
    run: &FaultRun,
    profile: ClientProfile,
    random: &mut Rng,
    counters: &SharedCounters,
) {
    let (_, titles, signer) = &run.content.protected;
    let (path, body) = titles[random.usize(..titles.len())].segment(random.u64(..=6));
    let build_request =
        |token: String| get(&path).header("Authorization", format!("Bearer {token}"));
    let request = build_request(signer.sign_jwt(&random.u8(..).to_string()));
    fetch_and_verify_object(
        run,
        profile.with_kind("with a token"),
        (request, None),
        || vec![body],
        counters,
    );
    let request = match random.u8(..3) {
        0 => get(&path),
        1 => build_request(TokenSigner::new(2).sign_jwt("forger")),
        _ => build_request(signer.sign_jwt_until("late", 1_000_000_000)),
    };
    fetch_and_verify_object(run, profile.with_kind("refused"), (request, None), Vec::new, counters);
}

/// `allowed` is called after the request, and returns the acceptable versions. If it returns none,
/// the response must be 401 or 403.
pub(super) fn fetch_and_verify_object(
    run: &FaultRun,
    profile: ClientProfile,
    (request, range): (Request, Option<(u64, u64)>),
    allowed: impl FnOnce() -> Vec<Body>,
    counters: &SharedCounters,
) {
    let node = profile.node;
    let outages = run.outages[node].load(SeqCst);
    if outages % 2 == 1 {
        return;
    }
    let request =
        range.into_iter().fold(request, |request, (first, last)| request.range(first, last));
    let sent_at = Instant::now();
    let response = run.entry_points.send(&run.cluster[node], profile, &request);
    let allowed = allowed();
    let outcome = response
        .as_ref()
        .map_or(ResponseOutcome::Failed, |response| classify_response(response, range, &allowed));

    let describe = || {
        let log = run.cluster[node].read_log();
        let log_tail = Vec::from_iter(log.lines().rev().take(LOG_TAIL_LINES)).join("\n  ");
        let (target, elapsed) = (&request.target, sent_at.elapsed());
        format!("{target} {range:?}, {profile:?}, after {elapsed:.1?}: {response:?}\n  {log_tail}")
    };
    let mut counts = counters.0.lock();
    counts.bytes += response.as_ref().map_or(0, |response| response.body.len() as u64);
    match outcome {
        ResponseOutcome::Correct => *counts.correct.entry(profile.kind).or_default() += 1,
        ResponseOutcome::Wrong => counts.wrong.push(describe()),
        ResponseOutcome::Failed if run.outages[node].load(SeqCst) != outages => {
            counts.node_was_down += 1
        }
        ResponseOutcome::Failed if allowed.len() > 1 => counts.file_had_changed += 1,
        ResponseOutcome::Failed => counts.failed.push(describe()),
    }
}

fn classify_response(
    response: &Response,
    range: Option<(u64, u64)>,
    allowed: &[Body],
) -> ResponseOutcome {
    if response.status >= 500 {
        return ResponseOutcome::Failed;
    }
    if allowed.is_empty() && matches!(response.status, 401 | 403) && response.body.len() < 200 {
        return ResponseOutcome::Correct;
    }
    let Some(body) = allowed.iter().find(|body| body.etag() == response.header("ETag")) else {
        return ResponseOutcome::Wrong;
    };
    let (complete, offset) = match range {
        Some((first, last)) => (response.is_range(body, first, last), first),
        None => (response.is_full_body(body), 0),
    };
    match complete {
        true => ResponseOutcome::Correct,
        false if response.end != BodyEnd::Complete && body.has_bytes_at(offset, &response.body) => {
            ResponseOutcome::Failed
        }
        false => ResponseOutcome::Wrong,
    }
}

impl SharedCounters {
    #[track_caller]
    pub fn assert_no_failures(&self) {
        let counts = self.0.lock();
        let format_first_reports = |reports: &[String]| reports[..reports.len().min(8)].join("\n");
        assert!(counts.wrong.is_empty(), "wrong:\n{}", format_first_reports(&counts.wrong));
        assert!(counts.failed.is_empty(), "failed:\n{}", format_first_reports(&counts.failed));
        assert!(counts.correct.values().sum::<u64>() > 100, "too few requests to show anything");
    }
}

impl fmt::Display for SharedCounters {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ResponseCounters { correct, bytes, node_was_down, file_had_changed, failed, wrong } =
            &*self.0.lock();
        write!(
            out,
            "{} right responses ({} MB checked): {correct:?}; {} wrong, {} failed without cause; \
             {node_was_down} failed with their node and {file_had_changed} on a file that had just changed",
            correct.values().sum::<u64>(),
            bytes / 1_000_000,
            wrong.len(),
            failed.len(),
        )
    }
}
