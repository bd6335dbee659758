//! `closer plan` and `closer simulate`.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{build_closer_command, capture_failure, capture_stdout};

const VIDEOS: &str = "video,popularity,size\nhot,100,1MB\nwarm,2,1MB\nmild,1,1MB\nhuge,1,9GB\n";
const TRACE: &str = "time,video,node\n0,a,0\n1,a,5\n2,a,4\n70,b,1\n";

struct WorkDir(TempDir);

impl WorkDir {
    fn with_file(name: &str, text: &str) -> Self {
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join(name), text).unwrap();
        Self(directory)
    }

    fn build_command(&self, line: &str) -> Command {
        let mut command = build_closer_command(&line.split(' ').collect::<Vec<_>>());
        command.current_dir(self.0.path());
        command
    }

    #[track_caller]
    fn run_json_command(&self, line: &str) -> Value {
        serde_json::from_str(&capture_stdout(self.build_command(line).args(["--format", "json"])))
            .unwrap()
    }

    fn read_file(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

#[test]
fn plan_lists_nodes_in_input_order_with_lower_bound() {
    let directory = WorkDir::with_file("v.csv", VIDEOS);
    for policy in ["adaptive", "paper"] {
        let plan =
            directory.run_json_command(&format!("plan v.csv --caches 1MB,3MB --policy {policy}"));
        let nodes = json!([
            {"name": "node-1", "capacity_bytes": 1_000_000, "used_bytes": 1_000_000, "units": ["hot"]},
            {"name": "node-2", "capacity_bytes": 3_000_000, "used_bytes": 3_000_000, "units": ["hot", "warm", "mild"]},
        ]);
        assert_eq!(plan["nodes"], nodes);
        for figure in ["mean_delay_seconds", "lower_bound_seconds"] {
            assert!((plan[figure].as_f64().unwrap() - (3.0 * 0.25 + 5.0) / 104.0).abs() < 1e-12);
        }
    }
    let table = capture_stdout(&mut directory.build_command("plan v.csv --caches 2MB"));
    assert!(table.contains("hot, warm") && table.contains("lower bound"), "{table}");
}

#[test]
fn simulate_prints_totals_for_selected_policies() {
    let directory = WorkDir::with_file("t.csv", TRACE);
    let all = directory.run_json_command(
        "simulate --trace t.csv --size 10 --window 60s --policy lru-siblings,lru",
    );
    let [sharing, isolated] = all["results"].as_array().unwrap().as_slice() else {
        panic!("{all}")
    };
    assert_eq!((&sharing["policy"], &sharing["requests"]), (&json!("lru-siblings"), &json!(4)));
    assert_eq!(sharing["mean_delay_seconds"], 10.5 / 4.0);
    assert_eq!(sharing["delivery_bytes"], json!({"sibling": 10, "origin": 20}));
    assert_eq!(isolated["reopt_bytes"], json!({"sibling": 0, "origin": 0}));
}

#[test]
fn simulates_single_node_and_units_exceeding_capacity() {
    let directory = WorkDir::with_file("t.csv", TRACE);
    for (flags, delay) in
        [("--nodes 1 --policy adaptive,hash-hot,lru", 2.5), ("--capacity 1MB --window 1", 5.0)]
    {
        let all = directory.run_json_command(&format!("simulate --trace t.csv {flags}"));
        assert!(
            all["results"].as_array().unwrap().iter().all(|r| r["mean_delay_seconds"] == delay),
            "{all}"
        );
    }
}

#[test]
fn reports_origin_bytes_peak_rate_and_cold_starts_for_sessions() {
    let directory =
        WorkDir::with_file("t.csv", "0,0,7,0,0,1\n1,0,7,2,1,0\n70,0,7,2,1,1\n71,0,7,1,2,0\n");
    let all = directory.run_json_command("simulate --trace t.csv --size 3MB --policy lru");
    let fields = ["origin_bytes", "peak_origin_mbit_per_second", "starts", "cold_starts"];
    assert_eq!(
        fields.map(|field| all["results"][0][field].as_f64().unwrap()),
        [21e6, 2.0, 2.0, 1.0]
    );
    assert_eq!(all["results"][0]["mean_delay_seconds"], 2.5);

    let all = directory
        .run_json_command("simulate --viewings --workload abr --requests 50 --policy s3-fifo");
    let result = &all["results"][0];
    assert_eq!((&result["policy"], &result["starts"]), (&json!("s3-fifo"), &json!(50)));
    assert!(result["requests"].as_u64() > Some(100));
}

#[test]
fn reports_window_costs_only_for_planning_policies() {
    let directory = WorkDir::with_file("t.csv", TRACE);
    let all = directory
        .run_json_command("simulate --trace t.csv --window 3 --policy adaptive,lru --window-costs");
    assert_eq!(all["results"][0]["last_window"]["units"], 1);
    assert_eq!(all["results"][1].get("last_window"), None);
}

#[test]
fn produces_identical_results_for_same_seed() {
    let directory = WorkDir::with_file("unused", "");
    let run = |seed| {
        directory.run_json_command(&format!(
            "simulate --workload churn --requests 2000 --window 500 --seed {seed}"
        ))
    };
    let first = run(1);
    assert_eq!(first, run(1));
    assert_ne!(first, run(2));
}

#[test]
fn prints_capacity_recommendation_first_in_sweep() {
    let rows = (0..120).map(|second| format!("{second},v{},0\n", second % 10));
    let directory =
        WorkDir::with_file("t.csv", &format!("time,video,node\n{}", String::from_iter(rows)));
    let sweep = "simulate --trace t.csv --size 15MB --nodes 1 --report r.html --capacity";
    let run = |sizes| {
        capture_stdout(
            &mut directory.build_command(&format!("{sweep} {sizes} --policy lru,adaptive")),
        )
    };

    let text = run("4GB,1MB,200MB");
    let expected_prefix = "With 1 node of 200.0 MB, the origin sends 150.0 MB where it would send 1.8 GB with \
                   no cache: 92% less.\nPeak origin bandwidth is 20.0 Mbit/s, against 120.0.";
    assert!(
        text.starts_with(expected_prefix) && text.contains("this capacity is recommended"),
        "{text}"
    );
    let page = directory.read_file("r.html");
    assert!(page.contains("</h1>\n<p class=\"lead\">With 1 node of 200.0 MB"), "{page}");
    assert!(page.contains("href=\"#s4\"") && page.contains("id=\"s4\""), "{page}");
    assert!(page.contains("From 1.0 MB to 4.0 GB, lru goes from 15.000 to 1.250 MB per request"));
    assert!(run("1MB,200MB").contains("More disk still helps"));
}

#[test]
fn writes_self_contained_html_report_for_sweep() {
    let directory = WorkDir::with_file("<b>&.csv", TRACE);
    let sweep = "simulate --trace <b>&.csv --nodes 1,4 --capacity 10MB,50GB --report r.html";
    assert_eq!(directory.run_json_command(sweep)["results"].as_array().unwrap().len(), 4 * 12);
    let page = directory.read_file("r.html");
    assert!(
        page.contains("<polyline") && page.contains("&lt;b&gt;&amp;.csv on 4 nodes of 50.0 GB")
    );
    for forbidden in ["<b>", "<script", "http", "NaN", "inf"] {
        assert!(!page.contains(forbidden), "{forbidden}");
    }
    // A failed run does not overwrite the existing report.
    capture_failure(&mut directory.build_command("simulate --trace absent.csv --report r.html"));
    assert_eq!(directory.read_file("r.html"), page);
}

#[test]
fn reports_all_paper_tables_and_figures() {
    let directory = WorkDir::with_file("unused", "");
    let line = "simulate --paper rivals,windows,ratio,abr --scale 0.00002 --report p.html";
    capture_stdout(&mut directory.build_command(line));
    let page = directory.read_file("p.html");
    assert!((1..=4).all(|table| page.contains(&format!("Table {table}:"))));
    assert!((7..=22).all(|figure| page.contains(&format!("Figure {figure}."))));
}

#[test]
fn rejects_invalid_flags_with_hint() {
    let directory = WorkDir::with_file("t.csv", TRACE);
    let cases = [
        ("plan t.csv --caches 0", "give a size like 2GB"),
        ("plan t.csv --caches 1GB", "no \"popularity\" column"),
        ("plan absent.csv --caches 1GB", "cannot read absent.csv"),
        ("simulate --nodes 0", "1..=128"),
        ("simulate --window 0", "give a count of requests"),
        ("simulate --window 10,10s", "one kind at a time"),
        ("simulate --size 0", "at least one byte"),
        ("simulate --alpha NaN", "give a number"),
        ("simulate --sibling-delay 5s", "lower --sibling-delay"),
        ("simulate --capacity 1GB,1GB,2GB", "use --caches"),
        ("simulate --nodes 1,2,3,4,5 --window 1,2,3,4,5 --capacity 1,2,3,4,5", "the limit is 1400"),
        ("simulate --trace t.csv --requests 5", "cannot be used with"),
        ("simulate --trace t.csv --report t.csv", "would be lost"),
        ("simulate --report absent/r.html", "a directory that exists"),
    ];
    for (line, hint) in cases {
        let error = capture_failure(&mut directory.build_command(line));
        assert!(error.contains(hint), "{line}: {error}");
    }
    assert_eq!(directory.read_file("t.csv"), TRACE);
}
