//! A route's rules for keys, headers, TTLs and redirects.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    ignores_set_cookie_and_vary_when_configured,
    strips_session_id_from_cache_key,
    follows_allowlisted_redirect_and_caches_under_request_url,
    does_not_share_target_of_authenticated_redirect,
    filters_cache_key_arguments_by_ignore_and_keep_lists,
    sets_and_removes_request_and_response_headers,
    applies_per_status_ttl,
);

fn ignores_set_cookie_and_vary_when_configured(route: RequestRoute) {
    let edge = Topology::from_route_config(route, "ignore_headers = ['Set-Cookie', 'vary']");
    let body = edge.origin.add_file_with("/1.ts", 5000, |reply| {
        reply.header("Set-Cookie", "AWSALB=1").header("Vary", "User-Agent")
    });
    for player in ["a", "b", "c"] {
        let response = edge.send(&get("/1.ts").header("User-Agent", player));
        response.assert_full_body(&body).assert_header("Set-Cookie", "").assert_header("Vary", "");
    }
    edge.origin.assert_request_count("/1.ts", 1);
}

fn strips_session_id_from_cache_key(route: RequestRoute) {
    let edge = Topology::from_route_config(route, r"key.strip = '_w\d+'");
    let playlist = |id: &str| {
        let segments: String = (0..5).map(|n| format!("#EXTINF:4,\nmedia{id}_{n}.ts\n")).collect();
        Body::from_bytes(format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{segments}#EXT-X-ENDLIST\n"))
    };
    edge.origin.set_handler("*", move |request| {
        let Some(id_offset) = request.path().find("_w") else { return Reply::with_status(403) };
        match request.path().split_at(id_offset + 6) {
            (start, ".m3u8") => Reply::ok(&playlist(&start[id_offset..])),
            (_, rest) => Reply::ok(&Body::from_seed(rest, 5000)),
        }
    });
    for id in ["_w1111", "_w2222", "_w3333"] {
        edge.get(&format!("/t/chunklist{id}.m3u8")).assert_full_body(&playlist(id));
        for n in 0..5 {
            let body = Body::from_seed(&format!("_{n}.ts"), 5000);
            edge.get(&format!("/t/media{id}_{n}.ts")).assert_full_body(&body);
        }
        edge.nodes.await_fills();
    }
    let mut fetched: Vec<_> =
        edge.origin.get_log().into_iter().map(|it| it.request.target).collect();
    fetched.retain(|target| target.ends_with(".ts"));
    fetched.sort();
    assert_eq!(fetched, Vec::from_iter((0..5).map(|n| format!("/t/media_w1111_{n}.ts"))));
    let explanation = edge.get("/admin/explain?url=/t/media_w9_4.ts").text();
    assert!(explanation.contains("later_segment"), "{explanation}");
}

fn follows_allowlisted_redirect_and_caches_under_request_url(route: RequestRoute) {
    let (bucket, other) = (Origin::start(), Origin::start());
    let listed = format!("follow_redirects = ['{}/media', 'ORIGIN']", bucket.url());
    let edge = Topology::from_route_config(
        route,
        &format!("{listed}\nrequest_headers.X-Key = 'for-the-origin'"),
    );
    let redirect = |path: &str, location: String| {
        edge.origin.set_reply(path, Reply::with_status(302).header("Location", location))
    };
    let body = bucket.add_file("/media/1.ts", 5000);
    redirect("/1.ts", format!("{}/media/1.ts?X-Amz-Signature=a%2Bb", bucket.url()));
    edge.send(&get("/1.ts").range(10, 19)).assert_range(&body, 10, 19);
    for _ in 0..2 {
        edge.get("/1.ts").assert_full_body(&body).assert_header("Location", "");
    }
    let [fetch] = &bucket.take_log()[..] else { panic!("not one fetch") };
    assert_eq!(fetch.request.target, "/media/1.ts?X-Amz-Signature=a%2Bb");
    assert!(!fetch.request.headers.contains("X-Key"));

    for unlisted in
        [other.url() + "/media/2.ts", bucket.url() + "/media/../2.ts", bucket.url() + "/mediaX"]
    {
        redirect("/2.ts", unlisted);
        edge.get("/2.ts").assert_status(302);
    }
    bucket.assert_no_requests();
    other.assert_no_requests();
    redirect("/round", "/round".to_owned());
    edge.get("/round").assert_status(302);
    edge.origin.assert_request_count("/round", 6);
}

fn does_not_share_target_of_authenticated_redirect(route: RequestRoute) {
    let bucket = Origin::start();
    let edge =
        Topology::from_route_config(route, &format!("follow_redirects = ['{}']", bucket.url()));
    let body =
        bucket.add_file_with("/1.ts", 5000, |reply| reply.cache_control("public, max-age=600"));
    let location = format!("{}/1.ts", bucket.url());
    edge.origin.set_handler("/1.ts", move |request| match request.headers.contains("Cookie") {
        true => Reply::with_status(302).header("Location", &location),
        false => Reply::with_status(401),
    });
    edge.send(&get("/1.ts").header("Cookie", "member=1")).assert_full_body(&body);
    edge.nodes.await_fills();
    edge.get("/1.ts").assert_status(401);
    assert!(bucket.get_log().iter().all(|fetch| !fetch.request.headers.contains("Cookie")));
}

fn filters_cache_key_arguments_by_ignore_and_keep_lists(route: RequestRoute) {
    let format_route = |prefix, rule| {
        format!("[[origins]]\nprefix = '{prefix}'\nurl = 'ORIGIN{prefix}'\nkey.{rule}\n")
    };
    let tables = [
        format_route("/a/", "ignore = ['utm_*']"),
        format_route("/b/", "keep = ['m']"),
        format_route("/c/", "keep = []"),
    ];
    let edge = Topology::from_config(route, &tables.concat());
    edge.origin.serve_all_paths(1000);
    for directory in ["a", "b", "c"] {
        for query in ["m=1&utm_source=x", "utm_term=y&m=1", "m=1&z=1", "m=2"] {
            edge.get(&format!("/{directory}/1.ts?{query}")).assert_status(200);
        }
    }
    let fetches =
        ["a", "b", "c"].map(|directory| edge.origin.get_exchanges(&format!("/{directory}/1.ts")));
    assert_eq!(fetches.each_ref().map(Vec::len), [3, 2, 1]);
    assert_eq!(fetches[2][0].request.target, "/c/1.ts?m=1&utm_source=x");
}

fn sets_and_removes_request_and_response_headers(route: RequestRoute) {
    let edge = Topology::from_route_config(
        route,
        "send_host = 'inner.example'\n\
         request_headers = { Authorization = 'Bearer route', Cookie = false }\n\
         response_headers = { Server = false, Cache-Status = false, X-Edge = 'yes' }",
    );
    let body = edge.origin.add_file_with("/1.ts", 1000, |reply| {
        reply.without_header("Cache-Control").header("Server", "secret").header("X-Edge", "no")
    });
    let add_credentials =
        |request: Request| request.header("Authorization", "Bearer own").header("Cookie", "a=1");
    let pass_request = add_credentials(get("/1.ts").header("If-Match", body.etag()));
    for request in
        [add_credentials(get("/1.ts")), get("/1.ts"), add_credentials(get("/1.ts")), pass_request]
    {
        let response = edge.send(&request);
        response.assert_full_body(&body).assert_header("X-Edge", "yes").assert_header("Server", "");
        response.assert_header("Cache-Status", "");
    }
    edge.origin.assert_request_count("/1.ts", 2);
    for LoggedExchange { request, .. } in edge.origin.get_log() {
        let received = ["Host", "Authorization", "Cookie"].map(|name| request.headers.get(name));
        assert_eq!(received, [Some("inner.example".into()), Some("Bearer route".into()), None]);
    }
    edge.origin.stop_listening();
    edge.get("/2.ts").assert_status(502).assert_header("X-Edge", "yes");
}

fn applies_per_status_ttl(route: RequestRoute) {
    let edge = Topology::from_route_config(
        route,
        "lifetimes = { media = 0, 404 = '1h', 4xx = '1h', 302 = '500ms' }",
    );
    edge.origin.set_reply("/told.ts", Reply::with_status(404).cache_control("no-store"));
    edge.origin.set_reply("/denied.ts", Reply::with_status(403));
    edge.origin.set_reply("/gone.ts", Reply::with_status(410));
    edge.origin.add_file_with("/1.ts", 10, |reply| reply.without_header("Cache-Control"));
    for (path, fetches) in
        [("/no.ts", 1), ("/gone.ts", 1), ("/told.ts", 3), ("/denied.ts", 3), ("/1.ts", 3)]
    {
        for _ in 0..3 {
            edge.get(path);
            edge.nodes.await_fills();
        }
        edge.origin.assert_request_count(path, fetches);
    }
    edge.origin.set_reply("/moved", Reply::with_status(302).header("Location", "/a"));
    edge.get("/moved").assert_status(302);
    edge.origin.set_reply("/moved", Reply::with_status(204));
    wait_until("the cached redirect expires", || edge.get("/moved").status == 204);
}

#[test]
fn keeps_cached_objects_when_named_route_changes_servers() {
    let (first, second) = (Origin::start(), Origin::start());
    let config = |name: &str, url: String| format!("[[origins]]\n{name}\nurl = '{url}'\n");
    let node = Setup::new("").config(&config("", first.url())).start();
    let [old, new] = ["/old.ts", "/new.ts"].map(|path| first.add_file(path, 1000));
    node.get("/old.ts").assert_full_body(&old);
    assert!(node.reload_with_config(&config("name = 'films'", first.url())));
    node.get("/new.ts").assert_full_body(&new);
    node.await_fills();
    node.get("/old.ts").assert_source(Source::Store);

    let backups = format!("name = 'films'\nbackups = ['{}']", first.url());
    assert!(node.reload_with_config(&config(&backups, second.url())));
    node.get("/new.ts").assert_full_body(&new).assert_source(Source::Store);
    second.assert_no_requests();
    assert!(node.scrape_metrics().text().contains("closer_origin_up{origin=\"films\"} 1"));
    assert!(!node.scrape_metrics().text().contains("origin=\"/\""));

    assert!(!node.reload_with_config(&config("name = 'films'\nkey.strip = '('", second.url())));
    assert!(node.read_log().contains("line 3"), "{}", node.read_log());
    assert!(node.reload_with_config(&config("name = 'others'", second.url())));
    node.get("/new.ts").assert_status(404);
}
