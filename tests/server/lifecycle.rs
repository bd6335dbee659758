//! Startup, shutdown and restart.

use std::fs;
use std::net::TcpListener;

use rustix::process::Signal;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

#[test]
fn starts_with_default_settings_and_prints_listen_url() {
    let origin = Origin::start();
    let setup = Setup::new(&origin.url())
        .flag("--listen", "127.0.0.1:0")
        .flag("--data-dir", "")
        .flag("--capacity", "");
    let node = Node::new(setup, Port::reserve());
    let body = origin.add_file("/a.m4s", 200_000);

    node.spawn();

    let first_line = poll_for_value(WAIT_TIMEOUT, || {
        Some(fs::read_to_string(node.file_path("stdout")).ok()?.split_once('\n')?.0.to_owned())
    });
    let address = first_line
        .unwrap()
        .strip_prefix("closer a is listening on http://")
        .unwrap()
        .parse()
        .unwrap();
    Connection::open(address).unwrap().send(&get("/a.m4s")).unwrap().assert_full_body(&body);
    wait_until("the object is stored under HOME", || {
        disk::measure_disk_usage(&node.file_path("")) > body.size()
    });
}

#[test]
fn reports_cause_of_startup_failure() {
    let edge = Topology::start(RequestRoute::OneNode);
    let setup = Setup::new(&edge.origin.url());
    let bound_listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let cases = [
        (setup.clone().flag("--data-dir", edge.data_dir().display()), ["in use", "--data-dir"]),
        (
            setup.clone().flag("--listen", bound_listener.local_addr().unwrap()),
            ["in use", "--listen"],
        ),
        (setup.clone().flag("--data-dir", edge.file_path("log").display()), ["log", "--data-dir"]),
        (setup.clone().peer(&edge.url()), ["secret", "CLOSER_CLUSTER_SECRET"]),
        (setup.clone().flag("--capacity", "lots"), ["capacity", "lots"]),
        (setup.config("capasity = '1GB'"), ["capasity", "capacity"]),
    ];
    for (setup, expected_substrings) in cases {
        let message = setup.expect_start_failure();
        assert!(
            expected_substrings.iter().all(|substring| message.contains(substring)),
            "expected {expected_substrings:?} in: {message}"
        );
    }
    let body = edge.origin.add_file("/a.m4s", 100);
    edge.get("/a.m4s").assert_full_body(&body);
}

#[test]
fn drains_in_flight_transfers_and_fails_readiness_on_sigterm() {
    let edge =
        Topology::start_with(RequestRoute::OneNode, |setup| setup.set("drain_timeout", "1h"));
    let body_barrier = OriginBarrier::default();
    let body =
        edge.origin.add_file_with("/a.m4s", 2 * MIB, |reply| reply.blocked_at(1000, &body_barrier));
    let in_flight = edge.begin_transfer(&get("/a.m4s"));
    let mut idle = edge.connect();
    idle.send(&get("/healthz")).unwrap().assert_status(200);

    edge.send_signal(Signal::TERM);

    wait_until("the node is no longer ready", || !edge.is_ready());
    assert!(idle.wait_for_close());
    assert!(edge.is_running());
    body_barrier.open();
    in_flight.finish().assert_full_body(&body);
    assert!(edge.await_exit().success());
}

#[test]
fn aborts_transfers_after_drain_timeout() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.set("drain_timeout", "200ms").set("limits.origin_timeout", "1h")
    });
    edge.origin
        .add_file_with("/a.m4s", 9000, |reply| reply.blocked_at(1000, &OriginBarrier::default()));
    let stalled_transfer = edge.begin_transfer(&get("/a.m4s"));

    edge.stop();

    assert_eq!(stalled_transfer.finish().end, BodyEnd::Truncated);
}

#[test]
fn persists_objects_headers_and_age_across_restart() {
    let edge = Topology::start(RequestRoute::OneNode);
    let title = Title::new("/film", 20_000).publish(&edge.origin);
    let large = edge.origin.add_file_with("/large.bin", 3 * MIB, |reply| {
        reply.header("X-Note", "kept").header("Age", 100)
    });
    title.start_playback(&mut edge.connect());
    edge.get("/large.bin").assert_full_body(&large);

    edge.stop();
    edge.origin.take_log();
    edge.start();

    assert_eq!(title.start_playback(&mut edge.connect()), Source::Store);
    let response = edge.get("/large.bin");
    response
        .assert_full_body(&large)
        .assert_header("X-Note", "kept")
        .assert_header("ETag", &large.etag());
    assert!(response.header("Age").parse::<u64>().unwrap() >= 100, "{response:?}");
    edge.origin.assert_no_requests();
}

#[test]
fn does_not_serve_cached_objects_after_origin_change() {
    let edge = Topology::start(RequestRoute::OneNode);
    let old = edge.origin.add_file("/a.m4s", 9000);
    edge.get("/a.m4s").assert_full_body(&old);
    let (other, new) = (Origin::start(), Body::from_seed("other", 9000));
    other.set_reply("/a.m4s", Reply::ok(&new));

    edge.stop();
    edge.reconfigure(|setup| setup.flag("--origin", other.url()));
    edge.start();

    edge.get("/a.m4s").assert_full_body(&new);
}

#[test]
fn writes_one_json_log_record_per_line() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.set("log_format", "json").set("log_level", "debug")
    });
    edge.origin.set_reply("/a.mpd", Reply::ok(&Body::from_bytes("<MPD type=\"a\nb\"><\"\n")));
    edge.get("/a.mpd").assert_status(200);
    edge.await_metric("closer_manifests_total{result=unreadable}", 1);
    edge.stop();

    let log = edge.read_log();
    assert!(log.contains("/a.mpd"), "{log}");
    for line in log.lines() {
        assert!(
            serde_json::from_str::<serde_json::Value>(line)
                .is_ok_and(|event| event["level"].is_string()),
            "{line}"
        );
    }
}

#[cfg(target_os = "linux")]
#[test]
fn serves_health_checks_and_returns_503_while_loading_store() {
    use rustix::fs::{CWD, Mode, mkfifoat};

    let origin = Origin::start();
    let (node, body) = (Setup::new(&origin.url()).start(), origin.add_file("/a.m4s", 9000));
    node.get("/a.m4s").assert_full_body(&body);
    node.await_fills();
    node.stop();
    // Reading a FIFO blocks until the test opens and closes it.
    let pipe = node.data_dir().join("state/blocks-1");
    mkfifoat(CWD, &pipe, Mode::RWXU).unwrap();

    node.spawn();
    wait_until("the node listens", || Connection::open(node.address()).is_ok());
    node.get("/healthz").assert_status(200);
    node.get("/readyz").assert_status(503);
    node.get("/a.m4s").assert_status(503).assert_header("Retry-After", "1");

    std::fs::write(&pipe, "").unwrap();
    node.await_ready();
    node.get("/a.m4s").assert_full_body(&body).assert_source(Source::Store);
}
