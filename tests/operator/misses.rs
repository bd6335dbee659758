//! Miss causes and origin health.

use std::time::Duration;

use crate::harness::*;
use crate::{build_admin_command, parse_json, run_admin_command};

fn start_logging_cluster(origin: &Origin) -> Cluster {
    Cluster::start(3, &Setup::new(&origin.url()).flag("--access-log", "access.log"))
}

/// Returns the `cause` of the last `Cache-Status` member, which the receiving node appends.
fn parse_miss_cause(response: &Response) -> Option<String> {
    let status = response.header("Cache-Status");
    Some(status.rsplit(',').next()?.split_once("; cause=")?.1.to_owned())
}

#[test]
fn reports_same_miss_cause_in_header_log_metric_and_explain() {
    let origin = Origin::start();
    let cluster = start_logging_cluster(&origin);
    let page = || Reply::ok(&Body::from_bytes("hello"));
    let cases = [
        ("set-cookie", page().header("Set-Cookie", "a=1"), "\"Set-Cookie\""),
        ("no-store", page().cache_control("no-store"), "ignore_headers"),
        ("private", page().cache_control("private"), "ignore_headers"),
        ("vary", page().header("Vary", "*"), "\"Vary\""),
        (
            "no-lifetime",
            page().cache_control("no-cache").without_header("ETag").without_header("Last-Modified"),
            "lifetimes",
        ),
        ("status", Reply::with_status(500), "lifetimes"),
    ];
    for (cause, reply, setting) in cases {
        let path = format!("/{cause}");
        origin.set_reply(&path, reply);

        for node in cluster.iter() {
            assert_eq!(parse_miss_cause(&node.get(&path)).as_deref(), Some(cause));
        }

        assert_eq!(cluster.sum_metric(&format!(r#"closer_misses_total{{cause="{cause}"}}"#)), 3.0);
        let log = || std::fs::read_to_string(cluster[1].file_path("access.log")).unwrap();
        wait_until("the log's line", || log().contains(&format!("; cause={cause}\" ")));
        assert_eq!(run_admin_command(&cluster[2], &["explain", &path])["miss"]["cause"], cause);
        let text = capture_stdout(&mut build_admin_command(&cluster[0], &["explain", &path]));
        assert!(text.contains(&format!("cause={cause}")) && text.contains(setting), "{text}");
    }
    let from_origin = cluster.sum_metric(r#"closer_requests_total{source="origin"}"#);
    assert_eq!(cluster.sum_metric("closer_misses_total"), from_origin);
}

#[test]
fn updates_miss_cause_as_object_becomes_cacheable() {
    let origin = Origin::start();
    let cluster = start_logging_cluster(&origin);
    let explain_cause =
        |path| run_admin_command(&cluster[1], &["explain", path])["miss"]["cause"].clone();
    origin.add_file_with("/a.jpg", 1000, |reply| reply.cache_control("no-store"));
    assert_eq!(explain_cause("/a.jpg"), "cold");
    cluster[0].get("/a.jpg");
    assert_eq!(explain_cause("/a.jpg"), "no-store");

    origin.add_file("/a.jpg", 1000);
    assert_eq!(parse_miss_cause(&cluster[0].get("/a.jpg")).as_deref(), Some("cold"));
    cluster.await_fills();
    assert_eq!(parse_miss_cause(&cluster[0].get("/a.jpg")), None);
    assert!(explain_cause("/a.jpg").is_null());
}

#[test]
fn reports_miss_cause_when_cached_copy_is_unusable() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    origin.add_file_with("/page", 1000, |reply| reply.header("Vary", "X-Device"));
    origin.add_file("/film.bin", 40 * MIB);
    origin.add_file("/mine", 1000);
    origin.add_file_with("/brief", 1000, |reply| reply.cache_control("max-age=2"));
    let range = |bytes| get("/film.bin").header("Range", bytes);
    for (first, second, cause) in [
        (get("/page").header("X-Device", "tv"), get("/page").header("X-Device", "phone"), "vary"),
        (range("bytes=0-99"), range("bytes=30000000-30000099"), "partial"),
        (get("/mine"), get("/mine").header("Authorization", "Bearer a"), "credentials"),
        (get("/brief"), Request::new("POST", "/mine").with_body("a"), "method"),
        (get("/mine"), get("/mine").header("If-Match", "*"), "bypass"),
    ] {
        assert_eq!(parse_miss_cause(&node.send(&first)).as_deref(), Some("cold"), "before {cause}");
        node.await_fills();
        assert_eq!(parse_miss_cause(&node.send(&second)).as_deref(), Some(cause));
    }

    origin.add_file_with("/brief", 2000, |reply| reply.cache_control("max-age=60"));
    assert_eq!(
        poll_for_value(WAIT_TIMEOUT, || parse_miss_cause(&node.get("/brief"))).as_deref(),
        Some("expired")
    );
}

#[test]
fn reports_origin_errors_and_latency_in_metrics_and_status() {
    let origin = Origin::start();
    let cluster = start_logging_cluster(&origin);
    let delay = Duration::from_millis(20);
    for number in 0..30 {
        let path = format!("/{number}.jpg");
        match number % 3 {
            0 => drop(origin.add_file_with(&path, 1000, |reply| reply.with_latency(delay))),
            _ => origin.set_reply(&path, Reply::with_status(500).with_latency(delay)),
        }
        cluster[number / 10].get(&path);
    }
    cluster.await_fills();

    let placement = parse_json(&cluster[1].get("/admin/placement?summary=true"));
    let origin_summary = &placement["summary"]["origins"][0];
    let (success_count, error_count) =
        (&origin_summary["responses"]["2xx"], origin_summary["responses"]["5xx"].as_u64().unwrap());
    assert_eq!(
        (success_count.as_u64(), 10 + error_count),
        (Some(10), origin.get_log().len() as u64),
        "{origin_summary}"
    );
    assert_eq!(
        cluster.sum_metric(r#"closer_origin_responses_total{status="5xx"}"#),
        error_count as f64
    );
    assert!(
        origin_summary["first_byte_seconds"].as_f64().unwrap() >= delay.as_secs_f64(),
        "{origin_summary}"
    );
    let status = || capture_stdout(&mut build_admin_command(&cluster[0], &["status"]));
    assert!(
        status().contains(&format!(
            "/ is up; responses: {}, with 5xx: {error_count};",
            10 + error_count
        ))
    );

    origin.stop_listening();
    cluster[2].send(&Request::new("POST", "/form").with_body("a")).assert_status(502);
    assert!(status().contains("/ is down for c;"), "{}", status());
}
