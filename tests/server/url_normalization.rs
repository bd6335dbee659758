//! Normalization of the request targets that real players send.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    resolves_dot_segments,
    percent_encodes_invalid_uri_characters,
    rejects_only_traversal_above_route_prefix
);

fn resolves_dot_segments(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/t/hd/1.ts", 1000);
    for target in ["/t/all/../hd/1.ts", "/t/hd/1.ts", "/t/./all/%2e%2E/hd/1.ts", "/a/../t/hd/1.ts"]
    {
        edge.get(target).assert_full_body(&body);
    }
    assert_eq!(edge.origin.get_log().len(), 1);
}

fn percent_encodes_invalid_uri_characters(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/a%60%3Cb%3E.ts", 1000);
    let mut viewer = edge.connect();
    for _ in 0..3 {
        viewer.send(&get("/a`<b>.ts?filter=(type==\"video\")")).unwrap().assert_full_body(&body);
    }
    let request = b"GET /a`<b>.ts?filter=(type==\"video\") HTTP/1.1\r\nHost: a\r\n\r\n";
    request.iter().for_each(|byte| viewer.write(&[*byte]).unwrap());
    viewer.receive("GET").unwrap().assert_full_body(&body);

    let targets: Vec<_> = edge.origin.get_log().into_iter().map(|it| it.request.target).collect();
    assert_eq!(targets, ["/a%60%3Cb%3E.ts?filter=(type==%22video%22)"]);
}

fn rejects_only_traversal_above_route_prefix(route: RequestRoute) {
    let config = "origin = 'ORIGIN/open'\n[[origins]]\nprefix = '/vod/'\nurl = 'ORIGIN/films'";
    let edge = Topology::from_config(route, config);
    edge.origin.serve_all_paths(10);
    for target in ["/vod/../a", "/vod/a/../../vod/a", "/vod/%2e%2e/a", "/vod/..%2fa", "/../a"] {
        edge.get(target).assert_status(400);
    }
    edge.origin.assert_no_requests();
    edge.get("/a/../vod/b/../c").assert_full_body(&Body::from_seed("/films/c", 10));
}
