//! The sibling protocol: authentication, and the handling of invalid responses.

use crate::harness::*;
use crate::topology::{DOMINANT_CAPACITY_BYTES, RequestRoute, Topology};

both_ways!(rejects_sibling_requests_without_valid_secret);

const SECRET_HEADER: &str = "Closer-Secret";
/// The sibling RPCs that take a request body.
const RPC_NAMES: [&str; 9] =
    ["hello", "report", "planned", "describe", "learn", "drop", "log-pull", "log-push", "status"];

fn build_rpc_request(name: &str, content: impl Into<Vec<u8>>) -> Request {
    Request::new("POST", &format!("/_closer/v2/{name}")).with_body(content)
}

fn rejects_sibling_requests_without_valid_secret(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/a.m4s", 9000);
    edge.get("/a.m4s").assert_full_body(&body);
    edge.origin.take_log();
    let window = edge.get_placement().window;
    let content = r#"{"window": 99, "names": ["/a.m4s"]}"#;
    let requests = RPC_NAMES.map(|name| build_rpc_request(name, content));
    let bodiless = [get("/_closer/v2/object/a.m4s")];

    for request in requests.into_iter().chain(bodiless) {
        edge.send(&request).assert_status(401);
        for invalid_secret in ["", &SECRET[1..], &format!("{SECRET}x")] {
            edge.send(&request.clone().header(SECRET_HEADER, invalid_secret)).assert_status(401);
        }
    }

    edge.get("/a.m4s").assert_source(Source::Store);
    assert_eq!(edge.get_placement().window, window);
    edge.origin.assert_no_requests();
}

#[test]
fn strips_sibling_headers_from_viewer_and_origin() {
    let edge = Topology::start(RequestRoute::Sibling);
    let body = edge.origin.add_file_with("/a.m4s", 9000, |reply| {
        reply.header("Closer-Failure", "origin-timeout").header("Closer-Object", "{}")
    });
    let request = get("/a.m4s").header("Closer-Terms", r#"{"if_held": true}"#);

    let response = edge.send(&request.header(SECRET_HEADER, SECRET));

    response.assert_full_body(&body).assert_header("Closer-Object", "");
    edge.origin.assert_request_count("/a.m4s", 1);
    let received = &edge.origin.get_log()[0].request.headers;
    assert!(
        !received.contains(SECRET_HEADER) && !received.contains("Closer-Terms"),
        "{received:?}"
    );
}

#[test]
fn rejects_malformed_authenticated_rpcs() {
    let edge = Topology::start(RequestRoute::Sibling);
    for name in RPC_NAMES {
        for content in [b"{".to_vec(), vec![0xff; 9], Vec::new()] {
            edge.send(&build_rpc_request(name, content).header(SECRET_HEADER, SECRET))
                .assert_status(400);
        }
        let oversized = build_rpc_request(name, "").header("Content-Length", 1_u64 << 40);
        let status = edge.send(&oversized.header(SECRET_HEADER, SECRET)).status;
        assert!(matches!(status, 400 | 413), "{name}: {status}");
    }
    let last_window = format!(r#"{{"window": {}}}"#, u64::MAX);
    edge.send(&build_rpc_request("report", last_window).header(SECRET_HEADER, SECRET));

    let window = edge.get_placement().window;
    edge.nodes.replan();
    edge.nodes.assert_same_plan();
    assert!(edge.get_placement().window > window);
}

/// Starts node `a`, whose only peer is a mock that replays the `hello` of a real node `b`. Also
/// returns the mock, and the report recorded from `b`.
fn start_with_mock_sibling(origin: &Origin) -> (Node, Origin, Vec<u8>) {
    let setup = Setup::new(&origin.url()).with_secret().set("limits.report_size", "1MiB");
    let real = setup.clone().flag("--node", "b").capacity(DOMINANT_CAPACITY_BYTES).start();
    Title::new("/other", 9000).publish(origin).start_playback(&mut real.connect());
    let record_response = |name, content| {
        real.send(&build_rpc_request(name, content).header(SECRET_HEADER, SECRET))
            .assert_status(200)
            .body
            .clone()
    };
    let mock_sibling = Origin::start();
    mock_sibling.set_reply(
        "/_closer/v2/hello",
        Reply::with_status(200).body(&Body::from_bytes(record_response("hello", "{}"))),
    );
    let report = record_response("report", r#"{"window": 1}"#);
    let node = setup.peer(&mock_sibling.url()).start();
    node.await_metric("closer_siblings_alive", 1);
    (node, mock_sibling, report)
}

#[test]
fn computes_plan_despite_malformed_oversized_or_replayed_report() {
    let origin = Origin::start();
    let (node, mock_sibling, report) = start_with_mock_sibling(&origin);
    let title = Title::new("/film", 9000).publish(&origin);
    let mut reports = vec![
        Body::from_bytes(&report),
        Body::from_bytes(&report),
        Body::from_bytes(""),
        Body::from_seed("huge", 1 << 40),
    ];
    reports
        .extend([1, 2, 3].map(|quarters| Body::from_bytes(&report[..report.len() * quarters / 4])));
    for offset in 0..report.len().min(120) {
        let mut changed = report.clone();
        changed[offset] = [0xff, 0x7f, 0][offset % 3];
        reports.push(Body::from_bytes(changed));
    }

    for report in reports {
        mock_sibling.set_reply("/_closer/v2/report", Reply::with_status(200).body(&report));
        let window = node.get_placement().window;
        title.start_playback(&mut node.connect());

        node.close_window();

        let placement = node.get_placement();
        assert!(
            placement.window > window && placement.count_copies(&title.id()) > 0,
            "{placement:?}"
        );
        assert!(placement.units.iter().all(|unit| unit.popularity.is_finite()), "{placement:?}");
    }
    assert!(mock_sibling.count_bytes_sent("/_closer/v2/report") < 32 * MIB);
}

#[test]
fn falls_back_to_origin_on_malformed_sibling_response() {
    let origin = Origin::start();
    let (node, mock_sibling, _) = start_with_mock_sibling(&origin);
    let invalid_reply = Reply::ok(&Body::from_bytes("not the object"));
    let replies = [
        invalid_reply.clone(),
        invalid_reply.header("Closer-Object", "{"),
        Reply::with_status(500),
        Reply::from_raw_bytes("?"),
    ];
    for (index, mock_reply) in replies.into_iter().enumerate() {
        let path = format!("/{index}.m4s");
        mock_sibling.set_reply("*", mock_reply);
        let body = origin.add_file(&path, 9000);

        node.get(&path).assert_full_body(&body);

        assert!(!mock_sibling.get_exchanges(&format!("/_closer/v2/object{path}")).is_empty());
    }
}

#[test]
fn rejects_unsupported_protocol_version() {
    let edge = Topology::start(RequestRoute::Sibling);
    edge.origin.add_file("/a.m4s", 9000);

    for version in [1, 3] {
        let hello = Request::new("POST", &format!("/_closer/v{version}/hello")).with_body("{}");
        for request in [hello, get(&format!("/_closer/v{version}/object/a.m4s"))] {
            let response = edge.send(&request.header(SECRET_HEADER, SECRET));

            response.assert_status(404).assert_header("Closer-Protocol", "2");
        }
    }
    edge.origin.assert_no_requests();
}

#[test]
fn excludes_peer_with_different_protocol_version() {
    let version_1 = Reply::with_status(404);
    let version_3 =
        Reply::with_status(404).header("Closer-Protocol", 3).body(&Body::from_bytes("{}"));
    for response in [version_1, version_3] {
        let (origin, peer) = (Origin::start(), Origin::start());
        peer.set_reply("*", response);
        let body = origin.add_file("/a.m4s", 9000);

        let node = Setup::new(&origin.url()).with_secret().peer(&peer.url()).start();

        let cause = "does not implement sibling protocol version 2";
        wait_until("the cause is logged", || node.read_log().contains(cause));
        assert!(node.get("/admin/placement").text().contains(cause));
        node.get("/a.m4s").assert_full_body(&body);
        assert!(peer.get_exchanges("/_closer/v2/object/a.m4s").is_empty());
    }
}
