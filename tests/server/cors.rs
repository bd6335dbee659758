//! CORS for players on other sites.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    sends_allow_origin_header_per_request_origin,
    sends_allow_origin_header_per_collapsed_request,
    adds_cors_headers_to_entry_filled_without_origin_header,
    caches_cors_headers_per_site_across_unrelated_purge,
    refetches_cors_headers_after_purge,
    overrides_origin_cors_headers_with_configured_policy,
    serves_preflight_from_configured_policy,
);

const ALLOW_ORIGIN_HEADER: &str = "Access-Control-Allow-Origin";
const FIRST_SITE: &str = "https://one.example";
const SECOND_SITE: &str = "https://two.example";
const UNKNOWN_SITE: &str = "https://stranger.example";

fn build_cors_request(site: &str, path: &str) -> Request {
    get(path).header("Origin", site)
}

/// Reflects a known `Origin`. Like many object stores, sends `Vary` only if `Origin` is present.
fn publish_with_cors_reflection(origin: &Origin, path: &str, reply: Reply) {
    origin.set_handler(path, move |request| match request.headers.get("Origin") {
        Some(site) if site == UNKNOWN_SITE => reply.clone().header("Vary", "Origin"),
        Some(site) => reply.clone().header(ALLOW_ORIGIN_HEADER, site).header("Vary", "Origin"),
        None => reply.clone(),
    });
}

fn sends_allow_origin_header_per_request_origin(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_seed("segment", 200_000);
    publish_with_cors_reflection(&edge.origin, "/a.m4s", Reply::ok(&body));

    for _cold_then_warm in 0..2 {
        edge.origin.take_log();
        for (site, allowed) in
            [(FIRST_SITE, FIRST_SITE), (SECOND_SITE, SECOND_SITE), (UNKNOWN_SITE, "")]
        {
            let response = edge.send(&build_cors_request(site, "/a.m4s"));
            response.assert_full_body(&body).assert_header(ALLOW_ORIGIN_HEADER, allowed);
            assert!(response.header("Vary").to_lowercase().contains("origin"), "{response:?}");
        }
        edge.get("/a.m4s").assert_full_body(&body).assert_header(ALLOW_ORIGIN_HEADER, "");
    }
    edge.origin.assert_no_requests();
}

fn sends_allow_origin_header_per_collapsed_request(route: RequestRoute) {
    let edge = Topology::start(route);
    let (body, head_barrier) = (Body::from_seed("segment", 9000), OriginBarrier::default());
    publish_with_cors_reflection(
        &edge.origin,
        "/a.m4s",
        Reply::ok(&body).blocked_by(&head_barrier),
    );
    let first = edge.write_request(&build_cors_request(FIRST_SITE, "/a.m4s"));
    head_barrier.await_arrivals(1);
    let [second, third] = [SECOND_SITE, UNKNOWN_SITE]
        .map(|site| edge.write_request(&build_cors_request(site, "/a.m4s")));
    wait_for_stable_value(|| head_barrier.arrival_count());
    head_barrier.open();

    for (mut viewer, allowed) in [(first, FIRST_SITE), (second, SECOND_SITE), (third, "")] {
        viewer
            .receive("GET")
            .unwrap()
            .assert_full_body(&body)
            .assert_header(ALLOW_ORIGIN_HEADER, allowed);
    }
}

fn adds_cors_headers_to_entry_filled_without_origin_header(route: RequestRoute) {
    let edge = Topology::start(route);
    let title = Title::new("/film", 100_000).publish(&edge.origin);
    for (path, body) in title.opening_objects() {
        publish_with_cors_reflection(&edge.origin, &path, Reply::ok(&body));
    }
    edge.get(&title.id()).assert_status(200);
    edge.nodes.await_fills();
    edge.get(&title.segment(0).0).assert_status(200);
    let (last, _) = title.segment(3);
    wait_until("the opening is prefetched", || edge.origin.count_bytes_sent(&last) == 100_000);

    for (path, body) in title.opening_objects() {
        edge.send(&build_cors_request(FIRST_SITE, &path))
            .assert_full_body(&body)
            .assert_header(ALLOW_ORIGIN_HEADER, FIRST_SITE);
        assert!(edge.origin.count_bytes_sent(&path) <= body.size() + 1, "{path} was fetched again");
    }
}

fn purge_path(edge: &Topology, path: &str) {
    edge.send(&Request::new("POST", &format!("/admin/purge?url={path}"))).assert_status(200);
}

fn caches_cors_headers_per_site_across_unrelated_purge(route: RequestRoute) {
    let edge = Topology::start(route);
    let (body, barrier) = (Body::from_seed("segment", 9000), OriginBarrier::default());
    publish_with_cors_reflection(&edge.origin, "/a.m4s", Reply::ok(&body));
    edge.origin.add_file("/other.m4s", 9000);
    for path in ["/a.m4s", "/other.m4s"] {
        edge.get(path).assert_status(200);
    }
    edge.nodes.await_fills();
    publish_with_cors_reflection(&edge.origin, "/a.m4s", Reply::ok(&body).blocked_by(&barrier));
    edge.origin.take_log();

    let viewers: Vec<_> =
        (0..30).map(|_| edge.write_request(&build_cors_request(FIRST_SITE, "/a.m4s"))).collect();
    barrier.await_arrivals(1);
    wait_for_stable_value(|| barrier.arrival_count());
    barrier.open();
    for mut viewer in viewers {
        viewer
            .receive("GET")
            .unwrap()
            .assert_full_body(&body)
            .assert_header(ALLOW_ORIGIN_HEADER, FIRST_SITE);
    }
    edge.origin.assert_request_count("/a.m4s", 1);

    purge_path(&edge, "/other.m4s");
    publish_with_cors_reflection(
        &edge.origin,
        "/a.m4s",
        Reply::ok(&body).blocked_by(&OriginBarrier::default()),
    );
    for _ in 0..3 {
        edge.send(&build_cors_request(FIRST_SITE, "/a.m4s"))
            .assert_full_body(&body)
            .assert_header(ALLOW_ORIGIN_HEADER, FIRST_SITE);
    }
    edge.origin.assert_request_count("/a.m4s", 1);
}

fn refetches_cors_headers_after_purge(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_seed("segment", 9000);
    publish_with_cors_reflection(&edge.origin, "/a.m4s", Reply::ok(&body));
    edge.get("/a.m4s").assert_full_body(&body);
    edge.send(&build_cors_request(FIRST_SITE, "/a.m4s"))
        .assert_header(ALLOW_ORIGIN_HEADER, FIRST_SITE);

    edge.origin.set_reply("/a.m4s", Reply::ok(&body));
    purge_path(&edge, "/a.m4s");

    edge.get("/a.m4s").assert_full_body(&body);
    edge.send(&build_cors_request(FIRST_SITE, "/a.m4s"))
        .assert_full_body(&body)
        .assert_header(ALLOW_ORIGIN_HEADER, "");
}

fn overrides_origin_cors_headers_with_configured_policy(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| {
        setup.set("cors.allow_origins", FIRST_SITE).set("cors.allow_credentials", true)
    });
    let body =
        edge.origin.add_file_with("/a.m4s", 9000, |reply| reply.header(ALLOW_ORIGIN_HEADER, "*"));

    for _cold_then_warm in 0..2 {
        let allowed = edge.send(&build_cors_request(FIRST_SITE, "/a.m4s").range(0, 9));
        allowed.assert_range(&body, 0, 9).assert_header(ALLOW_ORIGIN_HEADER, FIRST_SITE);
        allowed.assert_header("Access-Control-Allow-Credentials", "true");
        let exposed = allowed.header("Access-Control-Expose-Headers").to_lowercase();
        assert!(exposed.contains("content-range"), "{allowed:?}");
        let disallowed = edge.send(&build_cors_request(SECOND_SITE, "/a.m4s"));
        disallowed.assert_full_body(&body).assert_header(ALLOW_ORIGIN_HEADER, "");
        assert!(disallowed.header("Vary").to_lowercase().contains("origin"), "{disallowed:?}");
    }
    edge.origin.assert_request_count("/a.m4s", 1);
    // A player can distinguish a 404 from a network error only if errors have CORS headers too.
    edge.send(&build_cors_request(FIRST_SITE, "/missing.m4s"))
        .assert_status(404)
        .assert_header(ALLOW_ORIGIN_HEADER, FIRST_SITE);
    edge.origin.stop_listening();
    edge.send(&build_cors_request(FIRST_SITE, "/b.m4s"))
        .assert_header(ALLOW_ORIGIN_HEADER, FIRST_SITE)
        .assert_gateway_error();
}

fn serves_preflight_from_configured_policy(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("cors.allow_origins", "*"));
    let preflight = Request::new("OPTIONS", "/a.m4s")
        .header("Origin", FIRST_SITE)
        .header("Access-Control-Request-Method", "GET")
        .header("Access-Control-Request-Headers", "cmcd-request,range");

    let response = edge.send(&preflight);

    response.assert_status(204).assert_header(ALLOW_ORIGIN_HEADER, "*");
    let allowed = response.header("Access-Control-Allow-Headers").to_lowercase();
    assert!(
        allowed == "*" || (allowed.contains("cmcd-request") && allowed.contains("range")),
        "{response:?}"
    );
    edge.origin.assert_no_requests();
}
