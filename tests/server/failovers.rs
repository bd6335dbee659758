//! Pooled origin connections that are reset or silently dropped, as in a failover.

use std::net::TcpListener;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(recovers_from_reset_pooled_connections);

const POOLED_CONNECTION_COUNT: usize = 6;

fn assert_recovers_from_disconnect(route: RequestRoute, mode: DisconnectMode) {
    let edge = Topology::start_with(route, |setup| setup.set("limits.origin_timeout", "1h"));
    let (body, head_barrier) = (Body::from_bytes("media"), OriginBarrier::default());
    edge.origin.set_reply("*", Reply::ok(&body).blocked_by(&head_barrier));
    let viewers = Vec::from_iter(
        (0..POOLED_CONNECTION_COUNT).map(|n| edge.write_request(&get(&format!("/{n}.m4s")))),
    );
    head_barrier.await_arrivals(POOLED_CONNECTION_COUNT);
    head_barrier.open();
    viewers.into_iter().for_each(|mut it| _ = it.receive("GET").unwrap().assert_full_body(&body));
    edge.nodes.await_fills();

    let mut dropped_count = 0;
    wait_until("all pooled connections are dropped", || {
        dropped_count += edge.origin.drop_idle_connections(mode, |_| true);
        dropped_count == POOLED_CONNECTION_COUNT
    });

    for n in POOLED_CONNECTION_COUNT..3 * POOLED_CONNECTION_COUNT {
        edge.get(&format!("/{n}.m4s")).assert_full_body(&body);
    }
}

fn recovers_from_reset_pooled_connections(route: RequestRoute) {
    assert_recovers_from_disconnect(route, DisconnectMode::Reset);
}

#[cfg(target_os = "linux")]
#[test]
fn recovers_from_silently_dropped_pooled_connections() {
    assert_recovers_from_disconnect(RequestRoute::OneNode, DisconnectMode::Dropped);
}

#[test]
fn applies_connect_timeout_to_tls_handshake() {
    let unresponsive_listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let setup = Setup::new(&format!("https://{}", unresponsive_listener.local_addr().unwrap()));
    let node = setup.set("limits.origin_timeout", "1h").start();

    node.get("/a.m4s").assert_status(502);
    assert!(node.read_log().contains("no connection was made"));
}

#[test]
fn hedges_hung_connection_attempt() {
    let (origin, authority) = Origin::start_tls("127.0.0.1");
    let body = origin.add_file("/a.m4s", 9000);
    let relay = TcpRelay::start_with_drop_count(origin.address(), 1);
    let setup = Setup::new(&relay.url().replace("http:", "https:")).config("ca_file = 'roots.pem'");
    let node = Node::new(setup, Port::reserve());
    std::fs::write(node.file_path("roots.pem"), authority).unwrap();
    node.start();

    node.get("/a.m4s").assert_full_body(&body);
}
