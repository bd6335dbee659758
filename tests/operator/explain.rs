//! `closer explain`, and the search, summary and HTML page of `/admin/placement`.

use serde_json::{Value, json};

use crate::harness::*;
use crate::{build_admin_command, parse_json, run_admin_command};

#[test]
fn explains_each_url_kind_on_any_node_without_origin_requests() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &Setup::new(&origin.url()));
    let title = Title::new("/film", 9000).publish(&origin);
    origin.add_file("/a%20b.jpg", 1000);
    origin.add_file_with("/account", 1000, |reply| reply.cache_control("private"));
    origin.set_reply("/bad.mpd", Reply::ok(&Body::from_bytes("<MPD><Period>")));
    title.start_playback(&mut cluster[0].connect());
    for path in ["/film/6.m4s", "/a%20b.jpg", "/account", "/bad.mpd"] {
        cluster[0].get(path).assert_status(200);
    }
    cluster.replan();
    origin.take_log();
    let views = cluster.sum_metric("closer_views_total");

    for node in cluster.iter() {
        for (url, kind, units) in [
            ("/film/manifest.mpd", "title", 1),
            ("/film/manifest.mpd#video", "title", 1),
            (&format!("{}/film/2.m4s", origin.url()), "opening", 1),
            ("/film/6.m4s", "later_segment", 0),
            ("/a b.jpg", "lone", 1),
            ("/account", "not_cacheable", 0),
            ("/never.mp4", "unknown", 0),
        ] {
            let explanation = run_admin_command(node, &["explain", url]);
            assert_eq!(explanation["kind"], kind, "{explanation}");
            assert_eq!(explanation["units"].as_array().unwrap().len(), units, "{explanation}");
        }
    }
    assert_eq!(
        run_admin_command(&cluster[0], &["explain", "/bad.mpd"])["kind"],
        "unreadable_manifest"
    );
    assert_eq!(run_admin_command(&cluster[1], &["explain", "/film/6.m4s"])["title"], title.id());
    let text = capture_stdout(&mut build_admin_command(&cluster[1], &["explain", &title.id()]));
    assert!(text.contains("#video") && text.contains("caches it on every node"), "{text}");
    origin.assert_no_requests();
    assert_eq!(cluster.sum_metric("closer_views_total"), views);
}

#[test]
fn reports_placement_reason_before_and_after_planning() {
    let origin = Origin::start();
    let cluster = Cluster::start(1, &Setup::new(&origin.url()).capacity(200 * KIB));
    let [popular, unpopular, oversized] = [("/hit", 30_000), ("/flop", 30_000), ("/huge", 100_000)]
        .map(|(name, bytes)| Title::new(name, bytes).publish(&origin));
    let reason = |title: &Title| {
        run_admin_command(&cluster[0], &["explain", &title.id()])["units"][0]["reason"].clone()
    };
    for title in [&unpopular, &oversized, &popular, &popular, &popular, &popular, &popular] {
        title.start_playback(&mut cluster[0].connect());
    }
    assert_eq!(reason(&popular), "admitted");
    cluster.replan();
    assert_eq!(
        [&popular, &unpopular, &oversized].map(reason),
        ["planned", "outranked", "too_large"]
    );
}

#[test]
fn summary_aggregates_nodes_and_search_filters_list() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &Setup::new(&origin.url()));
    for (index, path) in ["/Red/one.jpg", "/red/two.jpg", "/blue/one.jpg"].iter().enumerate() {
        origin.add_file(path, 1000);
        (0..4 - index).for_each(|view| drop(cluster[view % 2].get(path)));
    }
    cluster.replan();
    let placement = |query: &str| parse_json(&cluster[1].get(&format!("/admin/placement?{query}")));

    let traffic = placement("summary=true")["summary"]["traffic"].clone();
    assert_eq!(
        (&traffic["delivered_bytes"], &traffic["origin_bytes"]),
        (&json!(9000), &json!(3000))
    );
    assert_eq!(traffic["starts"]["origin"], 3);
    for (query, total, first) in [
        ("q=RED&offset=1", 2, json!("/red/two.jpg")),
        ("q=one+blue", 1, json!("/blue/one.jpg")),
        ("band=all&node=a&q=two", 1, json!("/red/two.jpg")),
        ("band=none", 0, Value::Null),
        ("node=z", 0, Value::Null),
    ] {
        let found = placement(query);
        assert_eq!(
            (&found["total_units"], &found["units"][0]["id"]),
            (&json!(total), &first),
            "{query}"
        );
    }
}

#[test]
fn rejects_invalid_query_with_parameter_name() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    for (target, field) in [
        ("placement?limit=-1", "limit"),
        ("placement?band=most", "band"),
        ("placement?summary=perhaps", "summary"),
        (&format!("placement?q={}", "a".repeat(3000)), "q"),
        ("explain", "url"),
        ("explain?url=film", "url"),
        (&format!("explain?url=/{}", "a".repeat(9000)), "url"),
    ] {
        let text = node.get(&format!("/admin/{target}")).assert_status(400).text();
        assert!(text.starts_with(&format!(r#"{{"error":"{field} "#)), "{text}");
    }
}

#[test]
fn serves_html_when_accept_header_prefers_it() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    let send_request = |accept: &str| node.send(&get("/admin/placement").header("Accept", accept));
    for accept in ["*/*", "application/json, text/html", "text/html;q=0.5, */*", "nonsense"] {
        send_request(accept).assert_header("Content-Type", "application/json");
    }
    let policies = ["text/html,application/xml;q=0.9,*/*;q=0.8", "TEXT/*"].map(|accept| {
        let page = send_request(accept);
        page.assert_header("Content-Type", "text/html; charset=utf-8")
            .assert_header("Vary", "Accept");
        page.header("Content-Security-Policy")
    });
    assert!(policies[0].starts_with("default-src 'none'") && !policies[0].contains("unsafe"));
    assert_ne!(policies[0], policies[1], "a nonce is used once");
}
