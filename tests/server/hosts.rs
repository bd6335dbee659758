//! Routing and caching by the `Host` header (virtual hosts).

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    isolates_cache_entries_by_host,
    places_warms_and_purges_titles_per_host,
    includes_forwarded_host_in_cache_key,
);

const HOSTS_CONFIG: &str = "[[origins]]\nhost = 'a.example'\nurl = 'ORIGIN/a'\n\
                     [[origins]]\nhost = '*.example'\nurl = 'ORIGIN/b'\n";

fn build_host_request(host: &str, target: &str) -> Request {
    get(target).header("Host", host)
}

fn send_admin_request(node: &Node, action: &str, field: &str, value: &str) -> Response {
    let fields = serde_json::json!({ field: value }).to_string();
    node.send(&Request::new("POST", &format!("/admin/{action}")).with_body(fields))
}

fn isolates_cache_entries_by_host(route: RequestRoute) {
    let edge = Topology::from_config(route, HOSTS_CONFIG);
    let [a, b] = ["/a/1.ts", "/b/1.ts"].map(|path| edge.origin.add_file(path, 1000));
    let mut viewer = edge.connect();
    for _ in 0..3 {
        for (host, body) in
            [("a.example", &a), ("b.example", &b), ("A.Example.:81", &a), ("c.d.example", &b)]
        {
            viewer.send(&build_host_request(host, "/1.ts")).unwrap().assert_full_body(body);
        }
        viewer.send(&build_host_request("example", "/1.ts")).unwrap().assert_status(404);
    }
    edge.send(&build_host_request("b.example", "http://a.example/1.ts")).assert_full_body(&a);
    assert_eq!(edge.origin.get_log().len(), 2);
}

fn places_warms_and_purges_titles_per_host(route: RequestRoute) {
    let edge = Topology::from_config(route, HOSTS_CONFIG);
    let [a, b] =
        ["/a/t", "/b/t"].map(|directory| Title::new(directory, 5000).publish(&edge.origin));
    let fetch_source = |host: &str, title: &Title, number: u64| {
        edge.nodes.await_fills();
        let response = edge.send(&build_host_request(host, &format!("/t/{number}.m4s")));
        response.assert_full_body(&title.segment(number).1).source()
    };
    let ambiguous_response = send_admin_request(&edge, "warm", "title", "/t/manifest.mpd");
    assert!(
        ambiguous_response.assert_status(400).text().contains("a.example"),
        "{}",
        ambiguous_response.text()
    );
    send_admin_request(&edge, "warm", "title", "https://a.example/t/manifest.mpd")
        .assert_status(200);
    send_admin_request(&edge, "warm", "title", &format!("{}{}", edge.origin.url(), b.id()))
        .assert_status(200);
    assert_eq!(
        [fetch_source("a.example", &a, 1), fetch_source("x.example", &b, 1)],
        [Source::Store; 2]
    );
    assert_eq!(
        [fetch_source("a.example", &a, 5), fetch_source("x.example", &b, 5)],
        [Source::Origin; 2]
    );

    edge.nodes.replan();
    assert!(edge.get_placement().find_unit("a.example/t/manifest.mpd").is_some());
    let explanation = edge.get("/admin/explain?url=http://x.example/t/5.m4s").text();
    assert!(explanation.contains(r#""title":"*.example/t/manifest.mpd""#), "{explanation}");

    send_admin_request(&edge, "purge", "title", "a.example/t/manifest.mpd").assert_status(200);
    assert_eq!(fetch_source("a.example", &a, 5), Source::Origin);
    assert_ne!(fetch_source("x.example", &b, 5), Source::Origin);
    send_admin_request(&edge, "purge", "url", "/t/5.m4s").assert_status(200);
    assert_eq!(
        [fetch_source("a.example", &a, 5), fetch_source("x.example", &b, 5)],
        [Source::Origin; 2]
    );
    edge.nodes.await_fills();
    send_admin_request(&edge, "purge", "prefix", "http://x.example/t/").assert_status(200);
    assert_ne!(fetch_source("a.example", &a, 5), Source::Origin);
    assert_eq!(fetch_source("x.example", &b, 5), Source::Origin);
}

fn includes_forwarded_host_in_cache_key(route: RequestRoute) {
    let edge = Topology::from_route_config(route, "send_host = 'viewer'");
    edge.origin.set_handler("*", |request| {
        let host = request.headers.get("Host").unwrap();
        let is_media = request.path().ends_with(".ts");
        Reply::ok(&Body::from_bytes(if is_media { host.split(':').next().unwrap() } else { &host }))
    });
    for _ in 0..2 {
        for host in ["a.example", "b.example", "a.example:666"] {
            assert_eq!(edge.send(&build_host_request(host, "/1.ts")).text(), host[..9]);
            assert_eq!(edge.send(&build_host_request(host, "/page")).text(), host);
            edge.nodes.await_fills();
        }
    }
    edge.origin.assert_request_count("/1.ts", 2);
    edge.send(&build_host_request("a.example/x", "/1.ts")).assert_status(400);
}
