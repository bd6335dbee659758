//! Limits on the resources that viewers can use.

use std::thread;
use std::time::Duration;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(delivers_body_larger_than_cache_and_fill_memory_to_slow_viewer);
#[cfg(target_os = "linux")]
both_ways!(bounds_memory_for_stalled_viewers_of_large_uncacheable_body);

#[test]
fn bounds_disk_usage_when_concurrent_misses_exceed_capacity() {
    const CAPACITY_BYTES: u64 = 2 * MIB;
    for nodes in [1, 2] {
        let origin = Origin::start();
        let cluster = Cluster::start(
            nodes,
            &Setup::new(&origin.url()).capacity(CAPACITY_BYTES).set("memory", 0),
        );
        let disk_sampler = disk::UsageSampler::start(cluster.iter().map(Node::data_dir));
        let (size, last_byte_barrier) = (CAPACITY_BYTES / 4, OriginBarrier::default());
        let viewers = 40 * nodes;

        run_in_parallel(viewers + 1, |viewer| {
            if viewer == viewers {
                last_byte_barrier.await_arrivals(viewers);
                return last_byte_barrier.open();
            }
            let path = format!("/{viewer}.m4s");
            let body = origin.add_file_with(&path, size, |reply| {
                if viewer % 3 == 0 { reply.chunked() } else { reply }
                    .blocked_at(size - 1, &last_byte_barrier)
            });
            cluster[viewer % nodes].get(&path).assert_full_body(&body);
        });

        cluster.await_fills();
        let peak = disk_sampler.into_peak_bytes();
        assert!((size..=CAPACITY_BYTES).contains(&peak), "a store held {peak} bytes");
        assert!(cluster[0].get_metric("closer_store_bytes") <= CAPACITY_BYTES as f64);
    }
}

#[cfg(target_os = "linux")]
fn bounds_memory_for_stalled_viewers_of_large_uncacheable_body(route: RequestRoute) {
    let edge = Topology::start(route);
    let body =
        edge.origin.add_file_with("/huge.bin", 1 << 30, |reply| reply.cache_control("no-store"));
    let before: Vec<u64> = edge.nodes.iter().map(|node| node.read_memory_bytes("VmHWM")).collect();

    let mut stalled: Vec<StreamingResponse> =
        (0..50).map(|_| edge.begin_transfer(&get("/huge.bin"))).collect();
    let sent = wait_for_stable_value(|| edge.origin.count_bytes_sent("/huge.bin"));

    for (node, before) in edge.nodes.iter().zip(before) {
        let growth = node.read_memory_bytes("VmHWM") - before;
        assert!(growth < 100 * MIB, "{} grew by {growth} bytes, of {sent} sent", node.name());
    }
    let small = edge.origin.add_file("/a.m4s", 9000);
    edge.get("/a.m4s").assert_full_body(&small);
    stalled[7].await_bytes(16 * MIB);
    assert!(body.has_bytes_at(0, &stalled[7].response.body));
}

fn delivers_body_larger_than_cache_and_fill_memory_to_slow_viewer(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| {
        setup.capacity(MIB).set("memory", 0).set("limits.fill_memory", MIB)
    });
    for (path, has_length) in [("/a.bin", true), ("/b.bin", false)] {
        let body = edge.origin.add_file_with(path, 20 * MIB, |reply| {
            if has_length { reply } else { reply.chunked() }
        });
        let slow = edge.begin_transfer(&get(path));
        wait_for_stable_value(|| edge.origin.count_bytes_sent(path));

        edge.get(path).assert_full_body(&body);
        slow.finish().assert_full_body(&body);
    }
}

#[test]
fn enforces_url_and_header_size_limits_at_boundary() {
    let edge = Topology::start(RequestRoute::Sibling);
    edge.origin.set_reply("*", Reply::ok(&Body::from_bytes("ok")));
    let build_url = |length: usize| format!("/{}", "x".repeat(length - 1));

    edge.get(&build_url(8193)).assert_status(414);
    edge.send(&get("/a").header("Cookie", "x".repeat(33_000))).assert_status(431);
    edge.send(&(0..2000).fold(get("/a"), |request, _| request.header("X", 1))).assert_status(431);
    edge.origin.assert_no_requests();

    edge.get(&build_url(8192)).assert_status(200);
    edge.send(&get("/a").header("Cookie", "x".repeat(32_600))).assert_status(200);
    assert_eq!(edge.get_metric("closer_siblings_alive"), 1.0);
}

#[test]
fn rejects_connections_over_limit_until_one_closes() {
    let edge =
        Topology::start_with(RequestRoute::OneNode, |setup| setup.set("limits.connections", 8));
    let body = edge.origin.add_file("/a.m4s", 100);
    let try_connect = || {
        let mut viewer = edge.connect();
        match viewer.send(&get("/a.m4s")) {
            Ok(response) if response.is_full_body(&body) => return Some(viewer),
            Ok(response) => _ = response.assert_status(503),
            Err(error) => {
                assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "the request timed out")
            }
        }
        None
    };
    let mut open_connections: Vec<Connection> =
        (0..8).map(|_| poll_for_value(WAIT_TIMEOUT, try_connect).unwrap()).collect();

    assert!(try_connect().is_none());
    open_connections[0].send(&get("/a.m4s")).unwrap().assert_full_body(&body);
    open_connections.pop();
    assert!(poll_for_value(WAIT_TIMEOUT, try_connect).is_some());
}

#[test]
fn recovers_from_file_descriptor_exhaustion() {
    let edge =
        Topology::start_with(RequestRoute::OneNode, |setup| setup.shell_prelude("ulimit -n 128"));
    let body = edge.origin.add_file("/a.m4s", 9000);

    let connections: Vec<Connection> = (0..200).map(|_| edge.connect()).collect();
    wait_until("the node is out of file descriptors", || {
        edge.read_log().contains("connections cannot be accepted")
    });
    drop(connections);

    wait_until("the node serves requests again", || {
        edge.connect().send(&get("/a.m4s")).is_ok_and(|response| response.is_full_body(&body))
    });
}

#[test]
fn rejects_fills_over_limit_and_serves_hits() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| setup.set("limits.fills", 4));
    let stored = edge.origin.add_file("/stored.m4s", 9000);
    edge.get("/stored.m4s").assert_full_body(&stored);
    let (body, body_barrier) = (Body::from_seed("any", 9000), OriginBarrier::default());
    edge.origin.set_reply("*", Reply::ok(&body).blocked_at(10, &body_barrier));
    edge.await_fills();

    let mut transfers: Vec<StreamingResponse> =
        (0..4).map(|index| edge.begin_transfer(&get(&format!("/{index}.m4s")))).collect();

    assert!(
        edge.begin_transfer(&get("/4.m4s"))
            .response
            .assert_status(503)
            .headers
            .contains("Retry-After")
    );
    edge.get("/stored.m4s").assert_full_body(&stored);
    transfers.push(edge.begin_transfer(&get("/0.m4s")));
    body_barrier.open();
    transfers.into_iter().for_each(|transfer| _ = transfer.finish().assert_full_body(&body));
    wait_until("a fill permit is free", || edge.get("/4.m4s").is_full_body(&body));
}

#[test]
fn disconnects_idle_and_slow_clients() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.set("limits.client_timeout", "700ms").set("limits.idle_timeout", "1s")
    });
    edge.origin.add_file_with("/huge.bin", 1 << 30, |reply| reply.cache_control("no-store"));
    let (mut no_request, mut idle, mut slow_head) =
        (edge.connect(), edge.connect(), edge.connect());
    idle.send(&get("/healthz")).unwrap().assert_status(200);
    let mut uploading = edge.write_request(
        &Request::new("POST", "/licence").header("Content-Length", 100).with_body("start"),
    );
    let not_reading = edge.begin_transfer(&get("/huge.bin"));

    slow_head.write(b"GET /a HTTP/1.1\r\nX: ").unwrap();
    wait_until("the connection with an incomplete head is closed", || {
        slow_head.write(b"x").is_err()
    });

    uploading.receive("POST").unwrap().assert_status(408);
    assert!(no_request.wait_for_close() && idle.wait_for_close() && uploading.wait_for_close());
    // The remaining connection is the metrics scrape.
    edge.await_metric("closer_connections", 1);
    assert_eq!(not_reading.finish().end, BodyEnd::Truncated);
}

#[test]
fn suspends_client_timeouts_while_waiting_for_origin() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.set("limits.client_timeout", "700ms").set("limits.idle_timeout", "700ms")
    });
    let barrier = OriginBarrier::default();
    let head = edge.origin.add_file_with("/a.m4s", 9000, |reply| reply.blocked_by(&barrier));
    let tail = edge.origin.add_file_with("/b.m4s", 9000, |reply| reply.blocked_at(10, &barrier));
    let (mut awaiting_head, awaiting_tail) =
        (edge.write_request(&get("/a.m4s")), edge.begin_transfer(&get("/b.m4s")));

    thread::sleep(Duration::from_millis(1500));
    barrier.open();

    awaiting_head.receive("GET").unwrap().assert_full_body(&head);
    awaiting_tail.finish().assert_full_body(&tail);
}

#[test]
fn caps_cached_variants_and_serves_all() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| setup.set("limits.variants", 3));
    edge.origin.set_handler("/a.m4s", |request| {
        Reply::ok(&Body::from_seed(&request.headers.get("User-Agent").unwrap(), 100_000))
            .header("Vary", "User-Agent")
    });
    for agent in (0..30).map(|agent| agent.to_string()) {
        edge.send(&get("/a.m4s").header("User-Agent", &agent))
            .assert_full_body(&Body::from_seed(&agent, 100_000));
    }
    edge.await_fills();
    wait_until("exactly three variants are on disk", || {
        (300_000..400_000).contains(&disk::measure_disk_usage(&edge.data_dir()))
    });
}

#[test]
fn caps_tracked_units_and_retains_popular_ones() {
    let edge =
        Topology::start_with(RequestRoute::OneNode, |setup| setup.set("limits.tracked_units", 50));
    edge.origin.set_reply("*", Reply::ok(&Body::from_seed("any", 1000)));
    let mut viewer = edge.connect();
    for index in 0..300 {
        let path = if index % 5 == 0 { "/hit.m4s".to_owned() } else { format!("/{index}.m4s") };
        viewer.send(&get(&path)).unwrap().assert_status(200);
    }
    edge.nodes.replan();

    let units = edge.get_placement().units;
    assert!(units.len() <= 50 && units[0].id == "/hit.m4s", "{units:?}");
}
