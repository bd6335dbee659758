//! Warm lists: multiple titles, `--whole`, and `--between` schedules.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::harness::*;
use crate::{build_admin_command, parse_json, run_admin_command, send_post};

fn get_warm_lists(node: &Node) -> Vec<Value> {
    parse_json(&node.get("/admin/warm"))["lists"].as_array().unwrap().clone()
}

/// Waits until `nodes` nodes have cached every title of the only list.
#[track_caller]
fn wait_for_warm_list(node: &Node, nodes: usize) {
    wait_until("the list is done", || {
        let [list] = &get_warm_lists(node)[..] else { return false };
        let all = list["nodes"].as_array().unwrap();
        all.iter().filter(|node| node["done"] == list["titles"]).count() == nodes
    });
}

/// Formats a two-hour `--between` range that begins `hours` hours from now.
fn format_future_hours(hours: u64) -> String {
    let hour = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() / 3600 + hours;
    format!("{:02}:00-{:02}:00", hour % 24, (hour + 2) % 24)
}

fn is_stored(node: &Node, path: &str) -> bool {
    run_admin_command(node, &["explain", path])["copies"][node.name()]["whole"] == true
}

#[test]
fn reports_missing_titles_and_warms_remaining_titles() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &Setup::new(&origin.url()));
    let titles = Title::publish_catalog(&origin, 3, 9000);
    let text = format!(
        "\u{feff}# new\r\n/gone.mpd\r\n\r\nno path\r\n{}\r\n{}",
        titles[1].id(),
        titles[2].id()
    );
    let file = cluster[0].file_path("list.txt");
    std::fs::write(&file, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();

    let mut command = build_admin_command(&cluster[0], &["warm", &titles[0].id()]);
    let output = command.arg("--from").arg(&file).output().unwrap();

    let [report, stderr_text] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(
        !output.status.success() && stderr_text.contains("2 of 5 titles could not"),
        "{stderr_text}"
    );
    assert!(
        report.contains("/gone.mpd: the origin returned 404") && report.contains("no path:"),
        "{report}"
    );
    assert!(
        capture_stdout(&mut build_admin_command(&cluster[1], &["status"]))
            .contains("3 of 5 titles cached")
    );
    for title in &titles {
        for node in cluster.iter() {
            assert_eq!(title.start_playback(&mut node.connect()), Source::Store);
        }
        title.opening_objects().iter().for_each(|(path, _)| origin.assert_request_count(path, 1));
    }
}

#[test]
fn fetches_and_stores_each_later_segment_once_per_cluster() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    let titles = Title::publish_catalog(&origin, 2, 9000);

    let list =
        run_admin_command(&cluster[0], &["warm", &titles[0].id(), &titles[1].id(), "--whole"]);

    assert_eq!((&list["whole"], list["nodes"].as_array().unwrap().len()), (&json!(true), 3));
    let later = Vec::from_iter(titles.iter().flat_map(|title| (4..=6).map(|n| title.segment(n))));
    for (path, _) in &later {
        assert_eq!(cluster.iter().filter(|node| is_stored(node, path)).count(), 1, "{path}");
    }
    for (path, body) in &later {
        for node in cluster.iter() {
            node.get(path).assert_full_body(body);
        }
        origin.assert_request_count(path, 1);
    }
}

#[test]
fn warms_selected_rendition_and_audio_fully_and_other_openings_only() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    origin.serve_all_paths(5000);
    let publish =
        |path: &str, text: String| origin.set_reply(path, Reply::ok(&Body::from_bytes(text)));
    let variants = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,URI=\"sound.m3u8\"\n\
        #EXT-X-STREAM-INF:BANDWIDTH=20000\nhigh.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=10000\nlow.m3u8\n";
    publish("/t/all.m3u8", variants.into());
    for name in ["sound", "high", "low"] {
        let segments = String::from_iter((0..5).map(|n| format!("#EXTINF:6,\n{name}-{n}.ts\n")));
        publish(&format!("/t/{name}.m3u8"), format!("#EXTM3U\n{segments}#EXT-X-ENDLIST\n"));
    }

    run_admin_command(&node, &["warm", "/t/all.m3u8", "--whole", "--rendition", "highest"]);

    for (name, expected_count) in [("high-4", 1), ("sound-4", 1), ("low-1", 1), ("low-2", 0)] {
        origin.assert_request_count(&format!("/t/{name}.ts"), expected_count);
    }
    let mut command =
        build_admin_command(&node, &["warm", "/t/all.m3u8", "--whole", "--rendition", "8k"]);
    assert!(capture_failure(&mut command).contains("1 of 1 title"));
}

#[test]
fn warms_entire_file_of_byte_range_playlist() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &Setup::new(&origin.url()));
    let film = origin.add_file("/t/all.ts", 400_000);
    let range = |n| format!("#EXTINF:6,\n#EXT-X-BYTERANGE:50000@{}\nall.ts\n", n * 50_000);
    let text = format!("#EXTM3U\n{}#EXT-X-ENDLIST\n", String::from_iter((0..8).map(range)));
    origin.set_reply("/t/v.m3u8", Reply::ok(&Body::from_bytes(text)));

    run_admin_command(&cluster[0], &["warm", "/t/v.m3u8", "--whole"]);

    origin.take_log();
    for node in cluster.iter() {
        node.get("/t/all.ts").assert_full_body(&film);
    }
    origin.assert_request_count("/t/all.ts", 0);
}

#[test]
fn defers_warm_list_until_time_range_across_restart() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    let title = Title::new("/film", 9000).publish(&origin);
    let later = format_future_hours(6);

    let report = capture_stdout(&mut build_admin_command(
        &node,
        &["warm", &title.id(), "--between", &later],
    ));
    node.kill();
    node.start();

    assert!(report.contains(&format!("waiting for {later} UTC")), "{report}");
    assert_eq!(get_warm_lists(&node)[0]["nodes"][0]["waiting"], true);
    origin.assert_no_requests();
    run_admin_command(&node, &["warm", &title.id(), "--between", &format_future_hours(0)]);
    assert!(is_stored(&node, &title.segment(3).0) && get_warm_lists(&node).len() == 1);
}

#[test]
fn resumes_warm_list_after_crash_and_pins_objects_until_ended() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).capacity(900 * KIB).set("moves.origin_rate", 1000).start();
    let title = Title::new("/premiere", 30_000).publish(&origin);
    let last = title.segment(6).0;
    let others = Title::publish_catalog(&origin, 15, 30_000);
    let apply_eviction_pressure = || {
        for title in others.iter().cycle().take(45) {
            title.start_playback(&mut node.connect());
        }
        node.await_fills();
    };
    let list = run_admin_command(&node, &["warm", &title.id(), "--whole", "--no-wait"]);
    wait_until("warming has started", || !origin.get_exchanges(&title.segment(1).0).is_empty());
    node.kill();
    origin.assert_request_count(&last, 0);

    node.reconfigure(|setup| setup.set("moves.origin_rate", "5MB"));
    node.start();
    wait_for_warm_list(&node, 1);
    node.stop();
    node.start();
    apply_eviction_pressure();
    assert!(is_stored(&node, &last));
    origin.assert_request_count(&last, 1);

    run_admin_command(&node, &["warm", "--end", list["list"].as_str().unwrap()]);
    apply_eviction_pressure();
    assert!(!is_stored(&node, &last) && get_warm_lists(&node).is_empty());
}

#[test]
fn replicates_warm_list_and_cancellation_to_restarted_node() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &Setup::new(&origin.url()));
    let title = Title::new("/film", 9000).publish(&origin);
    cluster[1].stop();
    let stderr_text =
        capture_failure(&mut build_admin_command(&cluster[0], &["warm", &title.id(), "--no-wait"]));
    assert!(stderr_text.contains("not reached: b"), "{stderr_text}");

    cluster[1].start();
    wait_for_warm_list(&cluster[0], 2);
    assert!(is_stored(&cluster[1], &title.segment(3).0));

    cluster[1].stop();
    send_post(&cluster[0], "/admin/warm", &json!({"title": title.id(), "hold": "0s"}).to_string());
    cluster[1].start();
    wait_until("the list has ended everywhere", || {
        cluster.iter().all(|node| get_warm_lists(node).is_empty())
    });
}

#[test]
fn retains_cache_when_warm_list_exceeds_admin_log_length() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &Setup::new(&origin.url()));
    origin.serve_all_paths(2000);
    cluster[1].get("/kept.m4s").assert_status(200);
    cluster.await_fills();
    cluster[1].stop();
    let titles = Vec::from_iter((0..1100).map(|n| format!("/catalogue/{n}.m4s")));

    send_post(&cluster[0], "/admin/warm", &json!({ "titles": titles }).to_string())
        .assert_status(200);
    wait_for_warm_list(&cluster[0], 1);
    cluster[1].start();
    wait_for_warm_list(&cluster[0], 2);

    cluster[1].get("/catalogue/1099.m4s").assert_source(Source::Store);
    cluster[1].get("/kept.m4s").assert_status(200);
    origin.assert_request_count("/kept.m4s", 1);
}

#[test]
fn warms_only_opening_when_title_exceeds_capacity() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).capacity(1000 * KIB).start();
    let title = Title::new("/large", 100_000).publish(&origin);

    let output = build_admin_command(&node, &["warm", &title.id(), "--whole"]).output().unwrap();

    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stdout).contains("more capacity")
    );
    origin.assert_request_count(&title.segment(4).0, 0);
    assert!(is_stored(&node, &title.segment(3).0));
}

#[test]
fn rejects_invalid_warm_list_field_without_side_effects() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    for (fields, status, expected_text) in [
        (json!({"titles": []}), 400, "titles"),
        (json!({"titles": [7]}), 400, "titles"),
        (json!({"title": "/a.mpd", "between": "night"}), 400, "between"),
        (json!({"title": "/a.mpd", "renditions": ["lowest"]}), 400, "whole"),
        (json!({"titles": ["/a.mpd"], "hold": "91days"}), 400, "hold"),
        (json!({"end": "abc"}), 404, "no warm list"),
        (json!({"title": "/a".repeat(9000)}), 413, "16384"),
    ] {
        let response = send_post(&node, "/admin/warm", &fields.to_string());
        assert!(
            response.assert_status(status).text().contains(expected_text),
            "{}",
            response.text()
        );
    }
    assert!(get_warm_lists(&node).is_empty());
}
