//! Per-title origin traffic, cache coverage and stalls.

use serde_json::{Value, json};

use crate::harness::*;
use crate::{build_admin_command, parse_json, restart_node, run_admin_command, send_post};

fn list_titles(node: &Node, query: &str) -> Value {
    parse_json(&node.get(&format!("/admin/titles?{query}")))
}

fn extract_column(result: &Value, field: &str) -> Value {
    result["titles"].as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

/// Plays the first `segments` segments of `title` as a new viewer. Returns the bytes received.
fn play_title(node: &Node, title: &Title, segments: u64) -> u64 {
    let player = format!("player {}", fastrand::u64(..));
    let parts = [title.manifest()].into_iter().chain((0..=segments).map(|n| title.segment(n)));
    let fetch = |(path, body): (String, Body)| {
        node.send(&get(&path).header("User-Agent", &player)).assert_full_body(&body).body.len()
            as u64
    };
    parts.map(fetch).sum()
}

#[test]
fn title_byte_counts_match_origin_log_across_restarts() {
    let origin = Origin::start();
    // The titles exceed the capacity, so segments are routed to their home nodes and refetched.
    let cluster = Cluster::start(3, &Setup::new(&origin.url()).capacity(MIB).set("memory", 0));
    let titles = Vec::from_iter((1..=5).map(|n| {
        Title::new(&format!("/title-{n}"), 20_000 * n).with_segment_count(12).publish(&origin)
    }));
    let (mut starts, mut delivered) = ([0; 5], [0; 5]);
    for round in 0..3 {
        for (index, title) in ZipfSampler::new(5, round).take(10).enumerate() {
            delivered[title] +=
                play_title(&cluster[index % 3], &titles[title], 4 + index as u64 % 9);
            starts[title] += 1;
        }
        cluster.replan();
        restart_node(&cluster, round as usize);

        let expected = (0..5).filter(|title| starts[*title] > 0).map(|index| {
            let fetched = origin.count_bytes_sent_under(&format!("/title-{}/", index + 1));
            (fetched, titles[index].id(), starts[index], delivered[index])
        });
        let get_actual_and_expected = || {
            let mut expected = Vec::from_iter(expected.clone());
            expected.sort_by(|a, b| b.cmp(a));
            let result = run_admin_command(&cluster[1], &["titles"]);
            let row = |index: usize| {
                ["origin_bytes", "title", "starts", "delivered_bytes"]
                    .map(|it| result["titles"][index][it].clone())
            };
            let rows = json!(Vec::from_iter(
                (0..result["total_titles"].as_u64().unwrap() as usize).map(row)
            ));
            (rows, json!(expected))
        };
        // The restart triggers a new placement plan, whose moves may still be in progress.
        poll_for_value(WAIT_TIMEOUT, || {
            Some(get_actual_and_expected()).filter(|(rows, expected)| rows == expected)
        });
        let (rows, expected) = get_actual_and_expected();
        assert_eq!(rows, expected, "round {round}");
    }
}

#[test]
fn counts_one_start_for_session_that_begins_before_reindex() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    let title = Title::new("/film", 1000).publish(&origin);
    play_title(&node, &title, 3);
    node.await_fills();
    node.stop();
    node.start();

    // This viewer fetched the manifest before the restart, so this request triggers the reindex.
    node.get(&title.segment(1).0);
    node.await_metric(r#"closer_manifests_total{result="read"}"#, 1);
    wait_until("the index is back", || list_titles(&node, "")["titles"][0]["stored_share"] != 0.0);
    node.get(&title.segment(2).0);
    assert_eq!(extract_column(&list_titles(&node, ""), "starts"), json!([2]));
}

#[test]
fn attributes_segments_requested_before_manifest_to_title() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    let title = Title::new("/film", 10_000).publish(&origin);
    for number in 0..=6 {
        cluster[number % 3].get(&title.segment(number as u64).0).assert_status(200);
    }
    assert_eq!(list_titles(&cluster[0], "")["total_titles"], 7);

    cluster[1].get(&title.id()).assert_status(200);
    wait_until("all nodes know the title", || list_titles(&cluster[0], "")["total_titles"] == 1);
    let result = list_titles(&cluster[2], "");
    assert_eq!(extract_column(&result, "title"), json!([title.id()]));
    assert_eq!(
        extract_column(&result, "origin_bytes"),
        json!([origin.count_bytes_sent_under("/film/")])
    );
}

#[test]
fn sorts_paginates_and_filters_titles_by_cluster_totals() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    // The title with the most playback starts cluster-wide ranks first on no single node.
    for (path, size, request_count) in [
        ("/everywhere.mp4", 1000, [3, 3, 3]),
        ("/Am%C3%A9lie.mp4", 2000, [4, 0, 0]),
        ("/b.mp4", 3000, [0, 5, 0]),
        ("/c.mp4", 4000, [0, 0, 6]),
    ] {
        origin.add_file(path, size);
        for (node, count) in cluster.iter().zip(request_count) {
            (0..count).for_each(|_| drop(node.get(path)));
        }
    }
    assert_eq!(
        extract_column(&list_titles(&cluster[0], "sort=starts"), "starts"),
        json!([9, 6, 5, 4])
    );
    assert_eq!(
        extract_column(&list_titles(&cluster[1], ""), "origin_bytes"),
        json!([4000, 3000, 2000, 1000])
    );
    let page = list_titles(&cluster[2], "sort=delivered_bytes&offset=1&limit=2");
    assert_eq!(extract_column(&page, "title"), json!(["/b.mp4", "/everywhere.mp4"]));
    assert_eq!((&page["total_titles"], &page["unreached"]), (&json!(4), &json!([])));
    assert_eq!(
        extract_column(&run_admin_command(&cluster[1], &["titles", "--match", "amé"]), "starts"),
        json!([4])
    );

    let text = capture_stdout(&mut build_admin_command(
        &cluster[0],
        &["titles", "--sort", "starts", "--limit", "1"],
    ));
    let row = Vec::from_iter(text.lines().nth(1).unwrap().split_whitespace()).join(" ");
    assert_eq!(row, "1.0 kB 9.0 kB 9 100% 0 - /everywhere.mp4");
    assert!(text.contains("1 to 1 of 4"), "{text}");
    for (query, cause) in
        [("sort=size", "origin_bytes"), ("limit=-1", "limit"), ("srot=starts", "srot")]
    {
        let response = cluster[0].get(&format!("/admin/titles?{query}"));
        assert!(response.assert_status(400).text().contains(cause));
    }

    cluster[2].kill();
    assert_eq!(list_titles(&cluster[0], "")["unreached"], json!(["c"]));
}

/// Starts a cluster that fetches only what viewers request.
fn start_cluster_without_prefetch(origin: &Origin) -> Cluster {
    Cluster::start(3, &Setup::new(&origin.url()).set("prefetch.enabled", false))
}

#[test]
fn explain_reports_title_cache_coverage_and_viewer_retention() {
    let origin = Origin::start();
    let cluster = start_cluster_without_prefetch(&origin);
    let title = Title::new("/film", 10_000).with_segment_count(40).publish(&origin);
    for (node, segments) in [(0, 20), (1, 10), (2, 10), (1, 10)] {
        play_title(&cluster[node], &title, segments);
    }
    cluster.replan();
    let fetched = (1..=40).filter(|n| origin.count_bytes_sent(&title.segment(*n).0) > 0).count();
    assert_eq!(fetched, 20);

    for is_restarted in [false, true] {
        let request_count = origin.get_log().len();
        let result = run_admin_command(&cluster[2], &["explain", &title.segment(15).0]);
        let bar = &result["stored"]["renditions"][0];
        assert_eq!((&bar["label"], &bar["share"]), (&json!("video, 20 kbit/s"), &json!(0.5)));
        assert_eq!(bar["columns"], json!([[1.0; 20], [0.0; 20]].concat()));
        let reach = [[1.0; 10], [0.25; 10], [0.0; 10], [0.0; 10]].concat();
        assert_eq!(result["viewers"]["reach"], json!(reach));
        assert_eq!(list_titles(&cluster[0], "")["titles"][0]["stored_share"], 0.5);
        let text = capture_stdout(&mut build_admin_command(&cluster[1], &["explain", &title.id()]));
        let expected_bar = format!("{}{}", "█".repeat(20), "·".repeat(20));
        assert!(
            text.contains("50% of the title is stored") && text.contains(&expected_bar),
            "{text}"
        );
        assert_eq!(origin.get_log().len(), request_count);

        for node in cluster.iter().filter(|_| is_restarted) {
            let get_coverage = |n: u64| {
                let copies = &parse_json(
                    &node.get(&format!("/admin/explain?url={}", title.segment(n).0)),
                )["copies"];
                f64::from(u8::from(copies[node.name()].is_object()))
            };
            assert_eq!(
                bar["nodes"][node.name()]["columns"],
                json!(Vec::from_iter((1..=40).map(get_coverage)))
            );
        }
        // Restart all nodes concurrently, so that no node retains the segment index.
        if !is_restarted {
            run_in_parallel(3, |node| cluster[node].stop());
            run_in_parallel(3, |node| cluster[node].start());
            cluster.await_membership();
            cluster.replan();
        }
    }
}

#[test]
fn excludes_404_and_304_segments_from_viewer_retention() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).set("prefetch.enabled", false).start();
    let title = Title::new("/film", 1000).with_segment_count(40).publish(&origin);
    origin.set_reply(&title.segment(5).0, Reply::with_status(404));
    play_title(&node, &title, 4);
    node.await_fills();
    for _ in 0..3 {
        node.get(&title.segment(5).0).assert_status(404);
        node.send(&get(&title.segment(2).0).header("If-None-Match", "*")).assert_status(304);
    }
    let reach = &run_admin_command(&node, &["explain", &title.id()])["viewers"]["reach"];
    assert_eq!(*reach, json!([&[1.0; 4][..], &[0.0; 36]].concat()));
}

#[test]
fn reports_cache_coverage_of_partially_cached_file() {
    let origin = Origin::start();
    let cluster = start_cluster_without_prefetch(&origin);
    let film = origin.add_file("/film.bin", 3 * MIB);
    for node in cluster.iter() {
        node.send(&get("/film.bin").range(0, MIB - 1)).assert_range(&film, 0, MIB - 1);
    }
    cluster.await_fills();

    let fetched = origin.count_bytes_sent("/film.bin") as f64 / (3 * MIB) as f64;
    let share = list_titles(&cluster[0], "")["titles"][0]["stored_share"].as_f64().unwrap();
    assert!((share / fetched - 1.0).abs() < 0.02 && share < 0.34, "{share} for {fetched}");
    let text = capture_stdout(&mut build_admin_command(&cluster[1], &["explain", "/film.bin"]));
    assert!(text.contains("33% of the title is stored") && !text.contains("Stored on"), "{text}");
}

#[test]
fn labels_hls_renditions_and_groups_them_by_multivariant_playlist() {
    let origin = Origin::start();
    let cluster = start_cluster_without_prefetch(&origin);
    let publish =
        |path: &str, text: String| origin.set_reply(path, Reply::ok(&Body::from_bytes(text)));
    publish(
        "/h/main.m3u8",
        "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"en\",URI=\"sound.m3u8\"\n\
         #EXT-X-STREAM-INF:BANDWIDTH=3000000,RESOLUTION=1280x720,AUDIO=\"a\"\nhigh.m3u8\n\
         #EXT-X-STREAM-INF:BANDWIDTH=872000,RESOLUTION=640x360,AUDIO=\"a\"\nlow.m3u8\n"
            .into(),
    );
    for name in ["sound", "high", "low"] {
        let segments = (1..=8).map(|n| format!("#EXTINF:4,\n{name}-{n}.ts\n"));
        publish(
            &format!("/h/{name}.m3u8"),
            format!("#EXTM3U\n{}#EXT-X-ENDLIST\n", String::from_iter(segments)),
        );
        (1..=8).for_each(|n| drop(origin.add_file(&format!("/h/{name}-{n}.ts"), 5000)));
    }
    for (node, name, segments) in [(0, "high", 4), (1, "sound", 8)] {
        let playlists = ["main", name].map(|name| format!("/h/{name}.m3u8"));
        for path in playlists.into_iter().chain((1..=segments).map(|n| format!("/h/{name}-{n}.ts")))
        {
            cluster[node].get(&path).assert_status(200);
            cluster.await_fills();
        }
    }

    let stored = &run_admin_command(&cluster[2], &["explain", "/h/main.m3u8"])["stored"];
    let bars = stored["renditions"]
        .as_array()
        .unwrap()
        .iter()
        .map(|bar| json!([bar["label"], bar["share"]]));
    let expected =
        json!([["audio", 1.0], ["1280×720, 3 Mbit/s", 0.5], ["640×360, 872 kbit/s", 0.0]]);
    assert_eq!(Value::from_iter(bars), expected);
    // The playlist that was never requested is weighted by its bitrate.
    assert_eq!(stored["share"], (128.0 + 1500.0) / 4000.0);
    let result = list_titles(&cluster[2], "");
    assert_eq!(extract_column(&result, "title"), json!(["/h/main.m3u8"]));
    assert_eq!(
        extract_column(&result, "origin_bytes"),
        json!([origin.count_bytes_sent_under("/h/")])
    );
}

#[test]
fn counts_cmcd_stalls_and_bitrates_once_per_title_on_hits_and_misses() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    let [smooth, stalling] =
        ["/smooth", "/rough"].map(|name| Title::new(name, 1000).publish(&origin));
    for node in cluster.iter().chain(cluster.iter()) {
        play_title(node, &smooth, 3);
        play_title(node, &stalling, 3);
        let build_request =
            |title: &Title, n, object| get(&title.segment(n).0).header("CMCD-Object", object);
        node.send(&build_request(&smooth, 4, "br=3000,ot=v").header("CMCD-Status", "rtp=900"));
        node.send(&build_request(&smooth, 5, "br=128,ot=a"));
        node.send(&build_request(&stalling, 5, "br=1000,ot=v").header("CMCD-Status", "bs,rtp=900"));
        node.get(&format!("{}?CMCD=bl%3D0%2Cbr%3D500%2Cbs", stalling.segment(6).0));
    }
    assert_eq!(cluster.sum_metric("closer_player_stalls_total"), 12.0);
    let bytes = cluster.sum_metric("closer_player_bitrate_bytes_per_second_sum");
    assert_eq!(
        8.0 * bytes / cluster.sum_metric("closer_player_bitrate_bytes_per_second_count"),
        1.5e6
    );

    restart_node(&cluster, 1);
    let result = run_admin_command(&cluster[1], &["titles", "--sort", "stalls"]);
    assert_eq!(extract_column(&result, "title"), json!([stalling.id(), smooth.id()]));
    assert_eq!(extract_column(&result, "stalls"), json!([12, 0]));
    assert_eq!(extract_column(&result, "mean_bits_per_second"), json!([750_000, 3_000_000]));
}

#[test]
fn redacts_unconfigured_token_from_titles_and_history() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    origin.add_file("/a.mp4", 1000);
    for viewer in 0..3 {
        node.get(&format!("/a.mp4?v=2&token=s3cr3t{viewer}")).assert_status(200);
    }
    send_post(&node, "/admin/purge", r#"{"url": "/a.mp4?v=2&token=s3cr3t0"}"#).assert_status(200);

    let result = list_titles(&node, "");
    assert_eq!(
        (extract_column(&result, "title"), extract_column(&result, "origin_bytes")),
        (json!(["/a.mp4?v=2"]), json!([3000]))
    );
    let history = node.get("/admin/history").text();
    assert!(
        history.contains("/a.mp4?v=2&token=hidden") && !history.contains("s3cr3t"),
        "{history}"
    );
}
