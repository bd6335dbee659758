//! The public suite `http-cache-tests`, against nodes on their default settings.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use serde::Deserialize;

use crate::harness::*;

/// Every required or optimal test that is not in `known_failures.txt` must pass.
const KNOWN_FAILURES: &str = include_str!("known_failures.txt");

#[derive(Deserialize)]
struct TestResult {
    id: String,
    kind: String,
    cause: Option<String>,
}

struct SuiteProcess(Child);

impl Drop for SuiteProcess {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

fn run_suite(nodes: usize) -> Vec<TestResult> {
    let mut command = Command::new("node");
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/external/cache_tests/drive.js"));
    let mut driver = SuiteProcess(
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("cannot run node"),
    );
    let mut lines = BufReader::new(driver.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let origin = lines.next().expect("the suite did not start; .ci/run installs it");
    let cluster = Cluster::start(nodes, &Setup::with_defaults(&origin));
    writeln!(driver.0.stdin.as_mut().unwrap(), "{}", cluster[0].url()).unwrap();
    serde_json::from_str(&lines.last().expect("the suite gave no results")).unwrap()
}

fn assert_only_known_failures(nodes: usize) {
    let results = run_suite(nodes);
    let mut failed = BTreeSet::new();
    for (kind, total) in [("required", 157), ("optimal", 86)] {
        let kind_results: Vec<&TestResult> =
            results.iter().filter(|result| result.kind == kind).collect();
        assert_eq!(kind_results.len(), total);
        let failures: Vec<_> = kind_results
            .iter()
            .filter_map(|result| Some((&*result.id, result.cause.as_ref()?)))
            .collect();
        println!("{nodes} node(s): {} of {total} {kind} tests pass", total - failures.len());
        for (id, cause) in failures {
            println!("  {id}: {cause}");
            failed.insert(id);
        }
    }
    let known: BTreeSet<&str> =
        KNOWN_FAILURES.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    let (regressions, fixed): (Vec<&&str>, Vec<&&str>) =
        (failed.difference(&known).collect(), known.difference(&failed).collect());
    assert!(regressions.is_empty(), "these no longer pass: {regressions:?}");
    assert!(fixed.is_empty(), "these now pass; take them out of known_failures.txt: {fixed:?}");
}

#[test]
fn passes_http_cache_tests_on_single_node() {
    assert_only_known_failures(1);
}

#[test]
fn passes_http_cache_tests_on_cluster() {
    assert_only_known_failures(3);
}
