//! Invalidation by unsafe methods, and when such a request waits for siblings.

use crate::harness::*;
use crate::topology::{DOMINANT_CAPACITY_BYTES, RequestRoute, Topology};

both_ways!(invalidates_cached_url_on_post);

/// Starts two nodes; the second is every object's home. `limits.sibling_timeout` exceeds
/// `WAIT_TIMEOUT`, so a request that waits for an unresponsive sibling fails the test.
fn start_node_pair(origin: &Origin) -> Cluster {
    let setup = Setup::new(&origin.url()).set("limits.sibling_timeout", "1h");
    Cluster::with_relays(vec![setup.clone(), setup.capacity(DOMINANT_CAPACITY_BYTES)])
}

#[test]
fn forwards_post_to_uncached_url_without_waiting_for_siblings() {
    let origin = Origin::start();
    let (cluster, licence) = (start_node_pair(&origin), origin.add_file("/licence", 300));
    cluster.set_links(1, LinkState::Blackholed);

    for node in cluster.iter() {
        node.send(&Request::new("POST", "/licence").with_body("challenge"))
            .assert_full_body(&licence);
    }
}

#[test]
fn delays_put_response_until_siblings_invalidate() {
    let origin = Origin::start();
    let (cluster, old) = (start_node_pair(&origin), origin.add_file("/page", 300));
    cluster[0].get("/page").assert_full_body(&old);
    cluster.await_fills();
    let new = origin.add_file("/page", 400);
    cluster.relay(1, 0).set_link(LinkState::Blackholed);

    let mut writer = cluster[1].write_request(&Request::new("PUT", "/page").with_body("new"));
    wait_until("the origin has received the PUT", || origin.get_exchanges("/page").len() == 2);
    assert_eq!(
        wait_for_stable_value(|| cluster[1].get_metric("closer_fills")),
        1.0,
        "the PUT completed before the invalidation"
    );
    cluster.relay(1, 0).set_link(LinkState::Healthy);

    writer.receive("PUT").unwrap().assert_status(200);
    cluster[0].get("/page").assert_full_body(&new);
}

#[test]
fn does_not_fetch_invalidated_copy_from_lagging_sibling() {
    let origin = Origin::start();
    let (cluster, old) = (start_node_pair(&origin), origin.add_file("/page", 300));
    cluster[1].get("/page").assert_full_body(&old);
    let new = origin.add_file("/page", 400);
    cluster.relay(0, 1).set_link(LinkState::Blackholed);

    cluster[0].send(&Request::new("POST", "/page")).assert_status(200);
    cluster[0].get("/page").assert_full_body(&new);

    cluster.relay(0, 1).set_link(LinkState::Healthy);
    wait_until("the sibling has invalidated its copy", || {
        cluster[1].get("/page").is_full_body(&new)
    });
}

fn invalidates_cached_url_on_post(route: RequestRoute) {
    let edge = Topology::start(route);
    for size in 1..=5 {
        let body = edge.origin.add_file("/page", size);
        edge.send(&Request::new("POST", "/page")).assert_status(200);
        edge.get("/page").assert_full_body(&body);
    }
}
