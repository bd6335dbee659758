//! Request and response forwarding, and origin selection.

use std::fs;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    forwards_non_get_methods_with_body,
    strips_hop_by_hop_headers_and_forwards_end_to_end_headers,
    reports_response_source_in_cache_status_and_metrics,
    does_not_cache_empty_body_on_head_miss,
);

fn forwards_non_get_methods_with_body(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.set_handler("/licence", |request| {
        Reply::ok(&Body::from_bytes(&request.body)).header("X-Method", &request.method)
    });
    let mut viewer = edge.connect();
    for method in ["POST", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"] {
        let challenge = Body::from_seed(method, 300_000);
        let request = Request::new(method, "/licence").with_body(challenge.to_vec());
        viewer
            .send(&request)
            .unwrap()
            .assert_full_body(&challenge)
            .assert_header("X-Method", method);
    }
    edge.origin.assert_request_count("/licence", 7);

    let chunked = Request::new("POST", "/licence").header("Transfer-Encoding", "chunked");
    edge.send(&chunked.with_body("2\r\nab\r\n1\r\nc\r\n0\r\n\r\n"))
        .assert_full_body(&Body::from_bytes("abc"));
}

fn strips_hop_by_hop_headers_and_forwards_end_to_end_headers(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.add_file_with("/a.m4s", 100, |reply| {
        let reply = reply
            .header("Connection", "X-Hop")
            .header("X-Hop", 1)
            .header("Keep-Alive", "timeout=9");
        reply.header("X-Twice", 1).header("X-Twice", 2)
    });
    let request = get("/a.m4s")
        .header("Connection", "X-Hop")
        .header("X-Hop", 1)
        .header("Proxy-Authorization", "Basic eDp5")
        .header("CDN-Loop", "elsewhere")
        .header("User-Agent", "player/1");

    for _cold_then_warm in 0..2 {
        let response = edge.send(&request);
        response
            .assert_header("X-Hop", "")
            .assert_header("Keep-Alive", "")
            .assert_header("X-Twice", "1, 2");
        assert!(response.headers.contains("Date"), "{response:?}");
        assert!(
            !format!("{:?}", response.headers).to_lowercase().contains("closer-"),
            "{response:?}"
        );
    }

    let received = &edge.origin.get_log()[0].request.headers;
    assert!(
        !received.contains("X-Hop") && !received.contains("Proxy-Authorization"),
        "{received:?}"
    );
    assert_eq!(received.get("User-Agent").unwrap(), "player/1");
    assert_eq!(received.get("Host").unwrap(), edge.origin.address().to_string());
    assert!(received.get("CDN-Loop").unwrap().starts_with("elsewhere,"), "{received:?}");
    assert!(!format!("{received:?}").contains(SECRET));
}

fn reports_response_source_in_cache_status_and_metrics(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.add_file("/cold.m4s", 1000);
    edge.origin.add_file("/warm.m4s", 300);
    edge.home().get("/warm.m4s").assert_source(Source::Origin);

    let cold = edge.get("/cold.m4s");
    let warm = edge.get("/warm.m4s");

    cold.assert_source(Source::Origin);
    edge.get("/cold.m4s").assert_source(Source::Store);
    let (requests, bytes) = match route {
        RequestRoute::OneNode => {
            warm.assert_header("Cache-Status", "a; hit");
            ([2, 0, 2], [1300, 0, 1300])
        }
        RequestRoute::Sibling => {
            warm.assert_header("Cache-Status", "b; hit, a; fwd=uri-miss; detail=sibling");
            assert!(cold.header("Cache-Status").starts_with("b; fwd="), "{cold:?}");
            ([1, 1, 1], [1000, 300, 1000])
        }
    };
    for (index, source) in ["store", "sibling", "origin"].into_iter().enumerate() {
        edge.await_metric(&format!("closer_requests_total{{source={source}}}"), requests[index]);
        edge.await_metric(
            &format!("closer_bytes_total{{source={source},purpose=delivery}}"),
            bytes[index],
        );
    }
}

fn does_not_cache_empty_body_on_head_miss(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/a.m4s", 9000);
    edge.send(&Request::new("HEAD", "/a.m4s"))
        .assert_status(200)
        .assert_header("Content-Length", "9000");
    edge.get("/a.m4s").assert_full_body(&body);
}

#[test]
fn verifies_origin_certificate_chain_and_hostname() {
    for (host, is_trusted, expect_success) in
        [("127.0.0.1", true, true), ("127.0.0.1", false, false), ("other.example", true, false)]
    {
        let (origin, authority) = Origin::start_tls(host);
        let (_, unrelated) = Origin::start_tls(host);
        let node =
            Node::new(Setup::new(&origin.url()).config("ca_file = 'roots.pem'"), Port::reserve());
        fs::write(node.file_path("roots.pem"), if is_trusted { authority } else { unrelated })
            .unwrap();
        node.start();
        let body = origin.add_file("/a.m4s", 200_000);

        let response = node.get("/a.m4s");

        if expect_success {
            response.assert_full_body(&body);
            node.get("/a.m4s").assert_full_body(&body).assert_source(Source::Store);
        } else {
            response.assert_status(502);
            origin.assert_no_requests();
            wait_until("the certificate error is logged", || {
                node.read_log().contains("certificate")
            });
        }
    }
}

#[test]
fn routes_by_prefix_length_on_every_node() {
    let (films, sport, finals) = (Origin::start(), Origin::start(), Origin::start());
    let mut setup = Setup::new("");
    for (prefix, origin, base) in
        [("/films", &films, "/library"), ("/sport", &sport, ""), ("/sport/finals", &finals, "")]
    {
        setup = setup
            .config(&format!("[[origins]]\nprefix = '{prefix}'\nurl = '{}{base}'", origin.url()));
        origin.set_handler("*", move |request| {
            Reply::ok(&Body::from_bytes(format!("{prefix} {}", request.target)))
        });
    }
    let cluster = Cluster::start(2, &setup);

    for node in cluster.iter() {
        node.get("/films/a.m4s?x=1")
            .assert_full_body(&Body::from_bytes("/films /library/a.m4s?x=1"));
        node.get("/sport/a.m4s").assert_full_body(&Body::from_bytes("/sport /a.m4s"));
        node.get("/sport/finals/a.m4s").assert_full_body(&Body::from_bytes("/sport/finals /a.m4s"));
        node.get("/sports/a.m4s").assert_status(404);
    }
    assert_eq!([films, sport, finals].map(|origin| origin.get_log().len()), [1, 1, 1]);
}
