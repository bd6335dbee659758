//! Routes that verify signed tokens. `tests/external/tokens.rs` uses tokens from other programs.

use std::fs;

use crate::fast_path::FAST_RESPONSES_METRIC;
use crate::harness::*;
use crate::topology::{DOMINANT_CAPACITY_BYTES, RequestRoute, Topology};

both_ways!(
    validates_token_for_every_request_type,
    propagates_token_to_segments_without_leaking_it,
    scopes_url_token_to_manifest_references,
    propagates_token_by_cookie,
    propagates_token_through_same_host_redirect,
    rejects_alternate_encodings_of_protected_path,
);

/// Returns one request of each type for the cached object at `target`.
pub fn build_request_variants(target: &str, body: &Body) -> [Request; 8] {
    let get = || get(target);
    [
        get(),
        get().range(0, 9),
        Request::new("HEAD", target),
        get().header("If-None-Match", body.etag()),
        get().header("If-Match", body.etag()),
        get().header("Cache-Control", "only-if-cached"),
        get().header("Connection", "close"),
        get().header("CMCD-Request", "nor=\"2.m4s\""),
    ]
}

fn parse_playlist_urls(response: &Response) -> Vec<String> {
    let text = response.assert_status(200).text();
    text.lines().filter(|line| !line.starts_with('#')).map(str::to_owned).collect()
}

fn publish_playlists(origin: &Origin) {
    origin.serve_all_paths(1000);
    let publish_playlist = |path: &str, lines: &str| {
        origin.set_reply(path, Reply::ok(&Body::from_bytes(format!("#EXTM3U\n{lines}"))))
    };
    publish_playlist("/t/main.m3u8", "#EXT-X-STREAM-INF:BANDWIDTH=2000\nhd.m3u8\n");
    let segments =
        "#EXTINF:4,\n1.ts\n#EXTINF:4,\n/t/2.ts?v=1\n#EXTINF:4,\nhttp://ads.example/3.ts\n";
    publish_playlist("/t/hd.m3u8", &format!("#EXT-X-TARGETDURATION:4\n{segments}#EXT-X-ENDLIST\n"));
}

fn validates_token_for_every_request_type(route: RequestRoute) {
    let signer = TokenSigner::new(1);
    let edge = Topology::from_route_config(
        route,
        &format!("name = 'films'\n{}", signer.to_auth_config("jwt")),
    );
    let body = edge.origin.add_file("/1.m4s", 1000);
    let stale =
        edge.origin.add_file_with("/old.m4s", 1000, |reply| reply.cache_control("max-age=0"));
    let valid_token = signer.sign_jwt("a");
    edge.get(&format!("/old.m4s?token={valid_token}")).assert_full_body(&stale);
    wait_until("a hit takes the fast path", || {
        edge.get(&format!("/1.m4s?token={valid_token}")).assert_full_body(&body);
        edge.get_metric(FAST_RESPONSES_METRIC) > 0.0
    });
    edge.send(&get("/1.m4s").header("Cookie", format!("token={}", signer.sign_jwt("b"))))
        .assert_full_body(&body);
    edge.send(&get("/1.m4s").header("Authorization", format!("Bearer {valid_token}")))
        .assert_full_body(&body);
    edge.origin.assert_request_count("/1.m4s", 1);

    edge.origin.take_log();
    let invalid_tokens = [
        TokenSigner::new(2).sign_jwt("a"),
        signer.sign_jwt_until("a", 1),
        valid_token[..valid_token.len() - 43].to_owned(),
        "a".repeat(7000),
    ];
    let queries = invalid_tokens
        .iter()
        .map(|token| (format!("?token={token}"), 403))
        .chain([(String::new(), 401)]);
    for (query, status) in queries {
        for request in build_request_variants(&format!("/1.m4s{query}"), &body) {
            edge.send(&request).assert_status(status);
        }
        edge.send(&Request::new("DELETE", &format!("/1.m4s{query}"))).assert_status(status);
    }
    edge.origin.assert_no_requests();
    assert_eq!(
        edge.get_metric(r#"closer_auth_refusals_total{cause="expired",origin="films"}"#),
        9.0
    );

    let preflight =
        Request::new("OPTIONS", "/1.m4s").header("Access-Control-Request-Method", "GET");
    assert_eq!(edge.send(&preflight).assert_status(200).body, b"");
    edge.origin.stop_listening();
    edge.get("/old.m4s").assert_status(401);
    edge.get(&format!("/old.m4s?token={valid_token}")).assert_full_body(&stale);
}

fn propagates_token_to_segments_without_leaking_it(route: RequestRoute) {
    let signer = TokenSigner::new(1);
    let config = format!(
        "access_log = 'access.log'\nlog_level = 'debug'\n[[origins]]\nurl = 'ORIGIN'\n{}",
        signer.to_auth_config("jwt")
    );
    let edge = Topology::from_config(route, &config);
    publish_playlists(&edge.origin);
    let tokens = ["a", "b", "c"].map(|viewer| signer.sign_jwt(viewer));
    for token in &tokens {
        let main = edge.get(&format!("/t/main.m3u8?token={token}"));
        main.assert_header("Cache-Control", "no-store");
        let segments =
            parse_playlist_urls(&edge.get(&format!("/t/{}", parse_playlist_urls(&main)[0])));
        let expected = [
            format!("1.ts?token={token}"),
            format!("/t/2.ts?v=1&token={token}"),
            "http://ads.example/3.ts".into(),
        ];
        assert_eq!(segments, expected);
        edge.get(&format!("/t/{}", segments[0]))
            .assert_full_body(&Body::from_seed("/t/1.ts", 1000));
        edge.get(&segments[1]).assert_full_body(&Body::from_seed("/t/2.ts", 1000));
        edge.nodes.await_fills();
    }
    ["main.m3u8", "hd.m3u8", "1.ts", "2.ts"]
        .iter()
        .for_each(|it| edge.origin.assert_request_count(&format!("/t/{it}"), 1));

    edge.nodes.replan();
    let mut written = format!("{:?}{}", edge.origin.get_log(), edge.get("/admin/placement").text());
    for node in edge.nodes.iter() {
        node.stop();
        for file in node
            .list_stored_files()
            .into_iter()
            .chain([node.file_path("log"), node.file_path("access.log")])
        {
            written += &String::from_utf8_lossy(&fs::read(file).unwrap());
        }
    }
    assert!(written.contains("GET /t/2.ts?v=1 HTTP/1.1"));
    assert!(tokens.iter().all(|token| !written.contains(token.rsplit('.').next().unwrap())));
}

fn scopes_url_token_to_manifest_references(route: RequestRoute) {
    let signer = TokenSigner::new(1);
    let edge = Topology::from_route_config(route, &signer.to_auth_config("akamai"));
    publish_playlists(&edge.origin);
    let link = signer.sign_url("/t/main.m3u8");
    let playlist = &parse_playlist_urls(&edge.get(&format!("/t/main.m3u8?{link}")))[0];
    let segment = &parse_playlist_urls(&edge.home().get(&format!("/t/{playlist}")))[0];
    edge.get(&format!("/t/{segment}&CMCD=su")).assert_full_body(&Body::from_seed("/t/1.ts", 1000));

    edge.get(&format!("/t/1.ts?{link}")).assert_status(403);
    edge.get(&format!("/t/9{segment}")).assert_status(403);
    edge.get(&format!("/u/{segment}")).assert_status(403);
}

#[test]
fn accepts_session_token_after_restart_without_cluster_secret() {
    let signer = TokenSigner::new(1);
    for is_protected_at_start in [true, false] {
        let origin = Origin::start();
        publish_playlists(&origin);
        let public_route = format!("[[origins]]\nurl = '{}'\n", origin.url());
        let auth = signer.to_auth_config("akamai");
        let start_node = |auth: &str| Setup::new("").config(&public_route).config(auth).start();
        let node = start_node(if is_protected_at_start { &auth } else { "" });
        if !is_protected_at_start {
            assert!(node.reload_with_config(&format!("{public_route}{auth}")));
            node.reconfigure(|setup| setup.config(&auth));
        }
        let playlist = node.get(&format!("/t/hd.m3u8?{}", signer.sign_url("/t/hd.m3u8")));
        let segment = format!("/t/{}", parse_playlist_urls(&playlist)[0]);

        node.kill();
        node.start();

        node.get(&segment).assert_full_body(&Body::from_seed("/t/1.ts", 1000));
        node.get("/t/1.ts").assert_status(401);
        start_node(&auth).get(&segment).assert_status(403);
    }
}

fn propagates_token_by_cookie(route: RequestRoute) {
    let signer = TokenSigner::new(1);
    let edge = Topology::from_route_config(
        route,
        &format!("{}auth.carry = 'cookie'", signer.to_auth_config("akamai")),
    );
    let title = Title::new("/t", 5000)
        .publish_with_hook(&edge.origin, |reply| reply.without_header("Cache-Control"));
    for _ in 0..2 {
        let manifest = edge.get(&format!("{}?{}", title.id(), signer.sign_acl("/t/*")));
        let cookie = manifest.assert_full_body(&title.manifest().1).header("Set-Cookie");
        let (cookie, attributes) = cookie.split_once("; ").unwrap();
        assert!(attributes.starts_with("Path=/t/; HttpOnly; Expires="), "{attributes}");
        let (path, body) = title.segment(5);
        edge.send(&get(&path).header("Cookie", cookie)).assert_full_body(&body);
        edge.send(&get("/u/1.m4s").header("Cookie", cookie)).assert_status(403);
        edge.nodes.await_fills();
    }
    edge.origin.assert_request_count("/t/5.m4s", 1);
    assert!(edge.origin.get_log().iter().all(|it| !it.request.headers.contains("Cookie")));
}

fn propagates_token_through_same_host_redirect(route: RequestRoute) {
    let signer = TokenSigner::new(1);
    let edge = Topology::from_route_config(route, &signer.to_auth_config("jwt"));
    edge.origin.set_reply(
        "/in",
        Reply::with_status(301).header("Location", "/t/a.mpd").cache_control("max-age=60"),
    );
    edge.origin
        .set_reply("/out", Reply::with_status(302).header("Location", "http://ads.example/"));
    // Under HTTPS, a browser parses this `Location` as a host.
    edge.origin.set_reply("/bare", Reply::with_status(302).header("Location", "http:ads.example/"));
    for token in [signer.sign_jwt("a"), signer.sign_jwt("b"), signer.sign_jwt("c")] {
        edge.get(&format!("/in?token={token}"))
            .assert_header("Location", &format!("/t/a.mpd?token={token}"));
        edge.get(&format!("/out?token={token}")).assert_header("Location", "http://ads.example/");
        assert!(!edge.get(&format!("/bare?token={token}")).header("Location").contains(&token));
        edge.nodes.await_fills();
    }
}

fn rejects_alternate_encodings_of_protected_path(route: RequestRoute) {
    let signer = TokenSigner::new(1);
    let protected_route = format!(
        "[[origins]]\nprefix = '/paid/'\nurl = 'ORIGIN/paid'\n{}",
        signer.to_auth_config("jwt")
    );
    let edge = Topology::from_config(route, &format!("origin = 'ORIGIN'\n{protected_route}"));
    edge.origin.serve_all_paths(10);
    for path in
        ["//paid/1.ts", "/%70aid/1.ts", "/PAID/1.ts", "/paid%2f1.ts", "/paid;a/1.ts", "/paid\\1.ts"]
    {
        edge.get(path).assert_status(400);
    }
    edge.get("/free/../paid/1.ts").assert_status(401);
    edge.origin.assert_no_requests();
    edge.get("/paid").assert_status(200);
    edge.get("/paidless/1.ts").assert_status(200);
}

#[test]
fn rotates_keys_on_reload_and_keeps_cached_objects() {
    let (origin, old, new) = (Origin::start(), TokenSigner::new(1), TokenSigner::new(2));
    let config = |signers: &[&TokenSigner]| {
        let files: Vec<_> = signers.iter().map(|signer| signer.key_path()).collect();
        format!(
            "[[origins]]\nurl = '{}'\nauth = {{scheme = 'jwt', key_file = {files:?}}}",
            origin.url()
        )
    };
    let node = Setup::new("").config(&config(&[&old])).start();
    origin.add_file("/1.ts", 1000);
    let get_statuses = || {
        [&old, &new].map(|signer| node.get(&format!("/1.ts?token={}", signer.sign_jwt("a"))).status)
    };
    assert_eq!(get_statuses(), [200, 403]);
    assert!(node.reload_with_config(&config(&[&old, &new])));
    assert_eq!(get_statuses(), [200, 200]);
    assert!(node.reload_with_config(&config(&[&new])));
    assert_eq!(get_statuses(), [403, 200]);
    fs::remove_file(new.key_path()).unwrap();
    assert!(!node.reload_with_config(&config(&[&new])));
    assert_eq!(get_statuses(), [403, 200]);
    origin.assert_request_count("/1.ts", 1);
}

#[test]
fn does_not_serve_protected_object_to_sibling_with_public_route() {
    let (origin, signer) = (Origin::start(), TokenSigner::new(1));
    let protected_route =
        format!("[[origins]]\nurl = '{}'\n{}", origin.url(), signer.to_auth_config("jwt"));
    let home = Setup::new("").config(&protected_route).capacity(DOMINANT_CAPACITY_BYTES);
    let nodes = Cluster::from_setups(vec![Setup::new(&origin.url()), home]);
    let body = origin.add_file("/1.ts", 1000);
    nodes[1].get(&format!("/1.ts?token={}", signer.sign_jwt("a"))).assert_full_body(&body);
    nodes.await_fills();
    origin.set_reply("/1.ts", Reply::with_status(403));
    nodes[0].get("/1.ts").assert_status(403);
}

#[test]
fn validates_tokens_over_tls_and_http2() {
    let (origin, signer, authority) =
        (Origin::start(), TokenSigner::new(1), CertificateAuthority::new("viewers"));
    let route = format!(
        "origins = [{{url = '{}', auth = {{scheme = 'jwt', key_file = {:?}}}}}]",
        origin.url(),
        signer.key_path()
    );
    let (node, body) = (
        authority.start_node(Setup::new("").config(&route), Port::reserve()),
        origin.add_file("/1.ts", 1000),
    );
    for protocol in ["h2", "http/1.1"] {
        let send_request = |token: &str| {
            authority.send(&node, &[protocol], &get(&format!("/1.ts?token={token}"))).1
        };
        send_request(&signer.sign_jwt("a")).assert_full_body(&body);
        send_request(&TokenSigner::new(2).sign_jwt("a")).assert_status(403);
    }
}
