//! Viewers that pause or read slowly.

use std::time::Duration;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(releases_fills_of_paused_viewers_and_resumes_transfer);

const FILE_BYTES: u64 = 48 * MIB;

fn releases_fills_of_paused_viewers_and_resumes_transfer(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("limits.fills", 2));
    let transfers = ["/a.bin", "/b.bin"]
        .map(|path| (edge.origin.add_file(path, FILE_BYTES), edge.begin_transfer(&get(path))));
    let small = edge.origin.add_file("/c.m4s", 9000);

    wait_until("a third viewer is served", || edge.get("/c.m4s").is_full_body(&small));

    for (body, viewer) in transfers {
        viewer.finish().assert_full_body(&body);
    }
}

#[test]
fn releases_fills_of_paused_http2_streams() {
    let (origin, authority) = (Origin::start(), CertificateAuthority::new("ours"));
    let node =
        authority.start_node(Setup::new(&origin.url()).set("limits.fills", 2), Port::reserve());
    origin.serve_all_paths(FILE_BYTES);
    let small = origin.add_file("/c.m4s", 9000);
    let mut paused = authority.connect_h2(&node);
    paused.send_get(1, "/a.bin");
    paused.send_get(3, "/b.bin");
    wait_until("both fills have started", || origin.get_log().len() == 2);

    wait_until("a third viewer is served", || {
        authority.send(&node, &["h2"], &get("/c.m4s")).1.is_full_body(&small)
    });
}

#[test]
fn applies_pause_timeout_per_http2_stream() {
    let (origin, authority) = (Origin::start(), CertificateAuthority::new("ours"));
    let setup = Setup::new(&origin.url()).set("limits.pause_timeout", "1s");
    let (node, barrier) = (authority.start_node(setup, Port::reserve()), OriginBarrier::default());
    origin.add_file("/a.bin", FILE_BYTES);
    origin.add_file_with("/slow.m4s", 9000, |reply| reply.blocked_by(&barrier));
    let mut viewer = authority.connect_h2(&node);
    viewer.send_get(1, "/slow.m4s");
    viewer.send_get(3, "/a.bin");

    let mut frames = Vec::new();
    wait_until("the paused stream is reset", || {
        frames.extend(viewer.send_ping());
        frames.contains(&(FrameType::Reset, 3))
    });

    assert!(!frames.contains(&(FrameType::Reset, 1)));
    barrier.open();
    wait_until("stream 1 gets a response", || {
        viewer.send_ping().contains(&(FrameType::Headers, 1))
    });
}

#[test]
fn does_not_apply_pause_timeout_to_slow_reader() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.set("limits.pause_timeout", "2s")
    });
    let body = edge.origin.add_file("/a.bin", 16 * MIB);
    let mut viewer = edge.begin_transfer(&get("/a.bin"));

    // At 256 KiB/s, a socket with a 4 MiB send buffer becomes writable only every 5 s.
    viewer.read_body_at_rate(256 * KIB, Duration::from_secs(6));

    viewer.finish().assert_full_body(&body);
}
