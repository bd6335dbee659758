//! `closer tail`, and the JSON access log, which has the same fields.

use std::fs::{self, File};
use std::process::{Child, Stdio};
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;
use crate::{build_admin_command, parse_json, restart_node};

/// A running `closer tail`.
struct TailProcess(Child, TempDir);

impl TailProcess {
    fn start(node: &Node, args: &[&str]) -> Self {
        let directory = TempDir::new().unwrap();
        let [stdout, stderr] =
            ["stdout", "stderr"].map(|it| File::create(directory.path().join(it)).unwrap());
        let child = build_admin_command(node, &[&["tail"], args].concat())
            .stdout(stdout)
            .stderr(stderr)
            .spawn();
        let listener = Self(child.unwrap(), directory);
        wait_until("tail is listening", || listener.read_output("stderr").contains("listening to"));
        listener
    }

    fn read_output(&self, name: &str) -> String {
        fs::read_to_string(self.1.path().join(name)).unwrap()
    }

    fn wait_for_lines(&self, count: usize) -> Vec<String> {
        wait_until("tail has printed the lines", || {
            self.read_output("stdout").matches('\n').count() >= count
        });
        self.read_output("stdout").lines().map(String::from).collect()
    }
}

impl Drop for TailProcess {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

fn parse_json_lines(lines: Vec<String>) -> Vec<Value> {
    lines.iter().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn select_fields(line: &Value, names: &str) -> Value {
    names.split(' ').map(|name| line[name].clone()).collect()
}

#[test]
fn streams_and_filters_requests_of_all_nodes_across_restart() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    origin.serve_all_paths(1000);
    assert_eq!(cluster.sum_metric("closer_tail_listeners"), 0.0);
    let all = TailProcess::start(&cluster[0], &[]);
    let misses = TailProcess::start(&cluster[1], &["--misses", "--format", "json"]);
    let films = TailProcess::start(&cluster[2], &["--match", "/films/*.mp4"]);
    let request_from_all = |path: &str| {
        for node in cluster.iter() {
            node.get(path).assert_status(200);
            cluster.await_fills();
        }
    };

    ["/films/a.mp4", "/films/a.jpg", "/news/a.mp4"].into_iter().for_each(request_from_all);
    let lines = all.wait_for_lines(9);
    for node in ["a", "b", "c"] {
        assert_eq!(
            lines.iter().filter(|it| it.contains(&format!("Z {node} 127.0.0.1 200 "))).count(),
            3
        );
    }
    assert!(
        lines.iter().any(|line| line.ends_with(" ms GET /films/a.mp4 cause=cold")),
        "{lines:#?}"
    );
    assert_eq!((films.wait_for_lines(3).len(), misses.wait_for_lines(3).len()), (3, 3));

    restart_node(&cluster, 1);
    for listener in [&all, &misses, &films] {
        wait_until("tail reconnects to b", || {
            listener.read_output("stderr").contains("listening to b from now on")
        });
    }
    cluster[1].get("/films/b.mp4");
    assert!(
        films
            .wait_for_lines(4)
            .iter()
            .all(|line| line.contains("GET /films/") && line.contains(".mp4"))
    );
    let mut missed = Vec::from_iter(
        parse_json_lines(misses.wait_for_lines(4)).iter().map(|it| it["url"].to_string()),
    );
    let mut requested =
        Vec::from_iter(origin.get_log().iter().map(|it| json!(it.request.target).to_string()));
    missed.sort();
    requested.sort();
    assert_eq!((missed, all.wait_for_lines(10).len()), (requested, 10));

    drop((all, misses, films));
    wait_until("no listener remains", || cluster.sum_metric("closer_tail_listeners") == 0.0);
}

#[test]
fn drops_lines_for_stalled_listener_without_blocking_viewers() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    let body = origin.add_file("/a.mp4", 100);
    let mut stalled_tail = build_admin_command(&node, &["tail"])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    node.await_metric("closer_tail_listeners", 1);
    let target =
        format!("/admin/tail?listener={}", parse_json(&node.get("/admin/tail"))["listener"]);

    // Log several times more bytes than the stdout pipe and the tail listener's queue can buffer.
    let long_value = "x".repeat(2000);
    let request = get("/a.mp4").header("User-Agent", &long_value).header("Referer", &long_value);
    let (mut viewer, mut batches) = (node.connect(), Vec::new());
    wait_until("the listener has received four consecutive batches", || {
        for _ in 0..400 {
            viewer.send(&request).unwrap().assert_full_body(&body);
        }
        let batch = parse_json(&node.get(&target));
        // Under CPU load the tail listener can expire between two polls; then discard the batches.
        match batch["began"].as_array().unwrap().is_empty() {
            true => batches.push(batch),
            false => batches.clear(),
        }
        batches.len() == 4
    });
    let received_count: usize =
        batches.iter().map(|it| it["requests"].as_array().unwrap().len()).sum();
    let lost: usize = batches.iter().map(|it| it["lost"].as_u64().unwrap() as usize).sum();
    // A request may be logged just after the viewer receives its response.
    assert!(
        lost > 0 && (1599..=1601).contains(&(received_count + lost)),
        "{received_count} and {lost}"
    );

    drop(stalled_tail.stdout.take());
    let exit_status = poll_for_value(WAIT_TIMEOUT, || {
        node.get("/a.mp4");
        stalled_tail.try_wait().unwrap()
    });
    assert!(exit_status.unwrap().success(), "a closed pipe ends it quietly");
}

#[test]
fn json_log_includes_source_cause_title_and_origin_status() {
    let origin = Origin::start();
    let setup = Setup::new(&origin.url())
        .flag("--access-log", "access.log")
        .flag("--access-log-format", "json");
    let cluster = Cluster::start(3, &setup.set("prefetch.enabled", false));
    let title = Title::new("/film", 1000)
        .with_segment_count(12)
        .publish_with_latency(&origin, Duration::from_millis(20));
    origin.set_reply("/busy", Reply::with_status(503));
    let segments = (1..=12).chain([1]).map(|n| get(&title.segment(n).0));
    let others = [get("/busy"), Request::new("POST", "/busy").with_body("a"), get("/../x")];
    for request in [get(&title.id())].into_iter().chain(segments).chain(others) {
        cluster[0].send(&request);
        cluster.await_fills();
    }

    let log = || fs::read_to_string(cluster[0].file_path("access.log")).unwrap();
    wait_until("the lines are written", || log().matches('\n').count() == 17);
    let lines = parse_json_lines(log().lines().map(String::from).collect());
    let summary = |index: usize| {
        select_fields(&lines[index], "status source cause failure title origin_status")
    };
    // Most of these requests were forwarded to the object's home node.
    for (index, line) in lines.iter().enumerate().take(13) {
        assert_eq!(summary(index), json!([200, "origin", "cold", null, title.id(), 200]));
        let [origin, total] = ["origin_seconds", "seconds"].map(|it| line[it].as_f64().unwrap());
        assert!((0.02..=total).contains(&origin), "{line}");
    }
    assert!(
        lines[13]["source"] != "origin" && lines[13]["origin_status"].is_null(),
        "{}",
        lines[13]
    );
    assert_eq!(summary(14), json!([503, "origin", "status", null, "/busy", 503]));
    assert_eq!(summary(15), json!([503, "origin", "method", null, "/busy", 503]));
    assert_eq!(summary(16), json!([400, null, null, "bad-target", null, null]));
    assert_eq!(
        select_fields(&lines[1], "node client method url bytes"),
        json!(["a", "127.0.0.1", "GET", "/film/1.m4s", 1000])
    );

    let mut simulate =
        build_closer_command(&["simulate", "--policy", "lru", "--format", "json", "--trace"]);
    let report: Value =
        serde_json::from_str(&capture_stdout(simulate.arg(cluster[0].file_path("access.log"))))
            .unwrap();
    assert!(report["results"][0]["requests"].as_u64() > Some(0), "{report}");
}

#[test]
fn omits_stripped_path_token_from_log_of_rejected_request() {
    let origin = Origin::start();
    let route = format!("[[origins]]\nurl = '{}'\nkey.strip = 't=[^/]+/'", origin.url());
    let node = Setup::new("").config(&format!("access_log = 'access.log'\n{route}")).start();
    node.get(&format!("/t=s3cr3t/a.mp4?{}", "x".repeat(9000))).assert_status(414);
    let log = || fs::read_to_string(node.file_path("access.log")).unwrap();
    wait_until("the line is written", || log().ends_with('\n'));
    assert!(log().contains("GET /a.mp4 "), "{}", log());
}

#[test]
fn escapes_untrusted_text_and_redacts_credentials() {
    let origin = Origin::start();
    origin.serve_all_paths(100);
    for format in ["text", "json"] {
        let setup =
            Setup::new(&origin.url()).config("access_log = 'access.log'\nquery.ignore = ['t']");
        let node = setup.flag("--access-log-format", format).start();
        let listeners =
            [&[][..], &["--format", "json"]].map(|args| TailProcess::start(&node, args));
        // The first request is a miss, and the second uses the fast path.
        for _ in 0..2 {
            let request = get("/\u{9b}2J.mp4?t=s3cr3t&Signature=s3cr3t&CMCD=sid%3D%22s3cr3t%22")
                .header("User-Agent", "\"},{\u{9b}2J\\")
                .header("Range", "bytes=0-\u{9b}2J")
                .header("Referer", "https://me:s3cr3t@site/?s3cr3t");
            node.send(&request);
            node.await_fills();
        }
        node.send(&get("/a").header("Cookie", "a=s3cr3t").header("Authorization", "Bearer s3cr3t"));

        let log = || fs::read_to_string(node.file_path("access.log")).unwrap();
        wait_until("the lines are written", || log().lines().count() == 3);
        let [table, objects] = listeners.map(|listener| listener.wait_for_lines(3));
        let titles = capture_stdout(&mut build_admin_command(&node, &["titles"]));
        for text in [table.join("\n"), objects.join("\n"), log(), titles] {
            assert!(
                text.contains("2J.mp4") && !text.contains("s3cr3t") && !text.contains('\u{9b}'),
                "{text}"
            );
        }
        assert_eq!(parse_json_lines(objects)[0]["user_agent"], "\"},{\u{fffd}2J\\");
    }
}
