//! The fast path serves hits without hyper; the two alternate on one connection. `entry_points.rs`
//! compares their responses.

use rustix::process::Signal;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

pub const FAST_RESPONSES_METRIC: &str = "closer_fast_path_responses_total";

#[test]
fn flushes_all_hits_to_access_log_on_shutdown() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.flag("--access-log", "access.log")
    });
    let body = edge.origin.add_file("/a.m4s", 3000);
    edge.get("/a.m4s").assert_full_body(&body);
    edge.await_fills();

    let mut connection = edge.connect();
    for _ in 0..5 {
        connection
            .send(&get("/a.m4s"))
            .unwrap()
            .assert_full_body(&body)
            .assert_source(Source::Store);
    }

    assert_eq!(edge.get_metric(FAST_RESPONSES_METRIC), 5.0);
    edge.stop();

    let log = std::fs::read_to_string(edge.file_path("access.log")).unwrap();
    assert_eq!(
        log.matches(r#""GET /a.m4s HTTP/1.1" 200 3000 "-" "-" "a; hit" "#).count(),
        5,
        "{log}"
    );
    assert_eq!(log.lines().count(), 6);
}

#[test]
fn resumes_fast_path_after_hyper_response() {
    let edge = Topology::start(RequestRoute::OneNode);
    edge.origin.serve_all_paths(100);
    let mut connection = edge.connect();
    connection.send(&get("/a.m4s")).unwrap().assert_status(200);
    edge.await_fills();

    let chunked = Request::new("POST", "/form").header("Transfer-Encoding", "chunked");
    let hyper_requests = [
        get("/b.m4s"),
        Request::new("POST", "/form").with_body("text"),
        chunked.with_body("1\r\na\r\n0\r\n\r\n"),
    ];
    for (count, hyper_request) in (1..).zip(hyper_requests) {
        connection.send(&hyper_request).unwrap().assert_status(200);
        connection.send(&get("/a.m4s")).unwrap().assert_source(Source::Store);
        edge.await_metric(FAST_RESPONSES_METRIC, count);
    }
}

#[test]
fn invalidates_hot_object_on_all_threads_after_purge() {
    let edge = Topology::start(RequestRoute::OneNode);
    for (version, size) in [(1, 3000), (2, 3000), (3, 100_000), (4, 100_000), (5, 3000)] {
        let body = Body::from_seed(&version.to_string(), size);
        edge.origin.set_reply("/a.m4s", Reply::ok(&body));
        edge.send(&Request::new("POST", "/admin/purge?url=/a.m4s")).assert_status(200);

        run_in_parallel(4, |_| {
            let mut connection = edge.connect();
            (0..150)
                .for_each(|_| _ = connection.send(&get("/a.m4s")).unwrap().assert_full_body(&body));
        });
    }
    edge.origin.assert_request_count("/a.m4s", 5);
    edge.await_metric("closer_views_total", 5 * 4 * 150);
}

#[test]
fn preserves_response_order_for_hits_misses_and_pipelining() {
    let edge = Topology::start(RequestRoute::OneNode);
    let paths: Vec<_> = (0..8).map(|index| format!("/{index}.m4s")).collect();
    let bodies: Vec<_> = paths.iter().map(|path| edge.origin.add_file(path, 300_000)).collect();
    let mut connection = edge.connect();
    for index in [0, 0, 0, 1, 0, 1, 1, 2, 0] {
        connection.send(&get(&paths[index])).unwrap().assert_full_body(&bodies[index]);
    }

    let order = [3, 0, 4, 1, 1, 5, 2];
    order.iter().for_each(|index| connection.write_request(&get(&paths[*index])).unwrap());
    for index in order {
        connection.receive("GET").unwrap().assert_full_body(&bodies[index]);
    }
}

#[test]
fn does_not_parse_request_body_as_request() {
    let edge = Topology::start(RequestRoute::OneNode);
    let stored = edge.origin.add_file("/a.m4s", 100);
    edge.get("/a.m4s").assert_full_body(&stored);
    edge.await_metric("closer_fills", 0);
    let form_body = edge.origin.add_file("/form", 10);
    let inner = b"GET /a.m4s HTTP/1.1\r\nHost: a\r\n\r\n";

    let mut connection = edge.connect();
    let head = format!("POST /form HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n", inner.len());
    connection.write(head.as_bytes()).unwrap();
    edge.await_metric("closer_fills", 1);
    connection.write(inner).unwrap();

    connection.receive("POST").unwrap().assert_full_body(&form_body);
    assert_eq!(edge.origin.get_log().last().unwrap().request.body, inner);
}

#[test]
fn completes_large_hit_during_graceful_shutdown() {
    let edge =
        Topology::start_with(RequestRoute::OneNode, |setup| setup.set("drain_timeout", "1h"));
    let body = edge.origin.add_file("/a.m4s", 4 * MIB);
    for _ in 0..2 {
        edge.get("/a.m4s").assert_full_body(&body);
    }
    let unread = edge.begin_transfer(&get("/a.m4s"));
    let mut idle = edge.connect();
    idle.send(&get("/a.m4s").range(0, 9)).unwrap().assert_status(206);

    edge.send_signal(Signal::TERM);

    assert!(idle.wait_for_close());
    unread.finish().assert_full_body(&body);
    assert!(edge.await_exit().success());
}
