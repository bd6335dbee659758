//! One client address's fair share of fills, connections and file descriptors.

#![cfg(target_os = "linux")]

use std::io::ErrorKind;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

fn connect_from_other_address(edge: &Topology) -> Connection {
    Connection::open_from_ip([127, 0, 0, 2].into(), edge.address()).unwrap()
}

#[test]
fn admits_fill_from_second_address_at_fill_limit() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| setup.set("limits.fills", 16));
    let (body, body_barrier) = (Body::from_seed("any", 9000), OriginBarrier::default());
    edge.origin.set_reply("*", Reply::ok(&body).blocked_at(10, &body_barrier));
    let small = edge.origin.add_file("/other.m4s", 9000);
    let transfers =
        Vec::from_iter((0..16).map(|n| edge.begin_transfer(&get(&format!("/{n}.m4s")))));

    edge.get("/other.m4s").assert_status(503);
    connect_from_other_address(&edge).send(&get("/other.m4s")).unwrap().assert_full_body(&small);

    body_barrier.open();
    transfers.into_iter().for_each(|viewer| _ = viewer.finish().assert_full_body(&body));
}

#[test]
fn evicts_idle_connection_for_second_address_at_connection_limit() {
    let edge =
        Topology::start_with(RequestRoute::OneNode, |setup| setup.set("limits.connections", 8));
    let (body_barrier, small) = (OriginBarrier::default(), edge.origin.add_file("/small.m4s", 100));
    let body =
        edge.origin.add_file_with("/a.m4s", 9000, |reply| reply.blocked_at(10, &body_barrier));
    let busy = Vec::from_iter((0..4).map(|_| edge.begin_transfer(&get("/a.m4s"))));
    let mut idle = Vec::new();
    wait_until("limits.connections is reached", || {
        let mut viewer = edge.connect();
        let is_served = viewer.send(&get("/small.m4s")).is_ok_and(|it| it.is_full_body(&small));
        idle.extend(is_served.then_some(viewer));
        idle.len() == 4 && !is_served
    });

    connect_from_other_address(&edge).send(&get("/small.m4s")).unwrap().assert_full_body(&small);

    body_barrier.open();
    busy.into_iter().for_each(|viewer| _ = viewer.finish().assert_full_body(&body));
}

#[test]
fn serves_or_rejects_every_connection_under_low_descriptor_limit() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.shell_prelude("ulimit -n 256").set("limits.connections", 256)
    });
    edge.origin.serve_all_paths(40_000);
    assert!(edge.read_log().contains("ulimit -n"));

    let (mut open, mut rejected_count) = (Vec::new(), 0);
    for path in (0..300).map(|n| format!("/{n}.m4s")) {
        let mut viewer = edge.connect();
        match viewer.send(&get(&path)) {
            Ok(response) if response.status == 200 => {
                response.assert_full_body(&Body::from_seed(&path, 40_000));
                open.push((path, viewer));
                continue;
            }
            Ok(response) => _ = response.assert_status(503),
            Err(error) => {
                assert_ne!(error.kind(), ErrorKind::WouldBlock, "{path} timed out")
            }
        }
        rejected_count += 1;
    }

    assert!(open.len() > 100 && rejected_count > 0, "{} served", open.len());
    // Accepted connections still have file descriptors for cache files and origin connections.
    for (path, viewer) in &mut open {
        viewer.send(&get(path)).unwrap().assert_full_body(&Body::from_seed(path, 40_000));
        viewer.send(&get(&format!("/more{path}"))).unwrap().assert_status(200);
    }
}
