//! No request or manifest makes a node fetch outside its origin. Every other host here is a mock
//! server that the test starts.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    confines_request_targets_to_base_path,
    confines_manifest_urls_and_hints_to_base_path,
    prevents_cache_poisoning_by_unkeyed_headers,
);

/// Returns the topology, its origin with base path `/public`, and an unconfigured mock server.
fn start_with_base_path(route: RequestRoute) -> (Topology, Origin, Origin) {
    let (origin, other_server) = (Origin::start(), Origin::start());
    origin.set_reply("*", Reply::ok(&Body::from_bytes("content")));
    let edge = Topology::start_with(route, |setup| {
        setup.flag("--origin", format!("{}/public", origin.url()))
    });
    (edge, origin, other_server)
}

/// Asserts that each path in `origin`'s log is under `/public/` after 3 percent-decoding passes.
#[track_caller]
fn assert_within_the_base_path(origin: &Origin) {
    for exchange in origin.get_log() {
        let mut path = exchange.request.path().to_owned();
        for _ in 0..3 {
            path = percent_encoding::percent_decode_str(&path).decode_utf8_lossy().into_owned();
        }
        let has_traversal =
            path.split(['/', '\\']).any(|segment| segment.split(';').next() == Some(".."));
        assert!(path.starts_with("/public/") && !has_traversal, "{exchange:?}");
        assert_eq!(exchange.request.headers.get("Host").unwrap(), origin.address().to_string());
    }
}

#[track_caller]
fn assert_no_files_outside_data_dir(edge: &Topology) {
    edge.nodes.await_fills();
    for node in edge.nodes.iter() {
        let files = disk::list_files(&node.file_path("")).into_iter().map(|(path, _)| path);
        let outside_files: Vec<_> =
            files.filter(|path| !path.starts_with(node.data_dir())).collect();
        assert_eq!(outside_files, [node.file_path("log"), node.file_path("stdout")]);
    }
}

fn confines_request_targets_to_base_path(route: RequestRoute) {
    let (edge, origin, other_server) = start_with_base_path(route);
    let other_address = other_server.address();
    let traversal_targets = [
        "/../x",
        "/a/../../x",
        "/%2e%2e/x",
        "/.%2E/x",
        "/a%2f..%2f..%2fx",
        "/..%5cx",
        "/..\\x",
        "/..;/x",
        "/%252e%252e/x",
    ];
    for method in ["GET", "POST"] {
        for target in traversal_targets {
            edge.send(&Request::new(method, target)).assert_status(400);
        }
        for target in [
            format!("http://{other_address}/x"),
            format!("//{other_address}/x"),
            format!("@{other_address}/x"),
            format!("/@{other_address}"),
            "*".into(),
            "-x/".into(),
        ] {
            edge.send(&Request::new(method, &target));
        }
        edge.send(
            &Request::new(method, "/a")
                .header("Host", other_address)
                .header("X-Forwarded-Host", other_address),
        )
        .assert_status(200);
    }
    assert!(edge.send(&Request::new("CONNECT", &other_address.to_string())).status >= 400);

    assert_within_the_base_path(&origin);
    other_server.assert_no_requests();
    assert_no_files_outside_data_dir(&edge);
}

fn confines_manifest_urls_and_hints_to_base_path(route: RequestRoute) {
    let (edge, origin, other_server) = start_with_base_path(route);
    let urls = [
        format!("{}/public/x.ts", other_server.url()),
        format!("//{}/public/x.ts", other_server.address()),
        format!("{}@{}/public/x.ts", origin.url(), other_server.address()),
        format!("{}/private/x.ts", origin.url()),
        format!("{}/public-2/x.ts", origin.url()),
        format!("{}/public/../x.ts", origin.url()),
        "../../../x.ts".to_owned(),
        "..%2f..%2fx.ts".to_owned(),
        "..%252f..%252fx.ts".to_owned(),
        "..\\..\\x.ts".to_owned(),
    ];
    let segments: String = urls.iter().map(|url| format!("#EXTINF:0.5,\n{url}\n")).collect();
    let playlist = format!(
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n0.ts\n{segments}#EXTINF:1,\n9.ts\n#EXT-X-ENDLIST\n"
    );
    origin.set_reply("/public/film/a.m3u8", Reply::ok(&Body::from_bytes(playlist)));
    origin.set_reply("/public/film/9.ts", Reply::with_status(302).header("Location", &urls[0]));

    edge.get("/film/a.m3u8").assert_status(200);
    edge.nodes.await_fills();
    for url in &urls {
        let hint = format!("nor=\"{}\"", url.replace('\\', "%5C"));
        edge.send(&get("/film/0.ts").header("CMCD-Request", hint)).assert_status(200);
    }
    edge.nodes.replan();

    wait_until("/public/film/9.ts is prefetched", || {
        !origin.get_exchanges("/public/film/9.ts").is_empty()
    });
    wait_for_stable_value(|| origin.get_log().len());
    assert_within_the_base_path(&origin);
    other_server.assert_no_requests();
    assert_no_files_outside_data_dir(&edge);
}

fn prevents_cache_poisoning_by_unkeyed_headers(route: RequestRoute) {
    const UNKEYED_HEADERS: [&str; 9] = [
        "X-Forwarded-Host",
        "X-Forwarded-Proto",
        "X-Forwarded-Prefix",
        "Forwarded",
        "X-Host",
        "X-Original-URL",
        "X-Rewrite-URL",
        "X-HTTP-Method-Override",
        "If-Match",
    ];
    let edge = Topology::start(route);
    let clean = Body::from_bytes("clean");
    // Many frameworks honour these headers without listing them in `Vary`.
    edge.origin.set_handler("*", |request| {
        let is_poisoned = UNKEYED_HEADERS
            .iter()
            .any(|name| request.headers.get(name).is_some_and(|value| value.contains("poison")));
        Reply::ok(&Body::from_bytes(if is_poisoned { "poisoned" } else { "clean" }))
    });
    for name in UNKEYED_HEADERS {
        edge.send(&get(&format!("/{name}")).header(name, "poison"));
        edge.get(&format!("/{name}")).assert_full_body(&clean);
    }

    edge.origin.set_handler("/fat", |request| {
        Reply::ok(&Body::from_bytes([b"clean", &request.body[..]].concat()))
    });
    edge.send(&get("/fat").with_body("poison"));
    edge.get("/fat").assert_full_body(&clean);

    edge.origin.set_handler("/error", |request| {
        if request.headers.contains("X-Odd") {
            Reply::with_status(400)
        } else {
            Reply::ok(&Body::from_bytes("clean"))
        }
    });
    edge.send(&get("/error").header("X-Odd", 1));
    edge.get("/error").assert_full_body(&clean);
}

#[test]
fn rejects_ambiguous_request_framing() {
    let edge = Topology::start(RequestRoute::OneNode);
    let framings = [
        "Content-Length: 5\r\nContent-Length: 60",
        "Content-Length: 5, 60",
        "Content-Length: +5",
        "Content-Length: 60\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\nContent-Length: 60",
        "Transfer-Encoding: chunked, gzip",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding : chunked",
        "X: 1\r\n Transfer-Encoding: chunked",
        "Host: second\r\nContent-Length: 5",
    ];
    for framing in framings {
        let mut viewer = edge.connect();
        let smuggled_request = "GET /hidden HTTP/1.1\r\nHost: first\r\n\r\n";
        viewer
            .write(
                format!("POST /a HTTP/1.1\r\nHost: first\r\n{framing}\r\n\r\n0\r\n\r\n{smuggled_request}")
                    .as_bytes(),
            )
            .unwrap();

        let response = viewer.receive("POST").unwrap();

        assert!(matches!(response.status, 400 | 501), "{framing}: {response:?}");
        assert!(
            viewer.receive("GET").is_err() && viewer.wait_for_close(),
            "{framing}: the connection stayed open"
        );
    }
    edge.origin.assert_no_requests();
}

#[test]
fn rejects_chunked_get_or_invalid_host_for_cached_object() {
    let edge = Topology::start(RequestRoute::OneNode);
    let body = edge.origin.add_file("/a.m4s", 100);
    edge.get("/a.m4s").assert_full_body(&body);
    edge.await_fills();
    for rest in ["Host: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n", "Host: a\r\nHost: b\r\n", ""]
    {
        let mut viewer = edge.connect();
        viewer.write(format!("GET /a.m4s HTTP/1.1\r\n{rest}\r\n").as_bytes()).unwrap();

        viewer.receive("GET").unwrap().assert_status(400);
        assert!(viewer.wait_for_close(), "{rest}");
    }
}
