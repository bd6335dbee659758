//! Origins that protect video with a cookie or a custom header, and send no TTL.

use std::path::PathBuf;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    denies_authenticated_content_to_anonymous_viewer,
    does_not_share_authenticated_body_when_anonymous_body_differs,
    shares_public_content_across_different_cookies,
    serves_first_viewer_without_waiting_for_probe,
    denies_anonymous_request_collapsed_onto_authenticated_fill,
    detects_new_access_restriction_on_authenticated_revalidation,
    denies_authenticated_prefetch_content_to_anonymous_viewer,
    skips_probe_for_explicitly_cacheable_response,
);

type ReplyModifier = fn(Reply) -> Reply;

const LOGIN_HEADERS: [(&str, &str); 2] = [("Cookie", "session=member"), ("X-Emby-Token", "member")];

fn build_reply_without_ttl(body: &Body) -> Reply {
    Reply::ok(body).without_header("Cache-Control")
}

fn build_authenticated_request(path: &str) -> Request {
    get(path).header("Cookie", "session=member")
}

fn is_authenticated(request: &Request) -> bool {
    LOGIN_HEADERS.iter().any(|(name, value)| request.headers.get(name).as_deref() == Some(value))
}

fn publish_protected_object(
    origin: &Origin,
    path: &str,
    authenticated_reply: Reply,
    anonymous_reply: Reply,
) {
    origin.set_handler(path, move |request| {
        if is_authenticated(request) {
            authenticated_reply.clone()
        } else {
            anonymous_reply.clone()
        }
    });
}

fn denies_authenticated_content_to_anonymous_viewer(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_bytes("#EXTM3U\n#for members only\n".repeat(200));
    let last_modified = "Wed, 01 Jan 2020 00:00:00 GMT";
    for (index, (name, value)) in LOGIN_HEADERS.into_iter().enumerate() {
        for path in ["a.m4s", "a.m3u8", "untyped", "a.key"].map(|file| format!("/{index}/{file}")) {
            let reply = build_reply_without_ttl(&body).header("Last-Modified", last_modified);
            publish_protected_object(&edge.origin, &path, reply, Reply::with_status(401));
            for _attempt in 0..2 {
                edge.send(&get(&path).header(name, value)).assert_full_body(&body);
                edge.send(&get(&path).header(name, value).range(5, 9)).assert_range(&body, 5, 9);
                edge.nodes.await_fills();
                for node in edge.nodes.iter() {
                    node.get(&path).assert_status(401);
                    node.send(&get(&path).header(name, "guess").range(5, 9)).assert_status(401);
                    node.send(&Request::new("HEAD", &path)).assert_status(401);
                }
            }
        }
    }
    edge.nodes.replan();
    for node in edge.nodes.iter() {
        assert_eq!(
            disk::find_files_containing(&node.data_dir(), b"members only"),
            [] as [PathBuf; 0]
        );
    }
}

fn does_not_share_authenticated_body_when_anonymous_body_differs(route: RequestRoute) {
    let edge = Topology::start(route);
    let build_playlist =
        |name: &str| Body::from_bytes(format!("#EXTM3U\n{}#{name}\n", "#filler\n".repeat(200)));
    let build_media = |name| Body::from_seed(name, 9000);
    for (path, has_etag, full, preview) in [
        ("/tagged.m4s", true, build_media("full"), build_media("teaser")),
        ("/untagged.m4s", false, build_media("full"), build_media("teaser")),
        ("/untagged.m3u8", false, build_playlist("alice"), build_playlist("guest")),
    ] {
        let build_reply = |body| {
            if has_etag {
                build_reply_without_ttl(body)
            } else {
                build_reply_without_ttl(body).without_header("ETag")
            }
        };
        publish_protected_object(&edge.origin, path, build_reply(&full), build_reply(&preview));
        edge.send(&build_authenticated_request(path)).assert_full_body(&full);
        edge.nodes.await_fills();
        edge.get(path).assert_full_body(&preview);
    }
}

fn shares_public_content_across_different_cookies(route: RequestRoute) {
    let edge = Topology::start(route);
    let cases: [(&str, ReplyModifier, u64); 2] = [
        ("/tagged.m4s", |reply| reply, 1),
        ("/untagged.m4s", |reply| reply.without_header("ETag"), 512),
    ];
    for (path, modify_reply, probe_bytes) in cases {
        let body = Body::from_seed(path, 200_000);
        edge.origin.set_reply(path, modify_reply(build_reply_without_ttl(&body)));
        for viewer in 0..5 {
            let node = if viewer < 4 { &*edge } else { edge.home() };
            node.send(&get(path).header("Cookie", format!("_ga={viewer}"))).assert_full_body(&body);
        }
        edge.get(path).assert_full_body(&body);
        let max_bytes = body.size() + probe_bytes * edge.nodes.len() as u64;
        assert!(
            edge.origin.count_bytes_sent(path) <= max_bytes,
            "{:?}",
            edge.origin.get_exchanges(path)
        );
    }
}

fn serves_first_viewer_without_waiting_for_probe(route: RequestRoute) {
    let (edge, probe) = (Topology::start(route), OriginBarrier::default());
    let body = Body::from_seed("film", 9 * MIB);
    publish_protected_object(
        &edge.origin,
        "/a.m4s",
        build_reply_without_ttl(&body),
        build_reply_without_ttl(&body).blocked_by(&probe),
    );

    edge.send(&build_authenticated_request("/a.m4s")).assert_full_body(&body);
    edge.send(&build_authenticated_request("/a.m4s").range(0, 99)).assert_range(&body, 0, 99);

    probe.await_arrivals(1);
    probe.open();
    edge.nodes.await_fills();
    edge.origin.take_log();
    edge.get("/a.m4s").assert_full_body(&body);
    edge.origin.assert_no_requests();
}

fn denies_anonymous_request_collapsed_onto_authenticated_fill(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_seed("film", 9000);
    for (path, reply) in [
        ("/unstated.m4s", build_reply_without_ttl(&body)),
        ("/checked-each-time.m4s", Reply::ok(&body).cache_control("no-cache")),
    ] {
        let head = OriginBarrier::default();
        publish_protected_object(
            &edge.origin,
            path,
            reply.blocked_by(&head),
            Reply::with_status(401),
        );
        let mut first = edge.write_request(&build_authenticated_request(path));
        head.await_arrivals(1);
        let anonymous_viewers =
            [edge.write_request(&get(path)), edge.home().write_request(&get(path))];
        wait_for_stable_value(|| edge.origin.get_log().len());
        head.open();

        first.receive("GET").unwrap().assert_full_body(&body);
        for mut anonymous_viewer in anonymous_viewers {
            anonymous_viewer.receive("GET").unwrap().assert_status(401);
        }
    }
}

fn detects_new_access_restriction_on_authenticated_revalidation(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("lifetimes.media", "1s"));
    let body =
        edge.origin.add_file_with("/a.m4s", 9000, |reply| reply.without_header("Cache-Control"));
    edge.get("/a.m4s").assert_full_body(&body);
    publish_protected_object(
        &edge.origin,
        "/a.m4s",
        build_reply_without_ttl(&body),
        Reply::with_status(401),
    );

    wait_until("an authenticated request has revalidated the object", || {
        edge.send(&build_authenticated_request("/a.m4s")).assert_full_body(&body);
        edge.origin.get_log().iter().any(|exchange| exchange.status == 304)
    });

    edge.get("/a.m4s").assert_status(401);
    edge.nodes.await_fills();
    edge.origin.stop_listening();
    edge.get("/a.m4s").assert_gateway_error();
}

fn denies_authenticated_prefetch_content_to_anonymous_viewer(route: RequestRoute) {
    let edge = Topology::start(route);
    let title = Title::new("/film", 50_000).publish(&edge.origin);
    // Prefetch stops once the anonymous probe returns 401, so `probes` blocks that response.
    let probes = OriginBarrier::default();
    for (path, body) in title.opening_objects() {
        publish_protected_object(
            &edge.origin,
            &path,
            build_reply_without_ttl(&body),
            Reply::with_status(401).blocked_by(&probes),
        );
    }
    edge.send(&build_authenticated_request(&title.id())).assert_status(200);
    edge.nodes.await_fills();
    edge.send(&build_authenticated_request(&title.segment(0).0)).assert_status(200);
    wait_until("a segment is prefetched", || edge.origin.count_bytes_sent(&title.segment(1).0) > 0);
    probes.open();
    edge.nodes.replan();

    for (path, body) in title.opening_objects() {
        edge.get(&path).assert_status(401);
        edge.send(&build_authenticated_request(&path)).assert_full_body(&body);
    }
}

fn skips_probe_for_explicitly_cacheable_response(route: RequestRoute) {
    let edge = Topology::start(route);
    for (path, control) in [("/stated.m4s", "max-age=60"), ("/public.m4s", "public")] {
        let body = edge.origin.add_file_with(path, 9000, |reply| reply.cache_control(control));
        edge.send(&build_authenticated_request(path)).assert_full_body(&body);
        edge.get(path).assert_full_body(&body);
        edge.origin.assert_request_count(path, 1);
    }
}
