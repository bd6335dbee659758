//! Every field of the released JSON documents exists in the current build, with the same type.
//!
//! Both builds run the same scenario, so that the same lists and optional fields are populated.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::builds::BuildVersion;
use crate::harness::*;
use crate::{assert_names_preserved, get_json, hls, post_json};

#[test]
fn preserves_admin_route_json_fields() {
    assert_names_preserved("placement.summary.holds[].seconds_left is a number", |build| {
        let (_origin, cluster, title) = start_planned_cluster(build);
        let (node, mut fields) = (&cluster[0], JsonFields::default());
        fields.add_value("warm", &post_json(node, "/admin/warm", json!({"title": title.id()})));
        let list = json!({
            "titles": [title.id(), "/missing.mpd"],
            "hold": "1h",
            "whole": true,
            "renditions": ["highest"],
        });
        let list = post_json(node, "/admin/warm", list);
        let list_target = format!("/admin/warm?list={}", list["list"].as_str().unwrap());
        wait_until("the warm list is complete", || {
            let progress = get_json(node, &list_target);
            let nodes = progress["lists"][0]["nodes"].as_array().unwrap();
            nodes.len() == 2 && nodes.iter().all(|node| node["done"] == 1 && node["failed"] == 1)
        });
        fields.add_value("warm list", &get_json(node, &list_target));
        let scheduled_list = json!({"titles": [title.id()], "between": "01:00-05:00"});
        fields.add_value("new warm list", &post_json(node, "/admin/warm", scheduled_list));
        fields.add_value("warm lists", &get_json(node, "/admin/warm"));
        fields.add_value("titles", &get_json(node, "/admin/titles"));
        wait_until("the history has a point", || {
            get_json(node, "/admin/history")["points"][0]["starts"].as_u64() > Some(0)
        });
        fields.add_value("history", &get_json(node, "/admin/history"));
        fields.add_value("tail", &get_json(node, "/admin/tail?listener=1"));
        node.send(&get("/absent.jpg").range(0, 9).header("User-Agent", "player"))
            .assert_status(404);
        wait_until("the request is in the tail", || {
            let batch = get_json(node, "/admin/tail?listener=1");
            fields.add_value("tail", &batch);
            batch["requests"][0].is_object()
        });
        fields.add_value("replan", &post_json(node, "/admin/replan", json!({})));
        fields.add_text("placement", &node.get("/admin/placement?summary=true").text());
        for url in [title.id(), title.segment(1).0, "/poster.jpg".into(), "/unknown".into()] {
            let explanation = node.get(&format!("/admin/explain?url={url}"));
            fields.add_text(&format!("explain {url}"), &explanation.assert_status(200).text());
        }
        fields.add_value("purge", &post_json(node, "/admin/purge", json!({"url": "/poster.jpg"})));
        fields.add_text("refusal", &node.send(&Request::new("POST", "/admin/purge")).text());
        fields.add_value("end", &post_json(node, "/admin/warm", json!({"end": list["list"]})));
        fields.add_value("drain", &post_json(node, "/admin/drain", json!({})));
        fields.add_value("resume", &post_json(node, "/admin/drain", json!({"resume": true})));

        cluster[1].kill();
        cluster.await_membership();
        fields.add_text("placement with a node down", &node.get("/admin/placement").text());
        fields.0
    });
}

#[test]
fn preserves_admin_command_json_fields() {
    assert_names_preserved("warm.nodes[].units is a number", |build| {
        let (_origin, cluster, title) = start_planned_cluster(build);
        let mut fields = JsonFields::default();
        for line in [
            "warm TITLE",
            "status",
            "status --ready",
            "titles",
            "warm TITLE --whole",
            "explain TITLE",
            "purge TITLE",
            "drain",
        ] {
            let words = line.replace("TITLE", &title.id());
            let mut command = build.to_command(&words.split(' ').collect::<Vec<_>>());
            fields.add_output(
                line.trim_end_matches(" TITLE"),
                command.args(["--node", &cluster[0].url()]),
            );
        }
        fields.0
    });
}

#[test]
fn preserves_non_admin_command_json_fields() {
    let (origin, directory) = (Origin::start(), TempDir::new().unwrap());
    let dash = origin.url() + &Title::new("/dash", 9000).publish(&origin).id();
    let hls = origin.url() + &hls::publish_title(&origin, "/hls")[0].0;
    let with_cookie = origin.url() + &hls::publish_title(&origin, "/cookie")[0].0;
    for number in 1..=5 {
        let path = format!("/cookie/{number}.ts");
        origin.add_file_with(&path, 20_000, |reply| reply.header("Set-Cookie", "server=1"));
    }
    for (name, text) in [
        ("good.toml", "origin = 'http://127.0.0.1:1'\nquery.ignore = ['token']\n"),
        ("bad.toml", "capacty = 1\n"),
        ("videos.csv", "video,popularity,size\nhot,100,1MB\nhuge,1,9GB\n"),
        ("trace.csv", "time,video,node\n0,a,0\n1,a,1\n2,a,2\n70,b,1\n"),
    ] {
        fs::write(directory.path().join(name), text).unwrap();
    }

    assert_names_preserved("check bad.toml.problems[].message is a string", |build| {
        let mut fields = JsonFields::default();
        for line in [
            "check good.toml",
            "check bad.toml",
            "plan videos.csv --caches 1MB,3MB",
            "simulate --trace trace.csv --window 3 --window-costs --bound",
            "simulate --workload churn --requests 500 --window 100 --policy adaptive",
            "simulate --paper ratio --scale 0.00002",
            &format!("inspect {dash}"),
            &format!("inspect {hls}"),
            &format!("doctor {with_cookie}"),
        ] {
            let mut command = build.to_command(&line.split(' ').collect::<Vec<_>>());
            fields.add_output(
                line,
                command.current_dir(directory.path()).env("HOME", directory.path()),
            );
        }
        fields.0
    });
}

#[test]
fn preserves_json_log_fields() {
    assert_names_preserved("log.message is a string", |build| {
        let (origin, mut fields) = (Origin::start(), JsonFields::default());
        let node = build.to_setup(&origin).flag("--log-format", "json").start();
        node.close_window();
        node.stop();
        node.read_log().lines().for_each(|line| fields.add_text("log", line));
        fields.0
    });
}

#[test]
fn preserves_json_access_log_fields() {
    assert_names_preserved("access log.origin_seconds is a number", |build| {
        let (origin, mut fields) = (Origin::start(), JsonFields::default());
        let setup = build.to_setup(&origin).set("access_log", "access.log");
        let node = setup.set("access_log_format", "json").start();
        origin.add_file("/a.m4s", 100);
        let request = get("/a.m4s").range(0, 9).header("User-Agent", "player");
        node.send(&request.header("Referer", "https://www.example.com/")).assert_status(206);
        origin.stop_listening();
        node.get("/unreachable.m4s").assert_gateway_error();
        node.stop();
        let log = fs::read_to_string(node.file_path("access.log")).unwrap();
        log.lines().for_each(|line| fields.add_text("access log", line));
        fields.0
    });
}

/// Starts two nodes, with a plan that covers a title and a standalone object.
fn start_planned_cluster(build: BuildVersion) -> (Origin, Cluster, Title) {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &build.to_setup(&origin).fixed_delays());
    let (title, poster) =
        (Title::new("/film", 9000).publish(&origin), origin.add_file("/poster.jpg", 9000));
    for node in cluster.iter() {
        title.start_playback(&mut node.connect());
        node.get("/poster.jpg").assert_full_body(&poster);
    }
    // After the second placement plan, the first plan's moves are reported as complete.
    cluster.replan();
    cluster.replan();
    (origin, cluster, title)
}

/// The set of field paths, plus a `{path} is {kind}` entry for each non-null field.
#[derive(Default)]
struct JsonFields(BTreeSet<String>);

impl JsonFields {
    fn add_value(&mut self, path: &str, value: &Value) {
        self.0.insert(path.to_owned());
        let kind = match value {
            Value::Null => return,
            Value::Bool(_) => "a boolean",
            Value::Number(_) => "a number",
            Value::String(_) => "a string",
            Value::Array(items) => {
                items.iter().for_each(|item| self.add_value(&format!("{path}[]"), item));
                "an array"
            }
            Value::Object(fields) => {
                fields
                    .iter()
                    .for_each(|(name, field)| self.add_value(&format!("{path}.{name}"), field));
                "an object"
            }
        };
        self.0.insert(format!("{path} is {kind}"));
    }

    #[track_caller]
    fn add_text(&mut self, name: &str, text: &str) {
        let Ok(document) = serde_json::from_str(text) else { panic!("{name} is not JSON: {text}") };
        self.add_value(name, &document);
    }

    /// Runs `command`, and adds the fields of its JSON output and its exit status under `name`.
    #[track_caller]
    fn add_output(&mut self, name: &str, command: &mut Command) {
        let output = command.args(["--format", "json"]).output().unwrap();
        assert!(!output.stdout.is_empty(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
        self.add_text(name, &String::from_utf8_lossy(&output.stdout));
        self.0.insert(format!("{name} ends with {}", output.status));
    }
}
