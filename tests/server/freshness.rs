//! TTLs, revalidation and invalidation.

use std::time::{Duration, Instant};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    caches_only_media_when_freshness_headers_are_absent,
    updates_stale_object_headers_from_304,
    replaces_stale_object_modified_at_origin,
    preserves_age_of_copied_object,
    serves_conditional_and_head_requests_from_store,
    serves_stale_while_revalidating_in_background,
    prefers_cdn_cache_control_over_cache_control,
    honors_only_if_cached_and_ignores_request_no_cache,
    caches_404_only_with_explicit_ttl,
);

/// Sets `max-age=60` and `Age: 61`, so that `reply` is stale on arrival and no test has to wait.
pub fn make_reply_stale(reply: Reply, directives: &str) -> Reply {
    reply.cache_control(&format!("max-age=60{directives}")).header("Age", 61)
}

fn caches_only_media_when_freshness_headers_are_absent(route: RequestRoute) {
    let edge = Topology::start(route);
    let cases = [
        ("/a.m4s", "application/octet-stream", 1),
        ("/a.ts", "text/plain", 1),
        ("/segment", "video/mp4", 1),
        ("/account", "application/json", 2),
        ("/page.html", "text/html", 2),
    ];
    for (path, content_type, expected_fetch_count) in cases {
        let strip_cache_headers = |reply: Reply| {
            reply
                .without_header("Cache-Control")
                .without_header("ETag")
                .header("Content-Type", content_type)
        };
        let body = edge.origin.add_file_with(path, 9000, strip_cache_headers);
        edge.get(path).assert_full_body(&body);
        edge.get(path).assert_full_body(&body);
        edge.origin.assert_request_count(path, expected_fetch_count);
    }
}

#[test]
fn applies_configured_default_ttls() {
    let edge =
        Topology::start_with(RequestRoute::OneNode, |setup| setup.set("lifetimes.media", "0s"));
    let title = Title::new("/film", 100)
        .publish_with_hook(&edge.origin, |reply| reply.without_header("Cache-Control"));
    edge.origin.add_file_with("/a.m4s", 100, |reply| reply.without_header("Cache-Control"));
    for (path, expected_fetch_count) in [(title.id().as_str(), 1), ("/a.m4s", 2)] {
        edge.get(path).assert_status(200);
        edge.get(path).assert_status(200);
        edge.origin.assert_request_count(path, expected_fetch_count);
    }
}

fn updates_stale_object_headers_from_304(route: RequestRoute) {
    let edge = Topology::start(route);
    for (path, size) in [("/small.bin", 9000), ("/large.bin", 3 * MIB)] {
        let body = edge.origin.add_file_with(path, size, |reply| {
            make_reply_stale(reply, "").header("Content-Type", "video/old")
        });
        edge.get(path).assert_full_body(&body);
        edge.origin.set_reply(path, Reply::ok(&body).header("Content-Type", "video/new"));
        edge.origin.take_log();

        for _revalidated_then_fresh in 0..2 {
            edge.get(path).assert_full_body(&body).assert_header("Content-Type", "video/new");
        }

        edge.origin.assert_request_count(path, 1);
        assert_eq!(edge.origin.get_log()[0].status, 304);
    }
}

fn replaces_stale_object_modified_at_origin(route: RequestRoute) {
    let edge = Topology::start(route);
    let old = edge.origin.add_file_with("/a.bin", 2 * MIB, |reply| make_reply_stale(reply, ""));
    edge.get("/a.bin").assert_full_body(&old);
    let new = Body::from_seed("new", 2 * MIB);
    edge.origin.set_reply("/a.bin", Reply::ok(&new));

    edge.send(&get("/a.bin").range(0, 99)).assert_range(&new, 0, 99);
    edge.get("/a.bin").assert_full_body(&new);
}

fn preserves_age_of_copied_object(route: RequestRoute) {
    let edge = Topology::start(route);
    let old = edge.origin.add_file_with("/a.m4s", 9000, |reply| reply.cache_control("max-age=4"));
    let requested_at = Instant::now();
    edge.home().get("/a.m4s").assert_full_body(&old);
    let fetched_at = Instant::now();
    let new = Body::from_seed("new", 9000);
    edge.origin.set_reply("/a.m4s", Reply::ok(&new));

    sleep_until(fetched_at + Duration::from_secs(3));
    let copy = edge.get("/a.m4s");
    // On a loaded machine `max-age=4` may have elapsed, and then the new version is correct.
    if requested_at.elapsed() < Duration::from_secs(4) {
        copy.assert_full_body(&old).assert_header("Age", "3");
    }

    sleep_until(fetched_at + Duration::from_secs(4));
    edge.get("/a.m4s").assert_full_body(&new);
    let hit = edge.get("/a.m4s");
    assert!(hit.source() != Source::Origin && hit.headers.contains("Age"), "{hit:?}");
}

fn serves_conditional_and_head_requests_from_store(route: RequestRoute) {
    const LAST_MODIFIED: &str = "Mon, 01 Jan 2024 00:00:00 GMT";
    let edge = Topology::start(route);
    let body = edge
        .origin
        .add_file_with("/a.m4s", 9000, |reply| reply.header("Last-Modified", LAST_MODIFIED));
    let send_with_header = |name, value: &str| edge.send(&get("/a.m4s").header(name, value));

    send_with_header("If-None-Match", &body.etag()).assert_status(304);
    edge.get("/a.m4s").assert_full_body(&body);
    edge.origin.take_log();

    send_with_header("If-None-Match", &format!("\"x\", W/{}", body.etag()))
        .assert_status(304)
        .assert_header("ETag", &body.etag());
    send_with_header("If-None-Match", "\"x\"").assert_full_body(&body);
    send_with_header("If-Modified-Since", LAST_MODIFIED).assert_status(304);
    send_with_header("If-Modified-Since", "Sun, 31 Dec 2023 00:00:00 GMT").assert_full_body(&body);
    let mut viewer = edge.connect();
    viewer
        .send(&Request::new("HEAD", "/a.m4s"))
        .unwrap()
        .assert_status(200)
        .assert_header("Content-Length", "9000");
    viewer.send(&get("/a.m4s")).unwrap().assert_full_body(&body);
    edge.origin.assert_no_requests();
}

fn serves_stale_while_revalidating_in_background(route: RequestRoute) {
    let edge = Topology::start(route);
    let old = edge.origin.add_file_with("/a.m4s", 9000, |reply| {
        make_reply_stale(reply, ", stale-while-revalidate=600")
    });
    edge.get("/a.m4s").assert_full_body(&old);
    let (new, head_barrier) = (Body::from_seed("new", 9000), OriginBarrier::default());
    edge.origin.set_reply("/a.m4s", Reply::ok(&new).blocked_by(&head_barrier));

    for _ in 0..3 {
        edge.get("/a.m4s").assert_full_body(&old);
    }

    head_barrier.await_arrivals(1);
    assert_eq!(wait_for_stable_value(|| head_barrier.arrival_count()), 1);
    head_barrier.open();
    wait_until("the new version is served", || edge.get("/a.m4s").is_full_body(&new));
}

fn prefers_cdn_cache_control_over_cache_control(route: RequestRoute) {
    let edge = Topology::start(route);
    for (path, browser_directive, cdn_directive, expected_fetch_count) in
        [("/a", "no-store", "max-age=60", 1), ("/b", "max-age=60", "no-store", 2)]
    {
        let body = edge.origin.add_file_with(path, 100, |reply| {
            reply.cache_control(browser_directive).header("CDN-Cache-Control", cdn_directive)
        });
        for _ in 0..2 {
            edge.get(path)
                .assert_full_body(&body)
                .assert_header("Cache-Control", browser_directive);
        }
        edge.origin.assert_request_count(path, expected_fetch_count);
    }
}

fn honors_only_if_cached_and_ignores_request_no_cache(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/a.m4s", 9000);
    let send_with_directive =
        |directive| edge.send(&get("/a.m4s").header("Cache-Control", directive));

    send_with_directive("only-if-cached").assert_status(504);
    edge.origin.assert_no_requests();
    edge.get("/a.m4s").assert_full_body(&body);
    edge.nodes.await_fills();

    for directive in ["only-if-cached", "no-cache", "max-age=0"] {
        send_with_directive(directive).assert_full_body(&body);
    }
    edge.origin.assert_request_count("/a.m4s", 1);
}

fn caches_404_only_with_explicit_ttl(route: RequestRoute) {
    let edge = Topology::start(route);
    let missing = Reply::with_status(404).header("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT");
    edge.origin.set_reply("/live/7.m4s", missing.clone().header("Content-Type", "video/mp4"));
    edge.origin.set_reply("/live/8.m4s", missing.cache_control("max-age=60"));
    edge.get("/live/7.m4s").assert_status(404);
    edge.get("/live/8.m4s").assert_status(404);

    let segment = edge.origin.add_file("/live/7.m4s", 9000);
    edge.origin.add_file("/live/8.m4s", 9000);

    edge.get("/live/7.m4s").assert_full_body(&segment);
    edge.get("/live/8.m4s").assert_status(404);
}

#[test]
fn invalidates_all_nodes_after_successful_unsafe_request() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    for (index, method) in ["POST", "PUT", "DELETE", "PATCH"].into_iter().enumerate() {
        let path = format!("/{method}.m4s");
        let old = origin.add_file(&path, 9000);
        for node in cluster.iter() {
            node.get(&path).assert_full_body(&old);
        }
        origin.set_reply(&path, Reply::with_status(403));
        cluster[index % 3].send(&Request::new(method, &path)).assert_status(403);
        cluster[index % 3].get(&path).assert_full_body(&old);

        let new = Body::from_seed("new", 9000);
        origin.set_reply(&path, Reply::ok(&new));
        cluster[index % 3].send(&Request::new(method, &path)).assert_status(200);

        cluster[index % 3].get(&path).assert_full_body(&new);
        for node in cluster.iter() {
            wait_until("the old version is gone", || node.get(&path).is_full_body(&new));
        }
    }
}

#[test]
fn revalidates_planned_opening_in_background() {
    let edge = Topology::start(RequestRoute::OneNode);
    let title = Title::new("/film", 9000)
        .publish_with_hook(&edge.origin, |reply| reply.cache_control("max-age=2"));
    title.start_playback(&mut edge.connect());
    let fetched_at = Instant::now();
    title.clone().publish(&edge.origin);
    edge.nodes.replan();

    sleep_until(fetched_at + Duration::from_secs(2));
    edge.nodes.replan();
    for (path, _) in title.opening_objects().iter().chain([&title.manifest()]) {
        wait_until("the object is revalidated in the background", || {
            edge.origin.get_exchanges(path).iter().any(|exchange| exchange.status == 304)
        });
    }
    wait_for_stable_value(|| edge.origin.get_log().len());
    edge.await_fills();

    edge.origin.take_log();
    assert_eq!(title.start_playback(&mut edge.connect()), Source::Store);
    edge.origin.assert_no_requests();
}
