//! Prefetching of segments before a player requests them.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    prefetches_opening_in_parallel_after_init_request,
    prefetches_cmcd_v1_and_v2_hints_from_header_and_query,
    applies_range_only_hint_to_requested_object,
    propagates_ignored_query_token_to_prefetch,
);

fn request_manifest_and_init(edge: &Topology, title: &Title, query: &str) {
    edge.get(&format!("{}{query}", title.id())).assert_status(200);
    edge.nodes.await_fills();
    assert_eq!(edge.get_metric("closer_manifests_total{result=read}"), 1.0);
    edge.get(&format!("{}{query}", title.segment(0).0)).assert_status(200);
}

fn build_hinted_request(next: &str) -> Request {
    get("/film/1.m4s").header("CMCD-Request", format!("nor=\"{next}\""))
}

fn prefetches_opening_in_parallel_after_init_request(route: RequestRoute) {
    let edge = Topology::start(route);
    let (title, head_barrier) =
        (Title::new("/film", 50_000).publish(&edge.origin), OriginBarrier::default());
    // Do not block the first segment: it is prefetched alone, to get the full link bandwidth.
    for (path, body) in &title.opening_objects()[2..] {
        edge.origin.set_reply(path, Reply::ok(body).blocked_by(&head_barrier));
    }

    request_manifest_and_init(&edge, &title, "");

    head_barrier.await_arrivals(2);
    head_barrier.open();
    edge.await_metric("closer_bytes_total{purpose=prefetch}", 150_000);
    assert_eq!(edge.nodes.sum_metric("closer_views_total"), 0.0);
    assert_eq!(edge.get_metric("closer_prefetch_bytes_total"), 0.0);

    title.fetch_opening(&mut edge.connect());
    title.fetch_opening(&mut edge.connect());
    edge.await_metric("closer_prefetch_bytes_total{outcome=used}", 150_000);
    assert_eq!(edge.origin.get_log().len(), 5, "the manifest and the opening, once each");
}

fn prefetches_cmcd_v1_and_v2_hints_from_header_and_query(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.serve_all_paths(200_000);
    let build_v2_request =
        |list: &str| get("/film/1.m4s").header("CMCD-Request", list).header("CMCD-Session", "v=2");
    let cases = [
        (get("/film/1.m4s?CMCD=nor%3D%22..%252Ffilm%252F2.m4s%22"), vec!["/film/2.m4s"]),
        (build_hinted_request("3.m4s"), vec!["/film/3.m4s"]),
        (build_v2_request(r#"nor=("4.m4s" "5.m4s")"#), vec!["/film/4.m4s", "/film/5.m4s"]),
    ];
    for (request, paths) in cases {
        edge.send(&request).assert_status(200);
        for path in paths {
            wait_until("the hint is followed", || edge.origin.count_bytes_sent(path) == 200_000);
            edge.get(path).assert_full_body(&Body::from_seed(path, 200_000));
            edge.origin.assert_request_count(path, 1);
        }
    }

    edge.origin.add_file("/film/100.m4s", 100 * MIB);
    edge.send(&build_v2_request(r#"nor=("100.m4s";r="50000000-50099999")"#)).assert_status(200);
    wait_until("the range is fetched", || edge.origin.count_bytes_sent("/film/100.m4s") >= 100_000);
    assert!(wait_for_stable_value(|| edge.origin.count_bytes_sent("/film/100.m4s")) < MIB);
}

fn applies_range_only_hint_to_requested_object(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/film.mp4", 20 * MIB);
    let (first, last) = (8 * MIB, 8 * MIB + 99_999);
    let hint = format!("nrr=\"{first}-{last}\"");
    edge.send(&get("/film.mp4").range(0, 999).header("CMCD-Request", hint)).assert_status(206);

    let is_hinted = |exchange: &LoggedExchange| {
        exchange.byte_range.start > 0 && exchange.byte_range.contains(&first)
    };
    wait_until("the hint is followed", || edge.origin.get_log().iter().any(is_hinted));
    edge.nodes.await_fills();
    edge.origin.take_log();
    edge.send(&get("/film.mp4").range(first, last)).assert_range(&body, first, last);
    assert!(!edge.origin.get_log().iter().any(is_hinted));
}

fn propagates_ignored_query_token_to_prefetch(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("query.ignore", "token"));
    let title = Title::new("/film", 9000).publish(&edge.origin);

    request_manifest_and_init(&edge, &title, "?token=abc");

    wait_until("the opening is prefetched", || edge.origin.get_log().len() == 5);
    assert!(
        edge.origin
            .get_log()
            .iter()
            .all(|exchange| exchange.request.target.ends_with("?token=abc"))
    );
}

#[test]
fn limits_prefetch_concurrency_and_size() {
    let edge =
        Topology::start_with(RequestRoute::OneNode, |setup| setup.set("prefetch.concurrency", 4));
    let head_barrier = OriginBarrier::default();
    edge.origin.add_file("/film/1.m4s", 100);
    edge.origin.add_file("/film/2.m4s", 1 << 40);
    edge.send(&build_hinted_request("2.m4s")).assert_status(200);
    wait_until("the hint is followed", || edge.origin.count_bytes_sent("/film/2.m4s") > 0);
    assert!(wait_for_stable_value(|| edge.origin.count_bytes_sent("/film/2.m4s")) < 64 * MIB);

    edge.origin.set_reply("*", Reply::ok(&Body::from_seed("any", 100)).blocked_by(&head_barrier));
    for index in 0..50 {
        edge.send(&build_hinted_request(&format!("{}.m4s", 10 + index))).assert_status(200);
    }
    head_barrier.await_arrivals(4);
    assert_eq!(wait_for_stable_value(|| head_barrier.arrival_count()), 4);
}

#[test]
fn skips_prefetch_when_disabled() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.set("prefetch.enabled", false).set("prefetch.cmcd", false)
    });
    request_manifest_and_init(&edge, &Title::new("/film", 9000).publish(&edge.origin), "");
    edge.send(&build_hinted_request("5.m4s")).assert_status(200);
    assert_eq!(wait_for_stable_value(|| edge.origin.get_log().len()), 3);
}

#[test]
fn exports_cmcd_startup_delay_once_per_cluster() {
    let edge = Topology::start(RequestRoute::Sibling);
    edge.origin.serve_all_paths(100);
    edge.get("/a.m4s?CMCD=msd%3D250%2Cv%3D2").assert_status(200);
    edge.send(&get("/b.m4s").header("CMCD-Session", "msd=1500,v=2")).assert_status(200);
    edge.send(&get("/c.m4s").header("CMCD-Session", "msd=\"soon\",v=2")).assert_status(200);

    assert_eq!(edge.nodes.sum_metric("closer_player_startup_delay_seconds_count"), 2.0);
    assert_eq!(edge.nodes.sum_metric("closer_player_startup_delay_seconds_sum"), 1.75);
}
