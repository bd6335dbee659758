//! Origins that check `Referer` or another common header, and send no TTL.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    enforces_header_based_access_checks_on_hits,
    enforces_referer_check_on_hits_when_missing_referer_is_allowed,
    shares_copy_among_allowed_viewers_with_one_check_per_title,
    probes_public_title_once_and_serves_it_from_cache,
    persists_access_restriction_across_restart,
    denies_disallowed_request_collapsed_onto_allowed_fill,
    skips_probe_for_explicit_ttl,
);

const SITE: &str = "https://site.example/";

fn create_reply_without_ttl(body: &Body) -> Reply {
    Reply::ok(body).without_header("Cache-Control")
}

fn build_request_with_referer(path: &str, referer: &str) -> Request {
    get(path).header("Referer", referer)
}

/// Serves `path` with `reply` if the request's `Referer` is a page of [`SITE`].
fn serve_with_referer_check(origin: &Origin, path: &str, reply: Reply) {
    origin.set_handler(path, move |request| match request.headers.get("Referer") {
        Some(referer) if referer.starts_with(SITE) => reply.clone(),
        _ => Reply::with_status(403),
    });
}

fn list_objects(title: &Title) -> Vec<(String, Body)> {
    [title.manifest()].into_iter().chain((0..=6).map(|number| title.segment(number))).collect()
}

fn count_probes(origin: &Origin) -> usize {
    let is_probe = |request: &Request| request.headers.get("Range").as_deref() == Some("bytes=0-0");
    origin.get_log().iter().filter(|exchange| is_probe(&exchange.request)).count()
}

fn enforces_header_based_access_checks_on_hits(route: RequestRoute) {
    let edge = Topology::start(route);
    let denials = [
        Reply::with_status(403),
        Reply::with_status(404),
        Reply::with_status(302).header("Location", "/denied"),
        create_reply_without_ttl(&Body::from_seed("teaser", 9000)),
    ];
    let names = ["Referer", "Origin", "User-Agent", "X-Requested-With", "Sec-Fetch-Site"];
    for (name, denial) in names.into_iter().zip(denials.into_iter().cycle()) {
        for path in ["a.mp4", "a.m4s", "a.m3u8"].map(|file| format!("/{name}/{file}")) {
            let body = Body::from_bytes("#EXTM3U\n#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n");
            let (granted, denial) = (create_reply_without_ttl(&body), denial.clone());
            edge.origin.set_handler(&path, move |request| {
                let is_allowed = request.headers.get(name).as_deref() == Some("allowed");
                if is_allowed { granted.clone() } else { denial.clone() }
            });
            edge.send(&get(&path).header(name, "allowed")).assert_full_body(&body);
            edge.nodes.await_fills();
            for node in edge.nodes.iter() {
                for request in [get(&path), get(&path).header(name, "other")] {
                    assert!(!node.send(&request).is_full_body(&body), "{request:?} got the object");
                }
                let head = node.send(&Request::new("HEAD", &path));
                assert_ne!(head.header("ETag"), body.etag(), "HEAD {path}");
            }
            edge.send(&get(&path).header(name, "allowed")).assert_full_body(&body);
        }
    }
}

fn enforces_referer_check_on_hits_when_missing_referer_is_allowed(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_seed("film", 9000);
    let reply = create_reply_without_ttl(&body);
    edge.origin.set_handler("/a.mp4", move |request| match request.headers.get("Referer") {
        Some(referer) if !referer.starts_with(SITE) => Reply::with_status(403),
        _ => reply.clone(),
    });
    edge.send(&get("/a.mp4").header("User-Agent", "native player")).assert_full_body(&body);
    edge.nodes.await_fills();

    edge.send(&build_request_with_referer("/a.mp4", "https://other.example/")).assert_status(403);
    edge.send(&build_request_with_referer("/a.mp4", SITE))
        .assert_full_body(&body)
        .assert_source(Source::Store);
}

fn shares_copy_among_allowed_viewers_with_one_check_per_title(route: RequestRoute) {
    let edge = Topology::start(route);
    let objects = list_objects(&Title::new("/film", 50_000));
    for (path, body) in &objects {
        serve_with_referer_check(&edge.origin, path, create_reply_without_ttl(body));
    }
    let play_from_page = |page: &str| {
        for (path, body) in &objects {
            edge.send(&build_request_with_referer(path, &format!("{SITE}{page}")))
                .assert_full_body(body);
            edge.nodes.await_fills();
        }
    };
    play_from_page("first");
    edge.origin.take_log();

    play_from_page("second");

    // All origin requests are probes: one for the manifest and one for media, per serving node.
    assert_eq!(
        edge.origin.get_log().len(),
        count_probes(&edge.origin),
        "{:?}",
        edge.origin.get_log()
    );
    assert!((2..=2 * edge.nodes.len()).contains(&count_probes(&edge.origin)));
    for (path, _) in &objects {
        edge.send(&build_request_with_referer(path, "https://other.example/")).assert_status(403);
    }
}

fn probes_public_title_once_and_serves_it_from_cache(route: RequestRoute) {
    let edge = Topology::start(route);
    let title = Title::new("/film", 50_000);
    let objects = list_objects(
        &title.publish_with_hook(&edge.origin, |it| it.without_header("Cache-Control")),
    );
    for (path, body) in &objects {
        edge.send(&build_request_with_referer(path, SITE).header("User-Agent", "first"))
            .assert_full_body(body);
        edge.nodes.await_fills();
    }
    // Expect two probe requests: one for the manifest, and one for the media.
    assert_eq!(count_probes(&edge.origin), 2, "{:?}", edge.origin.get_log());

    edge.nodes.iter().for_each(Node::stop);
    edge.nodes.iter().for_each(Node::start);
    edge.nodes.await_membership();
    edge.origin.stop_listening();
    for (path, body) in &objects {
        edge.send(&build_request_with_referer(path, "https://other.example/"))
            .assert_full_body(body);
    }
}

fn persists_access_restriction_across_restart(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_seed("film", 9000);
    serve_with_referer_check(&edge.origin, "/a.mp4", create_reply_without_ttl(&body));
    edge.send(&build_request_with_referer("/a.mp4", SITE)).assert_full_body(&body);
    edge.nodes.await_fills();

    edge.nodes.iter().for_each(Node::stop);
    edge.nodes.iter().for_each(Node::start);

    edge.nodes.iter().for_each(|node| _ = node.get("/a.mp4").assert_status(403));
    edge.home()
        .send(&build_request_with_referer("/a.mp4", SITE))
        .assert_full_body(&body)
        .assert_source(Source::Store);
}

fn denies_disallowed_request_collapsed_onto_allowed_fill(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = Body::from_seed("film", 9000);
    let no_cache = Reply::ok(&body).cache_control("no-cache");
    for (path, reply) in
        [("/unstated.mp4", create_reply_without_ttl(&body)), ("/no-cache.mp4", no_cache)]
    {
        let barrier = OriginBarrier::default();
        serve_with_referer_check(&edge.origin, path, reply.blocked_by(&barrier));
        let mut allowed = edge.write_request(&build_request_with_referer(path, SITE));
        barrier.await_arrivals(1);
        let disallowed_viewers =
            [edge.write_request(&get(path)), edge.home().write_request(&get(path))];
        wait_for_stable_value(|| edge.origin.get_log().len());
        barrier.open();

        allowed.receive("GET").unwrap().assert_full_body(&body);
        for mut viewer in disallowed_viewers {
            viewer.receive("GET").unwrap().assert_status(403);
        }
    }
}

fn skips_probe_for_explicit_ttl(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/a.mp4", 9000);
    for referer in [SITE, "https://other.example/"] {
        edge.send(&build_request_with_referer("/a.mp4", referer)).assert_full_body(&body);
        edge.nodes.await_fills();
    }
    edge.origin.assert_request_count("/a.mp4", 1);
}
